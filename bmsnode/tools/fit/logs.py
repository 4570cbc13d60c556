"""Measured logs, in bmsnode's units and sign. A row's current is that of the interval that ends at it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmsnode.files.table import Table

Floats = NDArray[np.float64]
MIN_ROWS = 20


@dataclass(frozen=True)
class Columns:
    """What the flags say. None leaves it to the file's header."""

    time: str | None = None
    current: str | None = None
    voltage: str | None = None
    temperature: str | None = None
    time_unit: str | None = None
    current_unit: str | None = None
    voltage_unit: str | None = None
    temperature_unit: str | None = None
    positive: str = "charge"
    ambient_c: float = 25.0  # for a file with no temperature


@dataclass(frozen=True)
class Log:
    path: Path
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats

    @property
    def step_s(self) -> Floats:
        return np.diff(self.time_s, prepend=self.time_s[0])

    @property
    def charge_ah(self) -> Floats:
        return np.cumsum(self.current_a * self.step_s) / 3600

    @property
    def measures_heat(self) -> bool:
        """A temperature that never moves is the chamber's set point."""
        return bool(np.ptp(self.temperature_c) > 0)

    @property
    def looks_reversed(self) -> bool:
        """More charging current raises a real cell's voltage."""
        return float(np.diff(self.current_a) @ np.diff(self.voltage_v)) < 0


class Source(NamedTuple):
    path: Path
    capacity_ah: float | None = None  # of another cell of the same kind
    ambient_c: float | None = None  # if the cell did not start at it


def parse_source(text: str) -> Source:
    """`run.csv`, `run.csv@2.5Ah`, `run.csv@25C`, or with both."""
    notes: dict[str, float] = {}
    while match := re.fullmatch(r"(.+)@(\d{1,5}(?:\.\d+)?(?=Ah)|-?\d{1,2}(?:\.\d+)?(?=C))(Ah|C)", text):
        text, notes[match[3]] = match[1], float(match[2])
    return Source(Path(text), notes.get("Ah"), notes.get("C"))


def read_log(path: Path, columns: Columns, log_line: Callable[[str], None]) -> Log:
    """Says which columns it took."""
    names = {"time_s": "time", "current_a": "current", "voltage_v": "voltage", "temperature_c": "temperature"}
    headings = {name: getattr(columns, flag) for name, flag in names.items()}
    units = {name: getattr(columns, f"{flag}_unit") for name, flag in names.items()}
    needed = [["current_a"], ["voltage_v"], *([["temperature_c"]] if columns.temperature else [])]
    table = Table(path, needed, ["temperature_c", "ambient_c"], headings, units)
    read = {name: np.array(column) for name, column in table.columns.items()}
    voltage_v, current_a = read["voltage_v"], read["current_a"] * (1 if columns.positive == "charge" else -1)
    temperature_c, lacking = read.get("temperature_c"), ""
    if temperature_c is None:
        ambient_c = float(np.median(read.get("ambient_c", [columns.ambient_c])))
        temperature_c = np.full(len(voltage_v), ambient_c)
        lacking = f"; it has no cell temperature, so {ambient_c:g} °C is taken (see --temperature-column, --ambient-c)"
    log_line(f"{path}: {table.describe()}{lacking}")
    for values, low, high, unit, flag in (
        (voltage_v, 0.5, 5, "V", "--voltage-unit"),
        (temperature_c, -60, 150, "°C", "--temperature-unit"),
    ):
        for row in np.flatnonzero((values < low) | (values > high))[:1]:
            raise table.error(row, f"{values[row]:g} {unit} is not that of one cell; check {flag}")
    log = Log(path, read["time_s"], current_a, voltage_v, temperature_c)
    if len(voltage_v) < MIN_ROWS or not log.charge_ah.any():
        raise table.error(-1, f"nothing to fit; a log needs {MIN_ROWS} rows or more, and some current")
    return log
