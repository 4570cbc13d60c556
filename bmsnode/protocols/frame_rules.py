"""This module decides whether a frame can exist on a CAN bus."""

import can
from can.util import CAN_FD_DLC

from bmsnode.protocols.address import ID_BITS, LAST_STANDARD_ID
from bmsnode.protocols.transmitter import CLASSIC_FRAME_BYTES


def why_illegal(frame: can.Message) -> str:
    """Return the rule of CAN that the frame breaks, or an empty string if the frame is legal."""
    length = frame_length(frame)
    if not frame.is_fd and length > CLASSIC_FRAME_BYTES:
        return f"a classic frame has at most 8 bytes, and this one has {length}"
    if frame.is_fd and length not in CAN_FD_DLC:
        return f"a CAN FD frame has 0 to 8, 12, 16, 20, 24, 32, 48 or 64 bytes, and this one has {length}"
    if frame.is_fd and frame.is_remote_frame:
        return "CAN FD has no remote frames"
    if frame.is_extended_id and not 0 <= frame.arbitration_id <= ID_BITS:
        return "its ID does not fit into the 29 bits of an extended frame"
    if not frame.is_extended_id and not 0 <= frame.arbitration_id <= LAST_STANDARD_ID:
        return "its ID does not fit into the 11 bits of a standard frame"
    return ""


def frame_length(frame: can.Message) -> int:
    """Return the number of bytes that a frame carries, or that a remote frame asks for."""
    if frame.is_remote_frame:
        return frame.dlc
    return len(frame.data)


def describe_illegal(frame: can.Message, rule: str = "") -> str:
    """Return an illegal frame in cansend's notation, with all the bits of its ID, and the rule that it breaks.

    Give `rule` if the frame breaks a rule of the interface, and not a rule of CAN.
    """
    can_id = f"{frame.arbitration_id:03X}"
    if frame.is_extended_id:
        can_id = f"{frame.arbitration_id:08X}"
    content = frame.data.hex().upper()
    if frame.is_remote_frame:
        content = f"R{frame.dlc}"
    return f"{can_id}#{content}: {rule or why_illegal(frame)}"
