"""`bmsnode test --virtual-time`: the DUT's program runs in lock-step with the battery.

Theory of operation:

The battery, the scenario and the verdict stay in bmsnode's process. The DUT's program runs in a process of its own,
which is fresh for each attempt. Neither process follows the host's clock. They take turns instead, so a run is as fast
as the host allows, and gives the same frames under any load.

- `link` defines the records that the two processes exchange, and the rules for taking turns. Read it first.
- `attempt` is the battery's side of the link. Its function `run_case` runs one test case, and `mode` gives that
  function to the runner.
- `connection` waits for the process's records, its output and its exit. `stall` notices that none of them will come.
- A `launcher` starts the DUT's process, and `programs` chooses the launcher for the user's command.
- Every launcher keeps a `spawner` process, and talks to it through `spawning`.
- For firmware, the DUT's side of the link is the header `bmsnode.h`. `compiled` starts such a program.
- For a Python program, the package `python` holds the DUT's side of the link and the launcher.
"""
