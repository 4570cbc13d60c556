"""This module opens python-can's log readers, and corrects them where they would misread a file or skip damage."""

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

# The encoding and the header of a text log are taken from this many bytes at its start.
_HEAD_BYTES = 1 << 16
_ASC_BASE_LINE = re.compile(r"^ *base +(?P<base>hex|dec)(?: +timestamps +(?P<timestamps>\w+))?", re.MULTILINE)
# This matches a line of an ASC file that is meant to be a frame, even if its time or its ID is damaged.
_ASC_FRAME_LINE = re.compile(
    r"""
    \s*[^\s/]\S*\s+                     # the time, which is any word that does not start a comment
    (
        CANFD\s                         # a CAN FD frame
        | \d+\s+\S+\s+[RT]x\s+[dr]\b    # a classic frame: channel, ID, direction, and data or remote
        | \d+([ ]+\w*){0,2}\Z           # the start of a classic frame, where the file is cut off
    )
    """,
    re.VERBOSE,
)


@contextmanager
def open_log(path: Path, ending: str) -> Iterator[Iterable[can.Message]]:
    """Open a log whose format `ending` gives, check its size, and provide its frames.

    Text and BLF files are opened here and not by python-can. python-can reads text only in the locale's encoding, and
    accepts a `.gz` file only if its name has no further dot.
    """
    reader_class: Any = can.io.MESSAGE_READERS[ending]
    if not issubclass(reader_class, TextIOMessageReader | can.BLFReader):
        with can.LogReader(path) as reader:
            if isinstance(reader, can.SqliteReader):
                check_frame_count(path, len(reader))
            yield reader
        return

    with _open_uncompressed(path) as file:
        if ending == ".blf":
            yield _blf_frames(path, file)
            return
        with _as_text(file) as text:
            check_text_log(path, text, ending)
            if ending == ".asc":
                yield _asc_frames(path, text)
            elif ending == ".trc":
                yield _StrictTrcReader(text)
            else:
                yield reader_class(text)


def _open_uncompressed(path: Path) -> gzip.GzipFile | io.BufferedReader:
    if path.suffix.lower() == ".gz":
        return gzip.open(path)
    return path.open("rb")


def _as_text(file: gzip.GzipFile | io.BufferedReader) -> TextIO:
    """Return a text stream that decodes a binary file in its guessed encoding."""
    head = file.read(_HEAD_BYTES)
    file.seek(0)
    whole_lines, _, _ = head.rpartition(b"\n")  # The head may end in the middle of a character.
    encoding = guess_encoding(whole_lines or head)
    if encoding == "utf-8":
        encoding = "utf-8-sig"  # This codec also skips a byte-order mark.
    # Frames are ASCII, so an invalid byte in a comment does no harm.
    return io.TextIOWrapper(file, encoding, errors="replace")


def _blf_frames(path: Path, file: Any) -> Iterable[can.Message]:
    """Return the frames of a BLF file. Refuse a truncated file, which python-can would read in part."""
    size_bytes = file.seek(0, io.SEEK_END)
    file.seek(0)
    reader = can.BLFReader(file)
    if size_bytes < reader.file_size:
        raise InputError(
            f"{path}: it is cut short, at {size_bytes} of {reader.file_size} bytes; "
            "copy it again, or keep what is left with can_logconvert"
        )
    check_blf_log(path, file)
    return reader


def _asc_frames(path: Path, text: TextIO) -> Iterable[can.Message]:
    """Return the frames of an ASC file, whose header may be short or missing."""
    base_line = _ASC_BASE_LINE.search(text.read(_HEAD_BYTES).lower())
    text.seek(0)
    number_base = "hex"
    if base_line:
        number_base = base_line["base"]
        if base_line["timestamps"] == "relative":  # python-can would read them as times since the start.
            raise InputError(f"{path}: its timestamps are relative to each other; export it with absolute ones")
    lines: Any = _checked_asc_lines(text)
    return can.ASCReader(lines, number_base)


def _checked_asc_lines(text: TextIO) -> Iterator[str]:
    """Yield the lines of an ASC file. Raise ValueError for a damaged frame, which python-can would skip."""
    # An empty first line ends python-can's search for a header. After a short header, that search would lose a frame.
    yield "\n"
    for line in text:
        if _ASC_FRAME_LINE.match(line) and not ASC_MESSAGE_REGEX.match(line.strip()):
            raise ValueError(line)
        yield line


class _StrictTrcReader(can.TRCReader):
    """This TRC reader raises an error for a line with too few columns. python-can's reader skips such a line."""

    def _parse_line(self, line: str) -> can.Message | None:
        columns = tuple(line.split(maxsplit=self._num_columns))
        is_comment = line.startswith(";")
        if is_comment or not columns:
            return None
        return self._parse_cols(columns)
