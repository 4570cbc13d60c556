"""This module holds the fault table.

Every fault is one row of RULES. The fault's flag in the readings, its keys in the configuration and its place in the
tick all follow from that row. `protection` runs the rows, and docs/firmware.md shows them as a table.
"""

from collections import namedtuple
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum, IntFlag, auto
from typing import TYPE_CHECKING, Any, NamedTuple

from bmsnode.firmware.measurements import Measurements
from bmsnode.firmware.state import State
from bmsnode.firmware.thresholds import CellVoltage, Current, PackVoltage, Resistance, Temperature, Threshold

# A rule trips either above or below its threshold. These directions are also used as signs.
ABOVE = 1
BELOW = -1


class Blocks(IntFlag):
    """These are the functions that an active fault can block."""

    CHARGE = 1
    DISCHARGE = 2
    BOTH = CHARGE | DISCHARGE
    BALANCING = 4
    ALL = BOTH | BALANCING


class Stage(IntEnum):
    """A stage is the point in the tick at which a rule is checked."""

    COMPARATOR = auto()  # The hardware checks before the current flows.
    MEASURED = auto()  # The firmware checks after the scan, provided that every cell has been read at least once.
    PRECHARGE = auto()  # The firmware checks only while the contactor is open.
    LAST = auto()  # The firmware checks at the end of every tick.


class Fault(NamedTuple):
    """This record describes a fault as it was when it tripped. All zeros mean that there is no fault."""

    code: int = 0
    cell: int = 0  # Cells count from 1, and 0 means that the fault belongs to no cell.
    device: int = 0  # This is the index of the chip or of the temperature sensor, counted from 0.
    # The value and the threshold are whole steps, such as millivolts. See `Threshold.steps_per_unit`.
    value: int = 0
    threshold: int = 0


class FaultLocation(NamedTuple):
    """These are the `cell` and the `device` of a `Fault`."""

    cell: int = 0
    device: int = 0


class FaultLocator(NamedTuple):
    """A locator finds the place of a fault in the pack, and names that place in the log."""

    # The arguments are the measurements and the value that tripped the rule.
    locate: Callable[[Measurements, float], FaultLocation]
    # This template can use {cell}, {device} and {sensor}.
    log_template: str


def _locate_whole_pack(measured: Measurements, value: float) -> FaultLocation:
    return FaultLocation()


def _locate_cell(measured: Measurements, voltage_v: float) -> FaultLocation:
    index = measured.cell_v.index(voltage_v)
    return FaultLocation(cell=index + 1, device=measured.chip_of_cell[index])


def _locate_sensor(measured: Measurements, temperature_c: float) -> FaultLocation:
    return FaultLocation(device=measured.temperature_c.index(temperature_c))


def _locate_failed_chip(measured: Measurements, value: float) -> FaultLocation:
    assert measured.failed_chip is not None
    return FaultLocation(device=measured.failed_chip)


def _locate_stuck_chip(measured: Measurements, value: float) -> FaultLocation:
    assert measured.stuck_chip is not None
    return FaultLocation(device=measured.stuck_chip)


_WHOLE_PACK = FaultLocator(_locate_whole_pack, "")
_CELL = FaultLocator(_locate_cell, "cell {cell} at ")
_SENSOR = FaultLocator(_locate_sensor, "sensor {sensor} at ")
_FAILED_CHIP = FaultLocator(_locate_failed_chip, "chip {device}")
_STUCK_CHIP = FaultLocator(_locate_stuck_chip, "chip {device}")

_TRUE_OR_FALSE = Threshold()


@dataclass(frozen=True, kw_only=True)
class FaultRule:
    """A rule says when one fault trips, what the fault blocks, and when the fault is released."""

    # This names the fault's flag in the readings, and its section under `protection` in the configuration.
    name: str
    code: int
    # The firmware is in this state while the fault is active. INIT means that the fault leaves the state as it is.
    state: State
    blocks: Blocks
    # This returns the value that is compared with the threshold. For a plain condition, the value is true or false.
    quantity: Callable[[Measurements], float]
    # These are the default settings of the threshold.
    threshold: Threshold = _TRUE_OR_FALSE
    direction: int = ABOVE
    stage: Stage = Stage.MEASURED
    locator: FaultLocator = _WHOLE_PACK
    # The fault trips after this many consecutive ticks beyond the threshold, plus the configured delay.
    trip_ticks: int = 1
    # The fault is released after this many consecutive good ticks. None latches the fault until `clear-fault`.
    release_ticks: int | None = 1
    # The fault opens a switch that removes its own cause, so `clear-fault` need not wait for the cause to go.
    removes_its_cause: bool = False


