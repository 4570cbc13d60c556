"""This module decides which rules a recording can check, and gives each rule and each battery its verdict."""

from dataclasses import dataclass
from typing import NamedTuple

from bmsnode.errors import ExpectationError, NotApplicableError, UndecidedError
from bmsnode.files.document import Document
from bmsnode.protocols.dut import DutSettings
from bmsnode.rules.status import Direction
from bmsnode.scenario.results import ExpectationResult, Outcome
from bmsnode.scenario.verdict import Observations, Verdict, decide
from bmsnode.ticks import SECOND_US
from bmsnode.tools.analyze.checking import Checking, Finding, are_comparable
from bmsnode.tools.analyze.decoding import Decoding
from bmsnode.tools.analyze.doubts import Doubt, find_doubt
from bmsnode.tools.analyze.excess import find_excesses, was_never_obeyed
from bmsnode.tools.analyze.readings import CURRENT_LIMITS, ENABLE_FLAGS, periodic_limits
from bmsnode.tools.analyze.sign import SignFinding
from bmsnode.tools.analyze.tolerances import choose_tolerances, transient_s


class _Check(NamedTuple):
    """A check is one rule as the results list it."""

    name: str
    rule: str
    direction: Direction | None = None  # None stands for both directions.
    reading: str = ""  # The rule needs this reading.


_CHECKS = (
    _Check("charge current limit", "current limit", Direction.CHARGE, "charge_limit_a"),
    _Check("discharge current limit", "current limit", Direction.DISCHARGE, "discharge_limit_a"),
    _Check("charge enable flag", "enable flag", Direction.CHARGE, "charge_enabled"),
    _Check("discharge enable flag", "enable flag", Direction.DISCHARGE, "discharge_enabled"),
    _Check("charge voltage limit", "voltage limit", Direction.CHARGE, "charge_limit_v"),
    _Check("discharge voltage limit", "voltage limit", Direction.DISCHARGE, "discharge_limit_v"),
    _Check("alarm", "alarm"),
    _Check("silence", "silence"),
    _Check("limit missing", "limit missing"),
    _Check("session", "session"),
)
_FIRST_CYCLE_US = 10 * SECOND_US  # A battery has sent each of its messages within this time.


class RuleResult(NamedTuple):
    name: str
    verdict: Verdict
    reason: str  # This says why the rule was not checked or is undecided.
    findings: list[Finding]  # These are the findings that count. An undecided rule has none.


@dataclass
class BatteryResult:
    """This class holds everything that the analysis has found about one battery."""

    decoding: Decoding
    checking: Checking
    sign: SignFinding
    rules: list[RuleResult]
    excesses: list[Finding]  # The current was too high at these times, but the tolerances allow that.

    @property
    def dut(self) -> DutSettings:
        return self.checking.dut

    @property
    def findings(self) -> list[Finding]:
        return sorted((finding for rule in self.rules for finding in rule.findings), key=lambda each: each.start_us)

    @property
    def verdict(self) -> Verdict:
        return worst_of([rule.verdict for rule in self.rules])


def worst_of(verdicts: list[Verdict]) -> Verdict:
    """Return the verdict that says the most about a group. It is SKIPPED only if nothing was checked."""
    order = (Verdict.FAILED, Verdict.UNDECIDED, Verdict.WARNING, Verdict.PASSED)
    return next((verdict for verdict in order if verdict in verdicts), Verdict.SKIPPED)


def check_battery(decoding: Decoding, config: Document, *, draws_chart: bool) -> BatteryResult:
    dut = choose_tolerances(decoding, config)
    # The sign of the battery's current does not matter if the DUT reports its own.
    sign = SignFinding(0)
    if not decoding.dut_messages:
        sign = decoding.sign_evidence.finding()
    zero_readings = _readings_that_stay_zero(decoding)
    unused_readings = [name for name in zero_readings if name in ENABLE_FLAGS]
    checking = Checking(
        decoding, dut, sign.sign or 1, unused_readings, shortest_s=transient_s(dut), draws_chart=draws_chart
    )
    checking.run()

    findings, doubt = find_doubt(checking, sign) or Doubt(checking.findings, reason="")

    excesses = []
    if decoding.recording.has_times and not doubt:
        for excess in find_excesses(checking):
            if was_never_obeyed(excess, checking) and sign.sign >= 0:
                findings = [*findings, excess]
            else:
                excesses.append(excess)

    rules = []
    for check in _CHECKS:
        if check.rule != "session" or decoding.follower:
            own_findings = [finding for finding in findings if _belongs_to(finding, check)]
            own_doubt = doubt
            if check.reading in zero_readings:
                own_doubt = "current flows, but both limits are 0 in the whole log; the battery may not implement them"
            rules.append(_decide_rule(check, own_findings, _obstacle(check, checking), own_doubt))
    return BatteryResult(decoding, checking, sign, rules, excesses)


