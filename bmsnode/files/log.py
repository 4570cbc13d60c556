"""This module reads the frames of a CAN log, in any format that python-can reads.

A damaged log is refused with the number of the first bad frame. No frame is skipped in silence.
"""

import math
from collections.abc import Iterator
from pathlib import Path

import can

from bmsnode.errors import InputError
from bmsnode.files.log_formats import open_log
from bmsnode.files.log_size import check_frame_count

_MAX_CLASSIC_BYTES = 8
_MAX_FD_BYTES = 64


def log_ending(path: Path) -> str:
    """Return the ending that gives a log's format, in lower case and without `.gz`: `.asc` for `RUN.ASC.gz`."""
    uncompressed_name = path.name.lower().removesuffix(".gz")
    return Path(uncompressed_name).suffix


def is_log(path: Path) -> bool:
    """Return whether a file has the name of a CAN log. A `.csv` file can be a log or a table, and counts as a table."""
    ending = log_ending(path)
    return ending in can.io.MESSAGE_READERS and ending != ".csv"


def read_log(path: Path) -> Iterator[can.Message]:
    """Yield the frames of a log in the order of the file, without error frames.

    A log that is missing, empty, damaged or too large raises InputError.
    """
    ending = log_ending(path)
    if ending not in can.io.MESSAGE_READERS:
        known_endings = " ".join(sorted(can.io.MESSAGE_READERS))
        raise InputError(f"{path}: unknown log format; end the name with one of {known_endings}")
    if not path.is_file():  # The reader of `.db` files would create the file.
        raise InputError(f"{path}: no such file; check the path")

    frames_read = 0
    try:
        with open_log(path, ending) as frames:
            for frame in frames:
                if _is_malformed(frame):
                    raise ValueError("malformed frame")
                frames_read += 1
                check_frame_count(path, frames_read)
                if not frame.is_error_frame:
                    yield frame
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}; check the file") from None
    except Exception:  # Each reader raises its own kinds of exception, with messages that do not help the user.
        remedy = "fix it, or cut the log there"
        if not frames_read:
            remedy = f"is it a {ending} log? `candump -l` writes a .log"
        raise InputError(f"{path}: frame {frames_read + 1} cannot be read; {remedy}") from None
    if not frames_read:
        raise InputError(f"{path}: no frames in it; is it a {ending} log?")


def _is_malformed(frame: can.Message) -> bool:
    """Return whether a frame cannot have been on a bus.

    python-can reads half a byte as a whole byte, and a line that ends early as a short frame. In both cases the
    length of the data disagrees with the DLC.
    """
    length = len(frame.data)
    if length > _MAX_FD_BYTES or not math.isfinite(frame.timestamp):
        return True
    if frame.is_remote_frame or frame.is_error_frame:
        return False
    is_too_short = length < min(_MAX_CLASSIC_BYTES, frame.dlc)
    is_too_long = length > frame.dlc and not frame.is_fd
    return is_too_short or is_too_long
