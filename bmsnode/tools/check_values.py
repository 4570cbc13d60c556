"""This module makes the table of signal values that `bmsnode check` prints.

A profile can be valid and still be wrong, for example if it gives volts to a signal that counts millivolts. To show
such mistakes, the module runs the battery at three operating points and encodes every signal at each point. The table
shows the values at the first two points. All three points are used to find two flaws:

- A signal *clips* if its source gives a value that the signal cannot hold.
- A signal *never moves* if its source is a measurement, but its raw value is the same at all three points.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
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

NEVER_MOVES = "never moves"

# The load is this C-rate, unless that current would come near the over-current threshold or exceed the largest input.
_LOAD_C_RATE = 0.5
_MAX_SHARE_OF_THRESHOLD = 0.8
_MAX_LOAD_A = 1e5

# The last column holds the flaw, and has no heading.
_HEADINGS = ("Signal", "Source", "At rest", "Under load", "")
_MAX_SOURCE_WIDTH = 44
_MAX_VALUE_WIDTH = 24
_MAX_UNMAPPED_LINES = 20

# A reading whose name starts with one of these differs between the operating points.
_CHANGING_READINGS = (
    "voltage_v",
    "current_a",
    "power_w",
    "soc_percent",
    "cell_v",
    "cell_m",
    "temperature_c",
    "temperature_avg_c",
)


class OperatingPoint(NamedTuple):
    """An operating point holds everything that a signal's source can read."""

    readings: Readings
    variables: Mapping[str, Any]


@dataclass
class _Row:
    """A row stands for one line of the profile. If that line is a pattern, the row shows the pattern's first signal."""

    name: str
    source: str
    at_rest: str
    under_load: str
    # This set identifies each signal that the line maps. A signal that repeats on several pages counts once.
    signals: set[object] = field(default_factory=set)
    # Each signal adds its flaw to this list, or an empty string if the signal has no flaw.
    flaws: list[str] = field(default_factory=list)

    def cells(self) -> tuple[str, ...]:
        name = self.name
        if len(self.signals) > 1:
            name += f" and {len(self.signals) - 1} more"
        return (name, self.source, self.at_rest, self.under_load, self._flaw())

    def _flaw(self) -> str:
        for flaw in self.flaws:
            if flaw.startswith("clips"):
                return flaw
        # Some signals of a pattern may be constant on purpose, so the row has this flaw only if all the signals do.
        if all(self.flaws):
            return self.flaws[0]
        return ""


def value_lines(spec: NodeSpec) -> list[str]:
    """Return the table of the signals that have a source, followed by the list of the quantities that have none."""
    return _table_lines(_rows(spec)) + _unmapped_lines(spec)


def _rows(spec: NodeSpec) -> list[_Row]:
    """Encode every page at every operating point, and return one row for each line of the profile."""
    points = operating_points(spec)
    rows: dict[object, _Row] = {}
    for message in spec.outgoing:
        for page in message.pages:
            encoded_pages = [page.raw(point.readings, point.variables) for point in points]
            for signal in page.signals:
                if signal.name not in page.sources:
                    continue
                source = page.sources[signal.name]
                raw_values = [encoded[signal.name] for encoded in encoded_pages]
                profile_line = page.places[signal.name]
                if profile_line not in rows:
                    rows[profile_line] = _Row(
                        name=f"{message.name}.{signal.name}",
                        source=_format_source(source),
                        at_rest=_format_value(signal, source, raw_values[0]),
                        under_load=_format_value(signal, source, raw_values[1]),
                    )
                row = rows[profile_line]
                row.signals.add((message.name, signal.name, id(source)))
                row.flaws.append(find_flaw(page, signal, points, raw_values))
    return list(rows.values())


