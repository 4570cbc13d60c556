"""Imitates what python-can's SocketCAN backend and the Linux kernel do with a frame that a program sends.

    The frame                                   On SocketCAN
    a CAN FD length that does not exist         python-can pads the data with zeros.
    an extended ID that has CAN_EFF_FLAG set    The flag is the one that python-can sets anyway, so it does no harm.
    more than 8 bytes in a classic frame        The kernel refuses the frame with EINVAL.
    more than 64 bytes                          python-can raises ValueError.
    an ID that does not fit into 32 bits        python-can raises struct.error.
    any other ID that is too large              Nothing is raised, and the bus carries another frame than was meant.
    a CAN FD remote frame                       Nothing is raised, and the bus carries another frame than was meant.

The first two frames end up legal. All the others are illegal, whether or not the program learns of it.
"""

import errno
import os
import struct

import can
from can.util import CAN_FD_DLC, dlc2len, len2dlc

from bmsnode.protocols.address import EXTENDED
from bmsnode.protocols.frame_copy import received_copy
from bmsnode.protocols.frame_rules import frame_length
from bmsnode.protocols.transmitter import CLASSIC_FRAME_BYTES

_FD_FRAME_BYTES = max(CAN_FD_DLC)
_CAN_ID_VALUES = range(1 << 32)


def as_sent(frame: can.Message) -> can.Message:
    """Return a copy of the frame with the harmless mistakes corrected that SocketCAN also corrects."""
    frame = received_copy(frame)
    if frame.is_extended_id:
        frame.arbitration_id &= ~EXTENDED
    if frame.is_fd and len(frame.data) <= _FD_FRAME_BYTES and not frame.is_remote_frame:
        frame.dlc = dlc2len(len2dlc(len(frame.data)))
        frame.data = frame.data.ljust(frame.dlc, b"\0")
    return frame


def raise_if_refused(frame: can.Message) -> None:
    """Raise the exception that SocketCAN's `send` raises for this illegal frame, if it raises any."""
    if len(frame.data) > _FD_FRAME_BYTES:
        raise ValueError(f"no CAN frame has {len(frame.data)} bytes")
    if frame.arbitration_id not in _CAN_ID_VALUES:
        raise struct.error(f"the ID {frame.arbitration_id:#x} does not fit into 32 bits")
    if not frame.is_fd and frame_length(frame) > CLASSIC_FRAME_BYTES:
        raise can.CanOperationError(f"Failed to transmit: {os.strerror(errno.EINVAL)}", errno.EINVAL)
