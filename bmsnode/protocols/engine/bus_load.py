"""How much of a bus the periodic frames take."""

from collections.abc import Iterable

from bmsnode.protocols.address import EXTENDED
from bmsnode.protocols.engine.schedule import Outgoing
from bmsnode.ticks import SECOND_US

DEFAULT_BITRATE = 500_000
BUSY_PERCENT = 80
_UNSTUFFED_BITS = 13  # from the CRC delimiter to the end of the gap between frames


def bus_load_percent(messages: Iterable[Outgoing], bitrate: int, padded: bool) -> float:
    """An upper bound: the worst bit stuffing, and CAN FD data no faster than the rest."""
    bits_per_s = 0.0
    for message in messages:
        if message.period_us:
            bits = 34 + 20 * bool(message.address & EXTENDED) + 14 * message.fd
            bits += 8 * max(message.length, 8 * padded)
            bits_per_s += (bits + (bits - 1) // 4 + _UNSTUFFED_BITS) * SECOND_US / message.period_us
    return 100 * bits_per_s / bitrate
