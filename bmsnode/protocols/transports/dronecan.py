"""This module frames DroneCAN transfers, and builds and parses the CAN IDs of service requests.

The last byte of each frame is the tail byte. It holds the start-of-transfer and end-of-transfer flags, a toggle bit
that alternates from frame to frame, and the 5-bit transfer ID. A multi-frame transfer starts with a CRC over the data
type signature and the payload.
"""

from binascii import crc_hqx
from typing import NamedTuple

TRANSFER_ID_MODULUS = 32
REQUEST_MASK = 0xFFFF80  # This covers the whole CAN ID of a request, except the priority and the source node ID.
MASK_WITHOUT_PRIORITY = 0xFFFFFF
RESPONSE_MASK = 0xFF80FF  # This covers the whole CAN ID of a response, except the priority and the destination.

# These flags are in the tail byte.
START_OF_TRANSFER = 0x80
END_OF_TRANSFER = 0x40
TOGGLE = 0x20

# These flags are in the CAN ID.
_SERVICE_NOT_MESSAGE = 1 << 7
_REQUEST_NOT_RESPONSE = 1 << 15

_BYTES_PER_FRAME = 7
_CRC_INITIAL_VALUE = 0xFFFF


class ServiceRequest(NamedTuple):
    """These are the fields in the CAN ID of a service request."""

    priority: int
    service_type_id: int
    destination: int
    source: int

    @classmethod
    def from_can_id(cls, can_id: int) -> "ServiceRequest":
        """Parse the CAN ID of a request."""
        priority = (can_id >> 24) & 0x1F
        service_type_id = (can_id >> 16) & 0xFF
        destination = (can_id >> 8) & 0x7F
        source = can_id & 0x7F
        return cls(priority, service_type_id, destination, source)

    @property
    def can_id(self) -> int:
        """Return the CAN ID of the request."""
        return (
            self.priority << 24
            | self.service_type_id << 16
            | _REQUEST_NOT_RESPONSE
            | self.destination << 8
            | _SERVICE_NOT_MESSAGE
            | self.source
        )

    @property
    def response_id(self) -> int:
        """Return the CAN ID of the response, which has the priority of the request."""
        swapped = self._replace(destination=self.source, source=self.destination)
        return swapped.can_id & ~_REQUEST_NOT_RESPONSE


def crc_of(payload: bytes, signature: int) -> bytes:
    """Return the two bytes of the CRC with which a multi-frame transfer starts."""
    crc = crc_hqx(signature.to_bytes(8, "little") + payload, _CRC_INITIAL_VALUE)
    return crc.to_bytes(2, "little")


def frames(payload: bytes, signature: int, transfer_id: int) -> list[bytes]:
    """Return the data of each frame of the transfer that carries the payload."""
    if len(payload) > _BYTES_PER_FRAME:
        payload = crc_of(payload, signature) + payload

    transfer = []
    tail = (transfer_id % TRANSFER_ID_MODULUS) | START_OF_TRANSFER
    while len(payload) > _BYTES_PER_FRAME:
        transfer.append(payload[:_BYTES_PER_FRAME] + bytes([tail]))
        payload = payload[_BYTES_PER_FRAME:]
        tail &= ~START_OF_TRANSFER
        tail ^= TOGGLE
    transfer.append(payload + bytes([tail | END_OF_TRANSFER]))
    return transfer


def empty_transfer_id(data: bytes) -> int | None:
    """Return the transfer ID of a single-frame transfer that has no payload, or None for any other frame."""
    if len(data) != 1:
        return None
    tail = data[0]
    flags = tail & (START_OF_TRANSFER | END_OF_TRANSFER | TOGGLE)
    if flags != START_OF_TRANSFER | END_OF_TRANSFER:
        return None
    return tail % TRANSFER_ID_MODULUS
