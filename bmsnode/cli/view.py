"""This module draws the output of `bmsnode status`: a table of several nodes, or the details of one node.

The details have four parts: a heading, labelled lines of facts, the cells and the latest events. With --watch, the
view must fit the terminal, so the least important lines are left out. `view_cells` draws the cells.

All text from a node goes to rich as Text, and never as markup.
"""

import shlex
from typing import Any

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from bmsnode.cli import view_cells
from bmsnode.daemon.control.client import RunningNode
from bmsnode.terminal import printable

_EVENT_STYLES = {"fault": "red", "error": "red", "cleared": "green", "state": "cyan"}
_MIN_EVENTS = 3  # The cells leave room for this many events.
_USUAL_EVENTS = 8  # This many events are shown if the height has no limit.
_MIN_CELL_LINES = 2
_GAPS = 3  # A blank line separates each two of the four parts.
_MAX_LISTED_SENSORS = 8  # More temperatures than this are shown as a range.


def status_view(nodes: list[RunningNode], width: int, height: int | None) -> RenderableType:
    """Return a table of several nodes, or the details of one node. With a `height`, the view fits that height."""
    if len(nodes) > 1:
        return _node_table(nodes, height)
    details = _printable_json(nodes[0].call("node"))
    return Group(*node_lines(details, width, height))


def no_node_view(reason: str) -> RenderableType:
    """Return what --watch shows while no node answers."""
    return Text.assemble((" NO NODE ", "bold white on red"), f" {reason}")


