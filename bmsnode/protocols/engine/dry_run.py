"""Tries a signal's expression out at load, so that a value which would be silently wrong gets a warning."""

from collections.abc import Mapping
from functools import cache
from typing import Any

from cantools.database import Message, Signal

from bmsnode.ad7280a.layout import ChipLayout
from bmsnode.expression import FAILURES, Expression
from bmsnode.files.document import Document
from bmsnode.firmware.faults import Flags
from bmsnode.firmware.readings import OneBasedTuple, Readings
from bmsnode.protocols.dbc import queries

_VOLTAGES = ("cell_v", "cell_max_v", "cell_min_v", "voltage_v")


def try_out(
    source: Expression,
    message: Message,
    signal: Signal,
    pack: ChipLayout,
    variables: Mapping[str, Any],
    place: Document,
) -> str | None:
    """The problem, if there is one. Raises InputError if the expression can never work."""
    if source.missing(pack.cells, pack.sensors):
        return None
    values = []
    for sign in (1.0, -1.0):
        try:
            values.append(source.evaluate(sample_readings(pack.cells, pack.sensors, sign), variables))
        except TypeError as error:
            raise place.error(f"{error}; bit operators need whole numbers, so use round()") from None
        except FAILURES:
            pass  # it depends on the readings, so it is reported if it ever happens
    values = [value for value in values if value not in queries.escapes(signal, source.fixed_results)]
    if not values:
        return None
    low, high = queries.span(signal, queries.raw_range(signal))
    outside = not low - abs(signal.scale) / 2 <= values[0] <= high + abs(signal.scale) / 2
    if min(values) < 0 <= low:
        problem = f"{source.text} can be negative, but {message.name}.{signal.name} is unsigned and stops at {low:g}"
        return f"{problem}; if that is meant, write max(0, ...)"
    if outside and not source.names:
        return f"{source.text} is outside the range {low:g} to {high:g}, and no name in the value table stands for it"
    if outside and all(used.partition("[")[0] in _VOLTAGES for used in source.names):
        problem = f"{source.text} is {values[0]:g} with cells at 3.3 V, outside the range {low:g} to {high:g}"
        return f"{problem}; check the unit and `pack.cells`"
    return None


@cache
def sample_readings(cells: int, sensors: int, sign: float) -> Readings:
    """Plausible readings of the right types, with the current and the temperatures of this sign."""
    values: dict[str, object] = {}
    for name, kind in Readings.__annotations__.items():
        signed = name in ("current_a", "power_w") or name.startswith("temperature")
        values[name] = (20.0 * sign if signed else 3.3) if kind is float else 1
    values |= dict.fromkeys(("soc_percent", "soh_percent", "capacity_ah"), 60.0)
    values |= dict.fromkeys(("voltage_v", "link_v", "nominal_v"), 3.3 * cells)
    values |= {"cells": cells, "sensors": sensors, "fault": Flags(), "warning": Flags()}
    values["cell_v"] = OneBasedTuple([3.3] * cells)
    values["cell_balancing"] = OneBasedTuple([False] * cells)
    values["temperature_c"] = OneBasedTuple([20.0 * sign] * sensors)
    return Readings._make(values.values())
