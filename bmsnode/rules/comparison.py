"""Compares one output of the device under test (DUT) with the reading that the battery has sent.

Theory of operation:

A shown value must lie within the range of the values that were sent during the last `react_s`. That one rule finds a
wrong value, a stale value and an invented value. A flag is a value of 0 or 1, and may be either if its range has both.

A value is tested at the instant at which the DUT shows it, so a DUT that publishes rarely is never blamed for the time
between two values. But a DUT that has shown an outdated value, or none, must show another one in the end.

Three kinds of trouble relax the rule:

    absent      The battery has not sent the reading yet, or is silent. The DUT may show anything.
    overdue     A frame is missing, so the DUT may have timed out. It may also show 0.
    disturbed   Frames are lost, late or damaged. The DUT may keep any value since the disturbance began.

Each relaxation lasts for `react_s` after its trouble has ended. It then goes on until the DUT has shown the right
value, but at most for the time of a fresh start.
"""

import math
from collections import deque
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from bmsnode.protocols.dut import DutSettings
from bmsnode.ticks import NEVER_US, SECOND_US, to_us

# Values are sums of decimal fractions. This margin keeps a difference of exactly the tolerance within the rule.
_ROUNDING = 1e-6
_SINGLE_PRECISION = 2.0**-22  # Many programs keep their values in 32-bit floats.
_EARLIER_VALUES_KEPT = 8
# A DUT may leave a gap this many times as long as the longest gap that it has shown.
_GAP_FACTOR = 2
# A polled value has the time at which the poll began, and may be passed to `observe` this much later.
_LONGEST_POLL_US = 15 * SECOND_US


class Expected(NamedTuple):
    """What one output may show at one instant."""

    # This is the sent value, or None if there is none. If the frames leave a doubt, the range is wider.
    value: float | None = None
    lowest: float = -math.inf
    highest: float = math.inf
    resolution: float = 0.0
    is_absent: bool = False
    is_overdue: bool = False
    is_disturbed: bool = False
    # The DUT's time for this value is already over, so neither an earlier value nor a relaxation counts.
    is_due: bool = False


class Shown(NamedTuple):
    """One value that the DUT has shown."""

    value: float
    time_us: int
    resolution: float


class Flaw(Enum):
    """The ways in which an output can break the rule."""

    WRONG = auto()  # The DUT has shown a value that was not allowed at that instant.
    NOT_UPDATED = auto()  # The DUT's last value is outdated, and no other value has followed.
    NO_VALUE = auto()  # The DUT has shown a value before, but shows none.
    NEVER_SHOWN = auto()


class Mismatch(NamedTuple):
    """The first time that one output broke the rule."""

    name: str
    flaw: Flaw
    time_us: int
    shown: Shown | None
    expected: Expected
    since_us: int  # The expected value has applied since this time.
    tolerance: float
    earlier_values: tuple[float, ...]  # These values were sent before the expected value.


@dataclass(slots=True)
class _SentPeriod:
    """A stretch of time with one expected range."""

    expected: Expected
    since_us: int
    until_us: int = NEVER_US


class _Relaxation:
    """The time during which one kind of trouble relaxes the rule."""

    def __init__(self, react_us: int, recovery_us: int) -> None:
        self.began_us = 0
        self._react_us = react_us
        self._recovery_us = max(react_us, recovery_us)
        self._trouble_us: int | None = None  # The trouble was last seen at this time.
        self._has_recovered = False

    def note_trouble(self, now_us: int) -> None:
        if not self.holds(now_us):
            self.began_us = now_us
        self._trouble_us = now_us
        self._has_recovered = False

    def note_recovery(self) -> None:
        self._has_recovered = True

    def holds(self, time_us: int) -> bool:
        if self._trouble_us is None:
            return False
        if self._has_recovered:
            return time_us <= self._trouble_us + self._react_us
        return time_us <= self._trouble_us + self._recovery_us


