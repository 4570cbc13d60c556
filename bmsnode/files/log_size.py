"""Refuses a CAN log that is too large, before any frame is parsed.

A small compressed file can hold gigabytes. These checks read it in pieces, about a hundred times as fast as
python-can parses it. They may count too few frames, but never too many: `read_log` has the exact count.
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
MAX_LINES_A_FRAME = 3  # leaves room for comments, events and blank lines
MAX_BLF_CONTAINER_MIB = 64  # loggers write containers of 128 KiB

# Each frame's line has one of these marks.
_FRAME_MARKS = {".log": (") ",), ".asc": (" Rx ", " Tx "), ".trc": (" Rx ", " Tx ")}
_CSV_COMMAS_A_FRAME = 6
# This is the header of a BLF object whose type is a CAN or a CAN FD message.
_BLF_FRAME = re.compile(rb"LOBJ.{8}[\x01\x56\x64\x65]\0\0\0", re.DOTALL)


def check_frame_count(path: Path, frames: int) -> None:
    if frames > MAX_FRAMES:
        raise InputError(f"{path}: over {MAX_FRAMES} frames; split it")


def check_text_log(path: Path, text: TextIO, ending: str) -> None:
    """Check the number of frames and the length of each line. The file is then at its start again."""
    lines = 0
    marks = 0
    unfinished_characters = 0
    # A piece is no longer than the longest line, so only a line that began in an earlier piece can be too long.
    while piece := text.read(MAX_LINE_CHARACTERS):
        first_line, newline, _ = piece.partition("\n")
        unfinished_characters += len(first_line)
        if unfinished_characters > MAX_LINE_CHARACTERS:
            raise InputError(
                f"{path}:{lines + 1}: this line has over {MAX_LINE_CHARACTERS} characters; is it a {ending} log?"
            )
        if newline:
            unfinished_characters = len(piece.rpartition("\n")[2])
        lines += piece.count("\n")
        if ending == ".csv":
            marks += piece.count(",") // _CSV_COMMAS_A_FRAME
        else:
            marks += sum(map(piece.count, _FRAME_MARKS.get(ending, ())))
        check_frame_count(path, min(lines, marks) - 1)  # a heading may have the marks too
        if lines > MAX_LINES_A_FRAME * MAX_FRAMES:
            raise InputError(f"{path}: over {MAX_LINES_A_FRAME * MAX_FRAMES} lines; split it")
    text.seek(0)


def check_blf_log(path: Path, file: BinaryIO) -> None:
    """Check the number of frames and the size of each container. The file is at its first object, and stays there."""
    start = file.tell()
    frames = 0
    while header := file.read(blf.OBJ_HEADER_BASE_STRUCT.size):
        *_, size, kind = blf.OBJ_HEADER_BASE_STRUCT.unpack(header)
        _check_container_size(path, size)
        body = file.read(max(0, size - len(header)))
        file.read(size % 4)  # padding
        if kind == blf.LOG_CONTAINER:
            frames += len(_BLF_FRAME.findall(_container_data(path, body)))
            check_frame_count(path, frames)
    file.seek(start)


def _container_data(path: Path, body: bytes) -> bytes:
    method, _ = blf.LOG_CONTAINER_STRUCT.unpack_from(body)
    data = body[blf.LOG_CONTAINER_STRUCT.size :]
    if method == blf.ZLIB_DEFLATE:
        data = zlib.decompressobj().decompress(data, MAX_BLF_CONTAINER_MIB * MIB + 1)
        _check_container_size(path, len(data))
    return data


def _check_container_size(path: Path, size_bytes: int) -> None:
    if size_bytes > MAX_BLF_CONTAINER_MIB * MIB:
        raise InputError(f"{path}: one of its blocks holds over {MAX_BLF_CONTAINER_MIB} MiB; is it a .blf log?")
