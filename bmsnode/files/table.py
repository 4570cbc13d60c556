"""This module reads columns of numbers in bmsnode's units, however a spreadsheet or a battery cycler saved them.

A table is read in four steps:

1. Find the header (see `header`), and choose one column and one unit for each quantity (see `columns`).
2. Convert each cell of those columns to a number. A decimal comma and a duration such as `1:02:03` are accepted.
   Dates and epoch times are converted when all rows have been read (see `timestamps`). A column of dates beside the
   time column can give the times their days or their unit, and a count of the charge can disprove the unit (see
   `time_evidence`).
3. Refuse a number such as `1,200` if the file does not show whether its comma is a decimal mark.
4. Fill the gaps in the temperatures. Give the current the sign that the cycler's state calls for (see `signs`).

A file that could be read in two ways is refused, with the row and a remedy.
"""

import math
import re
import sys
from array import array
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from bmsnode.errors import InputError
from bmsnode.files.columns import CLOCK_FORMAT, Column, UnitConversion, find_columns, find_conversion
from bmsnode.files.header import STATE, TIME, Header, find_headers
from bmsnode.files.rows import row_sources
from bmsnode.files.signs import correct_signs, sign_unsigned
from bmsnode.files.time_evidence import are_times_of_day, unit_by_charge, unit_by_clock
from bmsnode.files.timestamps import is_date, is_day, is_too_large_for_seconds, seconds_since_first

# Temperatures are often logged less often than the other quantities, so their columns may have gaps.
_TEMPERATURES = ("temperature_c", "ambient_c")
_GAP_WORDS = ("", "nan", "n/a")
# These quantities are negative while the battery discharges.
_SIGNED_QUANTITIES = ("current_a", "power_w")

# This table replaces the typographic minus sign, and removes the spaces and apostrophes that group digits.
_CLEAN_NUMBER = str.maketrans({"−": "-", "\u00a0": "", "\u202f": "", " ": "", "'": ""})
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# The point or the comma in such a number can be a decimal mark or a thousands separator.
_AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# This matches hours:minutes:seconds. A number of days may come first, followed by `d`, a point or a colon.
_DURATION = re.compile(r"(?:(\d{1,6})(?:d|[.:](?=\d+:\d+:)))?(\d{1,9}):(\d\d?):(\d{1,12}(?:\.\d*)?)", re.ASCII)
_DURATION_UNITS_S = (86400, 3600, 60, 1)

# An error message quotes at most this much of the header, and of a cell.
_QUOTED_HEADER_CHARACTERS = 300
_QUOTED_CELL_CHARACTERS = 40

# This mapping holds a heading or a unit that the user has given, by quantity.
Overrides = Mapping[str, str | None]


class _AmbiguousCell(NamedTuple):
    """An ambiguous cell holds a number such as `1,200`, which can mean 1.2 or 1200."""

    line: int
    text: str


