"""The test cases for a device under test (DUT) that controls a current. The suites `charger` and `load` share them.

Each test case is a function of a `Bench`, which describes the DUT's role and the user's battery. The function returns
the steps that follow the common start. The scenario's key `role` holds the DUT to the rules throughout, so the steps
only bring about a situation, and then watch the DUT for long enough.
"""

from collections.abc import Callable
from functools import partial

from bmsnode.sim.node import Node
from bmsnode.suites.case import MILLIS_WRAP_US, ScenarioData, TestCase
from bmsnode.suites.current import clock_wrap, limits, robustness, stops
from bmsnode.suites.current.bench import Bench, Role, Row


def cases_for(role: Role) -> dict[str, TestCase]:
    """Return the test cases for one role by their names."""
    rows = [*robustness.healthy_rows(role), *limits.rows(role), *stops.rows(role), *robustness.rows(role)]
    rows += clock_wrap.rows(role)
    return {row.name: TestCase(row.description, partial(_write_scenario, role, row)) for row in rows}


def _write_scenario(role: Role, row: Row, build_node: Callable[[], Node]) -> ScenarioData:
    bench = Bench(role, build_node())
    steps = row.steps(bench)
    if bench.starts_healthy:
        steps = [{"expect_device": "started"}, *steps]
    scenario: ScenarioData = {"role": role.name, "config": bench.config, "steps": steps}
    if bench.is_advisory:
        scenario["severity"] = "advisory"
    if bench.millis_wrap_us is not None:
        scenario[MILLIS_WRAP_US] = bench.millis_wrap_us
    return scenario
