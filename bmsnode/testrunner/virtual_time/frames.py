"""Converts between python-can's frames and the FRAME records of the link."""

import can

from bmsnode.testrunner.virtual_time import link
from bmsnode.testrunner.virtual_time.link import Kind, Record
from bmsnode.ticks import SECOND_US, to_us


def record_of_frame(frame: can.Message, bus: int) -> Record:
    """Return the record of a frame whose timestamp is in seconds since power-on."""
    flags = 0
    data = bytes(frame.data)
    if frame.is_extended_id:
        flags |= link.EXTENDED_ID
    if frame.is_remote_frame:
        flags |= link.REMOTE
        data = bytes(frame.dlc)
    if frame.is_fd:
        flags |= link.FD
    if frame.bitrate_switch:
        flags |= link.BITRATE_SWITCH
    if frame.is_error_frame:
        flags |= link.ERROR_FRAME
    return Record(Kind.FRAME, to_us(frame.timestamp), bus=bus, flags=flags, number=frame.arbitration_id, data=data)


def frame_of_record(record: Record) -> can.Message:
    """Return the frame in a record. The frame may be illegal."""
    return can.Message(
        timestamp=record.time_us / SECOND_US,
        arbitration_id=record.number,
        is_extended_id=bool(record.flags & link.EXTENDED_ID),
        is_remote_frame=bool(record.flags & link.REMOTE),
        is_error_frame=bool(record.flags & link.ERROR_FRAME),
        is_fd=bool(record.flags & link.FD),
        bitrate_switch=bool(record.flags & link.BITRATE_SWITCH),
        dlc=len(record.data),
        data=record.data,
    )
