"""This module keeps the present value and the range of each reading of a recorded battery, and its alarms."""

from bisect import insort
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from bmsnode.protocols.decoder import ReadingsDecoder, SentValue
from bmsnode.rules.status import Direction, StatusReader
from bmsnode.ticks import SECOND_US
from bmsnode.tools.analyze.values import is_blank_with_offset, is_placeholder, is_possible

MAX_ALARMS = 500
CURRENT_LIMITS = ("charge_limit_a", "discharge_limit_a")
ENABLE_FLAGS = ("charge_enabled", "discharge_enabled")
_LASTING_DISPUTE_US = 3 * SECOND_US
# Real batteries keep their own periods. So a message counts as absent only after this long.
_SILENT_AFTER_US = 3 * SECOND_US
_MISSED_PERIODS = 3


@dataclass(slots=True)
class ReadingRange:
    lowest: Any
    highest: Any

    def widen(self, value: Any) -> None:
        """Make the range include a value."""
        self.lowest = min(self.lowest, value)
        self.highest = max(self.highest, value)


@dataclass
class RecordedAlarm:
    name: str  # This is a reading, such as `fault.over_temperature`.
    set_us: int
    cleared_us: int | None = None


class RecordedReadings:
    """This class holds one battery's readings. A value that is not available or is impossible counts as not sent."""

    def __init__(self, decoder: ReadingsDecoder) -> None:
        self.values: dict[str, Any] = {}
        self.ranges: dict[str, ReadingRange] = {}
        self.alarms: list[RecordedAlarm] = []
        self.alarm_count = 0
        # These are the readings that have had a value that is not available, and an impossible value.
        self.unavailable: set[str] = set()
        self.impossible: set[str] = set()
        # Two signals have disagreed about these enable flags for longer than a change takes.
        self.disputed: set[str] = set()
        # Two signals disagree about these enable flags now, and have done so since this time.
        self.disputes_since_us: dict[str, int] = {}
        self._decoder = decoder
        self._alarm_names = {name for name in decoder.carriers if is_alarm(name)}
        self._raised: dict[str, RecordedAlarm] = {}

    def update(self, names: Iterable[str], now_us: int) -> set[str]:
        """Decode these readings again, and return the readings whose value has changed."""
        changed = set()
        values = self.values
        for name in names:
            sent = self._decoder.latest(name, now_us)
            if sent is not None and name in ENABLE_FLAGS and self._follow_dispute(name, now_us):
                sent = sent._replace(value=True)  # The DUT may follow either signal.
            if sent is not None and sent.value == values.get(name):
                continue
            if sent is not None and self._accept(name, sent):
                values[name] = sent.value
            elif values.pop(name, None) is None:
                continue
            changed.add(name)
            if name in self._alarm_names:
                self._note_alarm(name, now_us, is_raised=bool(values.get(name)))
        return changed

    def _follow_dispute(self, name: str, now_us: int) -> bool:
        """Return whether two signals disagree about an enable flag, and note a disagreement that lasts."""
        if not self._decoder.is_disputed(name, now_us):
            self.disputes_since_us.pop(name, None)
            return False
        if now_us - self.disputes_since_us.setdefault(name, now_us) >= _LASTING_DISPUTE_US:
            self.disputed.add(name)
        return True

    def _accept(self, name: str, sent: SentValue) -> bool:
        """Return whether a value is a measurement, and widen the range of the reading if it is."""
        value = sent.value
        known = self.ranges.get(name)
        # A value between two good values needs no check, unless it may be 0xFFFF in a signed signal.
        if known and known.lowest <= value <= known.highest and value != -sent.resolution:
            return True
        if is_placeholder(name, sent) or is_blank_with_offset(sent, self._decoder.span(name)):
            self.unavailable.add(name)
            return False
        if not is_possible(name, value):
            self.impossible.add(name)
            return False
        self.ranges.setdefault(name, ReadingRange(value, value)).widen(value)
        return True

    def _note_alarm(self, name: str, now_us: int, *, is_raised: bool) -> None:
        if is_raised:
            self._raised[name] = RecordedAlarm(name, now_us)
            self.alarm_count += 1
            if len(self.alarms) < MAX_ALARMS:
                insort(self.alarms, self._raised[name], key=lambda alarm: (alarm.set_us, alarm.name))
        elif name in self._raised:
            self._raised.pop(name).cleared_us = now_us


def is_alarm(name: str) -> bool:
    return name.startswith(("fault.", "warning.")) or name in ("faulted", "warned")


def periodic_limits(decoder: ReadingsDecoder) -> list[str]:
    """Return the current limits that the protocol sends periodically."""
    return [name for name in CURRENT_LIMITS if any(carrier.period_us for carrier in decoder.carriers.get(name, ()))]


class RecordedStatusReader(StatusReader):
    """This class reads the status from a recording, in which frames come late and some values are unusable."""

    def __init__(self, decoder: ReadingsDecoder, readings: RecordedReadings) -> None:
        super().__init__(decoder, start_us=0, poll_period_us=SECOND_US)
        self._values = readings.values
        self._silent_after_us = max(_SILENT_AFTER_US, _MISSED_PERIODS * (decoder.shortest_period_us or 0))
        self._periodic_limits = periodic_limits(decoder)
        self._next_check_of_limits_us = 0

    def is_silent(self, now_us: int) -> bool:
        return self._silent_since_us(now_us) is not None

    def missing_limits(self, now_us: int) -> tuple[str, ...]:
        """Return the current limits that the battery has stopped sending."""
        # The caller asks on every tick, and the check is slow.
        if now_us < self._next_check_of_limits_us:
            return ()
        missing = tuple(name for name in self._periodic_limits if self._missing_since_us(name, now_us) is not None)
        if not missing:
            self._next_check_of_limits_us = now_us + self._silent_after_us
        return missing

    def _value(self, reading: str, now_us: int) -> float | None:
        return self._values.get(reading)

    def _alarm(self, direction: Direction, now_us: int) -> str:
        if not any(self._values.get(f"fault.{name}") for name in self._alarms[direction]):
            return ""
        return super()._alarm(direction, now_us)

    def _silent_since_us(self, now_us: int) -> int | None:
        last_frame_us = self._decoder.last_frame_us or 0
        if now_us - last_frame_us > self._silent_after_us:
            return last_frame_us
        return None

    def _missing_since_us(self, reading: str, now_us: int) -> int | None:
        if reading not in self._values or reading not in self._periodic_limits:
            return None
        sent_us = super()._missing_since_us(reading, now_us)
        if sent_us is not None and now_us - sent_us > self._silent_after_us:
            return sent_us
        return None
