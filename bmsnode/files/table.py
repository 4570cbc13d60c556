"""Columns of numbers in bmsnode's units, however a spreadsheet or a cycler saved them."""

import math
import re
from array import array
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from bmsnode.errors import InputError
from bmsnode.files.columns import Column, find_column, scale
from bmsnode.files.rows import Reading, readings

HEADER_WITHIN_LINES = 400
TIME = "time_s"
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_DURATION = re.compile(r"(?:(\d{1,6})(?:d|[.:](?=\d+:\d+:)))?(\d{1,9}):(\d\d?):(\d{1,12}(?:\.\d*)?)", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TIDY = str.maketrans({"−": "-", "\u00a0": "", "\u202f": "", " ": "", "'": ""})
_DISCHARGING = re.compile(r"d|dch|dis|.*(dchg|discharg).*", re.IGNORECASE)
_SLOW = ("temperature_c", "ambient_c")  # often logged less often than the rest
Given = Mapping[str, str | None]


class _Header(NamedTuple):
    reading: Reading
    line: int  # its last
    cells: list[str]
    columns: dict[str, list[Column]]


class Table:
    """The time, which never runs backwards; the first of each `needed` choice; and those `optional` that exist.

    `headings` and `units` override what the file seems to say.
    """

    def __init__(
        self,
        path: Path,
        needed: Sequence[Sequence[str]],
        optional: Sequence[str] = (),
        headings: Given | None = None,
        units: Given | None = None,
    ) -> None:
        self.path, self._sheet = path, ""
        self._needed, self._optional, self._headings = [(TIME,), *needed], [*optional, "state"], headings or {}
        header, *more = self._find_headers()
        self._taken = {name: self._settled(header, name, (units or {}).get(name)) for name in header.columns}
        self._state, self._signed_by_state = self._taken.pop("state", None), False
        self.rows = array("L")  # the line in the file of each row
        self.columns = {name: array("d") for name in self._taken}
        self._marks: dict[str, dict[str, tuple[int, str]]] = {name: {} for name in self._taken}
        self._discharging = array("b")
        for each in (header, *more):
            self._read(each)
        self._finish(header)

    def describe(self) -> str:
        """Which columns it took, and in which units."""
        parts = []
        for name, (_, heading, unit) in self._taken.items():
            assumed = "s" if name == TIME else name[-1].upper()
            told = "" if unit and unit.lower() in heading.lower() else f" in {unit or assumed}"
            parts.append(name if heading == name else f"{name.rpartition('_')[0]} from {heading!r}{told}")
        signed = [f"the sign from {self._state.heading!r}"] if self._state and self._signed_by_state else []
        return ", ".join(parts + signed)

    def error(self, row: int, message: str) -> InputError:
        return self._error(self.rows[row], message)

    def _find_headers(self) -> list[_Header]:
        """The best one; and those like it on later sheets, where a long test goes on."""
        found = [max(each, key=_merit) for reading in readings(self.path) if (each := list(self._headers(reading)))]
        if not found:
            raise self._error(
                1, f"no header with a column {self._headings.get(TIME) or TIME}; name the columns in a row"
            )
        best = max(found, key=_merit)
        self._sheet = best.reading.sheet
        for choice in self._needed:
            if not best.columns.keys() & set(choice):
                wanted = " or ".join(self._headings.get(name) or name for name in choice)
                has = ", ".join(filter(None, map(str.strip, best.cells)))[:300]
                raise self._error(best.line, f"add a column {wanted}; the header has: {has}")
        return [header for header in found if header.cells == best.cells] if best.reading.sheet else [best]

    def _headers(self, reading: Reading) -> Iterator[_Header]:
        rows = [row for row in reading.head(HEADER_WITHIN_LINES) if "".join(row[1]).strip()]
        for (line, cells), (next_line, below) in zip(rows, [*rows[1:], (0, [])], strict=False):
            if len(cells) < 2 or not re.search(r"[^\W\d_e]", "".join(cells)):
                continue
            units = [re.sub(r"^[(\[]?-?[)\]]?$|^[(\[]|[)\]]$", "", cell.strip()) for cell in below]
            has_units = bool(below) and not any(re.search(r"^\W*\d", unit) for unit in units)
            headings = [
                f"{c} ({u})" if has_units and u else c for c, u in zip(cells, units + [""] * len(cells), strict=False)
            ]
            for named, last in ((headings, next_line), (cells, line)) if has_units else ((cells, line),):
                columns = self._columns(named)
                if TIME in columns and (
                    named is cells or any(c[0].unit and scale(n, c[0].unit) for n, c in columns.items())
                ):
                    yield _Header(reading, last, cells, columns)

    def _columns(self, headings: Sequence[str]) -> dict[str, list[Column]]:
        columns = {}
        for choice in (*self._needed, *([name] for name in self._optional)):
            for name in choice:
                if found := find_column(name, headings, self._headings.get(name)):
                    columns[name] = found
                    break
        return columns

    def _settled(self, header: _Header, name: str, unit: str | None) -> Column:
        first, *others = header.columns[name]
        if others and name not in (*_SLOW, "state"):
            raise self._error(
                header.line, f"two columns could be {name}: {first.heading!r} and {others[0].heading!r}; rename one"
            )
        if name != "state" and not scale(name, unit or first.unit):
            raise self._error(header.line, f"{first.heading!r} is in a unit that is not known; give {name} in another")
        return first._replace(unit=unit or first.unit)

    def _read(self, header: _Header) -> None:
        self._sheet, times = header.reading.sheet, self.columns[TIME]
        scales = {name: scale(name, column.unit) or (1, 0) for name, column in self._taken.items()}
        for line, cells in header.reading.after(header.line):
            if not "".join(cells).strip() or cells[0].startswith("# "):  # a comment; #DIV/0! is not
                continue
            if not self._sheet and "".join(cells[len(header.cells) :]).strip():
                raise self._error(line, "more values than columns; with decimal commas, separate with ;")
            cells += [""] * (len(header.cells) - len(cells))
            for name, column in self._taken.items():
                self.columns[name].append(self._number(cells[column.place].strip(), name, line, *scales[name]))
            if self.rows and times[-1] < times[-2]:
                problem = f"{self._taken[TIME].heading} runs backwards, from {times[-2]:g} to {times[-1]:g} s"
                raise self._error(line, f"{problem}; sort the rows, or add a column of the total time")
            self._discharging.append(bool(self._state and _DISCHARGING.fullmatch(cells[self._state.place].strip())))
            self.rows.append(line)

    def _finish(self, header: _Header) -> None:
        if not self.rows:
            raise self._error(header.line, "no rows below the header; add some")
        for name, marks in self._marks.items() if not self._sheet else ():
            self._refuse_thousands(name, marks, header.reading.decimal)
        for name in self.columns.keys() & set(_SLOW):
            known = [value for value in self.columns[name] if not math.isnan(value)]
            if not any(known) and self._taken[name].heading != name:  # a channel with no probe on it
                del self.columns[name], self._taken[name]
                continue
            if not known:
                raise self._error(self.rows[0], f"the column {name} is empty; fill it in or delete it")
            last = known[0]
            for row, value in enumerate(self.columns[name]):
                last = self.columns[name][row] = last if math.isnan(value) else value
        for load in (self.columns[name] for name in ("current_a", "power_w") if name in self.columns):
            if min(load) >= 0 and any(value and out for value, out in zip(load, self._discharging, strict=True)):
                self._signed_by_state = True
                load[:] = array(
                    "d", (-value if out else value for value, out in zip(load, self._discharging, strict=True))
                )

    def _number(self, cell: str, name: str, line: int, factor: float, offset: float) -> float:
        heading = self._taken[name].heading
        if name in _SLOW and cell.lower() in ("", "nan", "n/a"):
            return math.nan
        if not cell:
            raise self._error(line, f"a gap in the column {heading}; fill it in or delete the row")
        tidy = cell.translate(_TIDY)
        pointed = tidy.replace(",", ".")
        if name == TIME and ":" in cell and (found := _DURATION.fullmatch(pointed)):
            return sum(
                float(part or 0) * unit_s for part, unit_s in zip(found.groups(), (86400, 3600, 60, 1), strict=True)
            )
        if not _NUMBER.fullmatch(pointed) or not math.isfinite(value := float(pointed) * factor + offset):
            raise self._error(line, f"{heading} is {cell[:40]!r}; write a plain number, such as -1234.5")
        if "." in pointed:
            mark = "," if "," in tidy else "."
            self._marks[name].setdefault(mark if _THOUSANDS.fullmatch(tidy) else f"sure{mark}", (line, cell))
        return value

    def _refuse_thousands(self, name: str, marks: dict[str, tuple[int, str]], usual: str) -> None:
        """1,200 is a decimal only if the file shows that its decimal mark is the comma; so too 1.200."""
        sure = {mark[-1] for column in self._marks.values() for mark in column if mark.startswith("sure")}
        for mark, (line, cell) in marks.items():
            if mark in (".", ",") and mark not in (sure or {usual}):
                raise self._error(
                    line, f"{self._taken[name].heading} {cell!r} is ambiguous; save without thousands separators"
                )

    def _error(self, line: int, message: str) -> InputError:
        sheet = f"sheet {self._sheet}, " if self._sheet else ""
        return InputError(f"{self.path}: {sheet}row {line}: {message}")


def _merit(header: _Header) -> tuple[int, int]:
    """A preamble may speak of time and current too, but less fully."""
    columns = [found[0] for name, found in header.columns.items() if name != "state"]
    return len(columns), sum(bool(column.unit) for column in columns)
