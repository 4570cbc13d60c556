"""Measured logs, in bmsnode's units and sign. A row's current is that of the interval that ends at it."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmsnode.files.table import Table

Floats = NDArray[np.float64]
UNITS = {"s": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0, "A": 1.0, "mA": 1e-3, "V": 1.0, "mV": 1e-3}
MIN_ROWS = 20


@dataclass(frozen=True)
class Columns:
    time: str = "time_s"
    current: str = "current_a"
    voltage: str = "voltage_v"
    temperature: str | None = None  # None: temperature_c, if the file has it
    time_unit: str = "s"
    current_unit: str = "A"
    voltage_unit: str = "V"
    temperature_unit: str = "C"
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


def read_log(path: Path, columns: Columns) -> Log:
    temperature = columns.temperature or "temperature_c"
    table = Table(path, columns.time, [columns.current, columns.voltage, temperature])

    def column(name: str) -> Floats:
        return np.array(table.columns[table.require(name)])

    voltage_v = column(columns.voltage) * UNITS[columns.voltage_unit]
    current_a = column(columns.current) * UNITS[columns.current_unit] * (1 if columns.positive == "charge" else -1)
    temperature_c = np.full(len(voltage_v), columns.ambient_c)
    if columns.temperature or temperature in table.columns:
        raw = column(temperature)
        temperature_c = {"C": raw, "K": raw - 273.15, "F": (raw - 32) / 1.8}[columns.temperature_unit]
    for values, low, high, unit, flag in (
        (voltage_v, 0.5, 5, "V", "--voltage-unit"),
        (temperature_c, -60, 150, "°C", "--temperature-unit"),
    ):
        for row in np.flatnonzero((values < low) | (values > high))[:1]:
            raise table.error(row, f"{values[row]:g} {unit} is not that of one cell; check {flag}")
    log = Log(path, column(columns.time) * UNITS[columns.time_unit], current_a, voltage_v, temperature_c)
    if len(voltage_v) < MIN_ROWS or not log.charge_ah.any():
        raise table.error(-1, f"nothing to fit; a log needs {MIN_ROWS} rows or more, and some current")
    return log
