"""`bmsnode test`: runs scenarios against the device under test (DUT), and reports a verdict for each.

Theory of operation:

1. `collect` finds the scenarios. Each scenario is one test case.
2. `runner` checks every test case before the first one runs, and `jobs` runs them, in turn or several at once.
   `early_stop` ends a run whose first test cases show that the DUT cannot be tested.
3. An attempt is one run of one test case, with fresh batteries and a fresh process for the DUT. The attempt gathers
   observations, and `bmsnode.scenario.verdict.decide` turns them into the verdict. No other code decides a verdict
   from a run. Meanwhile a `recorder` keeps the events and values that the reports show.
4. The verdict and the recordings go into a `result`. The console, `junit` and `html_report` only format results.

A busy host must never be mistaken for a faulty DUT. So an attempt also observes the host and the bus, and a disturbed
attempt is undecided instead of failed.

Everything that depends on real time is in the package `real_time`: the CAN interfaces, waiting for the DUT to join the
bus, watching the host's load, and repeating an attempt at a lower speed. The package `virtual_time` runs the DUT in
lock-step instead. `attempt` holds the part of an attempt that does not depend on how time passes.
"""
