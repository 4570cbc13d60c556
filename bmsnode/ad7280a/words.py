"""This module encodes and decodes the three kinds of 32-bit word on the SPI bus.

    bit         31:27   26:21     20:13  12   11  10:3        2:0
    Write       device  register  data   all  0   CRC(31:11)  010

    bit         31:27   26:21     20:13  12:11  10   9:2         1:0
    ReadBack    device  register  data   00     ack  CRC(31:10)  00

    bit         31:27   26:23    22:11          10   9:2         1:0
    Conversion  device  channel  code           ack  CRC(31:10)  00

The host sends a Write, and a chip replies with a ReadBack or a Conversion. The device field is bit-reversed.

The CRC is a plain remainder with no zeros appended, so it is linear: the CRC of `a ^ b` is `crc(a) ^ crc(b)`.
A reply is therefore the XOR of two words, each with its own CRC:

- The header word holds the device, the register or channel, and the acknowledge bit. See `header_word`.
- The value word holds only the code or the data. See CODE_WORDS and DATA_WORDS.

Both come from tables, so neither the chips nor the driver compute a CRC during a scan.
"""

from functools import cache
from typing import NamedTuple, Self

from bmsnode.ad7280a.registers import CODES, Register

FILLER = 0xF800030A  # The host sends this harmless write to device 31 in order to clock a reply out.
REPLY_CRC_MASK = 0xFF << 2
CODE_SHIFT = 11

_POLYNOMIAL = 0x12F
_CRC_WIDTH = 8
_DEVICE_WIDTH = 5
_WRITE_TAIL = 0b010

# These masks select the bits that have the same value in every word of a kind.
_WRITE_FIXED_BITS = 0x0807
_READ_BACK_FIXED_BITS = 0x1803
_CONVERSION_FIXED_BITS = 0x0003


class WordError(ValueError):
    """A word has a wrong CRC or wrong fixed bits, or a value does not fit in its field."""


def crc(bits: int) -> int:
    """Compute the CRC of the AD7280A.

    :param bits: The bits that the CRC covers, as an integer.
    :return: The 8-bit remainder of `bits` divided by x⁸+x⁵+x³+x²+x+1.
    """
    while bits > 0xFF:
        bits ^= _POLYNOMIAL << (bits.bit_length() - _POLYNOMIAL.bit_length())
    return bits


def _reverse_device(device: int) -> int:
    """Reverse the five bits of a device address."""
    return int(f"{device:05b}"[::-1], 2)


def _check_fits(value: int, width: int) -> None:
    if not 0 <= value < 1 << width:
        raise WordError("a field is too large for its place in the word")


def _pack(device: int, *fields: tuple[int, int]) -> int:
    """Join the device address, the fields and their CRC. Each field is a value and its width in bits."""
    _check_fits(device, _DEVICE_WIDTH)
    bits = _reverse_device(device)
    for value, width in fields:
        _check_fits(value, width)
        bits = (bits << width) | value
    return (bits << _CRC_WIDTH) | crc(bits)


def _field(word: int, high: int, low: int) -> int:
    """Return the bits of a word from `high` down to `low`, both included."""
    width = high - low + 1
    return (word >> low) & ((1 << width) - 1)


def _check_word(word: int, encoded_again: int, fixed_bits: int) -> None:
    """Raise WordError if a word differs from the word that its decoded fields give."""
    if (word ^ encoded_again) & fixed_bits:
        raise WordError(f"{word:08X} has wrong fixed bits")
    if word != encoded_again:
        raise WordError(f"{word:08X} fails its CRC")


