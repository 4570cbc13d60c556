"""This module provides the lines of a text log, and remembers which line is being read."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from bmsnode.errors import InputError

_HEAD_CHARACTERS = 1 << 16
_MAX_QUOTED_CHARACTERS = 120
# A spreadsheet saves an empty row as separators alone. Old Windows tools end a file with \x1a.
# A terminal shows ^C or ^Z where the user has stopped candump.
_BLANK_LINE = re.compile(r"(?:\^[CZ])?[\s,;\x1a]*")


class LogLines:
    """The lines of a text log. A reader takes one line at a time, so the latest line is the place of any error."""

    def __init__(self, path: Path, text: TextIO) -> None:
        self.path = path
        self._text = text
        # The format of a log, and the meaning of its times, are decided from these whole lines at its start.
        self.head = _read_head(text)
        self.title_length = 0  # the number of lines before the log itself begins
        self.number = 0
        self.latest = ""
        # The file ends within the latest line, as it does when a logger is stopped while it writes.
        self.is_unfinished = False
        self.warnings: list[str] = []

    def __iter__(self) -> Iterator[str]:
        """Yield each line after the title, except for blank lines."""
        for line in self._text:
            self.number += 1
            if self.number > self.title_length and not is_blank(line):
                self.latest = line
                self.is_unfinished = line[-1] != "\n"
                yield line

    @property
    def first(self) -> str:
        """The first line after the title, by which the format was recognised."""
        return self.head[self.title_length]

    def warn(self, doubt: str) -> None:
        """Note a doubt about the log as a whole, which the user should know of."""
        self.warnings.append(f"{self.path}: {doubt}")

    def error(self, problem: str) -> InputError:
        """Return the error for a problem with the log as a whole."""
        return InputError(f"{self.path}: {problem}")


def is_blank(line: str) -> bool:
    """Return whether a line holds nothing but spaces and separators."""
    return _BLANK_LINE.fullmatch(line) is not None


def quote(line: str) -> str:
    """Return the start of a line in quotation marks, for a message."""
    return repr(line.strip()[:_MAX_QUOTED_CHARACTERS])


def _read_head(text: TextIO) -> list[str]:
    """Return the whole lines at the start of a text, and rewind the text."""
    head = text.read(_HEAD_CHARACTERS)
    text.seek(0)
    lines = head.split("\n")
    if len(head) == _HEAD_CHARACTERS:
        lines.pop()
    return lines
