"""This module revises the pack that the DBC suggests, in the light of a log of the real battery.

The DBC's pack stays unless the log rules it out. The log's evidence is used in this order:

1. The pack's voltage over a cell's voltage. This gives the number of cells almost exactly.
2. A signal that counts the cells, or the last cell signal that shows a cell.
3. The charge voltage limit (CVL), which also serves while the contactor is open.
4. The pack's voltage alone. A cell's voltage varies by a third from empty to full, so this gives only an estimate.
"""

from statistics import median

from bmsnode.pack.settings import MAX_CELLS
from bmsnode.tools.draft.chemistry import CELL_VOLTAGES
from bmsnode.tools.draft.log_readings import CELL_ROLES, LoggedPack
from bmsnode.tools.draft.sizing import (
    HIGHEST_SUPPLY_RAIL_V,
    MIN_TRACTION_CELLS,
    PackOptions,
    PackSize,
    size_for_voltage,
    usual_chemistry_at,
)

_LIVE_SHARE_OF_PACK_V = 1 / 12  # A lower voltage is what is left behind an open contactor, or is a supply rail.
_LIVE_SHARE_OF_LIMIT_V = 1 / 4
_MAX_LIMIT_TO_PACK_RATIO = 1.5
_LOWEST_PACK_LIMIT_V = 5  # A lower limit is for one cell.
_VOLTAGE_TOLERANCE = 0.02

# A count that a signal gives may differ by this share from the ratio of the voltages.
_COUNT_TOLERANCE = 0.03
_GUESS_TOLERANCE = 0.01

_HIGHEST_LFP_CELL_V = 3.7
_HIGHEST_RESTING_LFP_V = 3.5
_LOWEST_LAYERED_OXIDE_LIMIT_V = 3.9
_NEARLY_FULL_PERCENT = 95
_NEARLY_EMPTY_PERCENT = 25


def revise_pack_size(size: PackSize, logged: LoggedPack, options: PackOptions) -> PackSize:
    """Return the pack that suits both the DBC and the log. The user's options are never overruled."""
    limit_v = _charge_limit_v(logged)
    pack_v = _pack_voltage_v(size, logged, limit_v)
    if pack_v and limit_v and not 1 - _VOLTAGE_TOLERANCE <= limit_v / pack_v <= _MAX_LIMIT_TO_PACK_RATIO:
        limit_v = None

    counted = None
    if not options.cells:
        counted = _count_cells(size, logged, pack_v)
    size = counted or size

    if not options.chemistry:
        size = _with_logged_chemistry(size, logged, pack_v, limit_v)
    if options.cells or counted:
        return size
    return _with_estimated_cells(size, pack_v, limit_v)


def _charge_limit_v(logged: LoggedPack) -> float | None:
    limits_v = [value for key, value in logged.values["charge_limit_v"].items() if key not in logged.unscaled]
    return max((limit_v for limit_v in limits_v if limit_v > _LOWEST_PACK_LIMIT_V), default=None)


def _pack_voltage_v(size: PackSize, logged: LoggedPack, limit_v: float | None) -> float | None:
    """Return the pack's voltage in the log, or None if no signal shows a voltage that can be believed."""
    voltages_v = logged.values["voltage_v"]
    suiting_v = [voltage_v for voltage_v in voltages_v.values() if _can_have_voltage(size, voltage_v)]
    if suiting_v:
        return max(suiting_v)
    if logged.says_contactor_is_open and not logged.of(*CELL_ROLES):
        return None

    lowest_live_v = min(HIGHEST_SUPPLY_RAIL_V, size.resting_v * _LIVE_SHARE_OF_PACK_V)
    if limit_v:
        lowest_live_v = limit_v * _LIVE_SHARE_OF_LIMIT_V
    scaled_v = [voltage_v for key, voltage_v in voltages_v.items() if key not in logged.unscaled]
    return max((voltage_v for voltage_v in scaled_v if voltage_v > lowest_live_v), default=None)


def _can_have_voltage(size: PackSize, pack_v: float) -> bool:
    cell = CELL_VOLTAGES[size.chemistry]
    return cell.low_v * (1 - _VOLTAGE_TOLERANCE) <= pack_v / size.cells <= cell.full_v * (1 + _VOLTAGE_TOLERANCE)


