"""For `bmsnode check`: what each mapped signal reads at rest and under load, and whether it clips or never moves."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from cantools.database import Signal

from bmsnode.expression import EVALUATION_ERRORS, Expression
from bmsnode.firmware.readings import Readings
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.engine.encoder import PageEncoder, Source
from bmsnode.protocols.engine.keys import GeneratedKeys
from bmsnode.protocols.engine.text import Text
from bmsnode.protocols.engine.variables import VariableStore
from bmsnode.protocols.service import service_of
from bmsnode.sim.node import Node
from bmsnode.sim.node_spec import NodeSpec
from bmsnode.ticks import SECOND_US

C_RATE = 0.5
HEADINGS = ("Signal", "Source", "At rest", "Under load", "")
_WIDEST_SOURCE, _MOST_UNMAPPED = 44, 20
_SWINGS = ("voltage_v", "current_a", "power_w", "soc_percent", "cell_v", "cell_m", "temperature_c", "temperature_avg_c")


class _Value(NamedTuple):
    raw: Any
    wanted: float | None  # before it was fitted into the signal


def value_lines(spec: NodeSpec) -> list[str]:
    """One for each line of the profile; a pattern shows its first signal."""
    states = [(node.readings, _variables(node)) for node in _states(spec)]
    rows: dict[object, list[str]] = {}
    flaws: dict[object, list[str]] = {}
    counts: dict[object, set[object]] = {}
    for message in spec.outgoing:
        for page in message.pages:
            raws = [page.raw(readings, variables) for readings, variables in states]
            for signal in (signal for signal in page.signals if signal.name in page.sources):
                source, key = page.sources[signal.name], page.places[signal.name]
                values = [
                    _Value(raw[signal.name], _wanted(source, *state)) for raw, state in zip(raws, states, strict=True)
                ]
                shown = [_shown(signal, source, value.raw) for value in values[:2]]
                row = rows.setdefault(key, [f"{message.name}.{signal.name}", _spelt(source), *shown, ""])
                counts.setdefault(key, set()).add((message.name, signal.name, id(source)))
                flaws.setdefault(key, []).append(_flaw(page, signal, source, values))
    for key, row in rows.items():
        # In a pattern, some may stand still on purpose.
        row[-1] = next((flaw for flaw in flaws[key] if flaw.startswith("clips")), min(flaws[key]))
        if others := len(counts[key]) - 1:
            row[0] += f" and {others} more"
    table = [HEADINGS, *rows.values()] if rows else []
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table] + _unmapped(spec)


def _unmapped(spec: NodeSpec) -> list[str]:
    """A device may well read a 0 as a fault, or as a limit."""
    unmapped = {
        f"{message.name}.{signal.name} = {_number(signal, queries.raw_default(signal))}": None
        for message in spec.outgoing
        for page in message.pages
        for signal in page.signals
        if signal.name not in page.sources and signal.unit
    }
    shown = [*list(unmapped)[:_MOST_UNMAPPED], *(["and more"] if len(unmapped) > _MOST_UNMAPPED else [])]
    return ["", "Quantities with no source, as they are sent:", *(f"  {text}" for text in shown)] if shown else []


def _variables(node: Node) -> dict[str, Any]:
    """The profile's own as at power-on, and a service's as they are."""
    plan = node.spec.compiled_profile
    kept = {name: service_of(node, VariableStore).values[name] for name in plan.requirements.variables}
    return plan.sample_variables(node.identity) | kept


def _states(spec: NodeSpec) -> Iterator[Node]:
    """At rest; discharging, emptier and warmer; and charging, fuller and cooler."""
    current_a = C_RATE * spec.config.pack.capacity_ah
    current_a = min(current_a, 0.8 * spec.config.protection.over_current.limit_a, 1e5)
    for inputs in (
        {},
        {"current_a": -current_a, "soc_percent": 30, "ambient_c": 35},
        {"current_a": current_a / 2, "soc_percent": 90, "ambient_c": 15},
    ):
        node = Node(spec)
        node.set(inputs)
        node.power_on()
        node.command("contactor-close")
        node.advance(SECOND_US)
        yield node


def _wanted(source: Source, readings: Readings, variables: Mapping[str, Any]) -> float | None:
    with suppress(*EVALUATION_ERRORS):
        return float(source.evaluate(readings, variables)) if isinstance(source, Expression) else None
    return None


def _spelt(source: Source) -> str:
    if isinstance(source, GeneratedKeys):
        return f"checksum, {source.checksum}" if source.checksum else "counter"
    text = source.text if isinstance(source, Expression) else "text"
    return text if len(text) <= _WIDEST_SOURCE else text[: _WIDEST_SOURCE - 3] + "..."


def _shown(signal: Signal, source: Source, raw: float) -> str:
    if isinstance(source, Text):
        return ascii(source.decode(int(raw)))
    if not isinstance(source, Expression):
        return ""
    return _number(signal, raw)


def _number(signal: Signal, raw: float) -> str:
    if name := (signal.choices or {}).get(raw):  # type: ignore[call-overload]
        return " ".join(str(name).split())[:24]
    return " ".join(f"{raw * signal.scale + signal.offset:.7g} {signal.unit or ''}".split())[:24]


def _flaw(page: PageEncoder, signal: Signal, source: Source, values: list[_Value]) -> str:
    if not isinstance(source, Expression):
        return ""
    low, high = queries.physical_range(signal, queries.raw_range(signal))
    escapes, slack = (
        queries.special_raw_values(signal, source.fixed_results),
        0 if signal.is_float else abs(signal.scale),
    )
    for wanted in (value.wanted for value in values if value.wanted is not None and value.wanted not in escapes):
        if not low - slack <= wanted <= high + slack:
            return f"clips: {wanted:.6g} is outside {low:.7g} to {high:.7g}"
    should_move = signal in page.measurements and any(name.startswith(_SWINGS) for name in source.names)
    is_a_spread = source.names.keys() >= {"cell_max_v", "cell_min_v"}
    if should_move and not is_a_spread and len({value.raw for value in values}) == 1:
        return "never moves"
    return ""