def _belongs_to(finding: Finding, check: _Check) -> bool:
    return finding.rule == check.rule and check.direction in (None, finding.violation.direction)


def _decide_rule(check: _Check, findings: list[Finding], obstacle: str, doubt: str) -> RuleResult:
    error: ExpectationError | NotApplicableError | None = None
    outcome = Outcome.MET
    if obstacle:
        error = NotApplicableError(obstacle)
    elif findings and doubt:
        error = UndecidedError(doubt)
    elif not all(finding.is_advisory for finding in findings):
        error = ExpectationError(check.name)
    elif findings:
        outcome = Outcome.WARNED
    expectation = ExpectationResult(node="", where="", text=check.name, outcome=outcome)
    decision = decide(Observations(expectations=[expectation], error=error))
    if decision.verdict in (Verdict.SKIPPED, Verdict.UNDECIDED):
        return RuleResult(check.name, decision.verdict, decision.reason, findings=[])
    return RuleResult(check.name, decision.verdict, "", findings)


def _readings_that_stay_zero(decoding: Decoding) -> tuple[str, ...]:
    """Return the readings that the battery may send as 0 because it does not implement them.

    One direction can be forbidden for a whole log. But a battery that forbids both directions all the time in one way,
    and never in any other way, has left that part of the protocol out.
    """
    ranges = decoding.readings.ranges

    def is_always_zero(names: tuple[str, ...]) -> bool:
        return all(name in ranges and not ranges[name].lowest and not ranges[name].highest for name in names)

    if _has_fault_throughout(decoding) or (is_always_zero(CURRENT_LIMITS) and is_always_zero(ENABLE_FLAGS)):
        return ()
    if is_always_zero(CURRENT_LIMITS):
        return CURRENT_LIMITS
    if is_always_zero(ENABLE_FLAGS) and any(name in ranges for name in CURRENT_LIMITS):
        return ENABLE_FLAGS
    return ()


def _has_fault_throughout(decoding: Decoding) -> bool:
    """Return whether a fault is set from the battery's first frames to the end of the log."""
    fit = decoding.match.fit
    first_frame_us = min(fit.trace.ids[address].first_us for address in fit.battery_addresses)
    lasting = [alarm for alarm in decoding.readings.alarms if alarm.name.startswith("fault") and not alarm.cleared_us]
    return any(alarm.set_us - first_frame_us <= _FIRST_CYCLE_US for alarm in lasting)


def _obstacle(check: _Check, checking: Checking) -> str:
    """Return why a rule cannot be checked, or an empty string if it can."""
    decoding = checking.decoding
    ranges = decoding.readings.ranges
    if check.reading and check.reading not in decoding.decoder.carriers:
        return "the protocol has none"
    if not decoding.recording.has_times:
        return "the log has no usable times"
    if not checking.report_count:
        return "no frame in the log gives the current; if the DUT reports it, map it under device.receive"
    if check.reading:
        return _obstacle_of_reading(check, checking)
    if check.rule == "alarm" and not any(name.startswith("fault.") for name in ranges):
        return "no frame in the log names a fault"
    if check.rule == "alarm" and not _gives_any_order(decoding):
        return "the battery raised no alarm, and the log has no limit or flag, so the DUT had nothing to obey"
    if check.rule == "silence" and not decoding.dut_messages:
        return "only the battery reports the current, so the current is unknown while the battery is silent"
    if check.rule == "limit missing" and ranges.keys().isdisjoint(periodic_limits(decoding.decoder)):
        return "the battery sends no current limit periodically"
    return ""


def _gives_any_order(decoding: Decoding) -> bool:
    """Return whether the battery sends a limit or an enable flag, or raises a fault."""
    readings = decoding.readings
    has_fault = any(alarm.name.startswith("fault.") for alarm in readings.alarms)
    return has_fault or any(check.reading in readings.ranges for check in _CHECKS)


def _obstacle_of_reading(check: _Check, checking: Checking) -> str:
    readings = checking.decoding.readings
    if check.reading not in readings.ranges:
        if check.reading in readings.unavailable | readings.impossible:
            return "the battery sends no usable value for it"
        return "no frame in the log carries it"
    if check.reading in checking.unused_readings:
        return "it is 0 for both directions in the whole log, so the battery may not implement it"
    if check.rule != "voltage limit":
        return ""
    limits = readings.ranges[check.reading]
    if not checking.working_v:
        return "no frame in the log gives the pack's voltage"
    if not are_comparable(checking.working_v, limits.highest):
        return f"a limit of {limits.highest:g} V does not suit a pack of {checking.working_v:g} V"
    return ""
