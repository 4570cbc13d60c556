"""This module reads measured logs, and converts them to bmsnode's units and sign. A positive current is a charge.

The current in a row is the current during the interval that ends at that row.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmsnode.files.table import Table

Floats = NDArray[np.float64]

_MIN_ROWS = 20
# This matches a file name that ends in a capacity such as `@2.5Ah`, or in a temperature such as `@-10C`.
_NAME_WITH_SUFFIX = re.compile(
    r"""(?P<name>.+) @ (?:
        (?P<capacity_ah> \d{1,5} (?:\.\d+)? ) Ah
      | (?P<ambient_c> -?\d{1,2} (?:\.\d+)? ) C
    )""",
    re.VERBOSE,
)


class _PlausibleRange(NamedTuple):
    """A single cell stays within this range. A value outside it usually means that the column has another unit."""

    low: float
    high: float
    unit: str
    unit_flag: str


_VOLTAGE_RANGE = _PlausibleRange(0.5, 5, "V", "--voltage-unit")
_TEMPERATURE_RANGE = _PlausibleRange(-60, 150, "°C", "--temperature-unit")


@dataclass(frozen=True)
class ColumnOptions:
    """These are the command line's options for reading a log. None means that the file's header decides."""

    # These are the headings of the columns.
    time: str | None = None
    current: str | None = None
    voltage: str | None = None
    temperature: str | None = None

    time_unit: str | None = None
    current_unit: str | None = None
    voltage_unit: str | None = None
    temperature_unit: str | None = None

    positive: str = "charge"  # This says what a positive current is in the file: "charge" or "discharge".
    ambient_c: float = 25.0  # This temperature is assumed for a file that has no temperature.


@dataclass(frozen=True)
class Log:
    """A log holds the measurements of one file. Each array has one value for each row."""

    path: Path
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats

    @property
    def step_s(self) -> Floats:
        """Return the time from the previous row to each row. The first step is 0."""
        return np.diff(self.time_s, prepend=self.time_s[0])

    @property
    def charge_ah(self) -> Floats:
        """Return the net charge that has gone into the cell up to each row."""
        return np.cumsum(self.current_a * self.step_s) / 3600

    @property
    def has_cell_temperature(self) -> bool:
        """Return whether the temperature was measured. A constant temperature is only the chamber's set point."""
        return bool(np.ptp(self.temperature_c) > 0)

    @property
    def looks_reversed(self) -> bool:
        """Return whether the current seems to have the wrong sign. In a real cell, voltage rises with the current."""
        return float(np.diff(self.current_a) @ np.diff(self.voltage_v)) < 0


class LogArgument(NamedTuple):
    """This is one file of `--log` or `--check`, with the values that the user appended to its name."""

    path: Path
    capacity_ah: float | None = None  # The user gives this if the log is of a cell with another capacity.
    ambient_c: float | None = None  # The user gives this if the cell did not start at the ambient temperature.


def parse_log_argument(text: str) -> LogArgument:
    """Parse an argument such as `run.csv`, `run.csv@2.5Ah`, `run.csv@25C` or `run.csv@2.5Ah@25C`."""
    capacity_ah = None
    ambient_c = None
    while match := _NAME_WITH_SUFFIX.fullmatch(text):
        text = match["name"]
        if match["capacity_ah"]:
            capacity_ah = float(match["capacity_ah"])
        else:
            ambient_c = float(match["ambient_c"])
    return LogArgument(Path(text), capacity_ah, ambient_c)


def read_log(path: Path, options: ColumnOptions, log_line: Callable[[str], None]) -> Log:
    """Read a log, and tell the user through `log_line` which columns were taken. Raise InputError for a bad file."""
    table = _read_table(path, options)
    columns = {quantity: np.array(column) for quantity, column in table.columns.items()}
    voltage_v = columns["voltage_v"]
    current_a = columns["current_a"]
    if options.positive != "charge" and not table.sign_is_from_state:
        current_a = -current_a

    summary = f"{path}: {table.describe()}"
    temperature_c = columns.get("temperature_c")
    if temperature_c is None:
        ambient_c = float(np.median(columns.get("ambient_c", [options.ambient_c])))
        temperature_c = np.full(len(voltage_v), ambient_c)
        summary += f"; it has no cell temperature, so {ambient_c:g} °C is taken (see --temperature-column, --ambient-c)"
    log_line(summary)

    _check_range(table, voltage_v, _VOLTAGE_RANGE)
    _check_range(table, temperature_c, _TEMPERATURE_RANGE)
    log = Log(path, columns["time_s"], current_a, voltage_v, temperature_c)
    if len(voltage_v) < _MIN_ROWS or not log.charge_ah.any():
        raise table.error(-1, f"nothing to fit; a log needs {_MIN_ROWS} rows or more, and some current")
    return log


def _read_table(path: Path, options: ColumnOptions) -> Table:
    headings = {
        "time_s": options.time,
        "current_a": options.current,
        "voltage_v": options.voltage,
        "temperature_c": options.temperature,
    }
    units = {
        "time_s": options.time_unit,
        "current_a": options.current_unit,
        "voltage_v": options.voltage_unit,
        "temperature_c": options.temperature_unit,
    }
    needed = [["current_a"], ["voltage_v"]]
    if options.temperature:
        needed.append(["temperature_c"])
    return Table(path, needed, optional=["temperature_c", "ambient_c"], headings=headings, units=units)


def _check_range(table: Table, values: Floats, plausible: _PlausibleRange) -> None:
    """Raise InputError for the first row whose value is outside the plausible range."""
    bad_rows = np.flatnonzero((values < plausible.low) | (values > plausible.high))
    if len(bad_rows):
        row = bad_rows[0]
        raise table.error(row, f"{values[row]:g} {plausible.unit} is not that of one cell; check {plausible.unit_flag}")
