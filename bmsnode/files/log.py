"""The frames of a CAN log, in any format that python-can reads."""

import math
from collections.abc import Iterator
from pathlib import Path

import can

from bmsnode.errors import InputError
from bmsnode.files.log_formats import opened
from bmsnode.files.log_size import check_frame_count


def is_log(path: Path) -> bool:
    """By its name. A .csv file may be either kind, and counts as a table."""
    return log_ending(path) in can.io.MESSAGE_READERS.keys() - {".csv"}


def read_log(path: Path) -> Iterator[can.Message]:
    """In the file's order, without error frames."""
    if log_ending(path) not in can.io.MESSAGE_READERS:
        raise InputError(
            f"{path}: unknown log format; end the name with one of {' '.join(sorted(can.io.MESSAGE_READERS))}"
        )
    if not path.is_file():  # the reader of .db files would create it
        raise InputError(f"{path}: no such file; check the path")
    count = 0
    try:
        with opened(path, log_ending(path)) as frames:
            for frame in frames:
                if _is_cut(frame) or len(frame.data) > 64 or not math.isfinite(frame.timestamp):
                    raise ValueError
                count += 1
                check_frame_count(path, count)
                if not frame.is_error_frame:
                    yield frame
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}; check the file") from None
    except Exception:  # each reader raises its own kinds, in words that are no help
        remedy = (
            "mend it, or cut the log there" if count else f"is it a {log_ending(path)} log? `candump -l` writes a .log"
        )
        raise InputError(f"{path}: frame {count + 1} cannot be read; {remedy}") from None
    if not count:
        raise InputError(f"{path}: no frames in it; is it a {log_ending(path)} log?")


def _is_cut(frame: can.Message) -> bool:
    """python-can takes half a byte for a whole one, and a line that ends early for a short frame."""
    if frame.is_remote_frame or frame.is_error_frame:
        return False
    return len(frame.data) < min(8, frame.dlc) or (frame.dlc < len(frame.data) and not frame.is_fd)


def log_ending(path: Path) -> str:
    """That which names its format, under any .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix
