"""This module chooses the pack that a DBC was written for: its cells, chemistry, sensors and capacity.

The number of cells comes from the first of these sources that gives an answer:

1. The cells that a log of the real battery shows.
2. The cells that the DBC has signals for.
3. The pack voltage in the log.
4. The range of the pack voltage signal, which is compared with a list of common packs.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from bmsnode.ad7280a.layout import max_sensors
from bmsnode.pack.settings import MAX_CELLS, PackSettings
from bmsnode.tools.draft.evidence import Evidence
from bmsnode.tools.draft.guess import CELL_V, SENSOR_C, Guesses
from bmsnode.tools.draft.series import Series


class _CellVoltages(NamedTuple):
    """The voltages over which a cell of one chemistry is used."""

    empty_v: float
    typical_v: float
    full_v: float


_CELL_VOLTAGES = {
    "lfp": _CellVoltages(empty_v=2.8, typical_v=3.3, full_v=3.6),
    "nca": _CellVoltages(empty_v=3.0, typical_v=3.75, full_v=4.2),
    "nmc": _CellVoltages(empty_v=3.0, typical_v=3.75, full_v=4.2),
}
_HIGHEST_FULL_CELL_V = _CELL_VOLTAGES["nca"].full_v
_HIGHEST_RESTING_LFP_V = 3.5

# The cell counts of common packs, each with its usual chemistry.
_COMMON_PACKS = {
    **dict.fromkeys((1, 2, 4, 8, 12, 15, 16, 20, 24), "lfp"),
    **dict.fromkeys((28, 32, 36, 48, 60, 72, 84, 96, 108, 144, 192, 240), "nca"),
}
_MIN_TRACTION_CELLS = 28
_MIN_TRACTION_V = 100
_CAR_CELLS = 96  # A 400 V car has this many cells.
_HIGHEST_PLAUSIBLE_PACK_V = 1600
_MIN_CAPACITY_AH = 2

_LFP_WORDS = re.compile(r"lifepo|(?<![a-z])lfp|iron.phosphate|磷酸铁锂", re.IGNORECASE)
_LAYERED_OXIDE_WORDS = re.compile(r"(?<![a-z])(nmc|ncm|nca|lipo)(?![a-z])|18650|21700|三元", re.IGNORECASE)
_NMC_WORDS = re.compile("nmc|ncm|三元", re.IGNORECASE)
_HIGH_VOLTAGE_TAGS = frozenset(("traction", "isolation", "interlock"))


class PackSize(NamedTuple):
    """The pack that goes into the draft's `defaults`."""

    cells: int
    chemistry: str
    reason: str  # This tells the user where the number of cells came from.
    sensors: int | None = None  # None leaves bmsnode's default.
    capacity_ah: float | None = None  # None leaves bmsnode's default.

    @property
    def resting_v(self) -> float:
        """Return the pack's voltage halfway between empty and full."""
        cell = _CELL_VOLTAGES[self.chemistry]
        return self.cells * (cell.empty_v + cell.full_v) / 2


class LoggedPack(NamedTuple):
    """What a log of the real battery shows. A field is None if the log does not show it."""

    cells: int | None = None
    cell_v: float | None = None
    pack_v: float | None = None


class _PackVoltageRange(NamedTuple):
    """The range of the signal that carries the pack's voltage. Without such a signal, the range is unlimited."""

    low_v: float = 0
    high_v: float = math.inf
    shows_pack_size: bool = False  # The range was chosen for this pack, and is not just what 16 bits hold.


