"""This module chooses the pack that a DBC was written for: its cells, chemistry, sensors and capacity.

The number of cells comes from the first of these sources that gives an answer:

1. The option `--cells`.
2. The cells that the DBC has signals for. They are certain, unless the rest of the DBC suggests another pack.
3. The ranges of the pack's voltage and of its voltage limits, which are compared with a list of common packs.

The module `log_sizing` then revises the result, if there is a log of the real battery.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from bmsnode.pack.settings import MAX_CELLS, PackSettings
from bmsnode.tools.draft import words
from bmsnode.tools.draft.chemistry import CELL_VOLTAGES, chemistry_in_dbc
from bmsnode.tools.draft.evidence import HIGHEST_CELL_RANGE_V, Evidence
from bmsnode.tools.draft.guess import CELL_V, Guesses, sure_role
from bmsnode.tools.draft.series import Series

MIN_TRACTION_CELLS = 28
HIGHEST_PACK_V = 1600
HIGHEST_SUPPLY_RAIL_V = 30

_COMMON_PACKS = (1, 2, 4, 8, 12, 15, 16, 20, 24, 28, 32, 36, 48, 60, 72, 84, 96, 108, 144, 192, 240)
_FEWEST_USUAL_CELLS = 4
_CAR_CELLS = 96  # A 400 V car has this many cells.
_STORAGE_CELLS = 16  # A 48 V battery has this many cells.
_MAX_CELLS_IN_STORAGE_RANGE = 20  # The range of a 48 V battery's voltage often has room for this many cells.
_MAX_SPARE_CELL_SIGNALS = 3  # The last frame of four cells may be only partly filled.
_MIN_TRACTION_V = 100
_MAX_RANGE_TO_PACK_RATIO = 4  # A range that is wider than this was probably chosen for a larger pack.
_MIN_TRACTION_W = 100_000
_MIN_CAPACITY_AH = 2

_CELLS_IN_COMMENT = re.compile(r"(?<![\w.-])(\d{1,3})(?:,?[ -]cells?\b|s\d+p\b|s pack\b)", re.IGNORECASE)
_HIGH_VOLTAGE_TAGS = frozenset(("traction", "isolation", "interlock"))
# The rules of student racing cars speak of the tractive system (TS), and of its accumulator isolation relays (AIR).
_HIGH_VOLTAGE_WORDS = frozenset(("tractive", "tsal", "tsms", "tsac", "airs"))
_RELAY_WORDS = frozenset(("air", "ts"))
_RELAY_TAGS = frozenset(("pole", "closed", "open", "precharge", "weld"))


class PackOptions(NamedTuple):
    """What the user has said about the pack, with `--cells` and `--cell`."""

    cells: int | None = None
    chemistry: str | None = None


class PackSize(NamedTuple):
    """The pack that goes into the draft's `defaults`."""

    cells: int
    chemistry: str
    reason: str  # This tells the user where the number of cells came from.
    cells_are_sure: bool = False
    chemistry_is_sure: bool = False
    sensors: int | None = None  # None leaves bmsnode's default.

    @property
    def resting_v(self) -> float:
        """Return the pack's typical voltage at rest."""
        return self.cells * CELL_VOLTAGES[self.chemistry].typical_v


class _VoltageRange(NamedTuple):
    """The range of a signal that carries the pack's voltage or one of its voltage limits."""

    role: str
    low_v: float
    high_v: float

    def suits(self, cells: int, chemistry: str) -> bool:
        """Return whether the signal can carry the usual values of such a pack."""
        cell = CELL_VOLTAGES[chemistry]
        if self.role == "charge_limit_v":
            return self.low_v <= cells * cell.full_v and cells * cell.high_v <= self.high_v
        if self.role == "discharge_limit_v":
            return self.low_v <= cells * cell.low_v and cells * cell.empty_v <= self.high_v
        return self.low_v <= cells * cell.low_v and cells * cell.high_v <= self.high_v