def _table_lines(rows: list[_Row]) -> list[str]:
    """Lay the rows out in columns under the headings."""
    if not rows:
        return []
    table = [_HEADINGS, *(row.cells() for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = []
    for cells in table:
        padded = [cell.ljust(width) for cell, width in zip(cells, widths, strict=True)]
        lines.append("  ".join(padded).rstrip())
    return lines


def _unmapped_lines(spec: NodeSpec) -> list[str]:
    """List the signals that have a unit but no source. A DUT may take such a signal's 0 for a fault or a limit."""
    entries = []
    for message in spec.outgoing:
        for page in message.pages:
            for signal in page.signals:
                if signal.unit and signal.name not in page.sources:
                    value = _format_number(signal, queries.raw_default(signal))
                    entries.append(f"{message.name}.{signal.name} = {value}")
    if not entries:
        return []

    entries = list(dict.fromkeys(entries))  # A signal can repeat on several pages.
    if len(entries) > _MAX_UNMAPPED_LINES:
        entries = [*entries[:_MAX_UNMAPPED_LINES], "and more"]
    return ["", "Quantities with no source, as they are sent:", *(f"  {entry}" for entry in entries)]


def operating_points(spec: NodeSpec) -> list[OperatingPoint]:
    """Return the battery at rest, then discharging (emptier and warmer), and then charging (fuller and cooler)."""
    load_a = min(
        _LOAD_C_RATE * spec.config.pack.capacity_ah,
        _MAX_SHARE_OF_THRESHOLD * spec.config.protection.over_current.limit_a,
        _MAX_LOAD_A,
    )
    return [
        _run_for_a_second(spec, {}),
        _run_for_a_second(spec, {"current_a": -load_a, "soc_percent": 30, "ambient_c": 35}),
        _run_for_a_second(spec, {"current_a": load_a / 2, "soc_percent": 90, "ambient_c": 15}),
    ]


def _run_for_a_second(spec: NodeSpec, inputs: Mapping[str, Any]) -> OperatingPoint:
    """Run a new node with these inputs and its contactor closed, and return the state that the node reaches."""
    node = Node(spec)
    node.set(inputs)
    node.power_on()
    node.command("contactor-close")
    node.advance(SECOND_US)

    # The profile's own variables keep their values from power-on. The variables of a service have their present values.
    profile = spec.compiled_profile
    service_variables = {name: service_of(node, VariableStore).values[name] for name in profile.requirements.variables}
    return OperatingPoint(node.readings, profile.sample_variables(node.identity) | service_variables)


def _format_source(source: Source) -> str:
    if isinstance(source, GeneratedKeys):
        if source.checksum:
            return f"checksum, {source.checksum}"
        return "counter"
    if not isinstance(source, Expression):
        return "text"
    if len(source.text) > _MAX_SOURCE_WIDTH:
        return source.text[: _MAX_SOURCE_WIDTH - len("...")] + "..."
    return source.text


def _format_value(signal: Signal, source: Source, raw: float) -> str:
    """Format a raw value. A counter or a checksum changes with every frame, so its value is left out."""
    if isinstance(source, Text):
        return ascii(source.decode(int(raw)))
    if isinstance(source, Expression):
        return _format_number(signal, raw)
    return ""


def _format_number(signal: Signal, raw: float) -> str:
    """Return the name that the DBC's value table gives to a raw value, or else the physical value with its unit."""
    name = (signal.choices or {}).get(raw)  # type: ignore[call-overload]
    if name:
        text = str(name)
    else:
        text = f"{raw * signal.scale + signal.offset:.7g} {signal.unit or ''}"
    single_line = " ".join(text.split())
    return single_line[:_MAX_VALUE_WIDTH]


def find_flaw(page: PageEncoder, signal: Signal, points: list[OperatingPoint], raw_values: list[Any]) -> str:
    """Say that a signal clips or that it never moves. Return an empty string if the signal has neither flaw."""
    source = page.sources[signal.name]
    if not isinstance(source, Expression):
        return ""
    clipping = _find_clipping(signal, source, points)
    if clipping:
        return clipping

    reads_changing_value = any(name.startswith(_CHANGING_READINGS) for name in source.names)
    # The difference between the highest and the lowest cell can stay the same while both cells change.
    is_cell_spread = source.names.keys() >= {"cell_max_v", "cell_min_v"}
    should_move = signal in page.measurements and reads_changing_value and not is_cell_spread
    if should_move and len(set(raw_values)) == 1:
        return NEVER_MOVES
    return ""


def _find_clipping(signal: Signal, source: Expression, points: list[OperatingPoint]) -> str:
    """Describe the first value of the source that the signal cannot hold. Return an empty string if all values fit."""
    low, high = queries.physical_range(signal, queries.raw_range(signal))
    # A constant such as 0xFFFF for "not available" lies outside the range on purpose.
    special_values = queries.special_raw_values(signal, source.fixed_results)
    # A value that is within one step of the range counts as rounded, and not as clipped.
    tolerance = 0.0
    if not signal.is_float:
        tolerance = abs(signal.scale)

    for point in points:
        try:
            value = float(source.evaluate(point.readings, point.variables))
        except EVALUATION_ERRORS:
            continue
        fits = low - tolerance <= value <= high + tolerance
        if not fits and value not in special_values:
            return f"clips: {value:.6g} is outside {low:.7g} to {high:.7g}"
    return ""
