"""The three kinds of 32-bit word, and their CRC.

    bit         31:27   26:21     20:13  12   11  10:3        2:0
    Write       device  register  data   all  0   CRC(31:11)  010

    bit         31:27   26:21     20:13  12:11  10   9:2         1:0
    ReadBack    device  register  data   00     ack  CRC(31:10)  00

    bit         31:27   26:23    22:11          10   9:2         1:0
    Conversion  device  channel  code           ack  CRC(31:10)  00

The device field is bit-reversed. The CRC is a plain remainder with no zeros appended, so it is
linear: a word is the XOR of the words of its fields. Scans use that to build and check by table.
"""

from functools import cache
from typing import NamedTuple, Self

FILLER = 0xF800030A
CRC_BITS = 0xFF << 2
_POLYNOMIAL = 0x12F


class WordError(ValueError):
    """A word with a wrong CRC or wrong fixed bits, or a field that does not fit in one."""


def crc(bits: int) -> int:
    """The remainder of `bits` divided by x⁸+x⁵+x³+x²+x+1."""
    while bits > 0xFF:
        bits ^= _POLYNOMIAL << (bits.bit_length() - 9)
    return bits


def _reversed(device: int) -> int:
    return int(f"{device:05b}"[::-1], 2)


def _pack(device: int, *fields: tuple[int, int]) -> int:
    bits = _reversed(device & 0x1F)
    for value, width in ((device >> 5, 0), *fields):
        if not 0 <= value < 1 << width:
            raise WordError("a field is too large for its place in the word")
        bits = bits << width | value
    return bits << 8 | crc(bits)


def _check(word: int, rebuilt: int, fixed_bits: int) -> None:
    if (word ^ rebuilt) & fixed_bits:
        raise WordError(f"{word:08X} has wrong fixed bits")
    if word != rebuilt:
        raise WordError(f"{word:08X} fails its CRC")


class Write(NamedTuple):
    device: int
    register: int
    data: int
    address_all: bool = False

    def encode(self) -> int:
        return _pack(self.device, (self.register, 6), (self.data, 8), (self.address_all, 1), (0, 1)) << 3 | 2

    @classmethod
    def decode(cls, word: int) -> Self:
        write = cls(_reversed(word >> 27 & 0x1F), word >> 21 & 0x3F, word >> 13 & 0xFF, bool(word >> 12 & 1))
        _check(word, write.encode(), 0x807)
        return write


class ReadBack(NamedTuple):
    device: int
    register: int
    data: int
    acknowledged: bool = True

    def encode(self) -> int:
        return _pack(self.device, (self.register, 6), (self.data, 8), (0, 2), (self.acknowledged, 1)) << 2

    @classmethod
    def decode(cls, word: int) -> Self:
        reply = cls(_reversed(word >> 27 & 0x1F), word >> 21 & 0x3F, word >> 13 & 0xFF, bool(word >> 10 & 1))
        _check(word, reply.encode(), 0x1803)
        return reply


class Conversion(NamedTuple):
    device: int
    channel: int
    code: int
    acknowledged: bool = True

    def encode(self) -> int:
        return _pack(self.device, (self.channel, 4), (self.code, 12), (self.acknowledged, 1)) << 2

    @classmethod
    def decode(cls, word: int) -> Self:
        reply = cls(_reversed(word >> 27 & 0x1F), word >> 23 & 0xF, word >> 11 & 0xFFF, bool(word >> 10 & 1))
        _check(word, reply.encode(), 0x3)
        return reply


def passes_crc(reply: int) -> bool:
    return crc(reply >> 10) == reply >> 2 & 0xFF


CODE_WORDS = [code << 11 | crc(code << 1) << 2 for code in range(4096)]
DATA_WORDS = CODE_WORDS[:1024:4]


@cache
def head_word(device: int, register: int, acknowledged: bool) -> int:
    """A chip's reply for this register, all but the value: XOR it with CODE_WORDS or DATA_WORDS."""
    kind = Conversion if register <= 0x0C else ReadBack
    return kind(device, register, 0, acknowledged).encode()
