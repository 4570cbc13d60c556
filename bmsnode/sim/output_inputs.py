"""Applies `device.set`, which lets an output of the device under test (DUT) set an input such as `current_a`."""

from typing import Any

from bmsnode.errors import InputError
from bmsnode.expression import EVALUATION_ERRORS, Expression
from bmsnode.firmware.readings import Readings
from bmsnode.protocols.dut import DutSettings
from bmsnode.protocols.output_keys import OutputKeys
from bmsnode.sim.input_validator import InputValidator
from bmsnode.sim.output_store import OutputStore

_PREFIX = "output."


class InputRule:
    """One entry of `device.set`."""

    def __init__(self, input_name: str, source: object) -> None:
        """Compile the entry's expression, or raise InputError."""
        self.input_name = input_name
        self._expression = Expression(source, families=(_PREFIX,))
        self.output_names = [name.removeprefix(_PREFIX) for name in self._expression.names if name.startswith(_PREFIX)]
        if not self.output_names:
            raise InputError("name an output, as in output.setpoint_a")

    def _value(self, outputs: OutputStore, readings: Readings) -> Any:
        """Return the value for the input, or None if the outputs do not give a value."""
        variables = {}
        for name in self.output_names:
            shown = outputs.latest(name)
            if shown is None:
                return None
            variables[_PREFIX + name] = shown.value
        try:
            return self._expression.evaluate(readings, variables)
        except EVALUATION_ERRORS:
            return None

    def inputs(self, outputs: OutputStore, readings: Readings, validator: InputValidator) -> dict[str, Any]:
        """Return the input to set. Its value is None if the outputs give no value, or an impossible value."""
        inputs = {self.input_name: self._value(outputs, readings)}
        try:
            validator.check(inputs)
        except InputError as error:
            for name in self.output_names:
                outputs.by_name[name].problem = f"device.set: {error}"
            return {self.input_name: None}
        return inputs


def input_rules(dut: DutSettings) -> list[InputRule]:
    """Return the compiled entries of `device.set`."""
    return [InputRule(name, source) for name, source in dut.set.items() if source is not None]


def output_entries(dut: DutSettings, rules: list[InputRule]) -> dict[str, OutputKeys]:
    """Return the entries of `device.outputs`. Without any, `device.set` itself declares the outputs that it names."""
    entries = {name: keys for name, keys in dut.outputs.items() if keys is not None}
    return entries or {name: OutputKeys() for rule in rules for name in rule.output_names}


def rules_on_fresh_samples(rules: list[InputRule], outputs: OutputStore) -> list[InputRule]:
    """Sample the Python callables, and return the rules that use any of them."""
    outputs.refresh()
    return [rule for rule in rules if any(outputs.by_name[name].sample for name in rule.output_names)]
