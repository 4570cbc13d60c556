"""This module converts between CAN frames and the text of socketcand's raw mode.

A client sends `< send ID LENGTH BYTE BYTE ... >`, as in `< send 400 1 2 >`.
The server sends `< frame ID TIME DATA >`, as in `< frame 100 12.345678 01003C >`.

That text has no remote frames and no flags of CAN FD. So the built-in bus also has a packet mode, for `bmsnode exec`.
In that mode both sides send `< packet HEX >`, with the bytes of Linux's `struct can_frame` or `struct canfd_frame`.
"""

import re
from binascii import hexlify

import can
from can.util import CAN_FD_DLC

from bmsnode.interfaces.emulated.packets import CLASSIC_PACKET_BYTES, FD_PACKET_BYTES
from bmsnode.protocols.address import EXTENDED, ID_BITS, LAST_STANDARD_ID, REMOTE

# SavvyCAN writes an ID or a byte whose top bit is set as a negative number, or sign-extended to 64 bits.
_ID = rb"-?(?:f{8})?[0-9a-f]{1,8}"
_LENGTH = rb"[0-9a-f]{1,2}"
_BYTE = rb"(?:-|f{2,14})?[0-9a-f]{1,2}"
_SEND = re.compile(rb"%s %s(?: %s)*" % (_ID, _LENGTH, _BYTE), re.IGNORECASE)

_STANDARD_FRAME = b"< frame %03X %.6f %s >"
_EXTENDED_FRAME = b"< frame %08X %.6f %s >"

_EXTENDED_ID_DIGITS = 8
_MAX_CLASSIC_BYTES = 8
_NODE_GUARDING_IDS = range(0x701, 0x780)
_BIT_BEYOND_THE_ID = 1 << 29


def parse_send(words: list[bytes]) -> can.Message | None:
    """Return the frame that the words after `send` describe, or None if the words are malformed.

    The frame may be illegal. The text does not say whether a frame is CAN FD, so only its length can show that.
    """
    if not _SEND.fullmatch(b" ".join(words)):
        return None
    id_word = words[0]
    length_word = words[1]
    data = [int(word, 16) & 0xFF for word in words[2:]]

    id_and_flags = int(id_word, 16)
    if id_and_flags & REMOTE:
        return None
    can_id = id_and_flags & (ID_BITS | _BIT_BEYOND_THE_ID)
    is_extended = len(id_word) == _EXTENDED_ID_DIGITS or can_id > LAST_STANDARD_ID or bool(id_and_flags & EXTENDED)

    # Most clients write the length in decimal, but python-can writes the length in hex.
    length = len(data)
    if length_word != b"%d" % length:
        length = int(length_word, 16)

    # The protocol has no remote frames. python-can sends a remote frame as a length with no data. CANopen's node
    # guarding asks with a length of 0, so only the ID shows that such a frame is a remote frame.
    is_node_guarding = length == 0 and can_id in _NODE_GUARDING_IDS and not is_extended
    is_remote = not data and (0 < length <= _MAX_CLASSIC_BYTES or is_node_guarding)
    if not is_remote and length != len(data):
        return None
    return can.Message(
        arbitration_id=can_id,
        is_extended_id=is_extended,
        is_remote_frame=is_remote,
        is_fd=length > _MAX_CLASSIC_BYTES and length in CAN_FD_DLC,
        dlc=length,
        data=data,
    )


def frame_text(frame: can.Message) -> bytes:
    """Return the text with which the server sends a frame to a client."""
    # This function runs for every frame, and one format of bytes takes half the time of an f-string.
    template = _STANDARD_FRAME
    if frame.is_extended_id:
        template = _EXTENDED_FRAME
    return template % (frame.arbitration_id, frame.timestamp, hexlify(frame.data).upper())


def packet_text(packet: bytes) -> bytes:
    """Return the text with which either side sends a frame in packet mode."""
    return f"< packet {packet.hex()} >".encode()


def parse_packet(words: list[bytes]) -> bytes | None:
    """Return the packet that the words after `packet` describe, or None if the words are malformed."""
    try:
        (digits,) = words
        packet = bytes.fromhex(digits.decode())
    except ValueError:
        return None
    if len(packet) not in (CLASSIC_PACKET_BYTES, FD_PACKET_BYTES):
        return None
    return packet