def node_lines(node: dict[str, Any], width: int, height: int | None) -> list[Text]:
    """Return the lines that show the details of one node. `node` is the answer to /api/node."""
    about = f"  {node['protocol']} on {node['bus']['name']}, up {node['time_s']:.0f} s"
    heading = Text.assemble(_state_badge(node["readings"]["state"]), " ", (node["name"], "bold"), about)
    facts = [Text.assemble((f"{label:<10}", "dim"), text) for label, text in _facts(node).items() if text]
    cells = view_cells.all_cells(node, width)
    events = [_event_line(event) for event in node["events"]]
    gap = [Text()]
    if height is None:
        return [heading, *gap, *facts, *gap, *cells, *gap, *events[-_USUAL_EVENTS:]]

    # The least important lines go first: the gaps, then the healthy cells, and then the last facts.
    below_heading = height - 1
    if below_heading < len(facts) + _GAPS + _MIN_CELL_LINES + _MIN_EVENTS:
        gap = []
    facts = facts[: max(1, below_heading // 2)]
    for_cells_and_events = below_heading - len(facts) - _GAPS * len(gap)
    max_cell_lines = max(1, for_cells_and_events - _MIN_EVENTS)
    if len(cells) > max_cell_lines:
        cell_lines = max(1, min(max_cell_lines, for_cells_and_events // 2))
        cells = view_cells.worst_cells(node, width, cell_lines)
    event_lines = for_cells_and_events - len(cells)
    latest_events = []
    if event_lines > 0:
        latest_events = events[-event_lines:]

    lines = [heading, *gap, *facts, *gap, *cells, *gap, *latest_events][:height]
    for line in lines:
        line.truncate(width, overflow="ellipsis")
    return lines


def _printable_json(value: Any) -> Any:
    """Return the value with no control characters in any of its strings. Rich would pass them to the terminal."""
    if isinstance(value, dict):
        return {printable(key): _printable_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_printable_json(item) for item in value]
    if isinstance(value, str):
        return printable(value)
    return value


def _state_badge(state: str) -> Text:
    if state.startswith(("FAULT", "SHUTDOWN")):
        colour = "red"
    elif state == "INIT":
        colour = "yellow"
    else:
        colour = "green"
    return Text(f" {state} ", f"bold reverse {colour}")


def _event_line(event: dict[str, Any]) -> Text:
    return Text(f"{event['time_s']:9.1f} s  {event['text']}", _EVENT_STYLES.get(event["kind"], ""))


def _node_table(nodes: list[RunningNode], height: int | None) -> RenderableType:
    """Return a table with a row for each node, and a hint. If not every node fits, the nodes in trouble come first."""
    must_fit = bool(height)
    table = Table(box=None, header_style="dim", pad_edge=False)
    for heading in ("node", "protocol", "bus", "state"):
        table.add_column(heading, no_wrap=must_fit)
    for heading in ("V", "A", "SOC"):
        table.add_column(heading, no_wrap=must_fit, justify="right")

    summaries = [_printable_json(node.summary) for node in nodes]
    hint_prefix = ""
    if height:
        max_rows = max(1, height - 2)  # The table's header and the hint take one line each.
        if len(summaries) > max_rows:
            hint_prefix = f"and {len(summaries) - max_rows} more. "
            summaries = sorted(summaries, key=_is_healthy)[:max_rows]

    for summary in summaries:
        bus = Text(summary["bus"])
        if summary.get("bus_trouble"):
            bus.style = "bold red"
        table.add_row(
            Text(summary["name"]),
            Text(summary["protocol"]),
            bus,
            _state_badge(summary["state"]),
            f"{summary['voltage_v']:.1f}",
            f"{summary['current_a']:.1f}",
            f"{summary['soc_percent']:.0f} %",
        )
    hint = hint_prefix + _how_to_choose(nodes, example_bus=summaries[0]["bus"])
    return Group(table, Text(hint, "dim", no_wrap=must_fit))


def _is_healthy(summary: dict[str, Any]) -> bool:
    return not (summary["faults"] or summary.get("bus_trouble"))


def _how_to_choose(nodes: list[RunningNode], example_bus: str) -> str:
    """Return the hint that says how to choose one node: by its name, or else by its bus or its control socket."""
    names = {node.summary["name"] for node in nodes}
    buses = {node.summary["bus"] for node in nodes}
    if len(names) == len(nodes):
        return "Choose one with --node NAME"
    if len(buses) == len(nodes):
        return f"Choose one with its bus, as in --node {shlex.quote(example_bus)}"
    control_flags = dict.fromkeys(f"--control {node.socket}" for node in nodes)
    return "Choose one with --node NAME, or with: " + ", ".join(control_flags)


def _facts(node: dict[str, Any]) -> dict[str, Text]:
    """Return the text for each label, with the most urgent text first. An empty text gets no line.

    The daemon may be of an older version, which lacks some keys. Those keys are read with `get`.
    """
    readings = node["readings"]
    return {
        "faults": Text(_active_names(readings["fault"]), "bold red"),
        "bus": _bus_trouble(node),
        "pack": Text(
            f"{readings['voltage_v']:.2f} V   {readings['current_a']:+.1f} A   {readings['power_w']:+.0f} W   "
            f"SOC {readings['soc_percent']:.1f} %   SOH {readings['soh_percent']:.0f} %",
            "bold",
        ),
        "FETs": _switches(readings),
        "session": Text(node.get("session") or ""),
        "plug": Text("   ".join(f"{line} {'on' if is_on else 'off'}" for line, is_on in node.get("plug", {}).items())),
        "waiting": Text(", ".join(f"for {request}" for request in node.get("waiting_for", ())), "yellow"),
        "sensors": _temperatures(readings),
        "warnings": Text(_active_names(readings["warning"]), "yellow"),
        "inputs": Text(" ".join(f"{name}={value}" for name, value in node["inputs"].items())),
        "counts": _counters(node),
    }


def _active_names(flags: dict[str, bool]) -> str:
    return " ".join(name for name, is_active in flags.items() if is_active)


def _bus_trouble(node: dict[str, Any]) -> Text:
    """Return an outage in red, or a CAN controller that is only seeing errors in yellow."""
    outage = node["bus"]["trouble"]
    if outage:
        return Text(outage, "bold red")
    return Text(node.get("bus_trouble") or "", "yellow")


def _switches(readings: dict[str, Any]) -> Text:
    """Return the state of the two FETs, and of the contactor if the contactor is open."""
    parts = [_fet(readings, "charge"), _fet(readings, "discharge")]
    if not readings.get("connected", True):
        parts.append(Text("contactor OPEN", "yellow"))
    return Text("   ").join(parts)


def _fet(readings: dict[str, Any], direction: str) -> Text:
    if readings[f"{direction}_enabled"]:
        limit_a = readings[f"{direction}_limit_a"]
        return Text.assemble(f"{direction} ", ("on", "green"), f", up to {limit_a:.1f} A")
    return Text.assemble(f"{direction} ", ("OFF", "bold red"))


def _temperatures(readings: dict[str, Any]) -> Text:
    if len(readings["temperature_c"]) > _MAX_LISTED_SENSORS:
        return Text(f"{readings['temperature_min_c']:.1f} to {readings['temperature_max_c']:.1f} °C")
    return Text("  ".join(f"{celsius:.1f}" for celsius in readings["temperature_c"]) + " °C")


def _counters(node: dict[str, Any]) -> Text:
    """Return the counters of the node and of its bus that are not zero."""
    bus_counters = {name: value for name, value in node["bus"].items() if isinstance(value, int)}
    counters = node["counters"] | bus_counters
    return Text(", ".join(f"{name.replace('_', ' ')} {count}" for name, count in counters.items() if count), "dim")
