"""Lists the inputs: everything that a user can change around the BMS, from the load current to an injected fault.

The one table `INPUTS` serves `--set`, scenarios, the control API, the Python API and profiles. Each input acts on
the plant, which means on the pack, a sensor, a chip or a frame. The firmware learns of the change only through its
measurements. The value None removes an override.
"""

import fnmatch
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bmsnode.ad7280a.chip import ChipFault
from bmsnode.ad7280a.layout import Board
from bmsnode.firmware.gauge import Gauge
from bmsnode.firmware.state import State
from bmsnode.pack.circuit import Pack
from bmsnode.pack.sensors import HEALTHY_ISOLATION_KOHM, Sensors
from bmsnode.pack.settings import AMBIENT_RANGE_C, PackSettings
from bmsnode.protocols.overrides import ReadingOverrides
from bmsnode.protocols.service import WIRES
from bmsnode.protocols.transmitter import FRAME_FAULTS, Transmitter
from bmsnode.ticks import MS_US

MESSAGE_FAULTS = (*FRAME_FAULTS, "bad_counter", "bad_checksum", "impossible")
CHIP_FAULTS = ("corrupt", "silent", "balance_stuck")
# Packs in parallel have one load and one charger, so these inputs apply to all of those packs.
_DC_BUS_INPUTS = ("current_a", "power_w", "charger_voltage_v")


class Input(NamedTuple):
    """One row of the table of inputs."""

    # This is the lowest and the highest number, or the allowed words, or the type `bool`.
    accepts: tuple[float, float] | tuple[str, ...] | type[bool]
    # This function takes the plant, one target (see `InputChange`) and the value.
    apply: Callable[["Plant", Any, Any], None]
    # This is false for a quantity that moves on by itself, such as the state of charge. No override stays in force.
    stays_active: bool = True
    # Setting this input ends the input that is named here.
    replaces: str = ""
    # The services must learn of this input at once, because the next frame may come before the next tick.
    notifies_services: bool = False

    @property
    def is_numeric(self) -> bool:
        return isinstance(self.accepts, tuple) and any(isinstance(bound, int | float) for bound in self.accepts)


class InputChange(NamedTuple):
    """A checked request to set one input."""

    name: str  # such as "cell.7.voltage_v" or "cell.*.voltage_v"
    input: Input
    # These are indices of cells, sensors or chips, or names of messages or readings, or one `SignalOverride`.
    # An input of the whole pack has a single target, which it ignores.
    targets: Sequence[Any]
    value: Any


class SignalOverride(NamedTuple):
    """The target of an input `signal.MESSAGE.SIGNAL`."""

    message: str
    signal: str
    raw_value: float | None  # None removes the override.


@dataclass
class Plant:
    """The parts of one node on which the inputs act."""

    settings: PackSettings
    pack: Pack
    sensors: Sensors
    board: Board
    gauge: Gauge
    transmitter: Transmitter
    reading_overrides: ReadingOverrides
    # An ambient temperature that is set before the first tick is also the temperature at which the cells start.
    has_ticked: bool = False
    # These are the inputs that are in force, by name.
    active_inputs: dict[str, Any] = field(default_factory=dict)
    # These are all the plants on the same DC bus, including this plant. The list is empty for a single pack.
    in_parallel: list["Plant"] = field(default_factory=list)

    def apply(self, changes: list[InputChange]) -> None:
        """Apply the changes to this plant, and pass the changes of the load or charger to the packs in parallel."""
        self._apply_locally(changes)
        if self.in_parallel:
            shared_changes = [change for change in changes if change.name in _DC_BUS_INPUTS]
            for plant in self.in_parallel:
                plant._apply_locally(shared_changes)

    def _apply_locally(self, changes: list[InputChange]) -> None:
        """Apply the changes to this plant alone, and keep `active_inputs` up to date."""
        a_cell_changed = False
        for name, row, targets, value in changes:
            for target in targets:
                row.apply(self, target, value)
            if name.startswith("cell."):
                a_cell_changed = True

            if "*" in name:
                pattern = name.replace("[", "[[]")  # The brackets of `override.cell_v[*]` are no wildcard.
                for covered_name in fnmatch.filter(self.active_inputs, pattern):
                    del self.active_inputs[covered_name]
            else:
                self.active_inputs.pop(name, None)
            if value is not None and row.stays_active:
                self.active_inputs.pop(row.replaces, None)
                self.active_inputs[name] = value
        if a_cell_changed:
            self.pack.string.refresh()


