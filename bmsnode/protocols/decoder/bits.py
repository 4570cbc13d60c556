"""This module reads the raw value of one signal from a payload, without decoding the rest of the message."""

import struct

from cantools.database import Signal
from cantools.database.utils import start_bit

from bmsnode.expression import Expression, round_to_raw
from bmsnode.protocols.dbc import queries

_FLOAT_FORMATS = {16: ">e", 32: ">f", 64: ">d"}


class SignalBits:
    """This class knows where the bits of one signal lie."""

    __slots__ = ("_byte_order", "_first_byte", "_mask", "_shift", "_sign_bit", "_unpack_float", "end_byte")

    def __init__(self, signal: Signal) -> None:
        first_bit = start_bit(signal)
        end_bit = first_bit + signal.length
        # A payload must have this many bytes to hold the whole signal.
        self.end_byte: int = (end_bit + 7) // 8
        self._first_byte: int = first_bit // 8
        self._byte_order = queries.byte_order(signal)
        self._mask: int = (1 << signal.length) - 1
        self._shift: int = first_bit % 8
        if self._byte_order == "big":
            self._shift = 8 * self.end_byte - end_bit

        self._sign_bit = 0
        self._unpack_float = None
        if signal.is_float:
            self._unpack_float = struct.Struct(_FLOAT_FORMATS[signal.length]).unpack
        elif signal.is_signed:
            self._sign_bit = 1 << (signal.length - 1)

    def read(self, data: bytes) -> float:
        """Return the signal's raw value. The data must have at least `end_byte` bytes."""
        word = int.from_bytes(data[self._first_byte : self.end_byte], self._byte_order)
        bits = (word >> self._shift) & self._mask
        if self._unpack_float:
            (number,) = self._unpack_float(bits.to_bytes(self._mask.bit_length() // 8, "big"))
            return float(number)
        if bits & self._sign_bit:
            return bits - 2 * self._sign_bit
        return bits

    def placed(self, raw: int) -> int:
        """Return the bits of a whole raw value at their place, in a payload that is read as a little-endian number."""
        word = (raw & self._mask) << self._shift
        data = word.to_bytes(self.end_byte - self._first_byte, self._byte_order)
        return int.from_bytes(data, "little") << (8 * self._first_byte)

    @property
    def payload_mask(self) -> int:
        """Return all bits of the signal at their place, in a payload that is read as a little-endian number."""
        return self.placed(self._mask)


def raw_as_sent(signal: Signal, value: float, expression: Expression) -> float:
    """Return the raw value that the encoder sends for a value of the expression. This may raise EVALUATION_ERRORS."""
    raw = (value - signal.offset) / signal.scale
    if not signal.is_float:
        raw = round_to_raw(raw)
    raw_min, raw_max = queries.raw_range(signal)
    if raw_min <= raw <= raw_max:
        return raw
    special_values = queries.special_raw_values(signal, expression.fixed_results)
    return special_values.get(value, max(raw_min, min(raw_max, raw)))
