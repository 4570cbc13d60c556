"""Time inside the node: whole microseconds since power-on."""

from typing import Protocol

MS_US = 1_000
SECOND_US = 1_000_000
TICK_US = 100 * MS_US
TICK_S = TICK_US / SECOND_US
LEAD_US = 5 * MS_US  # a tick runs this long before its first frame, so computing never delays sending
NEVER_US = 1 << 62
LONGEST_S = 1e9


def to_us(seconds: float) -> int:
    return round(seconds * SECOND_US)


def tick_after_us(time_us: int) -> int:
    return (time_us // TICK_US + 1) * TICK_US


class Timed(Protocol):
    """Whatever knows the node's time."""

    now_us: int
