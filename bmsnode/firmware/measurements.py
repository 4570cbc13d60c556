"""This module defines the inputs of the fault rules."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(slots=True, kw_only=True)
class Measurements:
    """A fault rule can look at these values, and at nothing else.

    The firmware keeps one object and updates it in place, because that is faster than building an object in every
    tick. Each group of values is updated just before the stage of the tick that checks it (see `faults.Stage`).
    """

    # The index of the chip that measures each cell. The wiring never changes.
    chip_of_cell: Sequence[int]

    # Stage.COMPARATOR: the current that is about to flow. A positive current charges the pack.
    comparator_current_a: float = 0.0

    # Stage.MEASURED: the last good values of the cell monitor, and the isolation resistance.
    cell_v: Sequence[float] = ()
    cell_max_v: float = 0.0
    cell_min_v: float = 0.0
    pack_v: float = 0.0
    temperature_c: Sequence[float] = ()
    temperature_max_c: float = 0.0
    temperature_min_c: float = 0.0
    isolation_kohm: float = 0.0

    # Stage.PRECHARGE: the precharge has not finished in time.
    precharge_overdue: bool = False

    # Stage.LAST: the results of the diagnostics.
    failed_chip: int | None = None  # This is the first chip that gave no valid answer in this tick.
    stuck_chip: int | None = None  # This is the first chip whose balance switches read back wrong.
    link_stays_up: bool = False  # The link voltage has not fallen, although the contactor was opened.
