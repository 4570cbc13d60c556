"""The frames of a CAN log, in any format that python-can reads."""

import gzip
import io
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

import can
from can.io.generic import BinaryIOMessageReader, TextIOMessageReader

from bmsnode.errors import InputError
from bmsnode.files.encoding import guess_encoding

MAX_FRAMES = 5_000_000
_HEAD_BYTES = 1 << 16
_ASC_BASE = re.compile(r"^ *base +(?P<base>hex|dec)(?: +timestamps +(?P<times>\w+))?", re.MULTILINE)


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
        with _frames(path) as frames:
            for frame in islice(frames, MAX_FRAMES + 1):
                is_cut = frame.dlc < len(frame.data) and not frame.is_fd  # python-can takes half a byte for a whole one
                if is_cut or len(frame.data) > 64 or not math.isfinite(frame.timestamp):
                    raise ValueError
                count += 1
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
    if not 0 < count <= MAX_FRAMES:
        problem = (
            f"over {MAX_FRAMES} frames; split it" if count else f"no frames in it; is it a {log_ending(path)} log?"
        )
        raise InputError(f"{path}: {problem}")


@contextmanager
def _frames(path: Path) -> Iterator[Iterable[can.Message]]:
    """python-can would take text in the locale's encoding only, and a .gz only with no other dot in its name."""
    reader: Any = can.io.MESSAGE_READERS[log_ending(path)]
    if not issubclass(reader, TextIOMessageReader | BinaryIOMessageReader):
        with can.LogReader(path) as frames:
            yield frames
        return
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        if issubclass(reader, BinaryIOMessageReader):
            yield reader(file)
            return
        head = file.read(_HEAD_BYTES)
        file.seek(0)
        encoding = guess_encoding(head.rpartition(b"\n")[0] or head)
        # Frames are ASCII, so a stray byte in a comment costs nothing.
        with io.TextIOWrapper(file, "utf-8-sig" if encoding == "utf-8" else encoding, errors="replace") as text:
            yield _asc_frames(path, text) if reader is can.ASCReader else reader(text)


def _asc_frames(path: Path, text: TextIO) -> Iterable[can.Message]:
    """python-can takes times between events for times from the start, and loses a frame after a short header."""
    header = _ASC_BASE.search(text.read(_HEAD_BYTES).lower())
    text.seek(0)
    if header and header["times"] == "relative":
        raise InputError(f"{path}: its timestamps are relative to each other; export it with absolute ones")
    lines: Any = (line for line in chain(["\n"], text))  # the reader looks for no header past a blank line
    return can.ASCReader(lines, header["base"] if header else "hex")


def log_ending(path: Path) -> str:
    """That which names its format, under any .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix
