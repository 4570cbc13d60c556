"""This module finds the header of a table.

A cycler's export often has a preamble above the header, and sometimes a row of units below it. So every row near the
top of every row source is tried as the header. The row that names the most of the wanted quantities wins.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import product, zip_longest
from typing import NamedTuple

from bmsnode.files.columns import Column, find_columns, has_known_unit
from bmsnode.files.rows import RowSource

# The search is slow, so it goes deeper only if it has to. Novonix writes its whole schedule above the header.
_SEARCH_DEPTHS_LINES = (400, 4000)
TIME = "time_s"
STATE = "state"

# A row of numbers has no letter other than the `e` of an exponent.
_LETTER_OTHER_THAN_E = re.compile(r"[^\W\d_e]")
# This matches the brackets around a unit, and a whole cell that means "no unit", such as `[-]`.
_UNIT_DECORATION = re.compile(r"^[(\[]?-?[)\]]?$|^[(\[]|[)\]]$")
_STARTS_WITH_NUMBER = re.compile(r"\W*\d")


class Header(NamedTuple):
    """A header is a row that names a time column, and perhaps other wanted quantities."""

    source: RowSource
    last_line: int  # This is the line of the units, if the header has a row of units.
    cells: list[str]
    columns: dict[str, list[Column]]  # For each quantity that was found, these columns match it equally well.

    def score(self) -> tuple[int, int]:
        """Rate the header by its number of quantities, and then by its number of units.

        A preamble may mention time and current too, but less completely than the real header does.
        """
        columns = [matches[0] for quantity, matches in self.columns.items() if quantity != STATE]
        columns_with_unit = [column for column in columns if column.unit]
        return len(columns), len(columns_with_unit)

    def missing(self, needed: Sequence[Sequence[str]]) -> list[Sequence[str]]:
        """Return each list of alternatives of which the header has no quantity."""
        return [alternatives for alternatives in needed if self.columns.keys().isdisjoint(alternatives)]

    def is_summary(self, cells: Sequence[str]) -> bool:
        """Return whether a row sums up a cycle or a step. Neware puts such rows between its indented records."""
        return self.cells[:3] == ["", "", "DataPoint"] and any(cells[:2])


class HeaderSearch:
    """A header search looks for a list of quantities.

    Each entry of `wanted` lists alternatives, of which the first that the table has is taken. `given_headings` holds
    the headings that the user has named, by quantity. With `last_resort`, names such as `Timestamp` count too.
    """

    def __init__(
        self, wanted: Sequence[Sequence[str]], given_headings: Mapping[str, str | None], *, last_resort: bool
    ) -> None:
        self._last_resort = last_resort
        self._wanted = wanted
        self._given_headings = given_headings

    def best_in(self, source: RowSource, line_count: int) -> Header | None:
        """Return the header with the highest score in a source's first lines, or None if none names a time column."""
        return max(self._candidates(source, line_count), key=Header.score, default=None)

    def _candidates(self, source: RowSource, line_count: int) -> Iterator[Header]:
        """Yield each possible header. A row is tried first with the next row as its units, and then by itself."""
        rows = [(line, cells) for line, cells in source.first_rows(line_count) if "".join(cells).strip()]
        for (line, cells), (next_line, next_cells) in zip(rows, [*rows[1:], (0, [])], strict=False):
            could_be_headings = len(cells) >= 2 and _LETTER_OTHER_THAN_E.search("".join(cells))
            if not could_be_headings:
                continue

            units = _as_units(next_cells)
            if units:
                columns = self._find_columns(_headings_with_units(cells, units))
                if TIME in columns and _any_unit_is_known(columns):
                    yield Header(source, next_line, cells, columns)

            columns = self._find_columns(cells)
            if TIME in columns:
                yield Header(source, line, cells, columns)

    def _find_columns(self, headings: Sequence[str]) -> dict[str, list[Column]]:
        columns = {}
        for alternatives in self._wanted:
            for quantity in alternatives:
                given_heading = self._given_headings.get(quantity)
                matches = find_columns(quantity, headings, given_heading, last_resort=self._last_resort)
                if matches:
                    columns[quantity] = matches
                    break
        return columns


def find_headers(
    sources: Sequence[RowSource],
    needed: Sequence[Sequence[str]],
    optional: Sequence[str],
    given_headings: Mapping[str, str | None],
) -> list[Header]:
    """Return the best header of each row source that has one. Use the last-resort names only if they are needed."""
    wanted = [*needed, *([quantity] for quantity in optional)]
    for line_count, last_resort in product(_SEARCH_DEPTHS_LINES, (False, True)):
        search = HeaderSearch(wanted, given_headings, last_resort=last_resort)
        headers = [header for source in sources if (header := search.best_in(source, line_count))]
        if headers and not max(headers, key=Header.score).missing(needed):
            break
    return headers


def _as_units(cells: Sequence[str]) -> list[str]:
    """Return the cells without their brackets. Return an empty list if the row holds a number, and so is data."""
    units = [_UNIT_DECORATION.sub("", cell.strip()) for cell in cells]
    if any(_STARTS_WITH_NUMBER.match(unit) for unit in units):
        return []
    return units


def _headings_with_units(cells: Sequence[str], units: Sequence[str]) -> list[str]:
    """Join each heading and the unit below it into the form `heading (unit)`."""
    headings = []
    for cell, unit in zip_longest(cells, units[: len(cells)], fillvalue=""):
        if unit:
            headings.append(f"{cell} ({unit})")
        else:
            headings.append(cell)
    return headings


def _any_unit_is_known(columns: Mapping[str, list[Column]]) -> bool:
    return any(has_known_unit(quantity, matches[0].unit) for quantity, matches in columns.items())
