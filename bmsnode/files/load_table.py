"""This module reads a table that is to be played as a load, and warns if the table seems to hold something else."""

from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import NamedTuple

from bmsnode.errors import InputError
from bmsnode.files.header import TIME
from bmsnode.files.signs import looks_reversed
from bmsnode.files.table import Table

_LOADS = ("current_a", "power_w")
# The rows of a cycler's summary are usually at least this far apart, and its records seldom are.
_MIN_SUMMARY_INTERVAL_S = 300


class LoadTable(NamedTuple):
    """The table has a time, a current or a power, and perhaps an ambient temperature."""

    table: Table
    warnings: list[str]


def read_load(path: Path) -> LoadTable:
    """Read a load, or raise InputError. A column of voltages serves only to check the sign."""
    try:
        table = Table(path, [_LOADS], ["ambient_c", "voltage_v"])
    except InputError:
        table = Table(path, [_LOADS], ["ambient_c"])
    voltages_v = table.remove("voltage_v")
    load = next(table.columns[name] for name in _LOADS if name in table.columns)

    warnings = []
    if table.counts_charge and _typical_interval_s(table) >= _MIN_SUMMARY_INTERVAL_S:
        warnings.append(f"{path}: its rows are minutes apart, as in a cycler's summary; if it is one, play the records")
    elif voltages_v and looks_reversed(load, voltages_v):
        warnings.append(f"{path}: the voltage falls as the current rises, so the sign looks reversed; positive charges")
    return LoadTable(table, warnings)


def _typical_interval_s(table: Table) -> float:
    return median([later - earlier for earlier, later in pairwise(table.columns[TIME])] or [0])
