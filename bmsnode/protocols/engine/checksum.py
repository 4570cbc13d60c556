"""This module computes the 8-bit checksums that a profile can put into a signal."""

import math
from functools import reduce
from operator import xor

from cantools.database import Message, Signal
from cantools.database.utils import start_bit
from crccheck.crc import Crc

from bmsnode.protocols.address import EXTENDED, ID_BITS
from bmsnode.protocols.engine.keys import GeneratedKeys


class Checksum:
    """This class computes one checksum signal over the other bytes of its message.

    A byte that the checksum shares with another signal is covered too, with the bits of the checksum set to 0.
    """

    def __init__(self, spec: GeneratedKeys, message: Message, signal: Signal) -> None:
        self.name = signal.name
        self.signal = signal
        self._spec = spec
        self._crc = Crc(
            width=8,
            poly=spec.polynomial,
            initvalue=spec.initial,
            reflect_input=spec.reflect,
            reflect_output=spec.reflect,
            xor_output=0,  # `raw` applies `final_xor`, for every kind of checksum
        )
        first_bit = start_bit(signal)
        own_bytes = range(math.ceil(first_bit / 8), (first_bit + signal.length) // 8)
        self._covered_indices = [index for index in range(message.length) if index not in own_bytes]

    def raw(self, data: bytes, address: int, wrong: bool) -> int:
        """Return the raw value of the checksum signal for a frame. With `wrong`, the lowest bit is inverted."""
        spec = self._spec
        signal = self.signal

        if spec.include_id == "low_byte":
            covered = bytes([address & 0xFF])
        elif spec.include_id:
            id_length = 4 if address & EXTENDED else 2
            covered = (address & ID_BITS).to_bytes(id_length, "little")
        else:
            covered = b""
        if spec.include_length:
            covered += bytes([len(data)])
        covered += bytes(data[index] for index in self._covered_indices)

        if spec.checksum == "crc8":
            value: int = self._crc.calc(covered)
        elif spec.checksum == "sum8":
            value = sum(covered, spec.initial)
        else:
            value = reduce(xor, covered, spec.initial)
        value = (value ^ spec.final_xor) & 0xFF
        if wrong:
            value ^= 1

        # A signal that is narrower than a byte keeps the low bits.
        value &= (1 << signal.length) - 1
        # cantools expects a negative number if the top bit of a signed signal is set.
        if signal.is_signed and value >> (signal.length - 1):
            value -= 1 << signal.length
        return value
