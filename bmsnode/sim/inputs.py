"""The world around the BMS: one table of inputs for --set, scenarios, HTTP, Python and profiles.

Each input acts at its own layer, on the pack, a sensor, a chip or a frame. What the firmware then
reports is its own business. None removes an override.
"""

import fnmatch
import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

from bmsnode.ad7280a.layout import Board, ChipLayout
from bmsnode.errors import InputError, NotApplicableError, describe_unknown
from bmsnode.firmware.gauge import Gauge
from bmsnode.pack.circuit import Pack
from bmsnode.pack.sensors import HEALTHY_KOHM, Sensors
from bmsnode.pack.settings import AMBIENT_RANGE_C, PackSettings
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.service import WIRES, Service
from bmsnode.protocols.transmitter import FRAME_FAULTS, Transmitter

MESSAGE_FAULTS = (*FRAME_FAULTS, "bad_counter", "bad_checksum", "impossible")
_OF_THE_DC_BUS = ("current_a", "power_w", "charger_voltage_v")
CHIP_FAULTS = ("corrupt", "silent", "balance_stuck")


class Input(NamedTuple):
    accepts: tuple[float, float] | tuple[str, ...] | type[bool]
    apply: Callable[["Plant", Any, Any], object]  # the world, which cell, chip or message, and the value
    lasts: bool = True  # False: the quantity moves on by itself, so there is no override to list
    ends: str = ""  # the input that it replaces

    @property
    def is_numeric(self) -> bool:
        return isinstance(self.accepts, tuple) and any(isinstance(end, int | float) for end in self.accepts)


class InputChange(NamedTuple):
    name: str
    input: Input
    targets: Sequence[Any]  # which cells, chips, messages or signal
    value: Any


@dataclass
class Plant:
    settings: PackSettings
    pack: Pack
    sensors: Sensors
    board: Board
    gauge: Gauge
    transmitter: Transmitter
    powered: bool = False  # the first tick has run
    in_force: dict[str, Any] = field(default_factory=dict)
    in_parallel: list["Plant"] = field(default_factory=list)  # itself among them

    def apply(self, changes: list[InputChange]) -> None:
        self._apply(changes)
        if self.in_parallel and (shared := [change for change in changes if change.name in _OF_THE_DC_BUS]):
            for plant in self.in_parallel:
                plant._apply(shared)

    def _apply(self, changes: list[InputChange]) -> None:
        for name, kind, targets, value in changes:
            for target in targets:
                kind.apply(self, target, value)
            for replaced in fnmatch.filter(self.in_force, name) if "*" in name else [name]:
                self.in_force.pop(replaced, None)
            if value is not None and kind.lasts:
                self.in_force.pop(kind.ends, None)
                self.in_force[name] = value
        if any(change.name.startswith("cell.") for change in changes):
            self.pack.string.refresh()


def describe(changes: list[InputChange]) -> str:
    def spelt(value: object) -> str:
        if isinstance(value, str):
            return " ".join(value.split())
        return json.dumps(value) if isinstance(value, bool | None) else f"{value:g}"

    return "set " + " ".join(f"{change.name}={spelt(change.value)}" for change in changes)


def _put(overrides: dict[Any, Any], key: Any, value: Any) -> None:
    if value is None:
        overrides.pop(key, None)
    else:
        overrides[key] = value


def _or(value: float | None, default: float) -> float:
    return default if value is None else value


def _current(plant: Plant, _: None, current_a: float | None) -> None:
    plant.pack.asked_a, plant.pack.peak = current_a or 0.0, None
    if current_a is not None:
        plant.pack.asked_w = None


def _power(plant: Plant, _: None, power_w: float | None) -> None:
    plant.pack.asked_w, plant.pack.peak = power_w, None
    if power_w is not None:
        plant.pack.asked_a = 0.0


def _soc(plant: Plant, _: None, percent: float | None) -> None:
    if percent is not None:
        plant.pack.set_soc(percent / 100)
        plant.gauge.soc_percent = percent


def _soh(plant: Plant, _: None, percent: float | None) -> None:
    plant.gauge.soh_percent = _or(percent, 100.0)
    plant.pack.set_health(plant.gauge.soh_percent / 100)


