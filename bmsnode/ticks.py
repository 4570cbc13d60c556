"""Defines time inside a node, which is a whole number of microseconds since power-on.

A tick is one cycle of the simulation: the cells move on, the chips measure them, and the firmware runs once.
"""

import math
from typing import Protocol

MS_US = 1_000
SECOND_US = 1_000_000
TICK_US = 100 * MS_US
TICK_S = TICK_US / SECOND_US
# A tick runs this long before its first frame is due, so that computing the tick never delays the frame.
LEAD_US = 5 * MS_US
# This is the due time of something that has nothing to do.
NEVER_US = 1 << 62
# This is the longest duration that a user may give. It is about 32 years.
LONGEST_S = 1e9


def to_us(seconds: float) -> int:
    return round(seconds * SECOND_US)


def tick_after_us(time_us: int) -> int:
    """Return the time of the first tick that is later than the given time."""
    return (time_us // TICK_US + 1) * TICK_US


def next_period_us(last_us: int, period_us: int, now_us: int) -> int:
    """Return the first time that is one or more whole periods after `last_us`, and is not in the past."""
    periods = max(1, math.ceil((now_us - last_us) / period_us))
    return last_us + periods * period_us


class Timed(Protocol):
    """Any object that knows the present time on a node's clock."""

    now_us: int


def time_text(time_us: int) -> str:
    """Return a time for a message, to a tenth of a second, as in "5.3 s"."""
    return f"{time_us / SECOND_US:.1f} s"