def describe_changes(changes: list[InputChange]) -> str:
    """Return the text for the event log, as in `set current_a=-20 load.shorted=true`."""
    assignments = [f"{change.name}={_format_value(change.value)}" for change in changes]
    return "set " + " ".join(assignments)


def _format_value(value: object) -> str:
    if isinstance(value, str):
        return " ".join(value.split())
    if isinstance(value, bool | None):
        return json.dumps(value)
    return f"{value:g}"


def _set_override(overrides: dict[Any, Any], key: Any, value: Any) -> None:
    """Store an override, or remove it if the value is None."""
    if value is None:
        overrides.pop(key, None)
    else:
        overrides[key] = value


def _or_default(value: float | None, default: float) -> float:
    if value is None:
        return default
    return value


# The load, the charger and the surroundings


def _set_current(plant: Plant, _: int, current_a: float | None) -> None:
    plant.pack.asked_a = current_a or 0.0
    plant.pack.peak = None
    if current_a is not None:
        plant.pack.asked_w = None


def _set_power(plant: Plant, _: int, power_w: float | None) -> None:
    plant.pack.asked_w = power_w
    plant.pack.peak = None
    if power_w is not None:
        plant.pack.asked_a = 0.0


def _set_charger_voltage(plant: Plant, _: int, voltage_v: float | None) -> None:
    plant.pack.ceiling_v = voltage_v


def _set_ambient(plant: Plant, _: int, ambient_c: float | None) -> None:
    cells_follow_at_once = not plant.has_ticked
    plant.pack.set_ambient(_or_default(ambient_c, plant.settings.ambient_c), cells_follow_at_once)


def _set_load_shorted(plant: Plant, _: int, shorted: bool | None) -> None:
    plant.pack.load_shorted = bool(shorted)


# The pack and its cells


def _set_soc(plant: Plant, _: int, percent: float | None) -> None:
    if percent is not None:
        plant.pack.set_soc(percent / 100)
        plant.gauge.soc_percent = percent


def _set_soh(plant: Plant, _: int, percent: float | None) -> None:
    plant.gauge.soh_percent = _or_default(percent, 100.0)
    plant.pack.set_health(plant.gauge.soh_percent / 100)


def _set_contactor_welded(plant: Plant, _: int, welded: bool | None) -> None:
    plant.pack.welded = bool(welded)


def _set_cell_soc(plant: Plant, index: int, percent: float | None) -> None:
    if percent is not None:
        plant.pack.cells[index].soc = percent / 100


def _set_cell_capacity(plant: Plant, index: int, capacity_ah: float | None) -> None:
    plant.pack.set_capacity(index, capacity_ah)


def _set_cell_resistance(plant: Plant, index: int, factor: float | None) -> None:
    plant.pack.set_resistance(index, _or_default(factor, 1))


def _set_cell_leak(plant: Plant, index: int, leak_a: float | None) -> None:
    plant.pack.cells[index].leak_a = _or_default(leak_a, 0)


# The sensors and the chips


def _override_cell_voltage(plant: Plant, index: int, voltage_v: float | None) -> None:
    _set_override(plant.sensors.forced_v, index, voltage_v)


def _set_cell_open_wire(plant: Plant, index: int, is_open: bool | None) -> None:
    _set_override(plant.sensors.open_wires, index, is_open or None)


def _override_temperature(plant: Plant, index: int, temperature_c: float | None) -> None:
    _set_override(plant.sensors.forced_c, index, temperature_c)


def _set_thermistor_open_wire(plant: Plant, index: int, is_open: bool | None) -> None:
    _set_override(plant.sensors.open_thermistors, index, is_open or None)


def _set_shunt_offset(plant: Plant, _: int, offset_a: float | None) -> None:
    plant.sensors.shunt_offset_a = _or_default(offset_a, 0)


def _set_shunt_gain(plant: Plant, _: int, gain: float | None) -> None:
    plant.sensors.shunt_gain = _or_default(gain, 1)


def _set_isolation(plant: Plant, _: int, isolation_kohm: float | None) -> None:
    plant.sensors.isolation_kohm = _or_default(isolation_kohm, HEALTHY_ISOLATION_KOHM)


def _set_chip_fault(plant: Plant, index: int, fault: ChipFault | None) -> None:
    plant.board.set_fault(index, fault)


