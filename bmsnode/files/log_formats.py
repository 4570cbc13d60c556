"""This module recognises the format of a CAN log, and opens its reader.

The first line that is typical of a format decides, and any lines before it are a title. The ending of the file's name
decides only if there is no such line. python-can's readers are used where they exist, and are corrected where they
would misread a file or skip damage.
"""

import gzip
import io
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import can
from can.io.asc import ASC_MESSAGE_REGEX
from can.io.generic import TextIOMessageReader

from bmsnode.errors import InputError
from bmsnode.files import log_readers, log_savvycan, log_serial, log_zlg
from bmsnode.files.encoding import guess_encoding
from bmsnode.files.log_lines import LogLines, is_blank, quote
from bmsnode.files.log_size import check_blf_log, check_frame_count, check_text_log

_GZIP_MAGIC = b"\x1f\x8b"
_BLF_MAGIC = b"LOGG"
_MAX_TITLE_LINES = 40
# The encoding of a text log is taken from this many bytes at its start.
_HEAD_BYTES = 1 << 16
# This finds the "#" after an ID with the error flag. A search that starts with a fixed character is much faster.
_CANDUMP_ERROR_ID = re.compile(r"#(?<=\s[23][0-9A-Fa-f]{7}#)")
_TRC_1_1_FRAME_LINE = re.compile(r"\s*\d+\)\s+[\d.]+\s+[RT]x\s")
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


@dataclass(frozen=True)
class TextFormat:
    """A format of text logs."""

    typical_line: re.Pattern[str]  # This matches a line of the header, or a frame.
    read: Callable[[LogLines], Iterable[can.Message]]
    ending: str = ""  # Only python-can's formats have an ending of their own.
    states_length: bool = True  # Without a length, a line that is cut short looks like a shorter frame.
    states_id_bits: bool = True
    # If a format's times are optional, this function returns whether a line has one.
    has_time: Callable[[str], bool] | None = None


@dataclass(frozen=True)
class OpenedLog:
    """A log that is ready to be read. A binary log has no lines and no text format."""

    frames: Iterable[can.Message]
    lines: LogLines | None = None
    text_format: TextFormat | None = None
    has_times: bool = True
    file: BinaryIO | None = None  # This is the file as it is on the disk, unless python-can has opened it.

    def share_read(self) -> float | None:
        """Return the share of the file that the reader has taken, from 0 to 1, or None if that is unknown."""
        if not self.file or self.file.closed:  # Some of python-can's readers close the file at its end.
            return None
        return self.file.tell() / max(1, os.fstat(self.file.fileno()).st_size)


@contextmanager
def open_log(path: Path, ending: str) -> Iterator[OpenedLog]:
    """Open a log, recognise its format, and check its size.

    Text and BLF files are opened here and not by python-can. python-can reads text only in the locale's encoding, and
    accepts a `.gz` file only if its name has no further dot.
    """
    reader_class: Any = can.io.MESSAGE_READERS.get(ending)
    if reader_class and not issubclass(reader_class, TextIOMessageReader | can.BLFReader):
        with can.LogReader(path) as reader:
            if isinstance(reader, can.SqliteReader):
                check_frame_count(path, len(reader))
            yield OpenedLog(reader)
        return

    with path.open("rb") as stored_file, _uncompressed(stored_file) as file:
        is_blf = file.peek(len(_BLF_MAGIC)).startswith(_BLF_MAGIC + b"\x90")  # The header's size follows the magic.
        if is_blf or ending == ".blf":
            yield OpenedLog(_blf_frames(path, file), file=stored_file)
            return
        with _as_text(file) as text:
            yield replace(_open_text_log(path, text, ending), file=stored_file)


def _open_text_log(path: Path, text: TextIO, ending: str) -> OpenedLog:
    lines = LogLines(path, text)
    text_format = _recognise(lines) or _FORMAT_OF_ENDING.get(ending)
    if text_format:
        check_text_log(path, text, text_format.ending)
        has_times = not text_format.has_time or text_format.has_time(lines.first)
        return OpenedLog(text_format.read(lines), lines, text_format, has_times)

    if ending in can.io.MESSAGE_READERS:  # A plug-in of python-can has registered this ending.
        check_text_log(path, text, ending)
        reader_class: Any = can.io.MESSAGE_READERS[ending]
        return OpenedLog(reader_class(text))
    problem = "unknown log format; save it in a format that the manual lists, as `candump -l` does"
    for number, line in enumerate(lines.head, start=1):
        if not is_blank(line):
            raise InputError(f"{path}:{number}: {problem}. The line is {quote(line)}")
    raise lines.error(problem)


def _recognise(lines: LogLines) -> TextFormat | None:
    """Return the format of the first line that is typical of a format, and mark the lines before it as the title."""
    for index, line in enumerate(lines.head[: _MAX_TITLE_LINES + 1]):
        for text_format in _TEXT_FORMATS:
            if text_format.typical_line.match(line):
                # The readers of these two formats need every line of the header, and pass over a title themselves.
                if text_format.ending not in (".asc", ".trc"):
                    lines.title_length = index
                return text_format
    return None


