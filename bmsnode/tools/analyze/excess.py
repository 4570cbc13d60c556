"""This module finds the times at which the current was too high, but was within the tolerances of a recording.

Those tolerances suit the slowest inverters and the coarsest sensors. The user may know that the device under test (DUT)
is better, and so must see what the tolerances have let through.
"""

from bmsnode.rules.violation import allowed_current_a
from bmsnode.ticks import to_us
from bmsnode.tools.analyze.checking import Checking, Finding
from bmsnode.tools.analyze.tolerances import transient_s

_SHARE_OF_TOLERANCE = 0.5
_SHORTEST_S = 2.0


def find_excesses(checking: Checking) -> list[Finding]:
    """Apply the rules again, with half the tolerances and no time to react, and return what only that pass finds."""
    if not checking.has_excess:
        return []
    keys = ("tolerance_a", "tolerance_percent", "tolerance_v")
    halved = {key: _SHARE_OF_TOLERANCE * getattr(checking.dut, key) for key in keys}
    dut = checking.dut.model_copy(update={**halved, "react_s": 0})

    excesses = []
    for finding in checking.run_again(dut=dut, shortest_s=_SHORTEST_S):
        is_known = any(finding.rule == known.rule and finding.overlaps(known) for known in checking.findings)
        if not is_known and not finding.is_advisory:
            finding.is_tolerated = True
            excesses.append(finding)
    return excesses


def was_never_obeyed(excess: Finding, checking: Checking) -> bool:
    """Return whether the current stayed far too high until the battery lifted its restriction or the log ended."""
    violation = excess.violation
    dut = checking.dut
    if violation.complied_us is not None or excess.duration_us < to_us(transient_s(dut)):
        return False
    if excess.furthest_v is not None and excess.limit_v is not None:
        is_within_tolerance = abs(excess.furthest_v - excess.limit_v) <= dut.tolerance_v
        # The voltage can also come down because the DUT has reduced its current.
        if is_within_tolerance or violation.is_over:
            return False
    allowed_a = allowed_current_a(violation.restriction.cap_a, dut)
    return violation.peak_a > allowed_a and excess.duration_us <= to_us(dut.react_s)
