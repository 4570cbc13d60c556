"""What the firmware publishes on every tick. The field names are the vocabulary of expressions."""

import re
from collections.abc import Iterator
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, get_origin

from bmsnode.firmware.faults import Fault, Flags
from bmsnode.firmware.state import State

Item = TypeVar("Item")


class OneBasedTuple(tuple[Item, ...]):
    """A tuple that is indexed from 1, as cells and sensors are counted."""

    __slots__ = ()

    def __getitem__(self, number: int) -> Item:  # type: ignore[override]
        if not isinstance(number, int) or not 1 <= number <= len(self):
            raise IndexError(f"use a number from 1 to {len(self)}, not {number!r}")
        return tuple.__getitem__(self, number - 1)

    def __reversed__(self) -> Iterator[Item]:
        return reversed(list(self))


class Readings(NamedTuple):
    """Public, and a tuple: a new field goes last, and has a default."""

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


NUMBERED = tuple(name for name, kind in Readings.__annotations__.items() if get_origin(kind))
MEASUREMENTS = frozenset(  # as against flags, counts and advice
    name
    for name, kind in Readings.__annotations__.items()
    if kind in (float, OneBasedTuple[float]) and not re.search("limit|available|nominal", name)
)


_EVERY_FIELD = attrgetter(*Readings._fields)


class ReadingsBuilder:
    """Readings that are being filled in. What has not changed need not be given again."""

    __slots__ = Readings._fields

    def finished(self) -> Readings:
        return tuple.__new__(Readings, _EVERY_FIELD(self))

    if TYPE_CHECKING:

        def __setattr__(self, name: str, value: object) -> None: ...


def with_fault(readings: Readings, fault: Fault) -> Readings:
    """The readings with `fault_*` bound to this fault instead of the most severe one."""
    return readings._replace(
        fault_code=fault.code,
        fault_cell=fault.cell,
        fault_device=fault.device,
        fault_value=fault.value,
        fault_threshold=fault.threshold,
    )


def as_json(readings: Readings) -> dict[str, Any]:
    flags = {"fault": readings.fault._asdict(), "warning": readings.warning._asdict()}
    return readings._asdict() | flags | {"state": readings.state.name}
