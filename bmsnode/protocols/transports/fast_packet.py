"""This module splits a message into the frames of an NMEA 2000 fast packet.

A fast packet carries up to 223 bytes and has no flow control. Byte 0 of each frame holds a 3-bit sequence counter,
which identifies the message, and a 5-bit frame counter. Byte 1 of the first frame holds the length of the payload.
"""

MAX_BYTES = 223
SEQUENCE_MODULUS = 8
_BYTES_PER_FRAME = 7
_PADDING = b"\xff"


def frames(payload: bytes, sequence: int) -> list[bytes]:
    """Return the data of each frame of the fast packet that carries the payload."""
    body = bytes([len(payload)]) + payload
    sequence_bits = (sequence % SEQUENCE_MODULUS) << 5
    packet = []
    for frame_counter, start in enumerate(range(0, len(body), _BYTES_PER_FRAME)):
        part = body[start : start + _BYTES_PER_FRAME]
        packet.append(bytes([sequence_bits | frame_counter]) + part.ljust(_BYTES_PER_FRAME, _PADDING))
    return packet
