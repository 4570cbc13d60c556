"""python-can's readers of logs, mended where they would misread a file or pass over a damaged part of it."""

import gzip
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import can
from can.io.asc import ASC_MESSAGE_REGEX
from can.io.generic import TextIOMessageReader

from bmsnode.errors import InputError
from bmsnode.files.encoding import guess_encoding
from bmsnode.files.log_size import check_blf_log, check_frame_count, check_text_log

_HEAD_BYTES = 1 << 16
_ASC_BASE = re.compile(r"^ *base +(?P<base>hex|dec)(?: +timestamps +(?P<times>\w+))?", re.MULTILINE)
# A frame's line, however damaged its time or its ID; or the start of one, where the file ends.
_ASC_FRAME = re.compile(r"\s*[^\s/]\S*\s+(CANFD\s|\d+\s+\S+\s+[RT]x\s+[dr]\b|\d+( +\w*){0,2}\Z)")


@contextmanager
def opened(path: Path, ending: str) -> Iterator[Iterable[can.Message]]:
    """python-can would take text in the locale's encoding only, and a .gz only with no other dot in its name."""
    reader: Any = can.io.MESSAGE_READERS[ending]
    if not issubclass(reader, TextIOMessageReader | can.BLFReader):
        with can.LogReader(path) as frames:
            if isinstance(frames, can.SqliteReader):
                check_frame_count(path, len(frames))
            yield frames
        return
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        if ending == ".blf":
            yield _blf_frames(path, file)
            return
        head = file.read(_HEAD_BYTES)
        file.seek(0)
        encoding = guess_encoding(head.rpartition(b"\n")[0] or head)
        # Frames are ASCII, so a stray byte in a comment costs nothing.
        with io.TextIOWrapper(file, "utf-8-sig" if encoding == "utf-8" else encoding, errors="replace") as text:
            check_text_log(path, text, ending)
            if ending == ".asc":
                yield _asc_frames(path, text)
            else:
                yield _TrcReader(text) if ending == ".trc" else reader(text)


def _blf_frames(path: Path, file: Any) -> Iterable[can.Message]:
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    reader = can.BLFReader(file)
    if size < reader.file_size:
        raise InputError(
            f"{path}: it is cut short, at {size} of {reader.file_size} bytes; "
            "copy it again, or keep what is left with can_logconvert"
        )
    check_blf_log(path, file)
    return reader


def _asc_frames(path: Path, text: TextIO) -> Iterable[can.Message]:
    header = _ASC_BASE.search(text.read(_HEAD_BYTES).lower())
    text.seek(0)
    if header and header["times"] == "relative":  # python-can would take them for times from the start
        raise InputError(f"{path}: its timestamps are relative to each other; export it with absolute ones")
    lines: Any = _asc_lines(text)
    return can.ASCReader(lines, header["base"] if header else "hex")


def _asc_lines(text: TextIO) -> Iterator[str]:
    yield "\n"  # this ends the reader's search for a header, which would swallow the frame after a short one
    for line in text:
        if _ASC_FRAME.match(line) and not ASC_MESSAGE_REGEX.match(line.strip()):
            raise ValueError(line)
        yield line


class _TrcReader(can.TRCReader):
    def _parse_line(self, line: str) -> can.Message | None:
        """As python-can's, but a line with too few columns raises."""
        columns = tuple(line.split(maxsplit=self._num_columns))
        return self._parse_cols(columns) if columns and not line.startswith(";") else None
