"""This module refuses a CAN log that is too large, before any frame is parsed.

A small compressed file can hold gigabytes. These checks read the file in chunks, about a hundred times as fast as
python-can parses it. They may count too few frames, but never too many. `read_log` has the exact count.
"""

import re
import zlib
from pathlib import Path
from typing import BinaryIO, TextIO

from can.io import blf

from bmsnode.errors import InputError
from bmsnode.files.text import MIB

MAX_FRAMES = 5_000_000
MAX_LINE_CHARACTERS = 1 << 16
MAX_LINES_PER_FRAME = 3  # This allows for comments, events and blank lines.
MAX_BLF_CONTAINER_MIB = 64  # Loggers write containers of 128 KiB.

# The line of a frame contains one of these strings.
_FRAME_MARKERS = {".log": (") ",), ".asc": (" Rx ", " Tx "), ".trc": (" Rx ", " Tx ")}
_CSV_COMMAS_PER_FRAME = 6
# This is the header of a BLF object whose type is a CAN or a CAN FD message.
_BLF_FRAME_HEADER = re.compile(rb"LOBJ.{8}[\x01\x56\x64\x65]\0\0\0", re.DOTALL)


def check_frame_count(path: Path, frames: int) -> None:
    """Raise InputError if a log has more frames than bmsnode reads."""
    if frames > MAX_FRAMES:
        raise InputError(f"{path}: over {MAX_FRAMES} frames; split it")


def check_text_log(path: Path, text: TextIO, ending: str) -> None:
    """Check the number of frames and the length of each line in a text log, and rewind the log."""
    max_lines = MAX_LINES_PER_FRAME * MAX_FRAMES
    lines = 0
    markers = 0
    open_line_characters = 0  # the length so far of the line that continues from one chunk into the next
    # A chunk is no longer than the longest allowed line, so only a line that began in an earlier chunk can be too long.
    while chunk := text.read(MAX_LINE_CHARACTERS):
        rest_of_open_line, newline, _ = chunk.partition("\n")
        open_line_characters += len(rest_of_open_line)
        if open_line_characters > MAX_LINE_CHARACTERS:
            raise InputError(
                f"{path}:{lines + 1}: this line has over {MAX_LINE_CHARACTERS} characters; is it a CAN log?"
            )
        if newline:
            _, _, start_of_last_line = chunk.rpartition("\n")
            open_line_characters = len(start_of_last_line)

        lines += chunk.count("\n")
        markers += _count_frame_markers(chunk, ending)
        check_frame_count(path, min(lines, markers) - 1)  # The line of headings may have a marker too.
        if lines > max_lines:
            raise InputError(f"{path}: over {max_lines} lines; split it")
    text.seek(0)


def check_blf_log(path: Path, file: BinaryIO) -> None:
    """Check the number of frames and the size of each container in a BLF log.

    The file must stand at its first object, and stands there again afterwards.
    """
    first_object_offset = file.tell()
    frames = 0
    while header := file.read(blf.OBJ_HEADER_BASE_STRUCT.size):
        *_, size_bytes, object_type = blf.OBJ_HEADER_BASE_STRUCT.unpack(header)
        _check_container_size(path, size_bytes)
        body = file.read(max(0, size_bytes - len(header)))
        file.read(size_bytes % 4)  # Skip the padding.
        if object_type == blf.LOG_CONTAINER:
            frames += len(_BLF_FRAME_HEADER.findall(_container_data(path, body)))
            check_frame_count(path, frames)
    file.seek(first_object_offset)


def _count_frame_markers(chunk: str, ending: str) -> int:
    """Estimate the number of frames in a chunk of a text log, without parsing the chunk."""
    if ending == ".csv":
        return chunk.count(",") // _CSV_COMMAS_PER_FRAME
    return sum(chunk.count(marker) for marker in _FRAME_MARKERS.get(ending, ()))


def _container_data(path: Path, body: bytes) -> bytes:
    """Return the uncompressed contents of a BLF container. Decompression stops just above the size limit."""
    compression, _ = blf.LOG_CONTAINER_STRUCT.unpack_from(body)
    data = body[blf.LOG_CONTAINER_STRUCT.size :]
    if compression == blf.ZLIB_DEFLATE:
        data = zlib.decompressobj().decompress(data, max_length=MAX_BLF_CONTAINER_MIB * MIB + 1)
        _check_container_size(path, len(data))
    return data


def _check_container_size(path: Path, size_bytes: int) -> None:
    if size_bytes > MAX_BLF_CONTAINER_MIB * MIB:
        raise InputError(f"{path}: one of its blocks holds over {MAX_BLF_CONTAINER_MIB} MiB; is it a .blf log?")
