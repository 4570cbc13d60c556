"""An *address* is a CAN ID with two flag bits above it, as in SocketCAN.

So a 29-bit or a remote frame never equals a plain one with the same number.
"""

import can

EXTENDED = 1 << 31
REMOTE = 1 << 30
ID_BITS = (1 << 29) - 1
LAST_STANDARD_ID = 0x7FF


def address_of(frame: can.Message) -> int:
    return frame.arbitration_id | frame.is_extended_id * EXTENDED | frame.is_remote_frame * REMOTE


def spell(address: int) -> str:
    return f"{address & ID_BITS:0{8 if address & EXTENDED else 3}X}"
