"""Captures what the DUT's program prints, and gives each line the battery's time."""

import os
import pty
import re
import tty
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from bmsnode.testrunner.result import OutputLine

MAX_OUTPUT_BYTES = 64 * 1024  # Only the end of a longer output is kept.
_ESCAPE_SEQUENCE = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class _OutputChunk(NamedTuple):
    """A piece of the program's output, with the battery's time at its arrival."""

    time_s: float
    data: bytes


class DutOutput:
    """The end of the program's output."""

    def __init__(self) -> None:
        self._chunks: deque[_OutputChunk] = deque()
        self._kept_bytes = 0

    def add(self, time_s: float, data: bytes) -> None:
        """Keep up to MAX_OUTPUT_BYTES that the program has printed, with the battery's time."""
        self._chunks.append(_OutputChunk(time_s, data))
        self._kept_bytes += len(data)
        while self._kept_bytes > MAX_OUTPUT_BYTES:
            oldest = self._chunks.popleft()
            self._kept_bytes -= len(oldest.data)

    def lines(self) -> list[OutputLine]:
        """Return the program's last lines as plain text."""
        lines: list[_OutputChunk] = []
        last_line_is_open = False
        for chunk in self._chunks:
            for part in chunk.data.splitlines(keepends=True):
                if last_line_is_open:
                    beginning = lines.pop()
                    lines.append(_OutputChunk(beginning.time_s, beginning.data + part))
                else:
                    lines.append(_OutputChunk(chunk.time_s, part))
                last_line_is_open = not part.endswith((b"\n", b"\r"))
        return [OutputLine(line.time_s, plain_text(line.data)) for line in lines]


@contextmanager
def open_terminal() -> Iterator[tuple[int, int]]:
    """Provide the reading end, which never blocks, and the writing end of a pseudo-terminal.

    On a pipe, C and Python would buffer the program's output, and a crash would lose the last lines.
    """
    reading_end, writing_end = pty.openpty()
    try:
        tty.setraw(writing_end)
        os.set_blocking(reading_end, False)
        yield reading_end, writing_end
    finally:
        os.close(reading_end)
        os.close(writing_end)


def plain_text(line: bytes) -> str:
    """Decode a line of output, and remove its colours and other control characters."""
    text = line.decode(errors="replace")
    text = _ESCAPE_SEQUENCE.sub("", text)
    text = _CONTROL_CHARACTER.sub("", text)
    return text.rstrip()