def _gauge_input(attribute: str, maximum: float) -> Input:
    """Return an input that sets one of the fuel gauge's values, and leaves the pack as it is."""

    def set_attribute(plant: Plant, _: int, value: float | None) -> None:
        if value is not None:
            setattr(plant.gauge, attribute, value)

    return Input((0, maximum), set_attribute, stays_active=False)


# The frames and the charging plug


def _set_message_fault(plant: Plant, message: str, fault: str | None) -> None:
    _set_override(plant.transmitter.faults, message, fault)


def _set_message_period(plant: Plant, message: str, period_ms: float | None) -> None:
    _set_override(plant.transmitter.periods_us, message, _duration_us(period_ms))


def _set_message_loss(plant: Plant, message: str, percent: float | None) -> None:
    _set_override(plant.transmitter.loss_percent, message, percent or None)


def _set_message_delay(plant: Plant, message: str, delay_ms: float | None) -> None:
    _set_override(plant.transmitter.delays_us, message, _duration_us(delay_ms))


def _duration_us(duration_ms: float | None) -> int | None:
    """Convert a duration to whole microseconds. A duration of 0 is the same as none."""
    return round((duration_ms or 0) * MS_US) or None


def _override_signal(plant: Plant, target: SignalOverride, _: object) -> None:
    overrides = plant.transmitter.overrides.setdefault(target.message, {})
    _set_override(overrides, target.signal, target.raw_value)


def _override_reading(plant: Plant, reading: str, value: float | str | None) -> None:
    if isinstance(value, str):
        value = State[value]
    plant.reading_overrides.set(reading, value)


def _set_plug_wire(plant: Plant, _: int, is_active: bool | None) -> None:
    """Do nothing, because a charging session reads the plug's wires from the active inputs."""


# N stands for the number of a cell, a sensor or a chip. N and NAME can also be `*`, which means all of them.
INPUTS = {
    "current_a": Input((-1e5, 1e5), _set_current, replaces="power_w"),
    "power_w": Input((-1e8, 1e8), _set_power, replaces="current_a"),
    "charger_voltage_v": Input((0, 3000), _set_charger_voltage),
    "ambient_c": Input(AMBIENT_RANGE_C, _set_ambient),
    "soc_percent": Input((0, 100), _set_soc, stays_active=False),
    "soh_percent": Input((1, 100), _set_soh),
    "cell.N.voltage_v": Input((0, 6), _override_cell_voltage),
    "cell.N.soc_percent": Input((0, 100), _set_cell_soc, stays_active=False),
    "cell.N.capacity_ah": Input((0.001, 1e5), _set_cell_capacity),
    "cell.N.resistance_factor": Input((0.01, 1000), _set_cell_resistance),
    "cell.N.leak_a": Input((0, 1000), _set_cell_leak),
    "cell.N.open_wire": Input(bool, _set_cell_open_wire),
    "sensor.N.temperature_c": Input(AMBIENT_RANGE_C, _override_temperature),
    "current_sensor.offset_a": Input((-1000, 1000), _set_shunt_offset),
    "current_sensor.gain": Input((-10, 10), _set_shunt_gain),
    "chip.N.fault": Input(CHIP_FAULTS, _set_chip_fault),
    "load.shorted": Input(bool, _set_load_shorted),
    "message.NAME.fault": Input(MESSAGE_FAULTS, _set_message_fault),
    "signal.MESSAGE.SIGNAL": Input((), _override_signal),  # The DBC says which values the signal accepts.
    "gauge.soc_percent": _gauge_input("soc_percent", maximum=100),
    "gauge.cycles": _gauge_input("cycles", maximum=1e6),
    "gauge.charged_wh": _gauge_input("charged_wh", maximum=1e12),
    "gauge.discharged_wh": _gauge_input("discharged_wh", maximum=1e12),
    "contactor.welded": Input(bool, _set_contactor_welded),
    "isolation_kohm": Input((0, 1e6), _set_isolation),
    "sensor.N.open_wire": Input(bool, _set_thermistor_open_wire),
    **dict.fromkeys(WIRES, Input(bool, _set_plug_wire)),
    "message.NAME.period_ms": Input((1, 3.6e6), _set_message_period, notifies_services=True),
    "message.NAME.loss_percent": Input((0, 100), _set_message_loss, notifies_services=True),
    "message.NAME.delay_ms": Input((0, 60_000), _set_message_delay, notifies_services=True),
    # The reading says which values it accepts.
    "override.READING": Input((), _override_reading, notifies_services=True),
}
