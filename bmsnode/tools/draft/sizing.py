"""The pack that a DBC is for: its cells, sensors and chemistry, from its series, ranges and scales."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bmsnode.ad7280a.layout import most_sensors
from bmsnode.pack.settings import MAX_CELLS, PackSettings
from bmsnode.tools.draft.evidence import Evidence, Guess, Key
from bmsnode.tools.draft.series import CELL_V, SENSOR_C, Series

CELL_SPANS_V = {"lfp": (2.8, 3.6), "nca": (3.0, 4.2), "nmc": (3.0, 4.2)}  # over which each is used
USUAL_PACKS = (
    *((cells, "lfp") for cells in (1, 2, 4, 8, 12, 15, 16, 20, 24)),
    *((cells, "nca") for cells in (28, 32, 36, 48, 60, 72, 84, 96, 108, 144, 192, 240)),
)
_A_CAR = (96, "nca")
_PACK_VOLTAGES = ("voltage_v", "link_v", "charge_limit_v")
_CELL_VOLTAGES = (CELL_V, "cell_max_v", "cell_min_v")
_LFP = re.compile(r"lifepo|(?<![a-z])lfp|iron.phosphate|磷酸铁锂", re.IGNORECASE)
_LAYERED = re.compile(r"(?<![a-z])(nmc|ncm|nca|lipo)(?![a-z])|18650|21700|三元", re.IGNORECASE)
_HIGH_VOLTAGE = frozenset(("traction", "isolation", "interlock"))


class Size(NamedTuple):
    cells: int
    cell: str
    reason: str
    sensors: int | None = None
    capacity_ah: float | None = None

    @property
    def resting_v(self) -> float:
        return self.cells * sum(CELL_SPANS_V[self.cell]) / 2


class Measured(NamedTuple):
    """What a recording of the real battery shows."""

    cells: int | None = None
    cell_v: float | None = None
    pack_v: float | None = None


def size_of(
    evidence: Sequence[Evidence], guesses: Mapping[Key, Guess], series: Series, text: str, measured: Measured
) -> Size:
    """`evidence` is of the whole file, `guesses` of the battery's messages, and `text` is their comments."""
    sure = [(seen, guess.role) for seen in evidence if (guess := guesses.get(seen.key)) and guess.sure]
    voltages = [seen for seen, role in sure if role in _PACK_VOLTAGES]
    cell = _chemistry([seen for seen, role in sure if role in _CELL_VOLTAGES], text, measured)
    # A narrow one among them is a rail that was taken for the pack, so the best of the pack's own sets the ceiling.
    own = [seen for seen, role in sure if role == "voltage_v"] or voltages
    widest = max(own, key=lambda seen: (seen.is_bounded or seen.signal.length < 16) * seen.top, default=None)
    top_v = widest.top if widest else math.inf
    cells = min(MAX_CELLS, series.size(CELL_V))
    if widest and cells * CELL_SPANS_V["nca"][1] < widest.in_own_unit(widest.span[0]):  # they are only some of them
        cells = 0
    for sweep in (sweep for sweep in series.sweeps if sweep.role == CELL_V and sweep.declared == cells):
        most = int(min(top_v / CELL_SPANS_V[cell or "lfp"][1], cells))
        cells = most if most > cells - len(sweep.members[0]) else cells  # its last page is part filled
    if cells := measured.cells or cells:
        reason = "the log shows that many" if measured.cells else "the DBC has signals for that many"
        cell = cell or ("nca" if cells >= 28 and cells * CELL_SPANS_V["nca"][1] <= top_v else "lfp")
    elif measured.pack_v:
        cell = cell or ("nca" if measured.pack_v > 100 else "lfp")
        cells = max(1, min(MAX_CELLS, round(measured.pack_v / (3.3 if cell == "lfp" else 3.75))))
        reason = f"the log shows {measured.pack_v:.0f} V"
    else:
        cells, cell, reason = _by_voltage(evidence, widest, cell)
        for sweep in (sweep for sweep in series.sweeps if sweep.role == CELL_V):
            cells = max(sweep.width, cells - cells % sweep.width)
    sensors = min(series.size(SENSOR_C), most_sensors(cells)) or None
    tops_a = [seen.top for seen, role in sure if role in ("current_a", "discharge_limit_a", "capacity_ah")]
    capacity_ah = min((top_a for top_a in tops_a if top_a >= 2), default=math.inf)
    return Size(cells, cell, reason, sensors, int(capacity_ah) if capacity_ah < PackSettings().capacity_ah else None)


def _by_voltage(evidence: Sequence[Evidence], widest: Evidence | None, cell: str | None) -> tuple[int, str, str]:
    top_v = widest.top if widest else math.inf
    low_v = widest.in_own_unit(widest.span[0]) if widest else 0
    fitting = [
        (cells, cell or usual)
        for cells, usual in USUAL_PACKS
        if low_v <= cells * CELL_SPANS_V[cell or usual][0] and cells * CELL_SPANS_V[cell or usual][1] <= top_v
    ] or [(USUAL_PACKS[0][0], cell or "lfp")]
    is_telling = widest and (widest.is_bounded or widest.signal.length < 16 or top_v < 100) and top_v <= 1600
    is_a_car = any((seen.name.tags | seen.context) & _HIGH_VOLTAGE for seen in evidence)
    # A range up to 1,000 V is as usual for a 400 V car as for an 800 V one.
    wanted = _A_CAR[0] if is_telling or is_a_car else PackSettings().cells
    cells, cell = min(fitting, key=lambda pack: abs(pack[0] - wanted))
    if is_telling:
        return cells, cell, f"it suits a voltage of up to {top_v:.4g} V"
    return cells, cell, "the DBC speaks of a high voltage" if is_a_car else "the DBC does not say; set it to suit yours"


def _chemistry(cell_voltages: Sequence[Evidence], text: str, measured: Measured) -> str | None:
    layered = "nmc" if re.search("nmc|ncm|三元", text, re.IGNORECASE) else "nca"
    if measured.cell_v:
        return layered if measured.cell_v > 3.5 else "lfp"
    if bool(_LFP.search(text)) != bool(_LAYERED.search(text)):
        return "lfp" if _LFP.search(text) else layered
    top_v = min((seen.top for seen in cell_voltages), default=math.inf)
    return "lfp" if 3.5 < top_v < 4.15 else "nca" if 4.15 <= top_v <= 4.4 else None