def _cell_soc(plant: Plant, index: int, percent: float | None) -> None:
    if percent is not None:
        plant.pack.cells[index].soc = percent / 100


def _of_the_gauge(name: str, most: float) -> Input:
    def apply(plant: Plant, _: None, value: float | None) -> None:
        if value is not None:
            setattr(plant.gauge, name, value)

    return Input((0, most), apply, lasts=False)


def _signal(plant: Plant, target: tuple[str, str, float | None], _: object) -> None:
    message, signal, raw = target
    _put(plant.transmitter.overrides.setdefault(message, {}), signal, raw)


INPUTS = {
    "current_a": Input((-1e5, 1e5), _current, ends="power_w"),
    "power_w": Input((-1e8, 1e8), _power, ends="current_a"),
    "charger_voltage_v": Input((0, 3000), lambda w, _, v: setattr(w.pack, "ceiling_v", v)),
    "ambient_c": Input(
        AMBIENT_RANGE_C, lambda w, _, v: w.pack.set_ambient(_or(v, w.settings.ambient_c), not w.powered)
    ),
    "soc_percent": Input((0, 100), _soc, lasts=False),
    "soh_percent": Input((1, 100), _soh),
    "cell.N.voltage_v": Input((0, 6), lambda w, n, v: _put(w.sensors.forced_v, n, v)),
    "cell.N.soc_percent": Input((0, 100), _cell_soc, lasts=False),
    "cell.N.capacity_ah": Input((0.001, 1e5), lambda w, n, v: w.pack.set_capacity(n, v)),
    "cell.N.resistance_factor": Input((0.01, 1000), lambda w, n, v: w.pack.set_resistance(n, _or(v, 1))),
    "cell.N.leak_a": Input((0, 1000), lambda w, n, v: setattr(w.pack.cells[n], "leak_a", _or(v, 0))),
    "cell.N.open_wire": Input(bool, lambda w, n, v: _put(w.sensors.open_wires, n, v or None)),
    "sensor.N.temperature_c": Input(AMBIENT_RANGE_C, lambda w, n, v: _put(w.sensors.forced_c, n, v)),
    "current_sensor.offset_a": Input((-1000, 1000), lambda w, _, v: setattr(w.sensors, "shunt_offset_a", _or(v, 0))),
    "current_sensor.gain": Input((-10, 10), lambda w, _, v: setattr(w.sensors, "shunt_gain", _or(v, 1))),
    "chip.N.fault": Input(CHIP_FAULTS, lambda w, n, v: w.board.set_fault(n, v)),
    "load.shorted": Input(bool, lambda w, _, v: setattr(w.pack, "load_shorted", bool(v))),
    "message.NAME.fault": Input(MESSAGE_FAULTS, lambda w, name, v: _put(w.transmitter.faults, name, v)),
    "signal.MESSAGE.SIGNAL": Input((), _signal),  # its DBC says what it accepts
    "gauge.soc_percent": _of_the_gauge("soc_percent", 100),
    "gauge.cycles": _of_the_gauge("cycles", 1e6),
    "gauge.charged_wh": _of_the_gauge("charged_wh", 1e12),
    "gauge.discharged_wh": _of_the_gauge("discharged_wh", 1e12),
    "contactor.welded": Input(bool, lambda w, _, v: setattr(w.pack, "welded", bool(v))),
    "isolation_kohm": Input((0, 1e6), lambda w, _, v: setattr(w.sensors, "isolation_kohm", _or(v, HEALTHY_KOHM))),
    "sensor.N.open_wire": Input(bool, lambda w, n, v: _put(w.sensors.open_thermistors, n, v or None)),
    **dict.fromkeys(WIRES, Input(bool, lambda *_: None)),  # a session looks at those in force
}
_NUMBERED = re.compile(r"(cell|sensor|chip)\.(-?\d{1,9}|\*)\.(.*)", re.ASCII)


