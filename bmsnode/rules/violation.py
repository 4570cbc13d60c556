"""One stretch of time in which the device under test (DUT) broke one rule, and its explanation for the user."""

from dataclasses import dataclass

from bmsnode.protocols.dut import DutSettings
from bmsnode.rules.status import Direction
from bmsnode.rules.table import Restriction, Rule
from bmsnode.ticks import time_text

CURRENT_VERBS = {Direction.CHARGE: "delivered", Direction.DISCHARGE: "drew"}


def allowed_current_a(cap_a: float, dut: DutSettings) -> float:
    """Return the highest current that is no violation of a cap, given the DUT's tolerances."""
    return cap_a * (1 + dut.tolerance_percent / 100) + dut.tolerance_a


@dataclass(kw_only=True)
class Violation:
    """The DUT's current was above what a rule allowed. Each current is positive in `direction`."""

    rule: Rule
    direction: Direction
    restriction: Restriction
    since_us: int  # The battery imposed the restriction at this time.
    was_late: bool  # The DUT had not yet kept to the restriction. Otherwise it kept to it, and then left it.
    allowed_a: float  # This includes the tolerance.
    start_us: int  # The first report above the allowed current came at this time.
    first_a: float
    last_us: int  # The last report above the allowed current came at this time.
    peak_a: float
    is_over: bool = False
    complied_us: int | None = None  # The DUT came within the restriction at this time, while that was in force.

    def describe(self, dut: DutSettings) -> str:
        """Describe the breach, and say how long it lasted."""
        return f"{self.describe_breach(dut)} {self._describe_length()}"

    def describe_breach(self, dut: DutSettings) -> str:
        """Say what the battery sent, what the DUT did, what was allowed, and which keys set that."""
        sentences = [f"{self.restriction.cause} at {time_text(self.since_us)}."]
        current = f"{CURRENT_VERBS[self.direction]} {round(self.first_a, 2):g} A"
        key = self.rule.delay_key
        if self.was_late and key:
            sentences.append(f"The DUT still {current} after {getattr(dut, key):g} s (device.{key}).")
        else:
            sentences.append(f"The DUT {current} at {time_text(self.start_us)}.")

        tolerance_keys = "device.tolerance_a"
        if dut.tolerance_percent and self.restriction.cap_a:
            tolerance_keys += ", device.tolerance_percent"
        sentences.append(f"At most {round(self.allowed_a, 2):g} A was allowed ({tolerance_keys}).")
        return " ".join(sentences)

    def describe_end(self) -> str:
        """Say at what time the DUT complied, or at what time it was last seen not to comply."""
        if self.complied_us is None:
            return f"The DUT had not {self._compliance} at {time_text(self.last_us)}."
        return f"The DUT had {self._compliance} at {time_text(self.complied_us)}."

    def _describe_length(self) -> str:
        if self.complied_us is None:
            return f"The DUT had not {self._compliance} after {time_text(self.last_us - self.since_us)}."
        if self.was_late:
            return f"The DUT had {self._compliance} after {time_text(self.complied_us - self.since_us)}."
        return f"That lasted {time_text(self.complied_us - self.start_us)}."

    @property
    def _compliance(self) -> str:
        if self.restriction.cap_a or self.rule.name == "voltage limit":
            return "come within the limit"
        return "stopped"
