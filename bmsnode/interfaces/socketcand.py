"""The text of socketcand's raw mode: `< send 400 1 2 >` in, `< frame 100 12.345678 01003C >` out."""

import re

import can
from can.util import CAN_FD_DLC

from bmsnode.protocols.address import EXTENDED, ID_BITS, LAST_STANDARD_ID, REMOTE, address_of, format_id

# SavvyCAN writes an ID or a byte whose top bit is set as a negative number, or sign-extended to 64 bits.
_SEND = re.compile(rb"-?(f{8})?[0-9a-f]{1,8} [0-9a-f]{1,2}( (-|f{2,14})?[0-9a-f]{1,2}){0,64}", re.IGNORECASE)
_NODE_GUARDING = range(0x701, 0x780)
_ERROR_FRAME = 1 << 29


def parse_send(words: list[bytes]) -> can.Message | None:
    """The frame that follows the word `send`, or None if it is malformed."""
    if not _SEND.fullmatch(b" ".join(words)):
        return None
    address, data = int(words[0], 16), [int(word, 16) & 0xFF for word in words[2:]]
    length = len(data) if words[1] == b"%d" % len(data) else int(words[1], 16)  # decimal, or python-can's hex
    number = address & ID_BITS
    extended = len(words[0]) == 8 or number > LAST_STANDARD_ID or bool(address & EXTENDED)
    # The protocol has no remote frames. python-can sends one as a length with no data, and CANopen's
    # node guarding, which asks with a length of 0, can be told only by its ID.
    remote = not data and (0 < length <= 8 or (length == 0 and number in _NODE_GUARDING and not extended))
    if address & (_ERROR_FRAME | REMOTE) or not (remote or (length == len(data) and length in CAN_FD_DLC)):
        return None
    return can.Message(
        arbitration_id=number,
        is_extended_id=extended,
        is_remote_frame=remote,
        is_fd=length > 8,
        dlc=length,
        data=data,
    )


def frame_text(frame: can.Message) -> bytes:
    return f"< frame {format_id(address_of(frame))} {frame.timestamp:.6f} {frame.data.hex().upper()} >".encode()
