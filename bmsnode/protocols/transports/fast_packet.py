"""NMEA 2000's fast packet: up to 223 bytes in a run of frames, with nothing asked or acknowledged."""

MAX_BYTES = 223
SEQUENCES = 8


def frames(payload: bytes, sequence: int) -> list[bytes]:
    """Each starts with the message's sequence number and its own. The first goes on with the length."""
    body = bytes([len(payload)]) + payload
    parts = (body[start : start + 7] for start in range(0, len(body), 7))
    return [bytes([sequence % SEQUENCES << 5 | number]) + part.ljust(7, b"\xff") for number, part in enumerate(parts)]
