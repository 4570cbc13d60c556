"""Makes up the readings that a battery sends in the test cases.

No value is round, and no two values of one unit are equal, so that a swap or a lost digit shows. The values also agree
with each other, because a program may work one reading out from the others, such as the highest cell from all cells.
"""

import math
from statistics import fmean
from typing import NamedTuple

from bmsnode.ad7280a.layout import ChipLayout
from bmsnode.firmware.readings import Readings

# Neighbouring values lie this far apart, unless the whole pack would then exceed the spread.
_CELL_STEP_V = 0.013
_CELL_SPREAD_V = 0.19
_SENSOR_STEP_C = 3.3
_SENSOR_SPREAD_C = 14.0
_SOH_PERCENT = 93.0
_CYCLES = 137.0
_FLOWING_A = 0.5


class Condition(NamedTuple):
    """One state of the battery. All the readings follow from these few numbers."""

    soc_percent: float = 57.0
    current_a: float = 0.0
    level: float = 0.66  # The highest cell is at this place between the DVL, which is 0, and the CVL, which is 1.
    warmest_c: float = 31.7
    charge_limit_a: float = 37.4
    discharge_limit_a: float = 61.8
    turn: int = 0  # The cells and the sensors change places by this many positions.


AT_REST = Condition()
CHARGING = Condition(soc_percent=71, current_a=23.4, level=0.83, warmest_c=38.9, turn=1)
DISCHARGING = Condition(soc_percent=34, current_a=-41.7, level=0.52, warmest_c=43.6, turn=2)


def readings_in(condition: Condition, rated: Readings, layout: ChipLayout) -> dict[str, float]:
    """Return the readings by their full names. `rated` holds the readings of the user's battery at power-on."""
    lowest_v = rated.discharge_limit_v / rated.cells
    highest_v = rated.charge_limit_v / rated.cells
    top_v = lowest_v + condition.level * (highest_v - lowest_v)
    cells_v = [round(top_v - drop_v, 3) for drop_v in _drops(layout.cells, _CELL_STEP_V, _CELL_SPREAD_V, condition)]
    drops_c = _drops(layout.sensors, _SENSOR_STEP_C, _SENSOR_SPREAD_C, condition)
    sensors_c = [round(condition.warmest_c - drop_c, 1) for drop_c in drops_c]

    current_a = condition.current_a
    voltage_v = round(sum(cells_v), 3)
    capacity_ah = rated.capacity_ah * _SOH_PERCENT / rated.soh_percent
    remaining_ah = capacity_ah * condition.soc_percent / 100
    nominal_v = rated.nominal_v / rated.cells * layout.cells
    values: dict[str, float] = {
        "soc_percent": condition.soc_percent,
        "voltage_v": voltage_v,
        "current_a": current_a,
        "power_w": voltage_v * current_a,
        "link_v": voltage_v,
        "charging": current_a > _FLOWING_A,
        "discharging": current_a < -_FLOWING_A,
        "charge_limit_a": condition.charge_limit_a,
        "discharge_limit_a": condition.discharge_limit_a,
        "charge_enabled": True,
        "discharge_enabled": True,
        "soh_percent": _SOH_PERCENT,
        "capacity_ah": capacity_ah,
        "remaining_ah": remaining_ah,
        "full_wh": capacity_ah * nominal_v,
        "remaining_wh": remaining_ah * nominal_v,
        "cycles": _CYCLES,
        "charged_wh": 1.07 * _CYCLES * capacity_ah * nominal_v,
        "discharged_wh": _CYCLES * capacity_ah * nominal_v,
        "time_to_full_min": 0.0,
        "time_to_empty_min": 0.0,
        "temperature_avg_c": fmean(sensors_c),
    }
    if values["charging"]:
        values["time_to_full_min"] = 60 * (capacity_ah - remaining_ah) / current_a
    if values["discharging"]:
        values["time_to_empty_min"] = 60 * remaining_ah / -current_a
    return values | _numbered("cell", "v", cells_v) | _numbered("temperature", "c", sensors_c)


def _drops(count: int, step: float, spread: float, condition: Condition) -> list[float]:
    """Return how far each cell or sensor lies below the highest. Neighbours lie far apart, and in no order."""
    step = min(step, spread / count)
    stride = next(stride for stride in range(count // 3 + 1, count + 2) if math.gcd(stride, count) == 1)
    return [step * ((index + 1 + condition.turn) * stride % count) for index in range(count)]


def _numbered(stem: str, unit: str, values: list[float]) -> dict[str, float]:
    """Return the reading of each cell or sensor, with the extremes and their numbers."""
    readings = {
        f"{stem}_max_{unit}": max(values),
        f"{stem}_min_{unit}": min(values),
        f"{stem}_max_n": values.index(max(values)) + 1,
        f"{stem}_min_n": values.index(min(values)) + 1,
    }
    return readings | {f"{stem}_{unit}[{number}]": value for number, value in enumerate(values, start=1)}
