"""Cuts the bytes that a DUT prints into lines of plain text."""

import re

from bmsnode.testrunner.dut_output import plain_text

MAX_LINE_BYTES = 64 * 1024
_LINE_END = re.compile(rb"[\r\n]+")


class LineSplitter:
    """The splitter of one stream. It drops an overlong line whole, because a part of a line could be misread."""

    def __init__(self) -> None:
        self.has_dropped_a_line = False
        self._open_line = b""  # This never grows much beyond MAX_LINE_BYTES.

    def feed(self, data: bytes) -> list[str]:
        """Return the lines that these bytes complete."""
        parts = _LINE_END.split(data)
        parts[0] = self._open_line + parts[0]
        self._open_line = parts.pop()[: MAX_LINE_BYTES + 1]
        if any(len(part) > MAX_LINE_BYTES for part in (*parts, self._open_line)):
            self.has_dropped_a_line = True
        return [plain_text(part) for part in parts if 0 < len(part) <= MAX_LINE_BYTES]
