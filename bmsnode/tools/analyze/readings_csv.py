"""This module writes the readings of a recorded battery as a CSV file."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bmsnode.output.logs import OutputFile, csv_value
from bmsnode.ticks import SECOND_US


class RecordedCsv(OutputFile):
    """The file has a column for each reading. A cell is empty while its reading has no value.

    The file holds only numbers and bmsnode's own words, so a spreadsheet cannot take any cell for a formula.
    """

    def __init__(self, path: Path, names: Sequence[str]) -> None:
        super().__init__(path)
        assert self._file
        self._names = names
        self._csv = csv.writer(self._file, lineterminator="\n")
        self._csv.writerow(["time_s", *names])

    def _write(self, items: tuple[int | None, Mapping[str, Any]]) -> None:
        """Write one row, from its time and its values."""
        time_us, values = items
        time_s = None
        if time_us is not None:
            time_s = time_us / SECOND_US
        cells = [csv_value(values[name]) if name in values else None for name in self._names]
        self._csv.writerow([time_s, *cells])
