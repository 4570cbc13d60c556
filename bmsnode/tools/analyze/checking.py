"""This module applies the rules to the moments of a recording.

A *stretch* is a part of the recording without a break. Each stretch gets a new monitor, so the device under test (DUT)
has its whole reaction time after the start of the log, after a pause of the logger, and after a jump of the clock.
A DUT that is within the limits when a stretch begins has nothing to react to, and does not get that time.
"""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace

from bmsnode.output.envelope import Envelope
from bmsnode.protocols.dut import DutSettings
from bmsnode.rules.monitor import RuleMonitor, Sample
from bmsnode.rules.status import Direction, Status
from bmsnode.rules.violation import CURRENT_VERBS, Violation
from bmsnode.testrunner.recorder import MAX_CHART_POINTS
from bmsnode.testrunner.result import MISSING, ChartSample
from bmsnode.ticks import SECOND_US, TICK_US, time_text, to_us
from bmsnode.tools.analyze.decoding import Decoding, Statuses
from bmsnode.tools.analyze.values import MAX_VOLTAGE_RATIO

MAX_FINDINGS_OF_RULE = 200


def are_comparable(voltage_v: float | None, limit_v: float | None) -> bool:
    if not voltage_v or not limit_v:
        return False
    return 1 / MAX_VOLTAGE_RATIO < voltage_v / limit_v < MAX_VOLTAGE_RATIO


@dataclass(eq=False)
class Finding:
    """A finding is a violation in a recording, with the facts that only a recording needs."""

    violation: Violation
    first_report_us: int  # The stretch's first report came at this time. The current is unknown before it.
    furthest_v: float | None = None  # The pack's voltage went this far during a violation of a voltage limit.
    limit_v: float | None = None
    bridged_gaps: int = 0  # The violation went on over this many gaps between the reports.
    is_tolerated: bool = False  # The current was too high, but the tolerances allow that.

    @property
    def rule(self) -> str:
        return self.violation.rule.name

    @property
    def kind(self) -> tuple[str, Direction]:
        return self.rule, self.violation.direction

    @property
    def start_us(self) -> int:
        """The current was too high from this time on. That includes the time that the DUT had to react."""
        if self.violation.was_late:
            return max(self.violation.since_us, self.first_report_us)
        return self.violation.start_us

    @property
    def duration_us(self) -> int:
        return self.violation.last_us - self.start_us

    @property
    def is_advisory(self) -> bool:
        return self.is_tolerated or self.violation.restriction.is_advisory

    def overlaps(self, other: "Finding") -> bool:
        """Return whether both findings concern the same direction at the same time."""
        if self.violation.direction is not other.violation.direction:
            return False
        return self.start_us <= other.violation.last_us and other.start_us <= self.violation.last_us

    def describe(self, dut: DutSettings) -> str:
        violation = self.violation
        size = f"{CURRENT_VERBS[violation.direction]} up to {round(violation.peak_a, 2):g} A"
        if self.furthest_v is not None:
            size += f" at up to {self.furthest_v:g} V"
        headline = f"From {time_text(self.start_us)}, for {time_text(self.duration_us)}, the DUT {size}."
        if not self.is_tolerated:
            return f"{headline} {violation.describe_breach(dut)} {violation.describe_end()}"
        if self.limit_v is not None:
            return f"{headline} The {violation.direction.value} voltage limit was {self.limit_v:g} V."
        return f"{headline} {violation.restriction.cause} at {time_text(violation.since_us)}."


def _present_cap_a(status: Status) -> float:
    """Return the current that a status allows without any tolerance, apart from the voltage limit."""
    is_silent = status.silent_since_us is not None or status.limit_missing_since_us is not None
    if is_silent or status.enabled is False or status.alarm or status.session_forbids_current:
        return 0.0
    if status.limit_a is None:
        return math.inf
    return status.limit_a


