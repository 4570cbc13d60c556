"""DroneCAN's transfers. Each frame ends in a tail byte, and a transfer of several starts with a CRC."""

from binascii import crc_hqx
from typing import NamedTuple

TRANSFER_IDS = 32
_FIRST, _LAST, _TOGGLE = 0x80, 0x40, 0x20
_SERVICE, _REQUEST = 1 << 7, 1 << 15
REQUEST_MASK = 0xFFFF80  # all of a request's ID but its priority and its source


class ServiceRequest(NamedTuple):
    priority: int
    service: int
    destination: int
    source: int

    @classmethod
    def of(cls, can_id: int) -> "ServiceRequest":
        return cls(can_id >> 24 & 0x1F, can_id >> 16 & 0xFF, can_id >> 8 & 0x7F, can_id & 0x7F)

    @property
    def can_id(self) -> int:
        return self.priority << 24 | self.service << 16 | _REQUEST | self.destination << 8 | _SERVICE | self.source

    @property
    def response_id(self) -> int:
        return self._replace(destination=self.source, source=self.destination).can_id & ~_REQUEST


def frames(payload: bytes, signature: int, transfer_id: int) -> list[bytes]:
    if len(payload) > 7:
        payload = crc_hqx(signature.to_bytes(8, "little") + payload, 0xFFFF).to_bytes(2, "little") + payload
    parts = [payload[start : start + 7] for start in range(0, len(payload), 7)] or [b""]
    tails = [transfer_id % TRANSFER_IDS | (_TOGGLE if number % 2 else 0) for number in range(len(parts))]
    tails[0] |= _FIRST
    tails[-1] |= _LAST
    return [part + bytes([tail]) for part, tail in zip(parts, tails, strict=True)]


def empty_transfer_id(data: bytes) -> int | None:
    """None unless the frame is a whole transfer with no payload."""
    is_whole = len(data) == 1 and data[0] & (_FIRST | _LAST | _TOGGLE) == _FIRST | _LAST
    return data[0] % TRANSFER_IDS if is_whole else None
