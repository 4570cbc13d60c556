"""`bmsnode test --virtual-time`: the DUT's program runs in lock-step with the battery.

Theory of operation:

The battery, the scenario and the verdict stay in bmsnode's process. The DUT's program runs in a process of its own,
which is fresh for each attempt. Neither process follows the host's clock. They take turns instead, so a run is as fast
as the host allows, and gives the same frames under any load.

- `link` defines the records that the two processes exchange, and the rules for taking turns. Read it first.
- A `launcher` starts the DUT's process. There is one launcher for each kind of program.
"""