def _count_cells(size: PackSize, logged: LoggedPack, pack_v: float | None) -> PackSize | None:
    """Return the pack with the number of cells that the log shows, or None if the log does not show the number."""
    counts = [round(count) for count in logged.of("cells")]
    cell_voltages_v = logged.of(*CELL_ROLES)
    if not pack_v or not cell_voltages_v:
        # A short log may lack the last cells. So the last fitted cell counts only if an unfitted cell follows.
        if 0 < logged.last_fitted_cell < logged.last_unfitted_cell:
            return _counted(size, logged.last_fitted_cell)
        # A lone count may be that of a module, so the pack's voltage must confirm it.
        for count in counts:
            if pack_v and any(_can_have_voltage(PackSize(count, name, ""), pack_v) for name in CELL_VOLTAGES):
                return _counted(size, count)
        return None

    ratio = pack_v / median(cell_voltages_v)
    counts.append(logged.last_fitted_cell)
    if size.cells_are_sure:
        counts.append(size.cells)
    for count in counts:
        if count and abs(count - ratio) < _COUNT_TOLERANCE * count + 0.5:
            return _counted(size, count)

    if ratio < logged.last_fitted_cell:
        reason = f"the log shows that many, but only {pack_v:.4g} V"
        return size._replace(cells=logged.last_fitted_cell, reason=reason, cells_are_sure=False)
    if not 1 <= round(ratio) <= MAX_CELLS:
        return None

    # The mean cell lies somewhere between the lowest and the highest.
    uncertainty = (pack_v / min(cell_voltages_v) - pack_v / max(cell_voltages_v)) / 2
    cells = round(ratio)
    if abs(size.cells - ratio) < max(uncertainty, _GUESS_TOLERANCE * ratio):
        cells = size.cells
    reason = f"the log shows {pack_v:.4g} V, and {median(cell_voltages_v):.3g} V for a cell"
    return size._replace(cells=cells, reason=reason, cells_are_sure=uncertainty < 1)


def _counted(size: PackSize, cells: int) -> PackSize:
    return size._replace(cells=cells, reason="the log shows that many", cells_are_sure=True)


def _with_logged_chemistry(size: PackSize, logged: LoggedPack, pack_v: float | None, limit_v: float | None) -> PackSize:
    """Return the pack with the chemistry that a cell's voltage or a cell's share of the CVL shows."""
    cell_v = logged.typical(*CELL_ROLES)
    if cell_v is None and pack_v and size.cells_are_sure:
        cell_v = pack_v / size.cells
    if cell_v is None or not CELL_VOLTAGES["lfp"].empty_v - 1 < cell_v < CELL_VOLTAGES["nca"].full_v + 0.2:
        return size
    soc_percent = logged.typical("soc_percent")

    is_sure = True
    if cell_v > _HIGHEST_LFP_CELL_V:
        is_lfp = False
    elif pack_v and limit_v:
        is_lfp = cell_v * limit_v / pack_v < _LOWEST_LAYERED_OXIDE_LIMIT_V
    elif cell_v > _HIGHEST_RESTING_LFP_V:
        # LFP is this high only at the end of a charge.
        is_lfp = soc_percent is not None and soc_percent >= _NEARLY_FULL_PERCENT
        is_sure = soc_percent is not None
    elif soc_percent is not None and soc_percent >= _NEARLY_EMPTY_PERCENT:
        is_lfp = True
    elif soc_percent is None and not size.chemistry_is_sure:
        is_lfp = True
        is_sure = False
    else:
        return size  # Nearly empty cells of any chemistry have this voltage.

    if is_lfp == (size.chemistry == "lfp"):
        return size._replace(chemistry_is_sure=is_sure or size.chemistry_is_sure)
    if is_lfp:
        return size._replace(chemistry="lfp", chemistry_is_sure=is_sure)
    return size._replace(chemistry="nca", chemistry_is_sure=is_sure)


def _with_estimated_cells(size: PackSize, pack_v: float | None, limit_v: float | None) -> PackSize:
    """Return the DBC's pack if it can have the CVL or else the voltage of the log, and otherwise a pack that can."""
    known_chemistry = None
    if size.chemistry_is_sure:
        known_chemistry = size.chemistry

    if limit_v:
        reason = f"the log shows a charge voltage limit of {limit_v:.4g} V"
        cell = CELL_VOLTAGES[size.chemistry]
        if cell.high_v * (1 - _VOLTAGE_TOLERANCE) <= limit_v / size.cells <= cell.full_v + 0.12:
            return _confirmed(size, reason)
        chemistry = known_chemistry or usual_chemistry_at(limit_v)
        cells = round(limit_v / CELL_VOLTAGES[chemistry].full_v)
        estimate = PackSize(cells, chemistry, reason)
    elif not pack_v:
        return size
    elif _can_have_voltage(size, pack_v):
        return _confirmed(size, f"the log shows {pack_v:.4g} V")
    else:
        estimate = size_for_voltage(pack_v, known_chemistry, f"the log shows {pack_v:.4g} V")

    has_cell_signals = size.cells_are_sure and size.cells >= MIN_TRACTION_CELLS
    if has_cell_signals and size.cells / 2 < estimate.cells < size.cells:
        # An empty pack, or a CVL that spares the cells, would explain the lower voltage too.
        return size._replace(reason=f"{size.reason}, but {estimate.reason}", cells_are_sure=False)
    return estimate._replace(chemistry_is_sure=size.chemistry_is_sure)


def _confirmed(size: PackSize, reason: str) -> PackSize:
    """Return the same pack. The log's voltage is the better reason, unless the DBC has a signal for each cell."""
    if size.cells_are_sure:
        return size
    return size._replace(reason=reason)