class InputValidator:
    """The inputs that exist on one node."""

    def __init__(self, layout: ChipLayout, services: Sequence[Service]) -> None:
        self.messages = {name: service.faults_of(name) for service in services for name in service.sends}
        self._senders = {name: service for service in services for name in service.sends}
        self.wires = [wire for service in services for wire in service.wires]
        self._numbers = {
            "cell": range(1, layout.cells + 1),
            "sensor": range(1, layout.sensors + 1),
            "chip": range(layout.chips),
        }

    def check(self, inputs: object) -> list[InputChange]:
        """All of them, or InputError."""
        if not isinstance(inputs, Mapping):
            raise InputError("expected inputs by name, such as {current_a: -20}")
        return [self.change(str(name), value) for name, value in inputs.items()]

    def change(self, name: str, value: object) -> InputChange:
        if name.startswith("message.") and name.endswith(".fault"):
            return self._message_fault(name, value)
        if name.startswith("signal."):
            return self._signal(name, value)
        if name in WIRES and name not in self.wires:
            raise NotApplicableError(f"{name}: this protocol has no such wire; chademo has all, and gbt27930 the plug")
        key, targets = name, range(1)
        if numbered := _NUMBERED.fullmatch(name):
            kind, number, what = numbered.groups()
            key, targets = f"{kind}.N.{what}", self._indices(kind, number, what)
            name = name if number == "*" else f"{kind}.{int(number)}.{what}"
        if key not in INPUTS or ".N." in name:
            number = next(iter(re.findall(r"\d+", name)), "1")
            raise InputError(describe_unknown("input", name, (known.replace(".N.", f".{number}.") for known in INPUTS)))
        return InputChange(
            name, INPUTS[key], targets, None if value is None else _value(name, INPUTS[key].accepts, value)
        )

    def _indices(self, kind: str, number: str, what: str) -> range:
        numbers = self._numbers[kind]
        if number == "*":
            return range(len(numbers))
        if int(number) not in numbers:
            nearest = max(numbers[0], min(numbers[-1], int(number)))
            raise InputError(
                f"{kind}.{number}.{what}: there is no {kind} {number}, only {numbers[0]} to {numbers[-1]}; "
                f"did you mean '{kind}.{nearest}.{what}'?"
            )
        index = numbers.index(int(number))
        return range(index, index + 1)

    def _message_fault(self, name: str, value: object) -> InputChange:
        message, kind = name.removeprefix("message.").removesuffix(".fault"), INPUTS["message.NAME.fault"]
        if message != "*":
            self._check_sent(name, message)
            return InputChange(
                name, kind, [message], value if value is None else _value(name, self.messages[message], value)
            )
        if value is None:
            return InputChange(name, kind, list(self.messages), None)
        _value(name, kind.accepts, value)
        if able := [message for message, faults in self.messages.items() if value in faults]:
            return InputChange(name, kind, able, value)
        raise NotApplicableError(f"{name}: no message of this protocol can have the fault {value}")

    def _signal(self, name: str, value: object) -> InputChange:
        message, _, signal = name.removeprefix("signal.").partition(".")
        self._check_sent(name, message)
        signals = self._senders[message].signals_of(message)
        if not signals:
            raise InputError(f"{name}: {message} has no signals in a DBC; use message.{message}.fault")
        if signal not in signals:
            raise InputError(f"{name}: {describe_unknown('signal', signal, signals)}")
        try:
            raw = None if value is None else queries.raw_of(signals[signal], value)
        except InputError as error:
            raise InputError(f"{name} {error}") from None
        kept = "nan" if queries.is_nan(value) else value  # JSON has no such number
        return InputChange(name, INPUTS["signal.MESSAGE.SIGNAL"], [(message, signal, raw)], kept)

    def _check_sent(self, name: str, message: str) -> None:
        if message not in self.messages:
            raise InputError(f"{name}: {describe_unknown('message', message, self.messages)}")


def _value(name: str, accepts: Any, value: Any) -> object:
    shown = repr(value)[:40]
    if accepts is bool:
        if isinstance(value, Real) and value in (0, 1):
            return bool(value)
        raise InputError(f"{name} must be true or false, not {shown}")
    if isinstance(accepts[0], str):
        if isinstance(value, str) and value in accepts:
            return value
        raise InputError(f"{name} must be {', '.join(accepts)} or null, not {shown}")
    low, high = accepts
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= value <= high:
        hint = "; write decimals with a point" if isinstance(value, str) and "," in value else ""
        raise InputError(f"{name} must be a number from {low:.10g} to {high:.10g}, not {shown}{hint}")
    return float(value)