RULES = (
    FaultRule(
        name="cell_over_voltage",
        code=0x0001,
        state=State.FAULT_OV,
        blocks=Blocks.CHARGE,
        quantity=lambda measured: measured.cell_max_v,
        threshold=CellVoltage(limit_v=3.7, hysteresis_v=0.1),
        locator=_CELL,
    ),
    FaultRule(
        name="cell_under_voltage",
        code=0x0002,
        state=State.FAULT_UV,
        blocks=Blocks.DISCHARGE,
        quantity=lambda measured: measured.cell_min_v,
        threshold=CellVoltage(limit_v=2.4, hysteresis_v=0.2),
        direction=BELOW,
        locator=_CELL,
    ),
    FaultRule(
        name="pack_over_voltage",
        code=0x0003,
        state=State.FAULT_OV,
        blocks=Blocks.CHARGE,
        quantity=lambda measured: measured.pack_v,
        threshold=PackVoltage(limit_v_per_cell=3.65, hysteresis_v_per_cell=0.05),
    ),
    FaultRule(
        name="pack_under_voltage",
        code=0x0004,
        state=State.FAULT_UV,
        blocks=Blocks.DISCHARGE,
        quantity=lambda measured: measured.pack_v,
        threshold=PackVoltage(limit_v_per_cell=2.5, hysteresis_v_per_cell=0.2),
        direction=BELOW,
    ),
    FaultRule(
        name="over_temperature",
        code=0x0010,
        state=State.FAULT_TEMP,
        blocks=Blocks.ALL,
        quantity=lambda measured: measured.temperature_max_c,
        threshold=Temperature(limit_c=60, hysteresis_c=10),
        locator=_SENSOR,
    ),
    FaultRule(
        name="under_temperature",
        code=0x0011,
        state=State.FAULT_TEMP,
        blocks=Blocks.CHARGE,
        quantity=lambda measured: measured.temperature_min_c,
        threshold=Temperature(limit_c=0, hysteresis_c=5),
        direction=BELOW,
        locator=_SENSOR,
    ),
    FaultRule(
        name="over_current",
        code=0x0020,
        state=State.FAULT_OC,
        blocks=Blocks.BOTH,
        quantity=lambda measured: abs(measured.comparator_current_a),
        threshold=Current(limit_a=100),
        stage=Stage.COMPARATOR,
        release_ticks=None,
        removes_its_cause=True,
    ),
    FaultRule(
        name="communication",
        code=0x0100,
        state=State.SHUTDOWN,
        blocks=Blocks.ALL,
        quantity=lambda measured: measured.failed_chip is not None,
        stage=Stage.LAST,
        locator=_FAILED_CHIP,
        trip_ticks=3,
        release_ticks=10,
    ),
    FaultRule(
        name="balancing",
        code=0x0200,
        state=State.INIT,
        blocks=Blocks.BALANCING,
        quantity=lambda measured: measured.stuck_chip is not None,
        stage=Stage.LAST,
        locator=_STUCK_CHIP,
        trip_ticks=3,
        release_ticks=None,
    ),
    FaultRule(
        name="precharge",
        code=0x0400,
        state=State.SHUTDOWN,
        blocks=Blocks.BOTH,
        quantity=lambda measured: measured.precharge_overdue,
        stage=Stage.PRECHARGE,
        release_ticks=None,
        removes_its_cause=True,
    ),
    FaultRule(
        name="isolation",
        code=0x0800,
        state=State.SHUTDOWN,
        blocks=Blocks.BOTH,
        quantity=lambda measured: measured.isolation_kohm,
        threshold=Resistance(limit_kohm=100, hysteresis_kohm=50),
        direction=BELOW,
    ),
    FaultRule(
        name="contactor_welded",
        code=0x1000,
        state=State.SHUTDOWN,
        blocks=Blocks.BOTH,
        quantity=lambda measured: measured.link_stays_up,
        stage=Stage.LAST,
        trip_ticks=5,
        release_ticks=None,
    ),
)
BY_CODE = {rule.code: rule for rule in RULES}

# An over-current has a further flag for each direction. `Readings.fault` is a public tuple, so these two flags must
# keep their positions, and the flag of a new rule comes after them.
_DIRECTION_FLAGS_POSITION = 10
_RULE_NAMES = [rule.name for rule in RULES]
FLAG_NAMES = [
    *_RULE_NAMES[:_DIRECTION_FLAGS_POSITION],
    "charge_over_current",
    "discharge_over_current",
    *_RULE_NAMES[_DIRECTION_FLAGS_POSITION:],
]

if TYPE_CHECKING:

    class Flags(tuple[bool, ...]):
        """This stands in for the named tuple below, because a type checker cannot read its fields from a table."""

        def __new__(cls, **flags: bool) -> "Flags": ...
        def __getattr__(self, name: str) -> Any: ...

else:
    Flags = namedtuple("Flags", FLAG_NAMES, defaults=[False] * len(FLAG_NAMES))
    Flags.__doc__ = "This named tuple has one boolean for each fault, such as `cell_over_voltage`."


def raised(flags: Flags) -> list[str]:
    """Return the names of the flags that are set."""
    return [name for name, is_set in zip(FLAG_NAMES, flags, strict=True) if is_set]
