"""Collects what the battery has told the device under test (DUT) about one direction of current."""

from dataclasses import dataclass, field
from enum import StrEnum

from bmsnode.firmware.faults import RULES, Blocks
from bmsnode.protocols.decoder import ReadingsDecoder
from bmsnode.ticks import TICK_US


class Direction(StrEnum):
    """A direction of current. The value is the first word of its readings, as in `charge_limit_a`."""

    CHARGE = "charge"
    DISCHARGE = "discharge"

    @property
    def sign(self) -> int:
        """The sign of a current in this direction."""
        if self is Direction.CHARGE:
            return 1
        return -1

    @property
    def opposite(self) -> "Direction":
        if self is Direction.CHARGE:
            return Direction.DISCHARGE
        return Direction.CHARGE

    @property
    def blocking_faults(self) -> list[str]:
        """The names of the faults that forbid current in this direction."""
        names = [rule.name for rule in RULES if rule.blocks & Blocks[self.name]]
        return [*names, f"{self.value}_over_current"]


@dataclass(slots=True, kw_only=True)
class Status:
    """What the DUT has been told about one direction. A value is None if no frame has carried it."""

    direction: Direction
    limit_a: float | None = None  # This is the CCL or the DCL.
    limit_v: float | None = None  # This is the CVL or the DVL.
    enabled: bool | None = None
    alarm: str = ""  # This fault is signalled, and it forbids current in this direction.
    # This is the pack's voltage. If the true and the sent voltage differ, it is the one that favours the DUT.
    # It changes on every tick, so it is left out when two statuses are compared.
    voltage_v: float | None = field(default=None, compare=False)
    # While the battery's next frame is overdue, this is the time of its last frame.
    silent_since_us: int | None = None
    # If other frames have come since the current limit was due, this is the time at which the limit was last sent.
    limit_missing_since_us: int | None = None
    battery_is_absent: bool = False  # The DUT has never had a frame from any battery.
    session_forbids_current: bool = False  # A DC charging session is not in its charging phase, or has a fault.

    carries_limit: bool = False  # The protocol has a current limit for this direction.
    carries_enable: bool = False  # The protocol has an enable flag for this direction.
    has_setpoint: bool = False  # The DUT's voltage set-point is known, so the pack's voltage follows the DUT.


class StatusReader:
    """Reads the status of each direction from a decoder."""

    def __init__(self, decoder: ReadingsDecoder, start_us: int, poll_period_us: int) -> None:
        """`poll_period_us` stands in for the period of a message that the battery sends only on request."""
        self._decoder = decoder
        self._start_us = start_us
        self._poll_period_us = poll_period_us
        self._alarms = {direction: self._carried_faults(direction) for direction in Direction}
        # Each reading is due again after the period of the slowest message that carries it.
        self._periods_us = {
            reading: max(carrier.period_us or poll_period_us for carrier in carriers)
            for reading, carriers in decoder.carriers.items()
        }

    def read(self, direction: Direction, now_us: int) -> Status:
        """Return the status of one direction at this time."""
        limit = f"{direction}_limit_a"
        enable = f"{direction}_enabled"
        status = Status(
            direction=direction,
            limit_a=self._value(limit, now_us),
            limit_v=self._value(f"{direction}_limit_v", now_us),
            alarm=self._alarm(direction, now_us),
            voltage_v=self._value("voltage_v", now_us),
            silent_since_us=self._silent_since_us(now_us),
            limit_missing_since_us=self._missing_since_us(limit, now_us),
            carries_limit=limit in self._decoder.carriers,
            carries_enable=enable in self._decoder.carriers,
        )
        enabled = self._value(enable, now_us)
        if enabled is not None:
            status.enabled = bool(enabled)
        return status

    def _value(self, reading: str, now_us: int) -> float | None:
        """Return the last value that was sent for a reading."""
        if reading not in self._decoder.carriers:
            return None
        sent = self._decoder.latest(reading, now_us)
        if sent is None:
            return None
        return float(sent.value)

    def _alarm(self, direction: Direction, now_us: int) -> str:
        """Return a fault that is signalled for certain and forbids the direction, or an empty string."""
        # One alarm bit can stand for several faults. The DUT must stop only if each of them forbids the direction.
        for faults in self._decoder.raised_alarms(now_us):
            if faults.issubset(self._alarms[direction]):
                return " or ".join(sorted(faults))
        return ""

    def _carried_faults(self, direction: Direction) -> list[str]:
        return [name for name in direction.blocking_faults if f"fault.{name}" in self._decoder.carriers]

    def _silent_since_us(self, now_us: int) -> int | None:
        last_frame_us = self._decoder.last_frame_us
        if last_frame_us is None:
            last_frame_us = self._start_us
        # The status is read once in a tick. A battery that has sent a frame since the last reading is never silent.
        period_us = max(self._decoder.shortest_period_us or self._poll_period_us, TICK_US)
        if now_us - last_frame_us > period_us:
            return last_frame_us
        return None

    def _missing_since_us(self, reading: str, now_us: int) -> int | None:
        if reading not in self._periods_us:
            return None
        sent_us = self._start_us
        sent = self._decoder.latest(reading, now_us)
        if sent is not None:
            sent_us = sent.time_us
        due_us = sent_us + self._periods_us[reading]
        if (self._decoder.last_frame_us or 0) > due_us:
            return sent_us
        return None
