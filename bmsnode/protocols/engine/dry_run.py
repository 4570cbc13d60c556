"""This module evaluates a signal's expression at load, with sample readings.

A value that does not fit its signal saturates on the bus without any error. The dry run finds the common causes, such
as a wrong unit or a negative current in an unsigned signal, so that the user gets a warning.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any

from cantools.database import Message, Signal

from bmsnode.ad7280a.layout import ChipLayout
from bmsnode.expression import EVALUATION_ERRORS, Expression
from bmsnode.files.document import Document
from bmsnode.firmware.faults import Flags
from bmsnode.firmware.readings import OneBasedTuple, Readings
from bmsnode.protocols.dbc import queries

# The samples of these readings are realistic for any pack. The other samples are too arbitrary for a range check.
_VOLTAGE_READINGS = ("cell_v", "cell_max_v", "cell_min_v", "voltage_v")

_SAMPLE_CELL_V = 3.3
_SAMPLE_MAGNITUDE = 20.0  # for the current, the power and the temperatures
_SAMPLE_CHARGE = 60.0  # for the SOC, the SOH and the capacity


def find_range_problem(
    expression: Expression,
    message: Message,
    signal: Signal,
    pack: ChipLayout,
    variables: Mapping[str, Any],
    place: Document,
) -> str | None:
    """Return a warning if the expression's value does not fit the signal, or else None.

    Raise InputError if the expression can never be evaluated.
    """
    if expression.missing(pack.cells, pack.sensors):
        return None  # The signal keeps its default, because the pack lacks the cell or the sensor.

    samples = _evaluate_samples(expression, pack, variables, place)
    special_values = queries.special_raw_values(signal, expression.fixed_results)
    values = [value for value in samples if value not in special_values]
    if not values:
        return None

    text = expression.text
    low, high = queries.physical_range(signal, queries.raw_range(signal))
    if min(values) < 0 <= low:
        problem = f"{text} can be negative, but {message.name}.{signal.name} is unsigned and stops at {low:g}"
        return f"{problem}; if that is meant, write max(0, ...)"

    value = values[0]
    half_step = abs(signal.scale) / 2
    if low - half_step <= value <= high + half_step:
        return None
    is_constant = not expression.names
    if is_constant:
        return f"{text} is outside the range {low:g} to {high:g}, and no name in the value table stands for it"
    uses_only_voltages = all(name.partition("[")[0] in _VOLTAGE_READINGS for name in expression.names)
    if uses_only_voltages:
        problem = f"{text} is {value:g} with cells at {_SAMPLE_CELL_V} V, outside the range {low:g} to {high:g}"
        return f"{problem}; check the unit and `pack.cells`"
    return None


def _evaluate_samples(
    expression: Expression, pack: ChipLayout, variables: Mapping[str, Any], place: Document
) -> list[Any]:
    """Evaluate the expression once with a positive and once with a negative current and temperature."""
    values = []
    for sign in (1.0, -1.0):
        readings = sample_readings(pack.cells, pack.sensors, sign)
        try:
            values.append(expression.evaluate(readings, variables))
        except TypeError as error:
            raise place.error(f"{error}; bit operators need whole numbers, so use round()") from None
        except EVALUATION_ERRORS:
            pass  # Any other failure depends on the readings, so it is logged only if it happens at run time.
    return values


@cache
def sample_readings(cells: int, sensors: int, sign: float) -> Readings:
    """Return plausible readings without faults. The current, the power and the temperatures have the given sign."""
    signed_sample = _SAMPLE_MAGNITUDE * sign

    # Every field first gets a value of a suitable type, so that a new reading needs no entry here.
    values: dict[str, object] = {}
    for name, field_type in Readings.__annotations__.items():
        if field_type is not float:
            values[name] = 1
        elif name in ("current_a", "power_w") or name.startswith("temperature"):
            values[name] = signed_sample
        else:
            values[name] = _SAMPLE_CELL_V

    for name in ("soc_percent", "soh_percent", "capacity_ah"):
        values[name] = _SAMPLE_CHARGE
    for name in ("voltage_v", "link_v", "nominal_v"):
        values[name] = _SAMPLE_CELL_V * cells
    values["cells"] = cells
    values["sensors"] = sensors
    values["fault"] = Flags()
    values["warning"] = Flags()
    values["cell_v"] = OneBasedTuple([_SAMPLE_CELL_V] * cells)
    values["cell_balancing"] = OneBasedTuple([False] * cells)
    values["temperature_c"] = OneBasedTuple([signed_sample] * sensors)
    return Readings._make(values.values())