class Write(NamedTuple):
    """The host sends this word to write one register.

    :param device: The address of the chip, from 0 to 31.
    :param register: The address of the register, from 0 to 63.
    :param data: The byte to write.
    :param address_all: Write to every chip, whatever its address.
    """

    device: int
    register: int
    data: int
    address_all: bool = False

    def encode(self) -> int:
        """Return the 32-bit word with its CRC.

        :raises WordError: If a value does not fit in its field.
        """
        bits = _pack(self.device, (self.register, 6), (self.data, 8), (self.address_all, 1), (0, 1))
        return (bits << 3) | _WRITE_TAIL

    @classmethod
    def decode(cls, word: int) -> Self:
        """Return the fields of a 32-bit word.

        :raises WordError: If the word has a wrong CRC or wrong fixed bits.
        """
        write = cls(
            device=_reverse_device(_field(word, 31, 27)),
            register=_field(word, 26, 21),
            data=_field(word, 20, 13),
            address_all=bool(_field(word, 12, 12)),
        )
        _check_word(word, write.encode(), _WRITE_FIXED_BITS)
        return write


class ReadBack(NamedTuple):
    """A chip sends this word with the value of an 8-bit register.

    :param device: The address of the chip, from 0 to 31.
    :param register: The address of the register, from 0 to 63.
    :param data: The byte in the register.
    :param acknowledged: The chip accepted the last write.
    """

    device: int
    register: int
    data: int
    acknowledged: bool = True

    def encode(self) -> int:
        """Return the 32-bit word with its CRC.

        :raises WordError: If a value does not fit in its field.
        """
        return _pack(self.device, (self.register, 6), (self.data, 8), (0, 2), (self.acknowledged, 1)) << 2

    @classmethod
    def decode(cls, word: int) -> Self:
        """Return the fields of a 32-bit word.

        :raises WordError: If the word has a wrong CRC or wrong fixed bits.
        """
        reply = cls(
            device=_reverse_device(_field(word, 31, 27)),
            register=_field(word, 26, 21),
            data=_field(word, 20, 13),
            acknowledged=bool(_field(word, 10, 10)),
        )
        _check_word(word, reply.encode(), _READ_BACK_FIXED_BITS)
        return reply


class Conversion(NamedTuple):
    """A chip sends this word with the result of one channel of its converter.

    :param device: The address of the chip, from 0 to 31.
    :param channel: 0 to 5 are the cells, 6 to 11 are the aux inputs, and 12 is the self-test.
    :param code: The 12-bit result. A cell is 1 V + code × 4 V / 4096, and an aux input is code × 5 V / 4096.
    :param acknowledged: The chip accepted the last write.
    """

    device: int
    channel: int
    code: int
    acknowledged: bool = True

    def encode(self) -> int:
        """Return the 32-bit word with its CRC.

        :raises WordError: If a value does not fit in its field.
        """
        return _pack(self.device, (self.channel, 4), (self.code, 12), (self.acknowledged, 1)) << 2

    @classmethod
    def decode(cls, word: int) -> Self:
        """Return the fields of a 32-bit word.

        :raises WordError: If the word has a wrong CRC or wrong fixed bits.
        """
        reply = cls(
            device=_reverse_device(_field(word, 31, 27)),
            channel=_field(word, 26, 23),
            code=_field(word, 22, 11),
            acknowledged=bool(_field(word, 10, 10)),
        )
        _check_word(word, reply.encode(), _CONVERSION_FIXED_BITS)
        return reply


def passes_crc(reply: int) -> bool:
    """Return whether a ReadBack or Conversion word has the right CRC."""
    return crc(reply >> 10) == (reply & REPLY_CRC_MASK) >> 2


# This is the value word of each 12-bit code. The CRC also covers the acknowledge bit, which is zero in a value word.
CODE_WORDS = [(code << CODE_SHIFT) | (crc(code << 1) << 2) for code in range(CODES)]
# This is the value word of each data byte. The data field lies two bits higher than the code field.
DATA_WORDS = [CODE_WORDS[data << 2] for data in range(256)]


@cache
def header_word(device: int, register: int, acknowledged: bool) -> int:
    """Return a chip's reply for this register with a value of zero. XOR it with a value word to get any other reply."""
    if register <= Register.SELF_TEST:
        return Conversion(device, register, code=0, acknowledged=acknowledged).encode()
    return ReadBack(device, register, data=0, acknowledged=acknowledged).encode()
