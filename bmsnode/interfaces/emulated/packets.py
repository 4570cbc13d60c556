"""Converts between CAN frames and packets. A packet is the bytes of Linux's `struct can_frame` or `canfd_frame`."""

import struct

import can
from can.util import dlc2len, len2dlc

from bmsnode.protocols.frame_rules import describe_illegal, frame_length, why_illegal

CLASSIC_PACKET_BYTES = 16
FD_PACKET_BYTES = 72

# These flags share a word with the CAN ID.
EXTENDED_FLAG = 0x80000000
REMOTE_FLAG = 0x40000000
ERROR_FLAG = 0x20000000
ID_MASK = 0x1FFFFFFF

_HEADER = struct.Struct("IBBxx")  # the ID with its flags, the length, and the flags of CAN FD
_MAX_FD_LENGTH = FD_PACKET_BYTES - _HEADER.size
_BITRATE_SWITCH = 0x01
_ERROR_STATE = 0x02
_FD_FORMAT = 0x04


def id_and_flags_of(packet: bytes) -> int:
    id_and_flags: int = _HEADER.unpack_from(packet)[0]
    return id_and_flags


def packet_of(frame: can.Message) -> bytes:
    """Return the packet with which a program receives a frame."""
    id_and_flags = frame.arbitration_id
    if frame.is_extended_id:
        id_and_flags |= EXTENDED_FLAG
    if frame.is_remote_frame:
        id_and_flags |= REMOTE_FLAG
    size = CLASSIC_PACKET_BYTES
    fd_flags = 0
    if frame.is_fd:
        size = FD_PACKET_BYTES
        fd_flags = _FD_FORMAT
        if frame.bitrate_switch:
            fd_flags |= _BITRATE_SWITCH
        if frame.error_state_indicator:
            fd_flags |= _ERROR_STATE
    header = _HEADER.pack(id_and_flags, frame_length(frame), fd_flags)
    return (header + frame.data).ljust(size, b"\0")


def frame_of(packet: bytes) -> can.Message:
    """Return the frame that a packet describes. The packet may have any size, and the frame may be illegal."""
    id_and_flags, length, fd_flags = _HEADER.unpack_from(packet.ljust(_HEADER.size, b"\0"))
    is_fd = len(packet) == FD_PACKET_BYTES
    is_remote = bool(id_and_flags & REMOTE_FLAG)
    data = packet[_HEADER.size : _HEADER.size + length]
    if is_fd and length <= _MAX_FD_LENGTH:
        length = dlc2len(len2dlc(length))  # A controller pads the data to the next length that CAN FD has.
    if len(packet) in (CLASSIC_PACKET_BYTES, FD_PACKET_BYTES):
        data = data.ljust(length, b"\0")
    return can.Message(
        arbitration_id=id_and_flags & ID_MASK,
        is_extended_id=bool(id_and_flags & EXTENDED_FLAG),
        is_remote_frame=is_remote,
        is_error_frame=bool(id_and_flags & ERROR_FLAG),
        is_fd=is_fd,
        bitrate_switch=is_fd and bool(fd_flags & _BITRATE_SWITCH),
        error_state_indicator=is_fd and bool(fd_flags & _ERROR_STATE),
        dlc=length,
        data=data,
    )


def as_received(packet: bytes) -> bytes:
    """Return a packet that a program has written as the other sockets receive it: Linux marks each CAN FD frame."""
    if len(packet) != FD_PACKET_BYTES:
        return packet
    id_and_flags, length, fd_flags = _HEADER.unpack_from(packet)
    return _HEADER.pack(id_and_flags, length, fd_flags | _FD_FORMAT) + packet[_HEADER.size :]


def describe_illegal_write(packet: bytes, frame: can.Message, *, fd_is_enabled: bool) -> str:
    """Return a packet's frame and the rule of CAN or of SocketCAN that it breaks, or an empty string if it is legal."""
    if why_illegal(frame) and not frame.is_error_frame:
        return describe_illegal(frame)
    if len(packet) not in (CLASSIC_PACKET_BYTES, FD_PACKET_BYTES):
        rule = f"a write to a CAN socket has 16 bytes, or 72 for CAN FD, and this one has {len(packet)}"
        return describe_illegal(frame, rule)
    if frame.is_fd and not fd_is_enabled:
        return describe_illegal(frame, "a CAN FD frame needs the socket option CAN_RAW_FD_FRAMES")
    return ""