def _uncompressed(file: io.BufferedReader) -> gzip.GzipFile | io.BufferedReader:
    if file.peek(len(_GZIP_MAGIC)).startswith(_GZIP_MAGIC):
        return gzip.GzipFile(fileobj=file)
    return file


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


def _candump_frames(lines: LogLines) -> Iterable[can.Message]:
    """Return the frames of a log that `candump -l` wrote."""
    frame_lines: Any = (line for line in lines if not line.startswith("#"))
    for frame in can.CanutilsLogReader(frame_lines):
        # python-can drops the error flag of any error but a bus error, which leaves a data frame with a 29-bit ID.
        if frame.is_extended_id and _CANDUMP_ERROR_ID.search(lines.latest):
            frame.is_error_frame = True
        yield frame


def _csv_frames(lines: LogLines) -> Iterable[can.Message]:
    """Return the frames of python-can's CSV file, which a spreadsheet may have saved with another separator."""
    rows: Any = (re.sub("[;\t]", ",", line) for line in lines)
    return can.CSVReader(rows)


def _trc_frames(lines: LogLines) -> Iterable[can.Message]:
    """Return the frames of a PCAN trace. A title or a blank line would end python-can's search for the header."""
    for index, line in enumerate(lines.head[: _MAX_TITLE_LINES + 1]):
        if line.lstrip().startswith(";") or re.match(r"\s*\d+\)?\s+\d", line):
            lines.title_length = index
            break
    trace_lines: Any = _trc_lines_with_version(lines)
    return _StrictTrcReader(trace_lines)


def _trc_lines_with_version(lines: LogLines) -> Iterator[str]:
    """Yield the lines of a PCAN trace, after the version that its columns show. A version in the file overrides it."""
    # Without a version, python-can assumes 1.0, which has no column for the direction.
    if any(_TRC_1_1_FRAME_LINE.match(line) for line in lines.head):
        yield ";$FILEVERSION=1.1"
    yield from lines


def _asc_frames(lines: LogLines) -> Iterable[can.Message]:
    """Return the frames of an ASC file, whose header may be short or missing."""
    base_line = _ASC_BASE_LINE.search("\n".join(lines.head).lower())
    number_base = "hex"
    if base_line:
        number_base = base_line["base"]
        if base_line["timestamps"] == "relative":  # python-can would read them as times since the start.
            raise lines.error("its timestamps are relative to each other; export it with absolute ones")
    checked_lines: Any = _checked_asc_lines(lines)
    return can.ASCReader(checked_lines, number_base)


def _checked_asc_lines(lines: LogLines) -> Iterator[str]:
    """Yield the lines of an ASC file. Raise ValueError for a damaged frame, which python-can would skip."""
    # An empty first line ends python-can's search for a header. After a short header, that search would lose a frame.
    yield "\n"
    for line in lines:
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


# If a line is typical of two formats, the earlier format wins.
_TEXT_FORMATS = (
    TextFormat(re.compile(r"\s*\(\S+\)\s+\S+\s+\w+#"), _candump_frames, ".log", states_length=False),
    TextFormat(re.compile(r"\s*base +(hex|dec)\b", re.IGNORECASE), _asc_frames, ".asc"),
    TextFormat(re.compile(r"\s*;(\$FILEVERSION=|\$STARTTIME=|#{10})"), _trc_frames, ".trc"),
    TextFormat(re.compile(r"timestamp[,;\t]arbitration_id[,;\t]extended[,;\t]remote[,;\t]"), _csv_frames, ".csv"),
    TextFormat(log_serial.SERIAL_LINE, log_serial.read_serial, states_id_bits=False),
    TextFormat(log_serial.MCP_CAN_LINE, log_serial.read_mcp_can, has_time=log_serial.mcp_can_has_time),
    TextFormat(log_serial.SLCAN_LINE, log_serial.read_slcan, has_time=log_serial.slcan_has_time),
    TextFormat(
        log_readers.CANDUMP_SCREEN_LINE, log_readers.read_candump_screen, has_time=log_readers.candump_screen_has_time
    ),
    TextFormat(log_readers.CANUTILS_SCREEN_LINE, log_readers.read_canutils_screen, has_time=lambda line: False),
    TextFormat(log_serial.YACHT_DEVICES_LINE, log_serial.read_yacht_devices, states_length=False, states_id_bits=False),
    TextFormat(log_savvycan.SAVVYCAN_HEADER, log_savvycan.read_savvycan),
    TextFormat(log_readers.BUSMASTER_HEADER, log_readers.read_busmaster),
    TextFormat(log_readers.PARSER_FLAGS_HEADER, log_readers.read_parser_flags),
    TextFormat(log_readers.CAN_HACKER_HEADER, log_readers.read_can_hacker),
    TextFormat(log_zlg.ZLG_HEADER, log_zlg.read_zlg),
    TextFormat(log_zlg.CANTEST_HEADER, log_zlg.read_cantest),
    TextFormat(log_readers.CRTD_LINE, log_readers.read_crtd, states_length=False),
)
_FORMAT_OF_ENDING = {text_format.ending: text_format for text_format in _TEXT_FORMATS if text_format.ending}
