"""This module reads the rows of a table as text, from a CSV file or an Excel workbook.

It is not known in advance which delimiter a CSV file has, or which sheet of a workbook holds the data. So
`row_sources` offers each possibility, and `header` chooses the one in which it finds the best header.
"""

import csv
import re
import warnings
from collections.abc import Iterator
from datetime import time, timedelta
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import Any, Protocol

from bmsnode.errors import InputError
from bmsnode.files.text import MIB, read_text

MAX_MIB = 256
_DELIMITERS = ",;\t|"
# The search for the header cuts each line to this length, which is below the csv module's limit for a cell.
_MAX_HEADER_CHARACTERS = 65536

# This iterator yields the number of each row in the file, counted from 1, and the row's cells.
Rows = Iterator[tuple[int, list[str]]]


class RowSource(Protocol):
    """A row source is one way to read a file: as CSV with one delimiter, or as one sheet of a workbook."""

    sheet_name: str  # This is empty for a CSV file.
    usual_decimal_mark: str

    def first_rows(self, count: int) -> Rows:
        """Yield the first `count` rows, for the search for the header."""

    def rows_after(self, skipped: int) -> Rows:
        """Yield all rows except the first `skipped` rows."""


def row_sources(path: Path) -> list[RowSource]:
    """Return every way to read a file as a table. The file's ending tells a workbook from text."""
    ending = path.suffix.lower()
    if ending in (".xlsx", ".xlsm"):
        return [_SheetRows(path, sheet) for sheet in _load_workbook(path).worksheets]
    if ending in (".xls", ".ods"):
        raise InputError(f"{path}: this kind of workbook cannot be read; save it as .xlsx or .csv")
    text = read_text(path, MAX_MIB)
    return [_CsvRows(path, text, delimiter) for delimiter in _DELIMITERS]


class _CsvRows:
    """This row source reads text as CSV with one delimiter."""

    def __init__(self, path: Path, text: str, delimiter: str) -> None:
        self.sheet_name = ""
        self.usual_decimal_mark = "."
        if delimiter == ";":  # A spreadsheet uses this delimiter in the countries that write a decimal comma.
            self.usual_decimal_mark = ","
        self._path = path
        self._text = text
        self._delimiter = delimiter

    def first_rows(self, count: int) -> Rows:
        # Each line is parsed by itself, because a stray quote above the header would swallow the following lines.
        for number, line in enumerate(islice(self._lines(), count), 1):
            safe_line = line[:_MAX_HEADER_CHARACTERS].replace("\0", "")
            reader = csv.reader([safe_line], delimiter=self._delimiter)
            yield number, next(reader, [])

    def rows_after(self, skipped: int) -> Rows:
        reader = csv.reader(islice(self._lines(), skipped, None), delimiter=self._delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                yield skipped + reader.line_num, cells
        except csv.Error as error:
            raise InputError(f"{self._path}: row {skipped + reader.line_num}: {error}; check the quotes") from None

    def _lines(self) -> Iterator[str]:
        """Yield the lines one at a time, so that a large file is not held in memory twice."""
        return (match.group() for match in re.finditer(r"[^\n]*\n|[^\n]+", self._text))


class _SheetRows:
    """This row source reads one sheet of an Excel workbook."""

    def __init__(self, path: Path, sheet: Any) -> None:
        self.sheet_name: str = sheet.title
        self.usual_decimal_mark = "."
        self._path = path
        self._sheet = sheet

    def first_rows(self, count: int) -> Rows:
        return self._rows(start=0, stop=count)

    def rows_after(self, skipped: int) -> Rows:
        return self._rows(start=skipped, stop=None)

    def _rows(self, start: int, stop: int | None) -> Rows:
        try:
            self._sheet.reset_dimensions()  # Some programs write a wrong size into the sheet.
            numbered_rows = enumerate(self._sheet.iter_rows(values_only=True), 1)
            for number, values in islice(numbered_rows, start, stop):
                yield number, list(map(_cell_as_text, values))
        except Exception as error:
            raise _unreadable_workbook(self._path, error) from None


def _load_workbook(path: Path) -> Any:
    """Open a workbook for reading. A cell with a formula gives the value that was last calculated."""
    import openpyxl

    try:
        if path.stat().st_size > MAX_MIB * MIB:
            raise InputError(f"larger than the limit of {MAX_MIB} MiB")
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns about styles that it does not know.
            return openpyxl.load_workbook(BytesIO(path.read_bytes()), read_only=True, data_only=True)
    except Exception as error:  # openpyxl raises many kinds of exception for a damaged file.
        raise _unreadable_workbook(path, error) from None


def _cell_as_text(value: object) -> str:
    """Convert the value of a workbook's cell to the text that a CSV file would hold."""
    if value is None:
        return ""
    if isinstance(value, timedelta):
        return f"0:00:{value.total_seconds()}"
    if isinstance(value, time):
        return value.isoformat()
    return str(value)


def _unreadable_workbook(path: Path, error: Exception) -> InputError:
    reason = getattr(error, "strerror", None) or error
    return InputError(f"{path}: cannot be read as a workbook: {reason}; check the path, or save it as .csv")
