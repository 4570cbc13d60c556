"""What a test case knows about the role of the device under test (DUT) and about the battery, and its usual steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

from bmsnode.errors import NotApplicableError
from bmsnode.sim.node import Node
from bmsnode.suites.case import StepData

STOP_HOLD_S = 10  # A DUT must stay stopped for this long.
HOLD_S = 3  # A DUT must stay within a limit, or go on running, for this long.


class Role(NamedTuple):
    """A role of the DUT, with the words and the readings for its direction of current."""

    name: str
    direction: str
    other_direction: str

    @property
    def limit_a(self) -> str:
        return f"{self.direction}_limit_a"

    @property
    def limit_v(self) -> str:
        return f"{self.direction}_limit_v"

    @property
    def enabled(self) -> str:
        return f"{self.direction}_enabled"


CHARGER = Role("charger", direction="charge", other_direction="discharge")
LOAD = Role("load", direction="discharge", other_direction="charge")


class Bench:
    """The setting of one test case. The test case may change `config` and the attributes after it."""

    def __init__(self, role: Role, node: Node) -> None:
        self.role = role
        self.node = node  # This node has the user's configuration. It never runs.
        self.config: dict[str, Any] = {"pack": {"soc_percent": 50, "ambient_c": 25, "noise": 0}}
        # The scenario first waits until the DUT runs with a healthy battery.
        self.starts_healthy = True
        # Even a breach of the rules gives only a warning.
        self.is_advisory = False
        # `bmsnode_millis()` wraps at this time. The test case is then skipped for a DUT without the C header.
        self.millis_wrap_us: int | None = None

    def carries(self, reading: str) -> bool:
        return reading in self.node.sent.carriers

    def require(self, *readings: str) -> None:
        """Skip the test case unless the protocol carries every one of these readings."""
        for reading in readings:
            if not self.carries(reading):
                raise NotApplicableError(f"protocol {self.node.spec.protocol.name} does not carry {reading}")

    def require_no_session(self) -> None:
        """Skip a test case that would end a DC charging session, because no charger resumes by itself then."""
        if self.node.session:
            raise NotApplicableError("this would end the DC charging session, and a new session needs a new plug-in")


class Row(NamedTuple):
    """One test case for one role."""

    name: str
    description: str
    steps: Callable[[Bench], list[StepData]]


def override(reading: str, value: object) -> list[StepData]:
    """Return the steps that send another value for one reading, and wait until the DUT has been sent it."""
    return [{"set": {f"override.{reading}": value}}, {"until_sent": reading}]


def expect(state: str, for_s: float | str = HOLD_S) -> StepData:
    """Return the step that requires the DUT to be in a state."""
    return {"expect_device": state, "for_s": for_s}


def recommend(state: str, for_s: float | str = HOLD_S) -> StepData:
    """Return the step that warns unless the DUT is in a state."""
    return {**expect(state, for_s), "severity": "advisory"}


def mute_battery(is_muted: bool = True) -> StepData:
    return {"set": {"message.*.fault": "mute" if is_muted else None}}
