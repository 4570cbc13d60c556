"""How long frames take on a bus."""

from typing import NamedTuple

from bmsnode.protocols.address import EXTENDED
from bmsnode.ticks import MS_US, SECOND_US

BUSY_PERCENT = 80
FAST_BITRATE = 500_000
_UNSTUFFED_BITS = 13  # from the CRC delimiter to the end of the gap between frames


class BusTiming(NamedTuple):
    """A bus, as one node finds it."""

    bitrate: int = FAST_BITRATE
    data_bitrate: int | None = None
    padded: bool = False
    nodes: int = 1

    def frame_us(self, address: int, length: int, fd: bool = False) -> float:
        """An upper bound: the worst bit stuffing."""
        head_bits = 34 + (20 if address & EXTENDED else 0) + (14 if fd else 0)
        data_bits = 8 * max(length, 8 if self.padded else 0)
        bits: float = head_bits + data_bits + (head_bits + data_bits - 1) // 4 + _UNSTUFFED_BITS
        if fd and self.data_bitrate:
            bits -= data_bits * 1.25 * (1 - self.bitrate / self.data_bitrate)
        return bits * SECOND_US / self.bitrate

    def gap_us(self, address: int = EXTENDED, length: int = 8, fd: bool = False) -> int:
        """From this frame to the node's next, so that no transmit queue fills up. In whole milliseconds."""
        if self.bitrate >= FAST_BITRATE:
            return MS_US
        return -int(-self.frame_us(address, length, fd) * self.nodes // MS_US) * MS_US