class Checking:
    """This class makes one pass of the rules over the moments of a recording."""

    def __init__(
        self,
        decoding: Decoding,
        dut: DutSettings,
        sign: int,
        unused_readings: Collection[str],
        *,
        shortest_s: float,
        draws_chart: bool = False,
        bridges_gaps: bool = False,
    ) -> None:
        """The current is multiplied by `sign`. The battery sends the `unused_readings`, but does not fill them in.

        A violation that lasts less than `shortest_s` is only counted. With `bridges_gaps`, no gap ends a stretch.
        """
        self.decoding = decoding
        self.dut = dut
        self.sign = sign
        self.unused_readings = unused_readings
        self.draws_chart = draws_chart
        self._bridges_gaps = bridges_gaps
        self._shortest_us = to_us(shortest_s)

        self.findings: list[Finding] = []
        # These are the numbers of the findings that are in the list, and of the further ones, by their kind.
        self._listed_counts: Counter[tuple[str, Direction]] = Counter()
        self.unlisted_counts: Counter[tuple[str, Direction]] = Counter()
        self.transient_count = 0
        self.report_count = 0
        self.has_excess = False  # At least one report is beyond a limit, if no tolerance is allowed.
        self.working_v = 0.0  # This is the pack's voltage at the highest current. It is 0 if it is unknown.
        self.longest_stretch_us = 0
        self.unreported_us = 0  # The current was unknown for this long, between its reports or after the last.
        self.chart = Envelope(MAX_CHART_POINTS)

        self._statuses: Statuses = {direction: Status(direction=direction) for direction in Direction}
        self._statuses_us = 0  # The frames changed the statuses at this time.
        self._highest_a = 0.0
        self._charge_cap_a = math.inf
        self._discharge_cap_a = math.inf
        self._highest_allowed_v = math.inf
        self._lowest_allowed_v = 0.0
        self._open_findings: list[Finding] = []
        self._begin_stretch()

    def run(self) -> None:
        max_gap_us = self.decoding.max_report_gap_us
        report_us = None
        for time_us, current_a, voltage_v, statuses in self.decoding.moments:
            if statuses is not None:
                self._statuses_us = time_us
                self._take_statuses(statuses)
                self._update(time_us, voltage_v)
            elif current_a is None:
                self._end_stretch()
            if current_a is None:
                continue
            if report_us is not None and time_us - report_us > max_gap_us:
                self.unreported_us += time_us - report_us
                for finding in self._open_findings:
                    finding.bridged_gaps += 1
                self._end_stretch()
            report_us = time_us
            self._observe(time_us, self.sign * current_a, voltage_v)
        if report_us is not None and self.decoding.recording.duration_us - report_us > max_gap_us:
            self.unreported_us += self.decoding.recording.duration_us - report_us
        self._close_findings(self._open_findings)
        self.findings.sort(key=lambda finding: finding.start_us)

    def run_again(
        self,
        *,
        shortest_s: float,
        dut: DutSettings | None = None,
        sign: int | None = None,
        bridges_gaps: bool = False,
    ) -> list[Finding]:
        """Return the findings of another pass over the same recording. By default, it has this pass's DUT and sign."""
        other = Checking(
            self.decoding,
            dut or self.dut,
            sign or self.sign,
            self.unused_readings,
            shortest_s=shortest_s,
            bridges_gaps=bridges_gaps,
        )
        other.run()
        return other.findings

    def _begin_stretch(self) -> None:
        self._monitor = RuleMonitor(self.dut, direction=None)
        self._stretch_start_us: int | None = None
        # This is the last time at which the frames changed the statuses, up to the stretch's first report.
        self._first_statuses_us = 0
        self._voltage_was_inside = False

    def _end_stretch(self) -> None:
        if self._bridges_gaps:
            return
        self._close_findings(self._open_findings)
        last_sample = self._monitor.last_sample
        if self.draws_chart and last_sample:
            unknown = [MISSING] * (len(ChartSample._fields) - 1)
            sample = ChartSample((last_sample.time_us + TICK_US) / SECOND_US, *unknown)
            self.chart.add(list(sample._replace(lowest_allowed_a=-MISSING)))
        self._begin_stretch()

    def _take_statuses(self, statuses: Statuses) -> None:
        self._statuses = {direction: self._usable(status) for direction, status in statuses.items()}
        charge = self._statuses[Direction.CHARGE]
        discharge = self._statuses[Direction.DISCHARGE]
        self._charge_cap_a = _present_cap_a(charge)
        self._discharge_cap_a = _present_cap_a(discharge)
        self._highest_allowed_v = charge.limit_v or math.inf
        self._lowest_allowed_v = discharge.limit_v or 0.0

    def _usable(self, status: Status) -> Status:
        """Return the status without the readings that the battery does not fill in."""
        direction = status.direction.value
        if f"{direction}_limit_a" in self.unused_readings:
            status.limit_a = None
        if f"{direction}_enabled" in self.unused_readings:
            status.enabled = None
        # Makers disagree on the sign of a current limit. But a limit of -25 A never allows more than 25 A.
        if status.limit_a:
            status.limit_a = abs(status.limit_a)
        status.carries_enable = status.enabled is not None
        # A test provokes cases that real batteries avoid, so it only warns of an ignored flag beside a current limit,
        # and of the CVL without a set-point. In a recording, a real battery has given the order, and both are required.
        status.carries_limit = status.limit_a is not None and not status.carries_enable
        status.has_setpoint = status.direction is Direction.CHARGE
        return status

    def _update(self, time_us: int, voltage_v: float | None, age_us: int = 0) -> None:
        statuses = {}
        for direction, status in self._statuses.items():
            statuses[direction] = replace(status, voltage_v=None)
            if are_comparable(voltage_v, status.limit_v):
                statuses[direction].voltage_v = voltage_v
        self._monitor.update(statuses, time_us, changed_us=time_us - age_us)
        self._voltage_was_inside = self._is_inside_limits(voltage_v)

    def _is_inside_limits(self, voltage_v: float | None) -> bool:
        return voltage_v is None or self._lowest_allowed_v <= voltage_v <= self._highest_allowed_v

    def _observe(self, time_us: int, current_a: float, voltage_v: float | None) -> None:
        is_inside_limits = self._is_inside_limits(voltage_v)
        is_in_order = is_inside_limits and -self._discharge_cap_a <= current_a <= self._charge_cap_a
        if not is_in_order:
            self.has_excess = True
        if self._stretch_start_us is None:
            self._stretch_start_us = time_us
            self._first_statuses_us = self._statuses_us
            if is_in_order:
                self._monitor = RuleMonitor(self.dut, direction=None)
                self._update(time_us, voltage_v, age_us=to_us(self.dut.react_s))
        # Most reports change nothing for the rules but the current. A chart needs the monitor's clock to move.
        if self.draws_chart or not self._voltage_was_inside or not is_inside_limits:
            self._update(time_us, voltage_v)
        self.longest_stretch_us = max(self.longest_stretch_us, time_us - self._stretch_start_us)
        self.report_count += 1
        if voltage_v and abs(current_a) >= self._highest_a:
            self._highest_a = abs(current_a)
            self.working_v = voltage_v

        monitor = self._monitor
        monitor.observe(Sample(time_us, current_a))
        if monitor.violations or self._open_findings:
            self._follow_violations(voltage_v)
        monitor.measurements.clear()
        if self.draws_chart:
            self.chart.add(list(self._chart_sample(time_us, current_a, voltage_v)))

    def _follow_violations(self, voltage_v: float | None) -> None:
        first_report_us = self._stretch_start_us or 0
        for violation in self._monitor.violations:
            # The limits at the start of a stretch count as older than they are known to be.
            if not violation.was_late and violation.since_us < first_report_us:
                violation.since_us = self._first_statuses_us
            self._open_findings.append(Finding(violation, first_report_us))
        self._monitor.violations.clear()
        self._close_findings([finding for finding in self._open_findings if finding.violation.is_over])
        for finding in self._open_findings:
            direction = finding.violation.direction
            if finding.rule != "voltage limit" or voltage_v is None:
                continue
            if finding.furthest_v is None or direction.sign * (voltage_v - finding.furthest_v) > 0:
                finding.furthest_v = voltage_v
                finding.limit_v = self._statuses[direction].limit_v

    def _close_findings(self, findings: list[Finding]) -> None:
        for finding in list(findings):
            self._open_findings.remove(finding)
            # The last report stands for the time until the next report, if that comes soon.
            end_us = finding.violation.complied_us or finding.violation.last_us
            if min(end_us - finding.start_us, finding.duration_us + SECOND_US) < self._shortest_us:
                self.transient_count += 1
            elif self._listed_counts[finding.kind] < MAX_FINDINGS_OF_RULE:
                self._listed_counts[finding.kind] += 1
                self.findings.append(finding)
            else:
                self.unlisted_counts[finding.kind] += 1

    def _chart_sample(self, time_us: int, current_a: float, voltage_v: float | None) -> ChartSample:
        charge = self._statuses[Direction.CHARGE]
        discharge = self._statuses[Direction.DISCHARGE]
        lowest_allowed_a, highest_allowed_a = self._monitor.allowed_range_a()
        discharge_limit_a = MISSING
        if discharge.limit_a is not None:
            discharge_limit_a = -discharge.limit_a
        charge_limit_a = MISSING
        if charge.limit_a is not None:
            charge_limit_a = charge.limit_a
        return ChartSample(
            time_s=time_us / SECOND_US,
            asked_a=current_a,
            flowing_a=current_a,
            lowest_allowed_a=lowest_allowed_a,
            highest_allowed_a=highest_allowed_a,
            charge_limit_a=charge_limit_a,
            discharge_limit_a=discharge_limit_a,
            pack_v=voltage_v or MISSING,
            charge_limit_v=charge.limit_v or MISSING,
            discharge_limit_v=discharge.limit_v or MISSING,
            setpoint_v=MISSING,
        )
