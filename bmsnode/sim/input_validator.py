"""Checks the name and the value of an input against what one node has: its cells, sensors, chips and messages."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

from bmsnode.ad7280a.layout import ChipLayout
from bmsnode.errors import InputError, NotApplicableError, describe_unknown
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.service import WIRES, Service
from bmsnode.sim.inputs import INPUTS, InputChange, SignalOverride
from bmsnode.sim.override_inputs import OverrideTarget, override_targets

# The groups are the kind of part, its number or `*`, and the quantity, as in cell.7.voltage_v.
_NUMBERED_INPUT = re.compile(r"(cell|sensor|chip)\.(-?\d{1,9}|\*)\.(.*)", re.ASCII)
# An input of the whole pack is applied once, to a target that it ignores.
_WHOLE_PACK = range(1)
_MAX_QUOTED_VALUE_LENGTH = 40


class InputValidator:
    """Turns a user's inputs into changes that are certain to be valid for one node."""

    def __init__(self, layout: ChipLayout, services: Sequence[Service]) -> None:
        self._layout = layout
        self.service_of_message = {name: service for service in services for name in service.sends}
        # This holds each message that the node sends, with the faults that can be injected into that message.
        self.messages = {name: service.faults_of(name) for name, service in self.service_of_message.items()}
        # These are the wires of the charging plug that the protocol reads.
        self.wires = [wire for service in services for wire in service.wires]
        # Cells and sensors count from 1. Chips count from 0, as their addresses in the daisy chain do.
        self._valid_numbers = {
            "cell": range(1, layout.cells + 1),
            "sensor": range(1, layout.sensors + 1),
            "chip": range(layout.chips),
        }

    def check(self, inputs: object) -> list[InputChange]:
        """Return a change for each of the inputs, or raise InputError if any input is invalid."""
        if not isinstance(inputs, Mapping):
            raise InputError("expected inputs by name, such as {current_a: -20}")
        return [self.change(str(name), value) for name, value in inputs.items()]

    def change(self, name: str, value: object) -> InputChange:
        """Return the change that sets one input, or raise InputError. With the value None, only the name is checked."""
        if name.startswith("message.") and name.endswith(".fault"):
            return self._message_fault(name, value)
        if name.startswith("message."):
            return self._message_timing(name, value)
        if name.startswith("signal."):
            return self._signal_override(name, value)
        if name.startswith("override."):
            return self._reading_override(name, value)
        if name in WIRES and name not in self.wires:
            raise NotApplicableError(f"{name}: this protocol has no such wire; chademo has all, and gbt27930 the plug")

        table_key = name
        targets = _WHOLE_PACK
        numbered = _NUMBERED_INPUT.fullmatch(name)
        if numbered:
            part, number, quantity = numbered.groups()
            table_key = f"{part}.N.{quantity}"
            targets = self._indices(part, number, quantity)
            if number != "*":
                name = f"{part}.{int(number)}.{quantity}"  # cell.07 and cell.7 are the same input.

        has_literal_placeholder = ".N." in name
        if table_key not in INPUTS or has_literal_placeholder:
            raise _unknown_input(name)
        row = INPUTS[table_key]
        return InputChange(name, row, targets, _checked_value(name, row.accepts, value))

    def _indices(self, part: str, number: str, quantity: str) -> range:
        """Return the zero-based indices of the cells, sensors or chips that a number or `*` selects."""
        valid_numbers = self._valid_numbers[part]
        if number == "*":
            return range(len(valid_numbers))
        if int(number) not in valid_numbers:
            first = valid_numbers[0]
            last = valid_numbers[-1]
            nearest = max(first, min(last, int(number)))
            raise InputError(
                f"{part}.{number}.{quantity}: there is no {part} {number}, only {first} to {last}; "
                f"did you mean '{part}.{nearest}.{quantity}'?"
            )
        index = valid_numbers.index(int(number))
        return range(index, index + 1)

    def _message_fault(self, name: str, value: object) -> InputChange:
        """Return the change for `message.NAME.fault`. The name `*` selects each message that can have the fault."""
        row = INPUTS["message.NAME.fault"]
        message = name.removeprefix("message.").removesuffix(".fault")
        if message != "*":
            self._check_message_is_sent(name, message)
            return InputChange(name, row, [message], _checked_value(name, self.messages[message], value))
        if value is None:
            return InputChange(name, row, list(self.messages), None)

        fault = _checked_value(name, row.accepts, value)
        affected = [message for message, faults in self.messages.items() if fault in faults]
        if not affected:
            raise NotApplicableError(f"{name}: no message of this protocol can have the fault {fault}")
        return InputChange(name, row, affected, fault)

    def _message_timing(self, name: str, value: object) -> InputChange:
        """Return the change for a message's period, loss or delay. `*` passes over the messages without a period."""
        message, _, quantity = name.removeprefix("message.").rpartition(".")
        row = INPUTS.get(f"message.NAME.{quantity}")
        if row is None or not message:
            known = [key.replace("NAME", message or quantity) for key in INPUTS if key.startswith("message.")]
            raise InputError(describe_unknown("input", name, known))
        targets = list(self.messages)
        if message != "*":
            self._check_message_is_sent(name, message)
            targets = [message]

        value = _checked_value(name, row.accepts, value)
        if quantity == "period_ms" and value is not None:
            targets = [target for target in targets if self.service_of_message[target].own_period_us(target)]
            if not targets and message == "*":
                raise NotApplicableError(f"{name}: no message of this protocol has a period; use delay_ms")
            if not targets:
                raise InputError(
                    f"{name}: {message} has no period, because a request or an event sends it; use delay_ms"
                )
        return InputChange(name, row, targets, value)

    def _signal_override(self, name: str, value: object) -> InputChange:
        """Return the change for `signal.MESSAGE.SIGNAL`, which replaces one signal's value in the sent frames."""
        message, _, signal = name.removeprefix("signal.").partition(".")
        self._check_message_is_sent(name, message)
        signals = self.service_of_message[message].signals_of(message)
        if not signals:
            raise InputError(f"{name}: {message} has no signals in a DBC; use message.{message}.fault")
        if signal not in signals:
            raise InputError(f"{name}: {describe_unknown('signal', signal, signals)}")

        raw_value = None
        if value is not None:
            try:
                raw_value = queries.raw_of(signals[signal], value)
            except InputError as error:
                raise InputError(f"{name} {error}") from None
        if queries.is_nan(value):
            value = "nan"  # The active inputs are served as JSON, which has no such number.
        return InputChange(name, INPUTS["signal.MESSAGE.SIGNAL"], [SignalOverride(message, signal, raw_value)], value)

    def _reading_override(self, name: str, value: object) -> InputChange:
        """Return the change for `override.READING`, which replaces a reading in every frame that carries it."""
        reading = name.removeprefix("override.")
        if reading not in self._override_targets:
            raise InputError(f"{name}: {describe_unknown('reading', reading, self._override_targets)}")
        target = self._override_targets[reading]
        row = INPUTS["override.READING"]._replace(accepts=target.accepts)
        value = _checked_value(name, row.accepts, value)
        if target.value_type is int and isinstance(value, float):
            if not value.is_integer():
                raise InputError(f"{name} must be a whole number, not {value:g}")
            value = int(value)
        return InputChange(name, row, target.readings, value)

    @cached_property
    def _override_targets(self) -> dict[str, OverrideTarget]:
        return override_targets(self._layout)

    def _check_message_is_sent(self, input_name: str, message: str) -> None:
        if message not in self.messages:
            raise InputError(f"{input_name}: {describe_unknown('message', message, self.messages)}")


