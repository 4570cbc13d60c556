"""This module finds the cases in which a recording cannot show whether the device under test (DUT) kept a rule.

Each function looks at one weakness of a recording. It may apply the rules again, under another assumption.
"""

from typing import NamedTuple

from bmsnode.ticks import time_text, to_us
from bmsnode.tools.analyze.checking import Checking, Finding
from bmsnode.tools.analyze.sign import SignFinding
from bmsnode.tools.analyze.tolerances import transient_s

# The current may be too high on both sides of one pause by chance.
_MIN_BRIDGED_GAPS = 2
_SIGN_REMEDY = "give the right sign in the profile to settle that"


class Doubt(NamedTuple):
    """The rules of these findings are undecided, for this reason."""

    findings: list[Finding]
    reason: str


def find_doubt(checking: Checking, sign: SignFinding) -> Doubt | None:
    """Return the doubt that replaces the findings of the main pass, or None if those findings stand."""
    if checking.findings:
        doubt = _doubt_about_offset(checking)
    else:
        doubt = _doubt_about_short_log(checking)
    if doubt is None and all(finding.is_advisory for finding in checking.findings):
        doubt = _doubt_about_gaps(checking)

    findings = checking.findings
    if doubt:
        findings = doubt.findings
    return _doubt_about_sign(checking, sign, findings) or doubt


def _doubt_about_offset(checking: Checking) -> Doubt | None:
    """Return a doubt if an offset of the DUT's current sensor would explain every finding."""
    offset_a = checking.decoding.dut_readings.offset_a
    violations = [finding.violation for finding in checking.findings]
    if offset_a <= checking.dut.tolerance_a or any(each.peak_a - offset_a > each.allowed_a for each in violations):
        return None
    return Doubt(
        checking.findings,
        f"the DUT also reports {offset_a:g} A at a voltage that cannot charge the pack, "
        "so its current sensor may have an offset",
    )


def _doubt_about_short_log(checking: Checking) -> Doubt | None:
    """Return a doubt if the log ends before the DUT's time to react does, and the DUT had something to react to."""
    dut = checking.dut
    if checking.longest_stretch_us > to_us(dut.react_s):
        return None
    at_once = dut.model_copy(update={"react_s": 0})
    findings = checking.run_again(dut=at_once, shortest_s=0)
    shortest_us = min(to_us(transient_s(dut)), checking.longest_stretch_us)
    findings = [finding for finding in findings if finding.duration_us >= shortest_us]
    if not findings:
        return None
    return Doubt(
        findings,
        f"the current is too high, but the log shows only {time_text(checking.longest_stretch_us)} at a "
        f"stretch, and the DUT has {dut.react_s:g} s to react (device.react_s)",
    )


def _doubt_about_gaps(checking: Checking) -> Doubt | None:
    """Return a doubt if the current stays too high over several gaps, each of which gave the DUT new time to react."""
    if not checking.unreported_us or not checking.has_excess:
        return None
    findings = checking.run_again(bridges_gaps=True, shortest_s=transient_s(checking.dut))
    findings = [each for each in findings if each.bridged_gaps >= _MIN_BRIDGED_GAPS and not each.is_advisory]
    if not findings:
        return None
    reason = "the current is too high in report after report, but the log has gaps between them"
    return Doubt([*checking.findings, *findings], reason)


def _doubt_about_sign(checking: Checking, sign: SignFinding, findings: list[Finding]) -> Doubt | None:
    """Return a doubt if the verdict depends on the sign of the current, and that sign may be reversed."""
    if sign.sign < 0 and findings:
        return Doubt(findings, f"the current is too high if its sign is reversed; {_SIGN_REMEDY}")
    if not sign.suspicion:
        return None
    reversed_findings = checking.run_again(sign=-1, shortest_s=transient_s(checking.dut))
    if bool(findings) == bool(reversed_findings):
        return None
    reason = f"the current is too high with one of its two signs, and {sign.suspicion}; {_SIGN_REMEDY}"
    return Doubt(findings or reversed_findings, reason)
