"""Which cells bleed."""

from collections.abc import Sequence

from bmsnode.firmware.settings import BalancingSettings


def choose(cell_mv: list[int], bleeding: Sequence[bool], settings: BalancingSettings) -> list[bool]:
    lowest_mv = min(cell_mv)
    start_mv = lowest_mv + round(settings.start_v * 1000)
    if lowest_mv / 1000 <= settings.min_cell_v or (max(cell_mv) < start_mv and not any(bleeding)):
        return [False] * len(cell_mv)
    stop_mv = lowest_mv + round(settings.stop_v * 1000)
    return [mv > stop_mv if was else mv >= start_mv for mv, was in zip(cell_mv, bleeding, strict=True)]
