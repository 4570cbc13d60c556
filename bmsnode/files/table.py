"""Columns of numbers from a CSV file, however a spreadsheet or a cycler saved it."""

import csv
import math
import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from bmsnode.errors import InputError
from bmsnode.files.text import read_text

MAX_MIB = 256
HEADER_WITHIN_LINES = 200
_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TIDY = str.maketrans({"−": "-", "\u00a0": "", "\u202f": "", " ": "", "'": ""})


class Table:
    """The `time` column, which never runs backwards, and those of the `wanted` ones that exist."""

    def __init__(self, path: Path, time: str, wanted: Sequence[str]) -> None:
        self.path = path
        self.rows = array("L")  # the line in the file of each row
        text = read_text(path, MAX_MIB)
        self._header_line, self._delimiter, self._header = self._find_header(text, time)
        self._index = {name: self._header.index(_key(name)) for name in (time, *wanted) if self._has(name)}
        self.columns = {name: array("d") for name in self._index}
        self._marks: dict[str, dict[str, tuple[int, str]]] = {name: {} for name in self._index}
        self._read(text, time)

    def require(self, *names: str) -> str:
        """The one of these columns that the file has."""
        found = [name for name in names if name in self.columns]
        if not found:
            has = ", ".join(filter(None, self._header))
            raise self._error(self._header_line, f"add a column {' or '.join(names)}; the header has: {has}")
        if len(found) > 1:
            raise self._error(self._header_line, f"{' and '.join(found)} contradict each other; rename one")
        return found[0]

    def error(self, row: int, message: str) -> InputError:
        return self._error(self.rows[row], message)

    def _has(self, name: str) -> bool:
        if self._header.count(_key(name)) > 1:
            raise self._error(self._header_line, f"two columns are called {name}; rename one")
        return _key(name) in self._header

    def _find_header(self, text: str, time: str) -> tuple[int, str, list[str]]:
        for number, line in enumerate(islice(_lines(text), HEADER_WITHIN_LINES), 1):
            for delimiter in _DELIMITERS:
                header = [_key(cell) for cell in next(csv.reader([line[:65536]], delimiter=delimiter), [])]
                if _key(time) in header and len(header) > 1:
                    return number, delimiter, header
        raise self._error(1, f"no header with a column {time}; add a first row that names the columns")

    def _read(self, text: str, time: str) -> None:
        lines = islice(_lines(text), self._header_line, None)
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        times = self.columns[time]
        try:
            for cells in reader:
                line = self._header_line + reader.line_num
                if not "".join(cells).strip() or cells[0].startswith("# "):  # a comment; #DIV/0! is not
                    continue
                if "".join(cells[len(self._header) :]).strip():
                    raise self._error(line, "more values than columns; with decimal commas, separate with ;")
                for name, index in self._index.items():
                    cell = cells[index].strip() if index < len(cells) else ""
                    self.columns[name].append(self._number(cell, name, line))
                if self.rows and times[-1] < times[-2]:
                    problem = f"{time} runs backwards, from {times[-2]:g} to {times[-1]:g}"
                    raise self._error(line, f"{problem}; sort the rows by time")
                self.rows.append(line)
        except csv.Error as error:
            raise self._error(self._header_line + reader.line_num, f"{error}; check the quotes") from None
        if not self.rows:
            raise self._error(self._header_line, "no rows below the header; add some")
        for name, marks in self._marks.items():
            self._refuse_thousands(name, marks)

    def _number(self, cell: str, name: str, line: int) -> float:
        if not cell:
            raise self._error(line, f"a gap in the column {name}; fill it in or delete the row")
        tidy = cell.translate(_TIDY)
        pointed = tidy.replace(",", ".")
        if not _NUMBER.fullmatch(pointed) or not math.isfinite(value := float(pointed)):
            raise self._error(line, f"{name} is {cell[:40]!r}; write a plain number, such as -1234.5")
        if "." in pointed:
            mark = "," if "," in tidy else "."
            self._marks[name].setdefault(mark if _THOUSANDS.fullmatch(tidy) else f"sure{mark}", (line, cell))
        return value

    def _refuse_thousands(self, name: str, marks: dict[str, tuple[int, str]]) -> None:
        """1,200 is a decimal only if the file shows that its decimal mark is the comma; so too 1.200."""
        sure = {mark[-1] for column in self._marks.values() for mark in column if mark.startswith("sure")}
        decimal = sure or {"," if self._delimiter == ";" else "."}
        for mark, (line, cell) in marks.items():
            if mark in (".", ",") and mark not in decimal:
                raise self._error(line, f"{name} {cell!r} is ambiguous; save without thousands separators")

    def _error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}: row {line}: {message}")


def _lines(text: str) -> Iterator[str]:
    return (match.group() for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _key(name: str) -> str:
    """`Time (s)`, `TIME_S` and `time s` name the same column."""
    return "_".join(re.findall(r"[^\W_]+", name.lower()))
