"""This module knows the voltages of each cell chemistry, and finds the chemistry that a DBC was written for."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from bmsnode.tools.draft.evidence import Evidence


class CellVoltages(NamedTuple):
    """The voltages over which a cell of one chemistry is used."""

    empty_v: float  # This is the usual discharge voltage limit (DVL).
    low_v: float  # A cell rests between `low_v` and `high_v`, unless it is nearly empty or full.
    typical_v: float
    high_v: float
    full_v: float  # This is the usual charge voltage limit (CVL).


_LAYERED_OXIDE = CellVoltages(empty_v=3.0, low_v=3.4, typical_v=3.78, high_v=4.1, full_v=4.2)
CELL_VOLTAGES = {
    "lfp": CellVoltages(empty_v=3.0, low_v=3.1, typical_v=3.3, high_v=3.45, full_v=3.55),
    "nca": _LAYERED_OXIDE,
    "nmc": _LAYERED_OXIDE,
}

_LFP_WORDS = re.compile(r"lifepo|(?<![a-z])lfp|iron.phosphate|磷酸铁锂", re.IGNORECASE)
_LAYERED_OXIDE_WORDS = re.compile(r"(?<![a-z])(nmc|ncm|nca|lipo)(?![a-z])|18650|21700|三元", re.IGNORECASE)
_NMC_WORDS = re.compile("nmc|ncm|三元", re.IGNORECASE)


def chemistry_in_dbc(cell_voltages: Sequence[Evidence], comments: str) -> str | None:
    """Return the chemistry that the comments name, or else the chemistry that the range of the cell voltages suits."""
    mentions_lfp = _LFP_WORDS.search(comments)
    mentions_layered_oxide = _LAYERED_OXIDE_WORDS.search(comments)
    if mentions_lfp and not mentions_layered_oxide:
        return "lfp"
    if mentions_layered_oxide and not mentions_lfp:
        if _NMC_WORDS.search(comments):
            return "nmc"
        return "nca"

    # A range that ends just above a full cell of one chemistry was chosen for that chemistry.
    highest_v = min((voltage.maximum for voltage in cell_voltages), default=math.inf)
    if 3.5 < highest_v < 4.15:
        return "lfp"
    if 4.15 <= highest_v <= 4.4:
        return "nca"
    return None
