"""Checksums that a profile can fill in."""

from functools import reduce
from operator import xor

from cantools.database import Message, Signal
from cantools.database.utils import start_bit
from crccheck.crc import Crc

from bmsnode.protocols.address import EXTENDED, ID_BITS
from bmsnode.protocols.engine.keys import GeneratedKeys


class Checksum:
    """Over the message's other bytes. A byte that it shares with another signal counts with its own bits 0."""

    def __init__(self, spec: GeneratedKeys, message: Message, signal: Signal) -> None:
        self.name = signal.name
        self._spec = spec
        self._signal = signal
        self._crc = Crc(8, spec.polynomial, spec.initial, spec.reflect, spec.reflect, 0)
        first = start_bit(signal)
        own = range(-(-first // 8), (first + signal.length) // 8)
        self._others = [index for index in range(message.length) if index not in own]

    def raw(self, data: bytes, address: int, wrong: bool) -> int:
        spec, signal = self._spec, self._signal
        id_bytes = (address & ID_BITS).to_bytes(4 if address & EXTENDED else 2, "little")
        covered = {True: id_bytes, "low_byte": id_bytes[:1], False: b""}[spec.include_id]
        if spec.include_length:
            covered += bytes([len(data)])
        covered += bytes(data[index] for index in self._others)
        if spec.checksum == "crc8":
            value: int = self._crc.calc(covered)
        elif spec.checksum == "sum8":
            value = sum(covered, spec.initial)
        else:
            value = reduce(xor, covered, spec.initial)
        value = (value ^ spec.final_xor ^ wrong) & 0xFF & (1 << signal.length) - 1
        return value - (1 << signal.length) if signal.is_signed and value >> signal.length - 1 else value
