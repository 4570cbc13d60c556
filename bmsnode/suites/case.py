"""One row of a suite's table."""

from collections.abc import Callable
from typing import Any, NamedTuple

from bmsnode.sim.node import Node

# These are a scenario and one of its steps, with the keys of a scenario file.
ScenarioData = dict[str, Any]
StepData = dict[str, Any]
# Only a bundled test case has this further key. It holds the time at which `bmsnode_millis()` wraps.
MILLIS_WRAP_US = "millis_wrap_us"


class TestCase(NamedTuple):
    """A bundled test case."""

    # This whole sentence says what the device under test (DUT) must do, or should do if the test is advisory.
    description: str
    # This function returns the scenario, or raises NotApplicableError. Its argument builds a node with the user's
    # configuration, for a test case that depends on the protocol or the pack.
    write: Callable[[Callable[[], Node]], ScenarioData]
