"""Applies the table of rules over time, and measures how long the device under test (DUT) takes to follow them.

The caller alternates between two calls. `update` passes what the battery has sent, and `observe` passes one report of
the DUT's current. The DUT is tested only at the instants of its reports, so a DUT that reports slowly is never blamed
for a current that it may already have reduced.
"""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from bmsnode.protocols.dut import DutSettings
from bmsnode.rules.status import Direction, Status
from bmsnode.rules.table import DUT_RULES, Restriction, Rule, Situation, is_beyond_voltage_limit
from bmsnode.rules.violation import Violation, allowed_current_a
from bmsnode.ticks import NEVER_US, SECOND_US, TICK_US, to_us

_UNRESTRICTED = Restriction("", cap_a=math.inf)
# Currents are sums of decimal fractions. This margin keeps a current of exactly the allowed value within the rule.
_ROUNDING_A = 1e-6


class Measurement(NamedTuple):
    """A time that the DUT has taken."""

    kind: str  # This is "reaction time", "time-out", "resume time" or "start time".
    seconds: float
    allowed_s: float
    key: str  # This configuration key sets `allowed_s`.


class Sample(NamedTuple):
    """One report of the DUT's current. A positive current charges the pack."""

    time_us: int
    current_a: float


@dataclass(slots=True)
class _Period:
    """A stretch of time with one restriction."""

    restriction: Restriction
    allowed_a: float  # This is the cap plus the tolerance.
    since_us: int
    # The DUT may follow this period until its end plus the rule's delay.
    expires_us: int = NEVER_US
    was_kept: bool = False  # The DUT has reported a current within this restriction.


class _RuleTracker:
    """The state of one rule in one direction."""

    def __init__(self, rule: Rule, direction: Direction, dut: DutSettings) -> None:
        self.rule = rule
        self.direction = direction
        self.delay_s: float = getattr(dut, rule.delay_key, 0.0)
        self.violation: Violation | None = None  # This violation is not over yet.
        self.restricts = False  # Most rules do not apply most of the time, and then need not be looked at.
        self._dut = dut
        # These periods have not expired. Their caps fall from first to last, and the last period is the present one.
        # So the first period says what is allowed.
        self.periods = deque([_Period(_UNRESTRICTED, allowed_a=math.inf, since_us=0)])
        # The DUT has yet to come down to this period's cap. The time that it takes is measured.
        self.awaited: _Period | None = None

    def impose(self, restriction: Restriction, time_us: int, current_a: float) -> None:
        """Begin a new period. `current_a` is the DUT's last current in this direction."""
        self.periods[-1].expires_us = time_us + to_us(self.delay_s)
        while self.periods and self.periods[-1].restriction.cap_a <= restriction.cap_a:
            self.periods.pop()
        allowed_a = allowed_current_a(restriction.cap_a, self._dut)
        since_us = time_us
        if restriction.since_us is not None:
            since_us = restriction.since_us
        period = _Period(restriction, allowed_a + _ROUNDING_A, since_us)
        self.periods.append(period)
        self.restricts = restriction is not _UNRESTRICTED or self.violation is not None

        if current_a <= period.allowed_a:
            self.awaited = None
        elif self.awaited is None and self.rule.measures and not restriction.is_advisory:
            self.awaited = period

    def allowing_period(self, time_us: int) -> _Period:
        """Return the period with the highest cap that the DUT may still follow at this time."""
        return next(period for period in self.periods if period.expires_us >= time_us)

    def test(self, time_us: int, current_a: float) -> Violation | None:
        """Test one report, and return a violation if one begins with this report."""
        while self.periods[0].expires_us < time_us:
            self.periods.popleft()
        for period in self.periods:
            if current_a <= period.allowed_a:
                period.was_kept = True

        period = self.periods[0]
        if current_a <= period.allowed_a:
            self._end_violation(time_us, current_a)
            return None
        if self.violation:
            self.violation.last_us = time_us
            self.violation.peak_a = max(self.violation.peak_a, current_a)
            return None
        self.violation = Violation(
            rule=self.rule,
            direction=self.direction,
            restriction=period.restriction,
            since_us=period.since_us,
            was_late=not period.was_kept,
            allowed_a=period.allowed_a,
            start_us=time_us,
            first_a=current_a,
            last_us=time_us,
            peak_a=current_a,
        )
        return self.violation

    def _end_violation(self, time_us: int, current_a: float) -> None:
        if self.violation is None:
            return
        self.violation.is_over = True
        # Otherwise the violation has ended because the battery has lifted the restriction.
        if current_a <= self.violation.allowed_a:
            self.violation.complied_us = time_us
        self.violation = None