def choose_pack_size(
    signals: Sequence[Evidence], guesses: Guesses, series: Series, comments: str, logged: LoggedPack
) -> PackSize:
    """Return the pack that suits the DBC and the log best.

    `signals` covers the whole file. `guesses`, `series` and `comments` cover only the battery's messages.
    """
    cell_voltages = _sure_signals(signals, guesses, CELL_V, "cell_max_v", "cell_min_v")
    chemistry = _evident_chemistry(cell_voltages, comments, logged)
    voltage_range = _pack_voltage_range(signals, guesses)
    cells_with_signals = _cells_with_signals(series, voltage_range, chemistry)

    if logged.cells:
        chemistry = chemistry or _usual_chemistry(logged.cells, voltage_range)
        size = PackSize(logged.cells, chemistry, "the log shows that many")
    elif cells_with_signals:
        chemistry = chemistry or _usual_chemistry(cells_with_signals, voltage_range)
        size = PackSize(cells_with_signals, chemistry, "the DBC has signals for that many")
    elif logged.pack_v:
        size = _size_from_logged_voltage(logged.pack_v, chemistry)
    else:
        size = _size_from_voltage_range(signals, voltage_range, chemistry)
        for sweep in series.sweeps_of(CELL_V):
            whole_pages = max(1, size.cells // sweep.width)
            size = size._replace(cells=whole_pages * sweep.width)

    sensors = min(series.size(SENSOR_C), max_sensors(size.cells))
    return size._replace(sensors=sensors or None, capacity_ah=_reduced_capacity_ah(signals, guesses))


def _sure_signals(signals: Sequence[Evidence], guesses: Guesses, *roles: str) -> list[Evidence]:
    """Return the signals that have a sure guess with one of the roles."""
    found = []
    for evidence in signals:
        guess = guesses.get(evidence.key)
        if guess and guess.sure and guess.role in roles:
            found.append(evidence)
    return found


def _pack_voltage_range(signals: Sequence[Evidence], guesses: Guesses) -> _PackVoltageRange:
    """Return the widest deliberate range of the pack voltage signals. A narrow signal may really be a supply rail."""
    voltages = _sure_signals(signals, guesses, "voltage_v")
    if not voltages:
        voltages = _sure_signals(signals, guesses, "link_v", "charge_limit_v")
    if not voltages:
        return _PackVoltageRange()

    def deliberate_maximum_v(voltage: Evidence) -> float:
        if _has_deliberate_range(voltage):
            return voltage.maximum
        return 0

    widest = max(voltages, key=deliberate_maximum_v)
    is_informative = _has_deliberate_range(widest) or widest.maximum < _MIN_TRACTION_V
    is_plausible = widest.maximum <= _HIGHEST_PLAUSIBLE_PACK_V
    return _PackVoltageRange(widest.minimum, widest.maximum, shows_pack_size=is_informative and is_plausible)


def _has_deliberate_range(voltage: Evidence) -> bool:
    return voltage.is_bounded or voltage.signal.length < 16


def _cells_with_signals(series: Series, voltage_range: _PackVoltageRange, chemistry: str | None) -> int:
    """Return how many cells the DBC has signals for, or 0 if the signals do not cover the whole pack."""
    cells = min(MAX_CELLS, series.size(CELL_V))
    if cells * _HIGHEST_FULL_CELL_V < voltage_range.low_v:
        cells = 0

    # A sweep's last page may be only partly filled. The pack's highest voltage then shows how many cells there are.
    full_cell_v = _CELL_VOLTAGES[chemistry or "lfp"].full_v
    for sweep in series.sweeps_of(CELL_V):
        if sweep.declared_size != cells:
            continue
        cells_that_fit = int(min(voltage_range.high_v / full_cell_v, cells))
        if cells - cells_that_fit < sweep.page_size:
            cells = cells_that_fit
    return cells


def _size_from_logged_voltage(pack_v: float, chemistry: str | None) -> PackSize:
    """Return the pack whose typical voltage is nearest to the voltage in the log."""
    if chemistry is None:
        chemistry = "lfp"
        if pack_v > _MIN_TRACTION_V:
            chemistry = "nca"
    cells = round(pack_v / _CELL_VOLTAGES[chemistry].typical_v)
    return PackSize(max(1, min(MAX_CELLS, cells)), chemistry, f"the log shows {pack_v:.0f} V")


def _size_from_voltage_range(
    signals: Sequence[Evidence], voltage_range: _PackVoltageRange, chemistry: str | None
) -> PackSize:
    """Return the likeliest common pack that stays within the voltage range from empty to full."""
    if voltage_range.shows_pack_size:
        # The largest pack that fits is not the likeliest: a range up to 1,000 V is as usual at 400 V as at 800 V.
        preferred_cells = _CAR_CELLS
        reason = f"it suits a voltage of up to {voltage_range.high_v:.4g} V"
    elif any((evidence.name.tags | evidence.message_tags) & _HIGH_VOLTAGE_TAGS for evidence in signals):
        preferred_cells = _CAR_CELLS
        reason = "the DBC speaks of a high voltage"
    else:
        preferred_cells = PackSettings().cells
        reason = "the DBC does not say; set it to suit yours"

    fitting_counts = []
    for cells, usual_chemistry in _COMMON_PACKS.items():
        cell = _CELL_VOLTAGES[chemistry or usual_chemistry]
        if voltage_range.low_v <= cells * cell.empty_v and cells * cell.full_v <= voltage_range.high_v:
            fitting_counts.append(cells)
    cells = min(fitting_counts, key=lambda count: abs(count - preferred_cells), default=min(_COMMON_PACKS))
    return PackSize(cells, chemistry or _COMMON_PACKS[cells], reason)


def _evident_chemistry(cell_voltages: Sequence[Evidence], comments: str, logged: LoggedPack) -> str | None:
    """Return the chemistry that the log shows, or else the comments, or else the range of the cell voltages."""
    layered_oxide = "nca"
    if _NMC_WORDS.search(comments):
        layered_oxide = "nmc"

    if logged.cell_v:
        if logged.cell_v > _HIGHEST_RESTING_LFP_V:
            return layered_oxide
        return "lfp"

    mentions_lfp = _LFP_WORDS.search(comments)
    mentions_layered_oxide = _LAYERED_OXIDE_WORDS.search(comments)
    if mentions_lfp and not mentions_layered_oxide:
        return "lfp"
    if mentions_layered_oxide and not mentions_lfp:
        return layered_oxide

    # A range that ends just above a full cell of one chemistry was chosen for that chemistry.
    highest_v = min((voltage.maximum for voltage in cell_voltages), default=math.inf)
    if _HIGHEST_RESTING_LFP_V < highest_v < 4.15:
        return "lfp"
    if 4.15 <= highest_v <= 4.4:
        return "nca"
    return None


def _usual_chemistry(cells: int, voltage_range: _PackVoltageRange) -> str:
    """Return NCA for a large pack whose voltage signal can hold it when full, and LFP for any other pack."""
    if cells >= _MIN_TRACTION_CELLS and cells * _HIGHEST_FULL_CELL_V <= voltage_range.high_v:
        return "nca"
    return "lfp"


def _reduced_capacity_ah(signals: Sequence[Evidence], guesses: Guesses) -> int | None:
    """Return a smaller capacity if the signals cannot hold the default capacity, or a current of 1 C."""
    limiting_signals = _sure_signals(signals, guesses, "current_a", "discharge_limit_a", "capacity_ah")
    maxima = [evidence.maximum for evidence in limiting_signals if evidence.maximum >= _MIN_CAPACITY_AH]
    if maxima and min(maxima) < PackSettings().capacity_ah:
        return int(min(maxima))
    return None