class OutputComparison:
    """Holds one output to the rule. On each tick, the caller calls `update`, then `observe`, and then `end_tick`.

    Attributes:
        mismatch: The first breach of the rule, or None.
        last_shown: The DUT's latest value, or None if the DUT shows none.
        agreed_us: The time at which the DUT first showed the expected value, or None if it has not yet done so.
    """

    def __init__(
        self,
        name: str,
        dut: DutSettings,
        start_us: int,
        *,
        is_exact: bool = False,
        tolerance: float | None = None,
        extra_delay_us: int = 0,
        extra_hold_us: int = 0,
        may_be_lower: bool = False,
        may_be_higher: bool = False,
        default: float | None = None,
    ) -> None:
        """Start the comparison at `start_us`, when the DUT may not have seen the battery yet.

        :param is_exact: The reading is a flag or a count, for which no resolution is allowed.
        :param tolerance: This replaces the resolutions of the sent and the shown value.
        :param extra_delay_us: This is added to `react_s`, if the DUT may take the reading from a slower message.
        :param extra_hold_us: A flag may stay true this much longer, if no frame tells the DUT that it has cleared.
        :param may_be_lower: Only a higher value is wrong, as for a current limit that a gateway forwards.
        :param may_be_higher: Only a lower value is wrong, as for a discharge voltage limit that a gateway forwards.
        :param default: Showing no value means this value, as for an alarm that is announced only when it is raised.
        """
        self.name = name
        self.mismatch: Mismatch | None = None
        self.last_shown: Shown | None = None
        self.agreed_us: int | None = None
        self.has_been_shown = False
        self.react_us = to_us(dut.react_s) + extra_delay_us

        self._extra_hold_us = extra_hold_us
        self._is_exact = is_exact
        self._tolerance = tolerance
        self._may_be_lower = may_be_lower
        self._may_be_higher = may_be_higher
        self._default = default
        self._start_up_us = to_us(dut.start_s)
        self._last_value_us = start_us
        self._longest_gap_us = 0  # This is the longest time after which the DUT has repeated a value.

        recovery_us = to_us(max(dut.start_s, dut.resume_s or 0))
        self._absent = _Relaxation(self.react_us, recovery_us)
        self._overdue = _Relaxation(self.react_us, recovery_us)
        self._disturbed = _Relaxation(self.react_us, recovery_us)
        self._absent.note_trouble(start_us)
        self._periods = deque([_SentPeriod(Expected(is_absent=True), start_us)])
        # This is the range of the periods that were forgotten during the present disturbance.
        self._kept_lowest = math.inf
        self._kept_highest = -math.inf
        self._earlier_values: deque[float] = deque(maxlen=_EARLIER_VALUES_KEPT)

    @property
    def expected(self) -> Expected:
        return self._periods[-1].expected

    @property
    def since_us(self) -> int:
        """The time since which the expected value has applied."""
        return self._periods[-1].since_us

    @property
    def is_held(self) -> bool:
        """Whether the flag has cleared, and the DUT has more than `react_s` to notice that."""
        return self._extra_hold_us > 0 and self.expected.value == 0

    @property
    def agrees(self) -> bool:
        """Whether the DUT's latest value is the one that is expected at present."""
        shown = self._standing_value()
        expected = self.expected
        return shown is not None and self._lies_within(shown, expected.lowest, expected.highest)

    def update(self, expected: Expected, now_us: int, changed_us: int) -> None:
        """Take what may be shown at this tick. If the range has changed, it did so at `changed_us`."""
        period = self._periods[-1]
        if _range_of(expected) == _range_of(period.expected):
            period.expected = expected
        else:
            period.until_us = changed_us
            self._periods.append(_SentPeriod(expected, changed_us))
            self.agreed_us = None
            earlier_value = period.expected.value
            if earlier_value is not None and earlier_value != expected.value:
                self._earlier_values.append(earlier_value)

        if expected.is_absent or expected.is_due:
            self._absent.note_trouble(now_us)
        if expected.is_overdue:
            self._overdue.note_trouble(now_us)
        if expected.is_disturbed:
            self._disturbed.note_trouble(now_us)

    def observe(self, shown: Shown) -> None:
        """Test one value that the DUT has shown."""
        if self.last_shown and self.last_shown.value == shown.value:
            self._longest_gap_us = max(self._longest_gap_us, shown.time_us - self.last_shown.time_us)
        self.last_shown = shown
        self.has_been_shown = True
        self._last_value_us = shown.time_us
        if not self._allows(shown, shown.time_us):
            self._record(Flaw.WRONG, shown.time_us)
        self._note_agreement(max(shown.time_us, self.since_us))

    def end_tick(self, now_us: int, *, shows_a_value: bool) -> None:
        """Test that the DUT has not left an outdated value, or no value, for too long."""
        if not shows_a_value:
            self.last_shown = None
        self._note_agreement(now_us)
        if now_us > self._last_value_us + self._allowed_gap_us() and self.is_behind(now_us):
            if self.last_shown:
                self._record(Flaw.NOT_UPDATED, now_us)
            elif self.has_been_shown:
                self._record(Flaw.NO_VALUE, now_us)
            else:
                self._record(Flaw.NEVER_SHOWN, now_us)
        self._forget_old_periods(now_us)

    def is_behind(self, now_us: int) -> bool:
        """Return whether the DUT's time to react is over, and the DUT has yet to show an allowed value."""
        shown = self._standing_value()
        if shown is not None:
            return not self._allows(shown, now_us)
        is_excused = self._absent.holds(now_us) or self._overdue.holds(now_us) or self._disturbed.holds(now_us)
        return self.expected.is_due or not is_excused

    def _standing_value(self) -> Shown | None:
        if self.last_shown is None and self._default is not None:
            return Shown(self._default, self._last_value_us, resolution=0)
        return self.last_shown

    def _allowed_gap_us(self) -> int:
        """Return how long the DUT may wait with its next value. An output that has never repeated may be slow."""
        gap_us = _GAP_FACTOR * self._longest_gap_us
        if gap_us and self.expected.is_due:
            return gap_us
        return max(gap_us, self._start_up_us)

    def _allows(self, shown: Shown, time_us: int) -> bool:
        expected = self.expected
        if expected.is_due and time_us >= self.since_us:
            return self._lies_within(shown, expected.lowest, expected.highest)
        if self._absent.holds(time_us) or (shown.value == 0 and self._overdue.holds(time_us)):
            return True
        if self._lies_within(shown, expected.lowest, expected.highest):
            return True

        lowest = self._kept_lowest
        highest = self._kept_highest
        for period in reversed(self._periods):
            if self._allowed_until_us(period) >= time_us or self._may_be_kept(period, time_us):
                lowest = min(lowest, period.expected.lowest)
                highest = max(highest, period.expected.highest)
            elif not self._disturbed.holds(time_us) and not self._extra_hold_us:
                break
        return self._lies_within(shown, lowest, highest)

    def _allowed_until_us(self, period: _SentPeriod) -> int:
        """Return the time until which the DUT may show the value of a period."""
        until_us = period.until_us + self.react_us
        was_raised = period.expected.highest == 1
        if was_raised:
            until_us += self._extra_hold_us
        return until_us

    def _may_be_kept(self, period: _SentPeriod, time_us: int) -> bool:
        """Return whether a disturbance lets the DUT keep the value of a period that is over."""
        was_allowed = period.until_us + self.react_us >= self._disturbed.began_us
        return self._disturbed.holds(time_us) and was_allowed and math.isfinite(period.expected.lowest)

    def _lies_within(self, shown: Shown, lowest: float, highest: float) -> bool:
        margin = self._tolerance_of(shown) + _ROUNDING + abs(shown.value) * _SINGLE_PRECISION
        is_too_low = shown.value < lowest - margin and not self._may_be_lower
        is_too_high = shown.value > highest + margin and not self._may_be_higher
        return not is_too_low and not is_too_high

    def _tolerance_of(self, shown: Shown | None) -> float:
        if self._tolerance is not None:
            return self._tolerance
        if self._is_exact or shown is None:
            return 0.0
        return self.expected.resolution + shown.resolution

    def _note_agreement(self, time_us: int) -> None:
        expected = self.expected
        if expected.is_absent or not self.agrees:
            return
        if self.agreed_us is None:
            self.agreed_us = time_us
        if not expected.is_due:
            self._absent.note_recovery()
        if not expected.is_overdue:
            self._overdue.note_recovery()
        if not expected.is_disturbed:
            self._disturbed.note_recovery()

    def _forget_old_periods(self, now_us: int) -> None:
        if not self._disturbed.holds(now_us):
            self._kept_lowest = math.inf
            self._kept_highest = -math.inf
        while self._allowed_until_us(self._periods[0]) + _LONGEST_POLL_US < now_us:
            period = self._periods.popleft()
            if self._may_be_kept(period, now_us):
                self._kept_lowest = min(self._kept_lowest, period.expected.lowest)
                self._kept_highest = max(self._kept_highest, period.expected.highest)

    def _record(self, flaw: Flaw, time_us: int) -> None:
        if self.mismatch is None:
            self.mismatch = Mismatch(
                name=self.name,
                flaw=flaw,
                time_us=time_us,
                shown=self.last_shown,
                expected=self.expected,
                since_us=self.since_us,
                tolerance=self._tolerance_of(self.last_shown),
                earlier_values=tuple(self._earlier_values),
            )


def _range_of(expected: Expected) -> tuple[float, float, bool]:
    return expected.lowest, expected.highest, expected.is_due
