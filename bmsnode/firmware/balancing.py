"""Passive balancing chooses the cells that discharge ("bleed") through their balance resistors."""

from collections.abc import Sequence

from bmsnode.firmware.settings import BalancingSettings


def choose_bleeding_cells(cell_mv: list[int], bleeding: Sequence[bool], settings: BalancingSettings) -> list[bool]:
    """Return for each cell whether it should bleed, given the cells that are bleeding at present.

    A cell starts to bleed at `start_v` above the lowest cell, and stops when it is within `stop_v` of the lowest cell.
    """
    lowest_mv = min(cell_mv)
    if lowest_mv / 1000 <= settings.min_cell_v:
        return [False] * len(cell_mv)

    start_mv = lowest_mv + round(settings.start_v * 1000)
    is_balanced = max(cell_mv) < start_mv and not any(bleeding)
    if is_balanced:
        return [False] * len(cell_mv)

    stop_mv = lowest_mv + round(settings.stop_v * 1000)
    chosen = []
    for voltage_mv, is_bleeding in zip(cell_mv, bleeding, strict=True):
        if is_bleeding:
            chosen.append(voltage_mv > stop_mv)
        else:
            chosen.append(voltage_mv >= start_mv)
    return chosen