def _unknown_input(name: str) -> InputError:
    """Return the error for an unknown input. The suggested name keeps the number that the user wrote."""
    numbers = re.findall(r"\d+", name) or ["1"]
    known = [table_key.replace(".N.", f".{numbers[0]}.") for table_key in INPUTS]
    return InputError(describe_unknown("input", name, known))


def _checked_value(name: str, accepts: Any, value: Any) -> object:
    """Return the value in the type that the input uses, or raise InputError. See `Input.accepts`."""
    if value is None:
        return None
    quoted = repr(value)[:_MAX_QUOTED_VALUE_LENGTH]

    if accepts is bool:
        if isinstance(value, Real) and value in (0, 1):
            return bool(value)
        raise InputError(f"{name} must be true or false, not {quoted}")

    accepts_words = isinstance(accepts[0], str)
    if accepts_words:
        if isinstance(value, str) and value in accepts:
            return value
        raise InputError(f"{name} must be {', '.join(accepts)} or null, not {quoted}")

    lowest, highest = accepts
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and lowest <= value <= highest:
        return float(value)
    problem = f"{name} must be a number from {lowest:.10g} to {highest:.10g}, not {quoted}"
    if isinstance(value, str) and "," in value:
        problem += "; write decimals with a point"
    raise InputError(problem)
