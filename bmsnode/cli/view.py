"""The terminal view of `status`. Everything from a node goes in as Text, never as markup."""

import shlex
from statistics import median
from typing import Any

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from bmsnode.daemon.control.client import Target
from bmsnode.terminal import printable

_EVENT_STYLES = {"fault": "red", "error": "red", "cleared": "green", "state": "cyan"}
_BAR = 8
_CELL_WIDTH, _WORST_CELL_WIDTH = 20, 12
_LEAST_EVENTS, _USUAL_EVENTS = 3, 8
_LISTED_SENSORS = 8
_NO_LIMIT = 1 << 20


def view(targets: list[Target], width: int, height: int | None) -> RenderableType:
    """With a `height` it fits, whatever it must leave out."""
    if len(targets) > 1:
        return _list(targets, height or _NO_LIMIT)
    return Group(*node_lines(_printable_json(targets[0].call("node")), width, height))


def _printable_json(value: Any) -> Any:
    """Return the value with no control characters in any of its strings. Rich would pass them to the terminal."""
    if isinstance(value, dict):
        return {printable(key): _printable_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_printable_json(item) for item in value]
    return printable(value) if isinstance(value, str) else value


def gone(reason: str) -> RenderableType:
    return Text.assemble((" NO NODE ", "bold white on red"), f" {reason}")


def _state(name: str) -> Text:
    colour = "red" if name.startswith(("FAULT", "SHUTDOWN")) else "yellow" if name == "INIT" else "green"
    return Text(f" {name} ", f"bold reverse {colour}")


def _list(targets: list[Target], height: int) -> RenderableType:
    table = Table("node", "protocol", "bus", "state", "V", "A", "SOC", box=None, header_style="dim", pad_edge=False)
    for number, column in enumerate(table.columns):
        column.no_wrap, column.justify = height < _NO_LIMIT, "right" if number >= 4 else "left"
    nodes, hint = [_printable_json(target.summary) for target in targets], "Choose one with --node NAME"
    if len(nodes) > (room := max(1, height - 2)):
        hint = f"and {len(nodes) - room} more. {hint}"
        nodes = sorted(nodes, key=lambda node: not (node["faults"] or node.get("bus_trouble")))[:room]
    for node in nodes:
        numbers = f"{node['voltage_v']:.1f}", f"{node['current_a']:.1f}", f"{node['soc_percent']:.0f} %"
        bus = Text(node["bus"], "bold red" if node.get("bus_trouble") else "")
        table.add_row(Text(node["name"]), Text(node["protocol"]), bus, _state(node["state"]), *numbers)
    names, buses = ({target.summary[key] for target in targets} for key in ("name", "bus"))
    if len(names) < len(targets) == len(buses):
        hint = hint.replace("--node NAME", f"its bus, as in --node {shlex.quote(nodes[0]['bus'])}")
    elif len(names) < len(targets):
        hint += ", or with: " + ", ".join(dict.fromkeys(f"--control {target.socket}" for target in targets))
    return Group(table, Text(hint, "dim", no_wrap=height < _NO_LIMIT))