class Table:
    """A table holds the columns that the caller asked for, and always the time, which never runs backwards.

    Each entry of `needed` lists alternatives, of which the file must have one; the first that it has is read. The
    `optional` quantities are read if the file has them. `headings` and `units` override what the header says.
    A file that cannot be read raises InputError.
    """

    def __init__(
        self,
        path: Path,
        needed: Sequence[Sequence[str]],
        optional: Sequence[str] = (),
        headings: Overrides | None = None,
        units: Overrides | None = None,
    ) -> None:
        self.path = path
        # Error messages name the sheet that is being read. The name is empty for a CSV file.
        self._sheet_name = ""
        headers = self._find_headers([(TIME,), *needed], [*optional, STATE], headings or {})
        first_header = headers[0]

        # This dictionary gives the file's column for each quantity that is read as numbers.
        self._file_columns = self._choose_columns(first_header, units or {})
        self._state_column = self._file_columns.pop(STATE, None)
        self._date_column = self._find_date_column(first_header)
        # This dictionary gives the values of each quantity, in bmsnode's unit.
        self.columns = {quantity: array("d") for quantity in self._file_columns}
        # For each row, these give the sheet, the line in the file, and the cell of the state column.
        self._sheet_names: list[str] = []
        self._lines = array("L")
        self._states: list[str] = []
        self.sign_is_from_state = False
        # If the table has a date column, these lists hold its cells and those of the time column.
        self._date_cells: list[str] = []
        self._time_cells: list[str] = []
        charge_columns = find_columns("charge_ah", first_header.cells)
        self.counts_charge = bool(charge_columns)
        # If the time has no unit, this dictionary holds the cells of each column that counts the charge.
        self._charge_cells: dict[Column, list[str]] = {}
        if not self._file_columns[TIME].unit and "current_a" in self.columns:
            self._charge_cells = {column: [] for column in charge_columns}
        self._time_is_plain_number = False
        # This list holds the cells of the time column, if they are dates or epoch times.
        self._timestamps: list[str] = []
        # A number such as `3,25` proves that its mark is a decimal mark.
        self._proven_decimal_marks: set[str] = set()
        # This dictionary gives the first ambiguous cell, by quantity and then by mark.
        self._ambiguous_cells: dict[str, dict[str, _AmbiguousCell]] = {quantity: {} for quantity in self.columns}

        for header in headers:
            self._read_rows(header)
        if not self._lines:
            raise self._error_at_line(first_header.last_line, "no rows below the header; add some")
        self._consult_date_column()
        if self._timestamps:
            heading = self._file_columns[TIME].heading
            self.columns[TIME] = array("d", seconds_since_first(self._timestamps, heading, self._timestamp_error))
        self._refuse_backward_time()
        self._refuse_test_number()
        if not self._sheet_name:  # A workbook stores numbers, which have no separators.
            self._refuse_ambiguous_numbers(first_header.source.usual_decimal_mark)
        for quantity in _TEMPERATURES:
            if quantity in self.columns:
                self._fill_gaps_or_drop(quantity)
        for quantity in _SIGNED_QUANTITIES:
            if quantity in self.columns:
                self._take_sign_from_state(quantity)
                self._refuse_unclear_sign(quantity)
        self._refuse_time_that_contradicts_charge()

    def describe(self) -> str:
        """Tell the user which columns were read, and in which units."""
        parts = [_describe_column(quantity, column) for quantity, column in self._file_columns.items()]
        if self._timestamps:  # The time is the first quantity.
            parts[0] = f"time from the timestamps in {self._file_columns[TIME].heading!r}"
        if self._seconds_are_assumed:
            parts[0] += " (assumed, because the heading has no unit)"
        if self._state_column and self.sign_is_from_state:
            parts.append(f"the sign from {self._state_column.heading!r}")
        return ", ".join(parts)

    def remove(self, quantity: str) -> "array[float] | None":
        """Take a quantity out of the table, and return its values if the table has any."""
        self._file_columns.pop(quantity, None)
        return self.columns.pop(quantity, None)

    def error(self, row: int, message: str) -> InputError:
        """Return an InputError about one row, for the caller to raise. `row` is an index into the columns."""
        return _row_error(self.path, self._sheet_names[row], self._lines[row], message)

    @property
    def _seconds_are_assumed(self) -> bool:
        """Whether the times are plain numbers whose unit neither the header, the user nor the dates have given."""
        return self._time_is_plain_number and not self._file_columns[TIME].unit

    def _find_headers(
        self, needed: Sequence[Sequence[str]], optional: Sequence[str], given_headings: Overrides
    ) -> list[Header]:
        """Return the best header. In a workbook, return it for every sheet that has it: a long test fills several."""
        candidates = find_headers(row_sources(self.path), needed, optional, given_headings)
        if not candidates:
            time_heading = given_headings.get(TIME) or TIME
            raise self._error_at_line(1, f"no header with a column {time_heading}; name the columns in a row")

        best = max(candidates, key=Header.score)
        self._sheet_name = best.source.sheet_name
        if missing := best.missing(needed):
            names = " or ".join(given_headings.get(quantity) or quantity for quantity in missing[0])
            present = ", ".join(cell.strip() for cell in best.cells if cell.strip())
            message = f"add a column {names}; the header has: {present[:_QUOTED_HEADER_CHARACTERS]}"
            raise self._error_at_line(best.last_line, message)

        if not best.source.sheet_name:
            return [best]
        return [header for header in candidates if header.cells == best.cells]

    def _choose_columns(self, header: Header, given_units: Overrides) -> dict[str, Column]:
        """Return one column with a known unit for each quantity in the header."""
        chosen = {}
        for quantity, matches in header.columns.items():
            column, *other_matches = matches
            # Cyclers often log several temperatures or states, and the first of them will do.
            if other_matches and quantity not in (*_TEMPERATURES, STATE):
                both = f"{column.heading!r} and {other_matches[0].heading!r}"
                raise self._error_at_line(header.last_line, f"two columns could be {quantity}: {both}; rename one")
            unit = given_units.get(quantity) or column.unit
            if quantity != STATE and not find_conversion(quantity, unit):
                message = f"{column.heading!r} is in a unit that is not known; give {quantity} in another"
                raise self._error_at_line(header.last_line, message)
            chosen[quantity] = column._replace(unit=unit)
        return chosen

    def _find_date_column(self, header: Header) -> Column | None:
        """Return a column of dates other than the time column, if the table has one."""
        for column in find_columns("date", header.cells):
            if column.position != self._file_columns[TIME].position:
                return column
        return None

    def _read_rows(self, header: Header) -> None:
        """Append the rows below a header to the columns."""
        self._sheet_name = header.source.sheet_name
        width = len(header.cells)
        conversions = {}
        for quantity, column in self._file_columns.items():
            conversions[quantity] = find_conversion(quantity, column.unit) or UnitConversion(1)

        for line, cells in header.source.rows_after(header.last_line):
            is_blank = not "".join(cells).strip()
            if is_blank or cells[0].startswith("# "):  # A comment has a space, and an error such as #DIV/0! has none.
                continue
            if header.is_summary(cells):
                continue
            if not self._sheet_name and "".join(cells[width:]).strip():
                raise self._error_at_line(line, "more values than columns; with decimal commas, separate with ;")
            cells += [""] * (width - len(cells))
            if self._date_column:
                self._date_cells.append(cells[self._date_column.position].strip())
                self._time_cells.append(cells[self._file_columns[TIME].position].strip())
            for column, charge_cells in self._charge_cells.items():
                charge_cells.append(cells[column.position])

            for quantity, column in self._file_columns.items():
                cell = cells[column.position].strip()
                if quantity == TIME and self._is_timestamp(cell):
                    self._timestamps.append(cell)
                else:
                    self.columns[quantity].append(self._parse_cell(cell, quantity, line, conversions[quantity]))

            if self._state_column:
                self._states.append(sys.intern(cells[self._state_column.position].strip()))
            self._sheet_names.append(self._sheet_name)
            self._lines.append(line)

    def _is_timestamp(self, cell: str) -> bool:
        """Return whether a cell of the time column is read as a date or an epoch time. The first row decides."""
        if self._lines:
            return bool(self._timestamps)
        column = self._file_columns[TIME]
        is_count_without_unit = not column.unit and ":" not in cell
        is_epoch_time = is_count_without_unit and (column.is_last_resort or is_too_large_for_seconds(cell))
        is_time_of_day = cell.lower().endswith(("am", "pm"))
        return is_date(cell) or is_epoch_time or is_time_of_day

    def _consult_date_column(self) -> None:
        """Join the times of day with their days, or scale times without a unit to the pace of the dates."""
        if not self._date_column:
            return
        column = self._file_columns[TIME]
        times = self.columns[TIME]
        first_time = self._time_cells[0]
        # A heading such as `Test Time` names a duration.
        may_be_time_of_day = column.heading.lower().startswith("time") and ":" in first_time and not is_date(first_time)
        if may_be_time_of_day and is_day(self._date_cells[0]):
            if self._timestamps or are_times_of_day(times, self._date_cells):
                self._timestamps = list(map(" ".join, zip(self._date_cells, self._time_cells, strict=True)))
                self._file_columns[TIME] = column._replace(heading=f"{self._date_column.heading} + {column.heading}")
        elif not self._timestamps and not column.unit and ":" not in first_time:
            unit = unit_by_clock(times, self._date_cells)
            if unit and (conversion := find_conversion(TIME, unit)):
                self.columns[TIME] = array("d", (time * conversion.factor for time in times))
                self._file_columns[TIME] = column._replace(unit=unit)

    def _timestamp_error(self, row: int, problem: str) -> InputError:
        quoted = self._timestamps[row][:_QUOTED_CELL_CHARACTERS]
        return self.error(row, f"{self._file_columns[TIME].heading} {quoted!r} {problem}")

    def _parse_cell(self, cell: str, quantity: str, line: int, conversion: UnitConversion) -> float:
        """Return the value of a cell in bmsnode's unit, or NaN for a gap in a temperature. Note the decimal mark."""
        heading = self._file_columns[quantity].heading
        if quantity in _TEMPERATURES and cell.lower() in _GAP_WORDS:
            return math.nan
        if not cell:
            raise self._error_at_line(line, f"a gap in the column {heading}; fill it in or delete the row")

        cleaned = cell.translate(_CLEAN_NUMBER)
        with_point = cleaned.replace(",", ".")
        if quantity == TIME and ":" in cell:
            duration = _DURATION.fullmatch(with_point)
            if duration:
                parts = zip(duration.groups(), _DURATION_UNITS_S, strict=True)
                return sum(float(count or 0) * unit_s for count, unit_s in parts)
        if quantity == TIME and re.fullmatch(CLOCK_FORMAT, self._file_columns[TIME].unit.lower()):
            raise self._error_at_line(line, f"{heading} is {cell[:_QUOTED_CELL_CHARACTERS]!r}; write it as 1:02:03.5")

        if quantity == TIME:
            self._time_is_plain_number = True
        value = math.nan
        if _NUMBER.fullmatch(with_point):
            value = float(with_point) * conversion.factor + conversion.offset
        if not math.isfinite(value):
            quoted = cell[:_QUOTED_CELL_CHARACTERS]
            raise self._error_at_line(line, f"{heading} is {quoted!r}; write a plain number, such as -1234.5")

        if "." in with_point:
            mark = "."
            if "," in cleaned:
                mark = ","
            if not _AMBIGUOUS_NUMBER.fullmatch(cleaned):
                self._proven_decimal_marks.add(mark)
            elif mark not in self._ambiguous_cells[quantity]:
                self._ambiguous_cells[quantity][mark] = _AmbiguousCell(line, cell)
        return value

    def _refuse_backward_time(self) -> None:
        for row, (before_s, time_s) in enumerate(pairwise(self.columns[TIME]), 1):
            if time_s < before_s:
                problem = f"{self._file_columns[TIME].heading} runs backwards, from {before_s:g} to {time_s:g} s"
                raise self.error(row, f"{problem}; sort the rows, or add a column of the total time")

    def _refuse_time_that_contradicts_charge(self) -> None:
        """Refuse times without a unit if current times time matches the counted charge only in another unit than s."""
        if not self._seconds_are_assumed:
            return
        heading = self._file_columns[TIME].heading
        for column, cells in self._charge_cells.items():
            conversion = find_conversion("charge_ah", column.unit)
            if not conversion:
                continue
            unit = unit_by_charge(self.columns[TIME], self.columns["current_a"], cells, conversion.factor)
            if unit and unit != "s":
                problem = f"{heading} has no unit, and the current and {column.heading!r} suggest {unit}"
                raise self.error(0, f"{problem}; add the unit to the heading, as in `{heading} ({unit})`")

    def _refuse_test_number(self) -> None:
        """Refuse a column `Test` that never changes. It was taken as the time only because the table has no other."""
        times_s = self.columns[TIME]
        heading = self._file_columns[TIME].heading
        if heading.lower() == "test" and len(times_s) > 1 and times_s[0] == times_s[-1]:
            raise self.error(0, f"{heading} is the number of the test, and not a time; add a column time_s")

    def _refuse_ambiguous_numbers(self, usual_decimal_mark: str) -> None:
        """Refuse `1,200` unless the file's decimal mark is the comma, and `1.200` unless the mark is the point."""
        decimal_marks = self._proven_decimal_marks or {usual_decimal_mark}
        for quantity, cells_by_mark in self._ambiguous_cells.items():
            for mark, cell in cells_by_mark.items():
                if mark not in decimal_marks:
                    heading = self._file_columns[quantity].heading
                    message = f"{heading} {cell.text!r} is ambiguous; save without thousands separators"
                    raise self._error_at_line(cell.line, message)

    def _fill_gaps_or_drop(self, quantity: str) -> None:
        """Fill each gap in a temperature with the last logged value, or drop the column if no probe was connected."""
        values = self.columns[quantity]
        logged_values = [value for value in values if not math.isnan(value)]
        # A cycler logs zeros or nothing for an unused channel. A column with bmsnode's own heading is always meant.
        has_cycler_heading = self._file_columns[quantity].heading != quantity
        if has_cycler_heading and not any(logged_values):
            self.remove(quantity)
            return
        if not logged_values:
            raise self.error(0, f"the column {quantity} is empty; fill it in or delete it")

        last_value = logged_values[0]
        for row, value in enumerate(values):
            if math.isnan(value):
                values[row] = last_value
            else:
                last_value = value

    def _take_sign_from_state(self, quantity: str) -> None:
        """Make a discharge negative, if the cycler logs the current or the power without a sign or the other way."""
        values = self.columns[quantity]
        # Under bmsnode's own heading, the signs are meant as they are.
        has_cycler_heading = self._file_columns[quantity].heading != quantity
        if sign_unsigned(values, self._states) or (has_cycler_heading and correct_signs(values, self._states)):
            self.sign_is_from_state = True

    def _refuse_unclear_sign(self, quantity: str) -> None:
        """Refuse a positive value under a heading such as `Load current`, where it may well mean a discharge."""
        column = self._file_columns[quantity]
        if self.sign_is_from_state or not column.is_last_resort or "load" not in column.heading.lower():
            return
        for row, value in enumerate(self.columns[quantity]):
            if value > 0:
                remedy = "make a discharge negative, and take the word `load` out of the heading"
                raise self.error(row, f"a positive {column.heading} could be a charge or a discharge; {remedy}")

    def _error_at_line(self, line: int, message: str) -> InputError:
        """Return an InputError about a line of the sheet that is being read."""
        return _row_error(self.path, self._sheet_name, line, message)


def _row_error(path: Path, sheet_name: str, line: int, message: str) -> InputError:
    if sheet_name:
        return InputError(f"{path}: sheet {sheet_name}, row {line}: {message}")
    return InputError(f"{path}: row {line}: {message}")


def _describe_column(quantity: str, column: Column) -> str:
    """Name the column that a quantity was read from, and add the unit if the heading does not show it."""
    if column.heading == quantity:
        return quantity
    name, _, unit_suffix = quantity.rpartition("_")
    description = f"{name} from {column.heading!r}"
    if column.unit and re.search(rf"(?<![a-z]){re.escape(column.unit)}", column.heading, re.IGNORECASE):
        return description
    assumed_unit = unit_suffix.upper()
    if quantity == TIME:
        assumed_unit = "s"
    return f"{description} in {column.unit or assumed_unit}"
