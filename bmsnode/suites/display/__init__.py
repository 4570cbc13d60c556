"""The test cases for a device under test (DUT) that shows, logs or forwards the battery's values.

Each test case is a function of a `DisplayBench`, which describes the DUT's outputs and the user's battery. The function
returns the steps that follow the common start. The scenario's key `role` compares the outputs with the sent values
throughout, so the steps only change what is sent, and then wait until the DUT has followed.
"""

from collections.abc import Callable, Iterable
from functools import partial

from bmsnode.sim.node import Node
from bmsnode.suites.case import ScenarioData, TestCase
from bmsnode.suites.current.bench import mute_battery
from bmsnode.suites.display import alarms, link, values
from bmsnode.suites.display.bench import DisplayBench, DisplayRow, wait_until

ROWS = [*values.ROWS, *alarms.ROWS, *link.ROWS]


def cases_of_rows(rows: Iterable[DisplayRow], new_bench: Callable[[Node], DisplayBench]) -> dict[str, TestCase]:
    """Return the test cases by their names."""
    return {row.name: TestCase(row.description, partial(_write_scenario, row, new_bench)) for row in rows}


def _write_scenario(
    row: DisplayRow, new_bench: Callable[[Node], DisplayBench], build_node: Callable[[], Node]
) -> ScenarioData:
    bench = new_bench(build_node())
    steps = []
    # Without any output, the run must stop with a configuration error. So the test case must not be skipped.
    if bench.outputs:
        bench.require_a_carried_output()
        steps = row.steps(bench)
    # The DUT may show anything until `react_s` after the first frames, which would hide a wrong alarm.
    start = wait_until("started", for_s="device.react_s")
    if bench.starts_silent:
        start = mute_battery()
    steps = [bench.send(bench.values(bench.start)), start, *steps]
    scenario: ScenarioData = {"role": bench.role, "config": bench.config, "steps": steps}
    if bench.is_advisory:
        scenario["severity"] = "advisory"
    return scenario