def node_lines(node: dict[str, Any], width: int, height: int | None) -> list[Text]:
    about = f"  {node['protocol']} on {node['bus']['name']}, up {node['time_s']:.0f} s"
    head = Text.assemble(_state(node["readings"]["state"]), " ", (node["name"], "bold"), about)
    facts = [Text.assemble((f"{label:<10}", "dim"), text) for label, text in _facts(node).items() if text]
    events = [
        Text(f"{event['time_s']:9.1f} s  {event['text']}", _EVENT_STYLES.get(event["kind"], ""))
        for event in node["events"]
    ]
    cells, gap = _cells(node, width), [Text()]
    if height is None:
        return [head, *gap, *facts, *gap, *cells, *gap, *events[-_USUAL_EVENTS:]]

    # What matters least makes way first: the gaps, the cells that are well, and the last of the facts.
    if height < 1 + len(facts) + 3 + 2 + _LEAST_EVENTS:
        gap = []
    facts = facts[: max(1, (height - 1) // 2)]
    room = height - 1 - len(facts) - 3 * len(gap)
    if len(cells) > (for_cells := max(1, room - _LEAST_EVENTS)):
        cells = _worst_cells(node, width, max(1, min(for_cells, room // 2)))
    for_events = room - len(cells)
    lines = [head, *gap, *facts, *gap, *cells, *gap, *(events[-for_events:] if for_events > 0 else [])][:height]
    for line in lines:
        line.truncate(width, overflow="ellipsis")
    return lines


def _facts(node: dict[str, Any]) -> dict[str, Text]:
    """The most urgent first. An older daemon lacks some keys."""
    r, bus = node["readings"], node["bus"]
    counts = node["counters"] | {key: value for key, value in bus.items() if isinstance(value, int)}
    sensors = "  ".join(f"{celsius:.1f}" for celsius in r["temperature_c"]) + " °C"
    if len(r["temperature_c"]) > _LISTED_SENSORS:
        sensors = f"{r['temperature_min_c']:.1f} to {r['temperature_max_c']:.1f} °C"
    contactor = [] if r.get("connected", True) else [Text("contactor OPEN", "yellow")]
    return {
        "faults": Text(" ".join(name for name, on in r["fault"].items() if on), "bold red"),
        "bus": Text(node.get("bus_trouble") or bus["trouble"] or "", "bold red" if bus["trouble"] else "yellow"),
        "pack": Text(
            f"{r['voltage_v']:.2f} V   {r['current_a']:+.1f} A   {r['power_w']:+.0f} W   "
            f"SOC {r['soc_percent']:.1f} %   SOH {r['soh_percent']:.0f} %",
            "bold",
        ),
        "FETs": Text("   ").join([_fet(r, "charge"), _fet(r, "discharge"), *contactor]),
        "session": Text(node.get("session") or ""),
        "waiting": Text(", ".join(f"for {request}" for request in node.get("waiting_for", ())), "yellow"),
        "sensors": Text(sensors),
        "warnings": Text(" ".join(name for name, on in r["warning"].items() if on), "yellow"),
        "inputs": Text(" ".join(f"{name}={value}" for name, value in node["inputs"].items())),
        "counts": Text(", ".join(f"{name.replace('_', ' ')} {n}" for name, n in counts.items() if n), "dim"),
    }


def _fet(readings: dict[str, Any], direction: str) -> Text:
    if readings[f"{direction}_enabled"]:
        return Text.assemble(f"{direction} ", ("on", "green"), f", up to {readings[f'{direction}_limit_a']:.1f} A")
    return Text.assemble(f"{direction} ", ("OFF", "bold red"))


def _limits(node: dict[str, Any]) -> tuple[dict[str, float], dict[str, float]]:
    return node["protection"]["cell_under_voltage"], node["protection"]["cell_over_voltage"]


def _colour(node: dict[str, Any], volts: float) -> str:
    low, high = _limits(node)
    if not low["limit_v"] <= volts <= high["limit_v"]:
        return "red"
    is_well = low["limit_v"] + low["hysteresis_v"] <= volts <= high["limit_v"] - high["hysteresis_v"]
    return "green" if is_well else "yellow"


def _volts(node: dict[str, Any], index: int) -> Text:
    """* marks a cell that bleeds."""
    volts, bleeding = node["readings"]["cell_v"][index], node["readings"]["cell_balancing"][index]
    colour = _colour(node, volts)
    return Text.assemble((f"{volts:.3f}", "" if colour == "green" else colour), ("*" if bleeding else " ", "magenta"))


def _cells(node: dict[str, Any], width: int) -> list[Text]:
    """All of them in order, each with a bar from the under- to the over-voltage limit where there is room."""
    cell_v, (low, high) = node["readings"]["cell_v"], _limits(node)
    cells = [_volts(node, index) for index in range(len(cell_v))]
    if len(cells) > 8 * (width // _CELL_WIDTH):
        across = max(1, (width - 5) // 6)
        return [Text.assemble((f"{n + 1:3}  ", "dim"), *cells[n : n + across]) for n in range(0, len(cells), across)]
    for index, volts in enumerate(cell_v):
        filled = max(0, min(_BAR, round(_BAR * (volts - low["limit_v"]) / (high["limit_v"] - low["limit_v"]))))
        bar = ("━" * filled, _colour(node, volts)), ("─" * (_BAR - filled), "dim")
        cells[index] = Text.assemble((f"{index + 1:3} ", "dim"), cells[index], *bar, "  ")
    across = width // _CELL_WIDTH
    return [Text.assemble(*cells[first : first + across]) for first in range(0, len(cells), across)]


def _worst_cells(node: dict[str, Any], width: int, lines: int) -> list[Text]:
    """Those beyond a limit, then those near one, then those furthest from the rest."""
    cell_v = node["readings"]["cell_v"]
    middle_v, across = median(cell_v), max(1, width // _WORST_CELL_WIDTH)

    def health(index: int) -> tuple[int, float]:
        return ("red", "yellow", "green").index(_colour(node, cell_v[index])), -abs(cell_v[index] - middle_v)

    worst = sorted(range(len(cell_v)), key=health)[: across * max(1, lines - 1)]
    cells = [Text.assemble((f"{index + 1:3} ", "dim"), _volts(node, index), "  ") for index in worst]
    rows = [Text.assemble(*cells[first : first + across]) for first in range(0, len(cells), across)]
    title = Text(f"the worst {len(worst)} of {len(cell_v)} cells; the median is {middle_v:.3f} V", "dim")
    return [title, *rows] if lines > 1 else rows
