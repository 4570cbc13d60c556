"""The frames of a CAN log, in any format that python-can reads."""

import math
from collections.abc import Iterator
from pathlib import Path

import can

from bmsnode.errors import InputError

MAX_FRAMES = 5_000_000


def is_log(path: Path) -> bool:
    """By its name. A .csv file may be either kind, and counts as a table."""
    return _ending(path) in can.io.MESSAGE_READERS.keys() - {".csv"}


def read_log(path: Path) -> Iterator[can.Message]:
    """In the file's order, without error frames."""
    if _ending(path) not in can.io.MESSAGE_READERS:
        raise InputError(
            f"{path}: unknown log format; end the name with one of {' '.join(sorted(can.io.MESSAGE_READERS))}"
        )
    if not path.is_file():  # the reader of .db files would create it
        raise InputError(f"{path}: no such file; check the path")
    count = 0
    try:
        with can.LogReader(path) as reader:
            for frame in reader:
                count += 1
                if count > MAX_FRAMES or not math.isfinite(frame.timestamp) or len(frame.data) > 64:
                    raise ValueError(
                        f"over {MAX_FRAMES} frames" if count > MAX_FRAMES else "its time or length is wrong"
                    )
                if not frame.is_error_frame:
                    yield frame
    except Exception as error:  # each reader raises its own kinds
        reason = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"{path}: cannot read on after {count} frames: {reason}; cut the log there, or record it with `candump -l`"
        ) from None
    if not count:
        raise InputError(f"{path}: no frames in it; is it a {_ending(path)} log?")


def _ending(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix
