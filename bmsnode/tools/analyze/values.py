"""This module tells a measurement from the values that real batteries send when they have none."""

import re
from functools import cache
from typing import NamedTuple

from bmsnode.protocols.decoder import SentValue, Span


class _Range(NamedTuple):
    lowest: float
    highest: float


# No battery has a value outside these ranges. The first pattern that matches a reading's name counts.
_POSSIBLE_RANGES = {
    r"cell_(min_v|max_v|v\[\d+\])": _Range(0.5, 5.5),
    r"voltage_v|nominal_v|(dis)?charge_limit_v": _Range(0, 2000),
    r"current_a|(dis)?charge_(limit|available)_a": _Range(-2500, 2500),
    r"temperature_(\w+_c|c\[\d+\])": _Range(-45, 150),
    r"so[ch]_percent": _Range(0, 110),
}
# A pack's voltage and its voltage limits lie within this factor of each other. Any other limit is in another unit, or
# is not set.
MAX_VOLTAGE_RATIO = 2.0
# A signal of 16 bits says "not available" with 0x7FFF, 0x8000 or 0xFFFF, and a wider signal with all bits set.
_STEPS_WITHOUT_VALUE = (0x7FFF, 0x8000, 0xFFFF, 0xFF_FFFF, 0xFFFF_FFFF)
_MIN_WIDE_STEPS = 0xF000  # The range of such a signal fills 16 bits, apart from a few reserved values.
# A signed signal shows 0xFFFF as minus one step, which only a current or a temperature can really be.
_SIGNED_READING = re.compile(r"current_a|temperature_.*")


@cache
def possible_range(name: str) -> _Range | None:
    """Return the range of a reading, or None if any value is possible."""
    return next((bounds for pattern, bounds in _POSSIBLE_RANGES.items() if re.fullmatch(pattern, name)), None)


def is_placeholder(name: str, sent: SentValue) -> bool:
    """Return whether a value stands for "not available", or for a cell that the pack does not have."""
    if not sent.resolution:
        return False
    steps = round(sent.value / sent.resolution)
    if abs(steps) in _STEPS_WITHOUT_VALUE:
        # A finer signal has more bits, and reaches these numbers with a real value.
        return sent.resolution >= 0.01 or not is_possible(name, sent.value)
    if steps == -1:
        return possible_range(name) is not None and not _SIGNED_READING.fullmatch(name)
    return sent.value == 0 and name.startswith("cell_") and possible_range(name) is not None


def is_blank_with_offset(sent: SentValue, span: Span | None) -> bool:
    """Return whether a wide signal with a negative offset has no bit set, as at start-up, or has all 16 bits set."""
    if span is None or span.lowest >= 0 or not sent.resolution:
        return False
    if not _MIN_WIDE_STEPS <= round((span.highest - span.lowest) / sent.resolution) <= 0xFFFF:
        return False
    return round((sent.value - span.lowest) / sent.resolution) in (0, 0xFFFF)


def is_possible(name: str, value: float) -> bool:
    bounds = possible_range(name)
    return bounds is None or bounds.lowest <= value <= bounds.highest
