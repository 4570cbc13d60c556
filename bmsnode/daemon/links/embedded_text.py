"""The text of socketcand's raw mode: `< send 400 1 2 >` in, `< frame 100 12.345678 01003C >` out."""

import re

import can
from can.util import CAN_FD_DLC

from bmsnode.protocols.address import ID_BITS, LAST_STANDARD_ID, address_of, spell

_SEND = re.compile(rb"[0-9a-fA-F]{1,8} [0-9a-fA-F]{1,2}( [0-9a-fA-F]{1,2}){0,64}")
_NODE_GUARDING = range(0x701, 0x780)


def parse_send(words: list[bytes]) -> can.Message | None:
    """The frame that follows the word `send`, or None if it is malformed."""
    if not _SEND.fullmatch(b" ".join(words)):
        return None
    number, length, *data = (int(word, 16) for word in words)
    extended = len(words[0]) == 8 or number > LAST_STANDARD_ID
    # The protocol has no remote frames. python-can sends one as a length with no data, and CANopen's
    # node guarding, which asks with a length of 0, can be told only by its ID.
    remote = not data and (0 < length <= 8 or (length == 0 and number in _NODE_GUARDING and not extended))
    if number > ID_BITS or not (remote or (length == len(data) and length in CAN_FD_DLC)):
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
    return f"< frame {spell(address_of(frame))} {frame.timestamp:.6f} {frame.data.hex().upper()} >".encode()
