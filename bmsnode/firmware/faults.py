"""Every fault is one row of RULES. Its flag, its settings and its place in the tick all follow from the row."""

from collections import namedtuple
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum, IntFlag, auto
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

from bmsnode.firmware.state import State
from bmsnode.firmware.thresholds import CellVoltage, Current, PackVoltage, Resistance, Temperature, Threshold

if TYPE_CHECKING:
    from bmsnode.firmware.controller import Firmware

ABOVE, BELOW = 1, -1


class Blocks(IntFlag):
    CHARGE = 1
    DISCHARGE = 2
    BOTH = 3
    BALANCING = 4
    ALL = 7


class Stage(IntEnum):
    """When in the tick a rule is checked."""

    COMPARATOR = auto()  # in hardware, before the current flows
    MEASURED = auto()  # after the scan, once every cell has been read
    PRECHARGE = auto()  # while the contactor is not closed
    LAST = auto()


class Fault(NamedTuple):
    """As it was when it tripped. The value and the threshold are in its guard's steps."""

    code: int = 0
    cell: int = 0
    device: int = 0
    value: int = 0
    threshold: int = 0


class FaultLocator(NamedTuple):
    """Finds the cell and the device at fault, given the quantity that tripped, and words them for the log."""

    locate: Callable[["Firmware", float], tuple[int, int]] = lambda firmware, quantity: (0, 0)
    wording: str = ""


def _locate_cell(firmware: "Firmware", voltage_v: float) -> tuple[int, int]:
    index = firmware.monitor.cell_v.index(voltage_v)
    return index + 1, firmware.monitor.layout.chip_of_cell[index]


def _chip(attribute: str) -> FaultLocator:
    return FaultLocator(lambda firmware, _: (0, getattr(firmware.monitor, attribute)), "chip {device}")


_NO_LEVEL = Threshold()
_WHOLE_PACK = FaultLocator()
_CELL = FaultLocator(_locate_cell, "cell {cell} at ")
_SENSOR = FaultLocator(
    lambda firmware, celsius: (0, firmware.monitor.temperature_c.index(celsius)), "sensor {sensor} at "
)


@dataclass(frozen=True, kw_only=True)
class FaultRule:
    name: str
    code: int
    state: State  # INIT: the state is left as it is
    blocks: Blocks
    quantity: Callable[["Firmware"], float]  # a condition with no level is true or false
    guard: Threshold = _NO_LEVEL  # the default settings
    trips: int = ABOVE
    stage: Stage = Stage.MEASURED
    blame: FaultLocator = _WHOLE_PACK
    trip_ticks: int = 1
    release_ticks: int | None = 1  # None: only clear-fault releases it
    ends_its_cause: bool = False  # by opening a switch, so clear-fault need not wait for the cause to go


RULES = (
    FaultRule(
        name="cell_over_voltage",
        code=0x0001,
        state=State.FAULT_OV,
        blocks=Blocks.CHARGE,
        quantity=attrgetter("monitor.cell_max_v"),
        guard=CellVoltage(limit_v=3.7, hysteresis_v=0.1),
        blame=_CELL,
    ),
    FaultRule(
        name="cell_under_voltage",
        code=0x0002,
        state=State.FAULT_UV,
        blocks=Blocks.DISCHARGE,
        quantity=attrgetter("monitor.cell_min_v"),
        guard=CellVoltage(limit_v=2.4, hysteresis_v=0.2),
        trips=BELOW,
        blame=_CELL,
    ),
    FaultRule(
        name="pack_over_voltage",
        code=0x0003,
        state=State.FAULT_OV,
        blocks=Blocks.CHARGE,
        quantity=attrgetter("monitor.voltage_v"),
        guard=PackVoltage(limit_v_per_cell=3.65, hysteresis_v_per_cell=0.05),
    ),
    FaultRule(
        name="pack_under_voltage",
        code=0x0004,
        state=State.FAULT_UV,
        blocks=Blocks.DISCHARGE,
        quantity=attrgetter("monitor.voltage_v"),
        guard=PackVoltage(limit_v_per_cell=2.5, hysteresis_v_per_cell=0.2),
        trips=BELOW,
    ),
    FaultRule(
        name="over_temperature",
        code=0x0010,
        state=State.FAULT_TEMP,
        blocks=Blocks.ALL,
        quantity=attrgetter("monitor.temperature_max_c"),
        guard=Temperature(limit_c=60, hysteresis_c=10),
        blame=_SENSOR,
    ),
    FaultRule(
        name="under_temperature",
        code=0x0011,
        state=State.FAULT_TEMP,
        blocks=Blocks.CHARGE,
        quantity=attrgetter("monitor.temperature_min_c"),
        guard=Temperature(limit_c=0, hysteresis_c=5),
        trips=BELOW,
        blame=_SENSOR,
    ),
    FaultRule(
        name="over_current",
        code=0x0020,
        state=State.FAULT_OC,
        blocks=Blocks.BOTH,
        quantity=lambda firmware: abs(firmware.protection.compared_a),
        guard=Current(limit_a=100),
        stage=Stage.COMPARATOR,
        release_ticks=None,
        ends_its_cause=True,
    ),
    FaultRule(
        name="communication",
        code=0x0100,
        state=State.SHUTDOWN,
        blocks=Blocks.ALL,
        quantity=lambda firmware: firmware.monitor.failed_chip is not None,
        stage=Stage.LAST,
        blame=_chip("failed_chip"),
        trip_ticks=3,
        release_ticks=10,
    ),
    FaultRule(
        name="balancing",
        code=0x0200,
        state=State.INIT,
        blocks=Blocks.BALANCING,
        quantity=lambda firmware: firmware.monitor.stuck_chip is not None,
        stage=Stage.LAST,
        blame=_chip("stuck_chip"),
        trip_ticks=3,
        release_ticks=None,
    ),
    FaultRule(
        name="precharge",
        code=0x0400,
        state=State.SHUTDOWN,
        blocks=Blocks.BOTH,
        quantity=attrgetter("contactor.overdue"),
        stage=Stage.PRECHARGE,
        release_ticks=None,
        ends_its_cause=True,
    ),
    FaultRule(
        name="isolation",
        code=0x0800,
        state=State.SHUTDOWN,
        blocks=Blocks.BOTH,
        quantity=attrgetter("isolation_kohm"),
        guard=Resistance(limit_kohm=100, hysteresis_kohm=50),
        trips=BELOW,
    ),
    FaultRule(
        name="contactor_welded",
        code=0x1000,
        state=State.SHUTDOWN,
        blocks=Blocks.BOTH,
        quantity=attrgetter("contactor.link_stays_up"),
        stage=Stage.LAST,
        trip_ticks=5,
        release_ticks=None,
    ),
)
BY_CODE = {rule.code: rule for rule in RULES}

# `Readings.fault` is a public tuple, so the two directions of an over-current keep their places in it.
FLAG_NAMES = [rule.name for rule in RULES]
FLAG_NAMES[10:10] = ["charge_over_current", "discharge_over_current"]

if TYPE_CHECKING:

    class Flags(tuple[bool, ...]):
        def __new__(cls, **flags: bool) -> "Flags": ...
        def __getattr__(self, name: str) -> Any: ...

else:
    Flags = namedtuple("Flags", FLAG_NAMES, defaults=[False] * len(FLAG_NAMES))


def raised(flags: Flags) -> list[str]:
    return [name for name, flag in zip(FLAG_NAMES, flags, strict=True) if flag]