class RuleMonitor:
    """Tests one DUT against the rules, for one battery."""

    def __init__(self, dut: DutSettings, direction: Direction | None) -> None:
        """`direction` says whether the DUT is tested as a charger or as a load. None stands for both."""
        self.direction = direction
        self.violations: list[Violation] = []
        self.measurements: list[Measurement] = []
        self.last_sample: Sample | None = None
        self._dut = dut
        self._now_us = 0
        # The battery last began to allow the DUT's current at this time, and the current last began at this time.
        self._allowed_since_us: int | None = None
        self._flowing_since_us: int | None = None
        self._statuses: Mapping[Direction, Status] = {}
        self._beyond_voltage_limits: list[bool] = []
        self._trackers = [_RuleTracker(rule, each, dut) for rule in DUT_RULES for each in Direction]
        self._active_trackers: list[_RuleTracker] = []

    def update(self, statuses: Mapping[Direction, Status], now_us: int, changed_us: int) -> None:
        """Take the status of both directions. Any change since the last call had been sent by `changed_us`."""
        self._now_us = now_us
        beyond_voltage_limits = [is_beyond_voltage_limit(status, self._dut) for status in statuses.values()]
        if statuses == self._statuses and beyond_voltage_limits == self._beyond_voltage_limits:
            return
        self._beyond_voltage_limits = beyond_voltage_limits
        self._statuses = statuses
        situations = {
            direction: Situation(statuses[direction], statuses[direction.opposite], self._dut, self.direction)
            for direction in Direction
        }
        for tracker in self._trackers:
            restriction = tracker.rule.restriction(situations[tracker.direction]) or _UNRESTRICTED
            if restriction != tracker.periods[-1].restriction:
                tracker.impose(restriction, changed_us, self.current_a(tracker.direction))
        self._active_trackers = [tracker for tracker in self._trackers if tracker.restricts]
        if self.direction and self.reason_to_stop(self.direction):
            self._allowed_since_us = None
        elif self._allowed_since_us is None:
            self._allowed_since_us = changed_us

    def observe(self, sample: Sample) -> None:
        """Test one report of the DUT's current against every rule."""
        self.last_sample = sample
        if self.direction and self.current_a(self.direction) <= self._dut.tolerance_a:
            self._flowing_since_us = None
        elif self._flowing_since_us is None:
            self._flowing_since_us = sample.time_us
        for tracker in self._active_trackers:
            current_a = self.current_a(tracker.direction)
            violation = tracker.test(sample.time_us, current_a)
            if violation:
                self.violations.append(violation)
            if tracker.awaited and current_a <= tracker.awaited.allowed_a:
                seconds = max(0, sample.time_us - tracker.awaited.since_us) / SECOND_US
                key = f"device.{tracker.rule.delay_key}"
                self.measurements.append(Measurement(tracker.rule.measures, seconds, tracker.delay_s, key))
                tracker.awaited = None

    def current_a(self, direction: Direction) -> float:
        """Return the DUT's last current, with a positive sign if it flows in this direction."""
        if self.last_sample is None:
            return 0.0
        return direction.sign * self.last_sample.current_a

    def time_to_start_s(self) -> float | None:
        """Return how long after the battery's permission the DUT's current began, or None if it never had stopped."""
        if self._allowed_since_us is None or self._flowing_since_us is None:
            return None
        delay_us = self._flowing_since_us - self._allowed_since_us
        # The time of the permission is known only to within a tick.
        if delay_us < -TICK_US:
            return None
        return max(0, delay_us) / SECOND_US

    def reason_to_stop(self, direction: Direction) -> str:
        """Return why the battery allows no current in this direction now, or an empty string if it allows current."""
        for tracker in self._trackers:
            restriction = tracker.periods[-1].restriction
            if tracker.direction is direction and restriction.cap_a <= self._dut.tolerance_a:
                return restriction.cause
        return ""

    def must_have_stopped(self, direction: Direction) -> bool:
        """Return whether any rule allows no current in this direction, and the DUT's time to follow it is over."""
        trackers = [tracker for tracker in self._trackers if tracker.direction is direction]
        return any(tracker.allowing_period(self._now_us).restriction.cap_a == 0 for tracker in trackers)

    def allowed_range_a(self) -> tuple[float, float]:
        """Return the lowest and the highest current that the required rules allow now, with delays and tolerances."""
        allowed_a = dict.fromkeys(Direction, math.inf)
        for tracker in self._active_trackers:
            period = tracker.allowing_period(self._now_us)
            if not period.restriction.is_advisory:
                allowed_a[tracker.direction] = min(allowed_a[tracker.direction], period.allowed_a)
        return -allowed_a[Direction.DISCHARGE], allowed_a[Direction.CHARGE]
