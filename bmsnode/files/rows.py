"""The rows of a table as text, from a CSV file or an Excel workbook."""

import csv
import re
import warnings
from collections.abc import Callable, Iterator
from datetime import time, timedelta
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from bmsnode.errors import InputError
from bmsnode.files.text import MIB, read_text

MAX_MIB = 256
_DELIMITERS = ",;\t|"
Rows = Iterator[tuple[int, list[str]]]  # each with its number in the file


class Reading(NamedTuple):
    """One way to read the file: with one delimiter, or as one sheet."""

    head: Callable[[int], Rows]  # that many lines, each by itself, as a preamble may have a stray quote
    after: Callable[[int], Rows]
    decimal: str = "."
    sheet: str = ""


def readings(path: Path) -> list[Reading]:
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        return _sheets(path)
    if path.suffix.lower() in (".xls", ".ods"):
        raise InputError(f"{path}: this kind of workbook cannot be read; save it as .xlsx or .csv")
    text = read_text(path, MAX_MIB)
    return [
        Reading(partial(_head, text, mark), partial(_after, path, text, mark), "," if mark == ";" else ".")
        for mark in _DELIMITERS
    ]


def _head(text: str, delimiter: str, count: int) -> Rows:
    for number, line in enumerate(islice(_lines(text), count), 1):
        yield number, next(csv.reader([line[:65536].replace("\0", "")], delimiter=delimiter), [])


def _after(path: Path, text: str, delimiter: str, skipped: int) -> Rows:
    reader = csv.reader(islice(_lines(text), skipped, None), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield skipped + reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}: row {skipped + reader.line_num}: {error}; check the quotes") from None


def _lines(text: str) -> Iterator[str]:
    return (match.group() for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _sheets(path: Path) -> list[Reading]:
    from io import BytesIO

    import openpyxl

    try:
        if path.stat().st_size > MAX_MIB * MIB:
            raise InputError(f"larger than the limit of {MAX_MIB} MiB")
        with warnings.catch_warnings(action="ignore"):  # of styles
            book = openpyxl.load_workbook(BytesIO(path.read_bytes()), read_only=True, data_only=True)
    except Exception as error:  # it raises many kinds on a damaged file
        raise _unreadable(path, error) from None
    return [
        Reading(partial(_cells, path, sheet, 0), partial(_cells, path, sheet, count=None), sheet=sheet.title)
        for sheet in book.worksheets
    ]


def _cells(path: Path, sheet: Any, skipped: int, count: int | None) -> Rows:
    try:
        sheet.reset_dimensions()  # some writers state them wrongly
        for number, row in islice(enumerate(sheet.iter_rows(values_only=True), 1), skipped, count):
            yield number, list(map(_text, row))
    except Exception as error:
        raise _unreadable(path, error) from None


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        return f"0:00:{value.total_seconds()}"
    return value.isoformat() if isinstance(value, time) else "" if value is None else str(value)


def _unreadable(path: Path, error: Exception) -> InputError:
    reason = getattr(error, "strerror", None) or error
    return InputError(f"{path}: cannot be read as a workbook: {reason}; check the path, or save it as .csv")
