"""This module reads the frames of a CAN log, whose format is recognised by its content.

A damaged log is refused with its first bad line. A title, and a last line that is cut short, are left out with a
warning. No frame is skipped in silence.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import can

from bmsnode.errors import InputError
from bmsnode.files.log_fields import MAX_CLASSIC_BYTES, MAX_STANDARD_ID
from bmsnode.files.log_formats import OpenedLog, open_log
from bmsnode.files.log_lines import LogLines, is_blank, quote
from bmsnode.files.log_progress import with_progress
from bmsnode.files.log_size import check_frame_count

_MAX_FD_BYTES = 64
_HALF_BYTE_AT_END = re.compile(r"[\s,;][0-9A-Fa-f]\Z")


def log_ending(path: Path) -> str:
    """Return the ending that gives a log's format, in lower case and without `.gz`: `.asc` for `RUN.ASC.gz`."""
    uncompressed_name = path.name.lower().removesuffix(".gz")
    return Path(uncompressed_name).suffix


def is_log(path: Path) -> bool:
    """Return whether a file has the name of a CAN log. A `.csv` file can be a log or a table, and counts as a table."""
    ending = log_ending(path)
    return ending in can.io.MESSAGE_READERS and ending != ".csv"


def read_log(
    path: Path, *, needs_times: bool = True, warnings: list[str] | None = None, shows_progress: bool = True
) -> Iterator[can.Message]:
    """Yield the frames of a log in the order of the file, without error frames.

    A log that is missing, empty, damaged, ambiguous or too large raises InputError. So does a log without times,
    unless `needs_times` is false; its frames then all have the time 0. What the user should know about a log is added
    to `warnings`, which is complete when the last frame has been read. A command shows a progress bar for a long
    log; a caller that takes the frames at the pace of a run sets `shows_progress` to false.
    """
    if warnings is None:
        warnings = []
    if not path.is_file():  # The reader of `.db` files would create the file.
        raise InputError(f"{path}: no such file; check the path")
    try:
        with open_log(path, log_ending(path)) as log:
            if needs_times and not log.has_times:
                raise InputError(f"{path}: its frames have no times; record it with times, as `candump -l` does")
            frames = _noting_doubts(path, log, _checked_frames(path, log, warnings), warnings)
            if shows_progress:
                frames = with_progress(path, frames, log.share_read)
            yield from frames
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}; check the file") from None
    except Exception:  # Each reader raises its own kinds of exception, with messages that do not help the user.
        raise _unreadable_frame_error(path, lines=None, frames_read=0) from None


def _checked_frames(path: Path, log: OpenedLog, warnings: list[str]) -> Iterator[can.Message]:
    """Yield the frames of a log up to its end or to a last line that is cut short. Raise InputError for any damage."""
    lines = log.lines
    frames_read = 0
    try:
        for frame in log.frames:
            if _is_malformed(frame):
                raise ValueError("malformed frame")
            if lines and lines.is_unfinished:
                _check_last_frame(log, frame, warnings)
            frames_read += 1
            check_frame_count(path, frames_read)
            if not frame.is_error_frame:
                yield frame
    except (InputError, OSError):
        raise
    except Exception:
        if not (lines and lines.is_unfinished and frames_read):
            raise _unreadable_frame_error(path, lines, frames_read) from None
        warnings.append(f"{path}:{lines.number}: the last line is cut short, so it is left out: {quote(lines.latest)}")
    if not frames_read:
        raise InputError(f"{path}: no frames in it; is it a CAN log?")


def _check_last_frame(log: OpenedLog, frame: can.Message, warnings: list[str]) -> None:
    """Check a frame whose line has no line end, and which may therefore have lost the end of its data.

    If it may have, a format of python-can keeps the frame as python-can does, with a warning. Any other format raises
    ValueError.
    """
    if not log.lines or not log.text_format:
        return
    may_lack_bytes = not log.text_format.states_length and len(frame.data) < MAX_CLASSIC_BYTES
    may_lack_digit = bool(frame.data and _HALF_BYTE_AT_END.search(log.lines.latest))
    if not may_lack_bytes and not may_lack_digit:
        return
    if not log.text_format.ending:
        raise ValueError("the line may be cut short")
    place = f"{log.lines.path}:{log.lines.number}"
    warnings.append(f"{place}: the last line has no line end, so it may be cut short: {quote(log.lines.latest)}")


def _noting_doubts(
    path: Path, log: OpenedLog, frames: Iterator[can.Message], warnings: list[str]
) -> Iterator[can.Message]:
    """Yield the frames, and then add the warnings that concern the log as a whole."""
    first_time_s = None
    time_moves = False
    has_short_id = False
    frame_count = 0
    for frame in frames:
        if first_time_s is None:
            first_time_s = frame.timestamp
        time_moves = time_moves or frame.timestamp != first_time_s
        has_short_id = has_short_id or not frame.is_extended_id
        frame_count += 1
        yield frame

    if log.lines:
        warnings.extend(_title_warnings(log.lines))
        warnings.extend(log.lines.warnings)
    if not log.has_times:
        warnings.append(f"{path}: its frames have no times, so it shows no periods")
    elif frame_count > 1 and not time_moves:
        warnings.append(f"{path}: every frame has the same time, so it shows no periods")
    if has_short_id and log.text_format and not log.text_format.states_id_bits:
        warnings.append(f"{path}: it does not mark 29-bit IDs, so IDs up to 0x{MAX_STANDARD_ID:X} are taken as 11 bits")


def _title_warnings(lines: LogLines) -> list[str]:
    """Return a warning if the log has a title, because a damaged first frame cannot be told from a title."""
    title = [line for line in lines.head[: lines.title_length] if not is_blank(line) and not line.startswith("#")]
    if not title:
        return []
    first_line_number = lines.title_length + 1
    return [f"{lines.path}: the text before line {first_line_number} is left out; it ends with {quote(title[-1])}"]


def _unreadable_frame_error(path: Path, lines: LogLines | None, frames_read: int) -> InputError:
    """Return the error for the first frame that cannot be read. For a text log, the error shows the line."""
    remedy = "fix it, or cut the log there"
    if not frames_read:
        remedy = "save the log in a format that the manual lists, as `candump -l` does"
    problem = f"frame {frames_read + 1} cannot be read; {remedy}"
    if not lines or not lines.latest:
        return InputError(f"{path}: {problem}")
    return InputError(f"{path}:{lines.number}: {problem}. The line is {quote(lines.latest)}")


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
    is_too_short = length < min(MAX_CLASSIC_BYTES, frame.dlc)
    is_too_long = length > frame.dlc and not frame.is_fd
    return is_too_short or is_too_long
