"""This module defines the readings, which the firmware publishes in every tick.

The protocols build their frames from the readings. The expressions in profiles and scenarios use the same field names.
"""

import re
from collections.abc import Iterator
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, get_origin

from bmsnode.firmware.faults import FLAG_NAMES, Fault, Flags
from bmsnode.firmware.state import State

Item = TypeVar("Item")


class OneBasedTuple(tuple[Item, ...]):
    """This tuple is indexed from 1, because cells and sensors are numbered from 1.

    Index 0, a negative index and a slice raise IndexError. The method `index` still counts from 0.
    """

    __slots__ = ()

    def __getitem__(self, number: int) -> Item:  # type: ignore[override]
        if not isinstance(number, int) or not 1 <= number <= len(self):
            raise IndexError(f"use a number from 1 to {len(self)}, not {number!r}")
        return tuple.__getitem__(self, number - 1)

    def __reversed__(self) -> Iterator[Item]:
        # The default implementation would index from 0.
        return reversed(list(self))


class Readings(NamedTuple):
    """The readings are everything that the firmware knows at one moment.

    A name ends in its unit. A positive current or power charges the pack. Cells and sensors are numbered from 1.

    Attributes:
        state: The firmware's `State`.
        charging, discharging: More than 0.5 A flows in that direction.
        balancing, cell_balancing: Any cell is bleeding; the same for each cell.
        connected, precharging: The contactor is closed; the precharge path is on.
        charge_enabled, discharge_enabled: The pack is connected, and no command or fault blocks that direction.
        voltage_v, current_a, power_w: The measurements of the whole pack. The voltage is the sum of the cells.
        link_v: The voltage on the load's side of the contactor.
        isolation_kohm: The resistance from the pack to the chassis.
        cells, sensors: The number of cells in series, and the number of temperature sensors.
        cell_v, temperature_c: The value of each cell and of each sensor. `cell_v[1]` is the first cell.
        cell_max_v, cell_min_v, temperature_max_c, temperature_min_c, temperature_avg_c: The extremes and the mean.
        cell_max_n, cell_min_n, temperature_max_n, temperature_min_n: The cell or sensor that has each extreme.
        soc_percent, soh_percent: The estimated state of charge, and the state of health.
        capacity_ah, remaining_ah: The charge when full at the present state of health, and the charge that is left.
        nominal_v, full_wh, remaining_wh: The nominal voltage, and the same two charges as energy at that voltage.
        cycles: The discharged charge divided by the rated capacity.
        charged_wh, discharged_wh: The energy that has flowed in each direction.
        time_to_full_min, time_to_empty_min: The time at the present current, or 0 if none flows in that direction.
        charge_limit_a, discharge_limit_a: The current limits (CCL, DCL). Neither is negative.
        charge_available_a, discharge_available_a: What the current limits would be with the contactor closed.
        charge_limit_v, discharge_limit_v: The voltage limits (CVL, DVL).
        faulted, warned: Any fault is active; any warning is active.
        fault, warning: One flag for each fault, such as `fault.cell_over_voltage`.
        fault_code, fault_cell, fault_device: The most severe active fault, its cell, and its chip or sensor (from 0).
        fault_value, fault_threshold: That fault's value when it tripped, and its threshold, in whole steps such as mV.
        uptime_s: The time since power-on or the last reset.
    """

    # This tuple is public, so a new field must go last and must have a default.
    state: State
    charging: bool
    discharging: bool
    balancing: bool
    precharging: bool
    faulted: bool
    warned: bool
    charge_enabled: bool
    discharge_enabled: bool
    voltage_v: float
    current_a: float
    power_w: float
    soc_percent: float
    soh_percent: float
    capacity_ah: float
    remaining_ah: float
    remaining_wh: float
    cycles: float
    time_to_full_min: float
    time_to_empty_min: float
    cells: int
    cell_v: OneBasedTuple[float]
    cell_balancing: OneBasedTuple[bool]
    cell_max_v: float
    cell_min_v: float
    temperature_c: OneBasedTuple[float]
    temperature_max_c: float
    temperature_min_c: float
    temperature_avg_c: float
    charge_limit_a: float
    discharge_limit_a: float
    charge_limit_v: float
    discharge_limit_v: float
    fault: Flags
    warning: Flags
    fault_code: int
    fault_cell: int
    fault_device: int
    fault_value: int
    fault_threshold: int
    connected: bool = False
    link_v: float = 0.0
    isolation_kohm: float = 0.0
    uptime_s: float = 0.0
    charged_wh: float = 0.0
    discharged_wh: float = 0.0
    full_wh: float = 0.0
    nominal_v: float = 0.0
    cell_max_n: int = 0
    cell_min_n: int = 0
    temperature_max_n: int = 0
    temperature_min_n: int = 0
    sensors: int = 0
    charge_available_a: float = 0.0
    discharge_available_a: float = 0.0


# These fields hold one value for each cell or sensor. They are the only fields of a generic type.
NUMBERED = tuple(name for name, field_type in Readings.__annotations__.items() if get_origin(field_type))


def _is_measurement(name: str, field_type: object) -> bool:
    """Return whether a field is measured or estimated. Flags, counts, limits and nominal values are not."""
    holds_floats = field_type in (float, OneBasedTuple[float])
    return holds_floats and not re.search("limit|available|nominal", name)


MEASUREMENTS = frozenset(
    name for name, field_type in Readings.__annotations__.items() if _is_measurement(name, field_type)
)

_get_every_field = attrgetter(*Readings._fields)


class ReadingsBuilder:
    """The builder has one writable attribute for each field of `Readings`.

    An attribute keeps its value from one tick to the next, so a value that has not changed need not be set again.
    """

    __slots__ = Readings._fields

    def build(self) -> Readings:
        """Return the present values as `Readings`."""
        # This is faster than passing every field to the constructor of the named tuple.
        return tuple.__new__(Readings, _get_every_field(self))

    if TYPE_CHECKING:
        # A type checker cannot see the names of computed slots.
        def __setattr__(self, name: str, value: object) -> None: ...


def with_fault(readings: Readings, fault: Fault) -> Readings:
    """Return a copy of the readings whose `fault_*` fields describe this fault instead of the most severe fault."""
    return readings._replace(
        fault_code=fault.code,
        fault_cell=fault.cell,
        fault_device=fault.device,
        fault_value=fault.value,
        fault_threshold=fault.threshold,
    )


def full_names(cells: int, sensors: int) -> list[str]:
    """Return the name of every single value in the readings of a pack, such as `cell_v[3]` and `fault.isolation`."""
    names = []
    for field, field_type in Readings.__annotations__.items():
        if field_type is Flags:
            names += [f"{field}.{flag}" for flag in FLAG_NAMES]
        elif field == "temperature_c":
            names += [f"{field}[{number}]" for number in range(1, sensors + 1)]
        elif field in NUMBERED:
            names += [f"{field}[{number}]" for number in range(1, cells + 1)]
        else:
            names.append(field)
    return names


def as_json(readings: Readings) -> dict[str, Any]:
    """Return the readings as a dictionary for JSON, in which the state and the flags appear by name."""
    values = readings._asdict()
    values["state"] = readings.state.name
    values["fault"] = readings.fault._asdict()
    values["warning"] = readings.warning._asdict()
    return values