def choose_pack_size(
    signals: Sequence[Evidence], guesses: Guesses, series: Series, comments: str, options: PackOptions
) -> PackSize:
    """Return the pack that suits the DBC best.

    `signals` covers the whole file. `guesses`, `series` and `comments` cover only the battery's messages.
    """
    cell_voltages = _sure_signals(signals, guesses, CELL_V, "cell_max_v", "cell_min_v")
    chemistry = options.chemistry or chemistry_in_dbc(cell_voltages, comments)
    ranges = _voltage_ranges(signals, guesses)
    is_high_voltage = any(_speaks_of_high_voltage(evidence) for evidence in signals)
    cells_with_signals = _cells_with_signals(series, ranges, chemistry)

    if options.cells:
        usual = _usual_chemistry(options.cells, ranges)
        size = PackSize(options.cells, chemistry or usual, "as --cells says", cells_are_sure=True)
    elif cells_with_signals:
        size = _size_from_signals(cells_with_signals, ranges, chemistry, is_high_voltage=is_high_voltage)
        # The width of an index says only how many cells there could be.
        is_by_width = any(not sweep.messages[0].index_signal.is_bounded for sweep in series.sweeps_of(CELL_V))
        if is_by_width and cells_with_signals != series.lengths.get(CELL_V):
            size = size._replace(cells_are_sure=False)
    else:
        size = _size_from_ranges(ranges, chemistry, is_high_voltage=is_high_voltage)
        for sweep in series.sweeps_of(CELL_V):
            whole_pages = max(1, size.cells // sweep.width)
            size = size._replace(cells=whole_pages * sweep.width)
    stated_cells = _cells_in_comments(comments, size.cells)
    if stated_cells and not options.cells:
        reason = f"{size.reason}; a comment says {stated_cells}"
        if 0 < cells_with_signals - stated_cells <= _MAX_SPARE_CELL_SIGNALS:
            reason = f"a comment says so, but the DBC has signals for {cells_with_signals} cells"
            size = size._replace(cells=stated_cells)
        size = size._replace(reason=reason, cells_are_sure=False)
    return size._replace(chemistry_is_sure=chemistry is not None)


def _cells_in_comments(comments: str, cells: int) -> int | None:
    """Return another number of cells that a comment states. A much smaller number is a module's or a frame's."""
    for match in _CELLS_IN_COMMENT.finditer(comments):
        stated = int(match[1])
        if stated >= cells / 2 and stated != cells:
            return stated
    return None


def reduced_capacity_ah(signals: Sequence[Evidence], guesses: Guesses) -> int | None:
    """Return a smaller capacity if the signals cannot hold the default capacity, or a current of 1 C."""
    limiting_signals = _sure_signals(signals, guesses, "current_a", "discharge_limit_a", "capacity_ah")
    maxima = [evidence.maximum for evidence in limiting_signals if evidence.maximum >= _MIN_CAPACITY_AH]
    if maxima and min(maxima) < PackSettings().capacity_ah:
        return int(min(maxima))
    return None


def _sure_signals(signals: Sequence[Evidence], guesses: Guesses, *roles: str) -> list[Evidence]:
    """Return the signals that have a sure guess with one of the roles."""
    return [evidence for evidence in signals if sure_role(evidence.key, guesses) in roles]


def _speaks_of_high_voltage(evidence: Evidence) -> bool:
    if (evidence.name.tags | evidence.message_tags) & _HIGH_VOLTAGE_TAGS:
        return True
    is_power = evidence.unit is not None and evidence.unit.quantity == "power"
    if is_power and evidence.is_bounded and evidence.maximum >= _MIN_TRACTION_W:
        return True
    name_words = set(words.split(evidence.signal.name))
    names_a_relay = name_words & _RELAY_WORDS and evidence.name.tags & _RELAY_TAGS
    return bool(names_a_relay or name_words & _HIGH_VOLTAGE_WORDS)


def _voltage_ranges(signals: Sequence[Evidence], guesses: Guesses) -> list[_VoltageRange]:
    """Return the ranges that say something about the pack's size, with the most reliable range first."""
    voltages = _sure_signals(signals, guesses, "voltage_v") or _sure_signals(signals, guesses, "link_v")
    widest_v = max((voltage.maximum for voltage in voltages), default=0)

    candidates = []
    for voltage in voltages:
        # Beside a wider signal, a narrow signal may be a supply rail, or may have a wrong scale.
        is_deliberate = voltage.is_bounded and voltage.maximum > HIGHEST_SUPPLY_RAIL_V
        if voltage.maximum == widest_v or is_deliberate:
            candidates.append(voltage)
    candidates = sorted(filter(_range_shows_size, candidates), key=lambda voltage: voltage.maximum, reverse=True)[:1]

    for limit in _sure_signals(signals, guesses, "charge_limit_v", "discharge_limit_v"):
        is_for_whole_pack = limit.maximum > HIGHEST_CELL_RANGE_V
        if is_for_whole_pack and _range_shows_size(limit):
            candidates.append(limit)
    return [_VoltageRange(guesses[found.key].role, found.minimum, found.maximum) for found in candidates]


def _range_shows_size(voltage: Evidence) -> bool:
    """Return whether a voltage's range was chosen for this pack, and is not just what 16 bits hold."""
    if voltage.maximum > HIGHEST_PACK_V:
        return False
    is_narrow = voltage.signal.length < 16 or voltage.maximum < _MIN_TRACTION_V
    return voltage.is_bounded or (is_narrow and voltage.has_known_scale)


def _cells_with_signals(series: Series, ranges: Sequence[_VoltageRange], chemistry: str | None) -> int:
    """Return how many cells the DBC has signals for, or 0 if the signals do not cover the whole pack."""
    cells = min(MAX_CELLS, series.size(CELL_V))
    if not ranges:
        return cells
    if cells * CELL_VOLTAGES["nca"].full_v < ranges[0].low_v:
        return 0

    # A sweep's last page may be only partly filled. The pack's highest voltage then shows how many cells there are.
    full_cell_v = CELL_VOLTAGES[chemistry or "lfp"].full_v
    for sweep in series.sweeps_of(CELL_V):
        if sweep.declared_size != cells:
            continue
        cells_that_fit = int(min(ranges[0].high_v / full_cell_v, cells))
        if cells - cells_that_fit < sweep.page_size:
            cells = cells_that_fit
    return cells


def _size_from_signals(
    cells: int, ranges: Sequence[_VoltageRange], chemistry: str | None, *, is_high_voltage: bool
) -> PackSize:
    """Return the pack that has a cell for each signal, unless the rest of the DBC rules that pack out."""
    size = PackSize(cells, chemistry or _usual_chemistry(cells, ranges), "the DBC has signals for that many")
    highest_v = min((found.high_v for found in ranges if found.role != "discharge_limit_v"), default=math.inf)
    by_range = _size_from_ranges(ranges, chemistry, is_high_voltage=is_high_voltage)
    has_spare_signals = size.resting_v / 2 < highest_v < size.resting_v
    has_only_sample_signals = cells <= _FEWEST_USUAL_CELLS and by_range.cells >= MIN_TRACTION_CELLS
    if has_spare_signals or has_only_sample_signals:
        return by_range._replace(reason=f"{by_range.reason}, but the DBC has signals for {cells} cells")

    if math.isfinite(highest_v):
        # Many traction packs have room for more cells than are fitted, so a range that only LFP would suit is a doubt.
        is_too_low = highest_v < size.resting_v or (not chemistry and size.chemistry != _usual_chemistry(cells, []))
        if is_too_low or highest_v > _MAX_RANGE_TO_PACK_RATIO * size.resting_v:
            return size._replace(reason=f"{size.reason}, but a voltage of up to {highest_v:.4g} V")
    if is_high_voltage and cells < MIN_TRACTION_CELLS:
        return size._replace(reason=f"{size.reason}, but speaks of a high voltage")
    return size._replace(cells_are_sure=_FEWEST_USUAL_CELLS <= cells <= max(_COMMON_PACKS))


def _size_from_ranges(ranges: Sequence[_VoltageRange], chemistry: str | None, *, is_high_voltage: bool) -> PackSize:
    """Return the likeliest common pack that the ranges suit. A range that contradicts an earlier range is ignored."""
    counts = list(_COMMON_PACKS)
    used_ranges = []
    for voltage_range in ranges:
        suited = [cells for cells in counts if voltage_range.suits(cells, chemistry or _usual_chemistry(cells, []))]
        if suited:
            counts = suited
            used_ranges.append(voltage_range)

    # The largest pack that fits is not the likeliest: a range up to 1,000 V is as usual at 400 V as at 800 V.
    preferred_cells = _CAR_CELLS
    if used_ranges:
        narrowest = min(used_ranges, key=lambda used: (used.role == "discharge_limit_v", used.high_v))
        reason = f"it suits a voltage of up to {narrowest.high_v:.4g} V"
        if max(counts) <= _MAX_CELLS_IN_STORAGE_RANGE:
            preferred_cells = _STORAGE_CELLS
    elif ranges and ranges[0].low_v > 0:
        # The range is too narrow for any common pack.
        middle_v = (ranges[0].low_v + ranges[0].high_v) / 2
        return size_for_voltage(middle_v, chemistry, f"it suits a voltage of about {middle_v:.4g} V")
    elif is_high_voltage:
        reason = "the DBC speaks of a high voltage"
    else:
        preferred_cells = PackSettings().cells
        reason = "the DBC does not say"
    cells = min(counts, key=lambda count: abs(count - preferred_cells))
    return PackSize(cells, chemistry or _usual_chemistry(cells, []), reason)


def size_for_voltage(pack_v: float, chemistry: str | None, reason: str) -> PackSize:
    """Return the pack whose typical voltage is nearest to a voltage."""
    chemistry = chemistry or usual_chemistry_at(pack_v)
    cells = round(pack_v / CELL_VOLTAGES[chemistry].typical_v)
    return PackSize(max(1, min(MAX_CELLS, cells)), chemistry, reason)


def usual_chemistry_at(pack_v: float) -> str:
    """Return NCA for a traction pack's voltage, and LFP for a lower voltage."""
    if pack_v > _MIN_TRACTION_V:
        return "nca"
    return "lfp"


def _usual_chemistry(cells: int, ranges: Sequence[_VoltageRange]) -> str:
    """Return NCA for a large pack, unless a range is too low for NCA. Return LFP for any other pack."""
    needs_lfp = any(found.suits(cells, "lfp") and not found.suits(cells, "nca") for found in ranges)
    if cells >= MIN_TRACTION_CELLS and not needs_lfp:
        return "nca"
    return "lfp"
