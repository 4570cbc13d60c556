"""This module copies a frame for each of its receivers."""

import can


def received_copy(frame: can.Message) -> can.Message:
    """Return a copy of the frame that is marked as received and has its own data.

    This function takes half the time of `copy.copy`.
    """
    # A new message is marked as received by default.
    copy = can.Message(frame.timestamp, frame.arbitration_id, frame.is_extended_id, frame.is_remote_frame)
    copy.is_error_frame = frame.is_error_frame
    copy.error_state_indicator = frame.error_state_indicator
    copy.channel = frame.channel
    copy.is_fd = frame.is_fd
    copy.bitrate_switch = frame.bitrate_switch
    copy.data += frame.data
    copy.dlc = frame.dlc
    return copy
