"""What the firmware publishes on every tick. The field names are the vocabulary of expressions."""

from collections.abc import Iterator
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

Item = TypeVar("Item")


class State(IntEnum):
    INIT = 0
    IDLE = 1
    CHARGING = 2
    DISCHARGING = 3
    BALANCING = 4
    FAULT_OV = 5
    FAULT_UV = 6
    FAULT_TEMP = 7
    FAULT_OC = 8
    SHUTDOWN = 9


class Numbered(tuple[Item, ...]):
    """A tuple that is indexed from 1, as cells and sensors are counted."""

    __slots__ = ()

    def __getitem__(self, number: int) -> Item:  # type: ignore[override]
        if not isinstance(number, int) or not 1 <= number <= len(self):
            raise IndexError(f"use a number from 1 to {len(self)}, not {number!r}")
        return tuple.__getitem__(self, number - 1)

    def __reversed__(self) -> Iterator[Item]:
        return reversed(list(self))


class Flags(NamedTuple):
    cell_over_voltage: bool = False
    cell_under_voltage: bool = False
    pack_over_voltage: bool = False
    pack_under_voltage: bool = False
    over_temperature: bool = False
    under_temperature: bool = False
    over_current: bool = False
    communication: bool = False
    balancing: bool = False
    precharge: bool = False
    charge_over_current: bool = False
    discharge_over_current: bool = False


class Fault(NamedTuple):
    """As it was when it tripped. Values are in mV for a cell, else in 0.1 V, 0.1 °C or 0.1 A."""

    code: int = 0
    cell: int = 0
    device: int = 0
    value: int = 0
    threshold: int = 0


class Readings(NamedTuple):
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
    cell_v: Numbered[float]
    cell_balancing: Numbered[bool]
    cell_max_v: float
    cell_min_v: float
    temperature_c: Numbered[float]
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


def about(readings: Readings, fault: Fault) -> Readings:
    """The readings with `fault_*` bound to this fault instead of the most severe one."""
    return Readings._make((*readings[: -len(fault)], *fault))


def raised(flags: Flags) -> list[str]:
    return [name for name, flag in zip(flags._fields, flags, strict=True) if flag]


def as_json(readings: Readings) -> dict[str, Any]:
    flags = {"fault": readings.fault._asdict(), "warning": readings.warning._asdict()}
    return readings._asdict() | flags | {"state": readings.state.name}
