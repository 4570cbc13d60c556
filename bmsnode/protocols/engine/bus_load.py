"""This module estimates how long a frame occupies the bus, and how far apart a node should send its frames."""

import math
from typing import NamedTuple

from bmsnode.protocols.address import EXTENDED
from bmsnode.protocols.transmitter import CLASSIC_FRAME_BYTES
from bmsnode.ticks import MS_US, SECOND_US

BUSY_PERCENT = 80  # a higher bus load gets a warning
FAST_BITRATE = 500_000  # from this bit rate up, a node sends its frames 1 ms apart

_STANDARD_OVERHEAD_BITS = 34  # from the start of frame to the end of the CRC, without the data
_EXTENDED_EXTRA_BITS = 20
_FD_EXTRA_BITS = 14
_UNSTUFFED_BITS = 13  # from the CRC delimiter to the end of the interframe space
_BITS_PER_STUFF_BIT = 4  # in the worst case


class BusTiming(NamedTuple):
    """This tuple holds the properties of a bus that decide the timing of one node's frames."""

    bitrate: int = FAST_BITRATE
    data_bitrate: int | None = None  # for the data phase of CAN FD
    padded: bool = False  # whether the node fills short frames up to eight bytes
    nodes: int = 1  # the number of simulated nodes that share the bus

    def frame_us(self, address: int, length: int, fd: bool = False) -> float:
        """Return the longest time that a frame with `length` data bytes can take, with worst-case bit stuffing."""
        overhead_bits = _STANDARD_OVERHEAD_BITS
        if address & EXTENDED:
            overhead_bits += _EXTENDED_EXTRA_BITS
        if fd:
            overhead_bits += _FD_EXTRA_BITS
        if self.padded:
            length = max(length, CLASSIC_FRAME_BYTES)
        data_bits = 8 * length
        stuff_bits = (overhead_bits + data_bits - 1) // _BITS_PER_STUFF_BIT

        bit_times: float = overhead_bits + data_bits + stuff_bits + _UNSTUFFED_BITS
        if fd and self.data_bitrate:
            # The data and its stuff bits go at the data bit rate, which saves a part of their time.
            stuffed_data_bits = data_bits * (1 + 1 / _BITS_PER_STUFF_BIT)
            bit_times -= stuffed_data_bits * (1 - self.bitrate / self.data_bitrate)
        return bit_times * SECOND_US / self.bitrate

    def gap_us(self, address: int = EXTENDED, length: int = CLASSIC_FRAME_BYTES, fd: bool = False) -> int:
        """Return the time from this frame to the node's next frame, rounded up to whole milliseconds.

        On a slow bus, the gap leaves time for one such frame from every node, so that no transmit queue fills up.
        """
        if self.bitrate >= FAST_BITRATE:
            return MS_US
        all_nodes_us = self.frame_us(address, length, fd) * self.nodes
        return math.ceil(all_nodes_us / MS_US) * MS_US
