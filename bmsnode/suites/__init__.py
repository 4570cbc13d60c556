"""The bundled test suites, and the lookup of a scenario by its name.

A suite is a module whose table `TEST_CASES` has a `TestCase` for each name. A test case is a function that returns an
ordinary scenario, as the data of a scenario file. It is a function, and not a file, so that each test is stated once
for all roles, and so that it can suit the user's protocol and pack.
"""

from collections.abc import Callable, Mapping
from importlib import import_module

from bmsnode.errors import InputError, NotApplicableError, describe_unknown
from bmsnode.files import bundled, yaml
from bmsnode.files.document import Document
from bmsnode.scenario.context import Step
from bmsnode.scenario.expectations import Expectation
from bmsnode.scenario.parser import Scenario, read_scenario
from bmsnode.sim.node import Node
from bmsnode.suites.case import MILLIS_WRAP_US, TestCase
from bmsnode.suites.dc_steps import CHARGE_HAS_STARTED

SUITES = ("chademo", "charger", "gateway", "gbt27930", "load", "monitor")


def cases_of(suite: str) -> Mapping[str, TestCase]:
    """Return the test cases of a bundled suite by their names, in the order in which they run."""
    cases: Mapping[str, TestCase] = import_module(f"{__name__}.{suite}").TEST_CASES
    return cases


def load_scenario(name: str, build_node: Callable[[], Node], *, dut_uses_c_header: bool = False) -> Scenario:
    """Return the scenario that has this path, this bundled name, or a name such as `charger/stop-silence`.

    `build_node` returns a node with the user's configuration. Only a bundled test case calls it.
    """
    suite, _, case_name = name.partition("/")
    if suite in SUITES and case_name in cases_of(suite):
        return _write_scenario(cases_of(suite)[case_name], build_node, dut_uses_c_header)
    path = bundled.find("scenario", name)
    if suite in SUITES and not path.suffix and not path.exists():
        raise InputError(f"suite {suite}: {describe_unknown('test case', case_name, cases_of(suite))}")
    return read_scenario(yaml.load(path))


def _write_scenario(case: TestCase, build_node: Callable[[], Node], dut_uses_c_header: bool) -> Scenario:
    try:
        data = case.write(build_node)
        millis_wrap_us = data.pop(MILLIS_WRAP_US, None)
        if millis_wrap_us is not None and not dut_uses_c_header:
            raise NotApplicableError("a DUT without the C header and --virtual-time has no clock that bmsnode can wrap")
    except NotApplicableError as error:
        return Scenario(Document({}), case.description, steps=[_Inapplicable(str(error))], always=[])
    scenario = read_scenario(Document({"description": case.description, **data}, shows_keys=False))
    scenario.millis_wrap_us = millis_wrap_us
    first_step = scenario.steps[0]
    if data["steps"][0] is CHARGE_HAS_STARTED and isinstance(first_step, Expectation):
        first_step.waits_for_start = True
    return scenario


class _Inapplicable(Step):
    """The only step of a test case that cannot run on the user's battery. It skips the test case."""

    def __init__(self, reason: str) -> None:
        self._reason = reason

    def check(self, node: Node) -> None:
        raise NotApplicableError(self._reason)
