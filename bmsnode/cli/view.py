"""The terminal view of `status`. Everything from a node goes in as Text, never as markup."""

from typing import Any

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from bmsnode.daemon.control.client import Target

_EVENT_STYLES = {"fault": "red", "error": "red", "cleared": "green", "state": "cyan"}
_BAR = 8
_CELL_WIDTH = 20


def view(targets: list[Target], width: int, height: int | None) -> RenderableType:
    return _node(targets[0].call("node"), width, height) if len(targets) == 1 else _list(targets)


def gone(reason: str) -> RenderableType:
    return Text.assemble((" NO NODE ", "bold white on red"), f" {reason}")


def _state(name: str) -> Text:
    colour = "red" if name.startswith(("FAULT", "SHUTDOWN")) else "yellow" if name == "INIT" else "green"
    return Text(f" {name} ", f"bold reverse {colour}")


def _list(targets: list[Target]) -> RenderableType:
    table = Table("node", "protocol", "bus", "state", "V", "A", "SOC", box=None, header_style="dim", pad_edge=False)
    for column in table.columns[4:]:
        column.justify = "right"
    for _, node in targets:
        numbers = f"{node['voltage_v']:.1f}", f"{node['current_a']:.1f}", f"{node['soc_percent']:.0f} %"
        names = (Text(node[key]) for key in ("name", "protocol", "bus"))
        table.add_row(*names, _state(node["state"]), *numbers)
    hint = "Choose one with --node NAME"
    if len({target.summary["name"] for target in targets}) < len(targets):
        hint += ", or with: " + ", ".join(dict.fromkeys(f"--control {target.socket}" for target in targets))
    return Group(table, Text(hint, "dim"))


def _node(node: dict[str, Any], width: int, height: int | None) -> RenderableType:
    r, bus = node["readings"], node["bus"]
    counts = node["counters"] | {key: value for key, value in bus.items() if isinstance(value, int)}
    ailing = bus["state"] if bus.get("state") in ("error-warning", "error-passive") else ""
    rows = {
        "pack": Text(
            f"{r['voltage_v']:.2f} V   {r['current_a']:+.1f} A   {r['power_w']:+.0f} W   "
            f"SOC {r['soc_percent']:.1f} %   SOH {r['soh_percent']:.0f} %",
            "bold",
        ),
        "FETs": Text("   ").join(_fet(r, direction) for direction in ("charge", "discharge")),
        "sensors": Text("  ".join(f"{celsius:.1f}" for celsius in r["temperature_c"]) + " °C"),
        "faults": Text(" ".join(name for name, on in r["fault"].items() if on), "bold red"),
        "warnings": Text(" ".join(name for name, on in r["warning"].items() if on), "yellow"),
        "bus": Text(bus["trouble"], "bold red") if bus["trouble"] else Text(ailing, "yellow"),
        "inputs": Text(" ".join(f"{name}={value}" for name, value in node["inputs"].items())),
        "counts": Text(", ".join(f"{name.replace('_', ' ')} {n}" for name, n in counts.items() if n), "dim"),
    }
    facts = Table.grid(padding=(0, 2))
    for label, text in rows.items():
        if text:
            facts.add_row(Text(label, "dim"), text)
    about = f"  {node['protocol']} on {bus['name']}, up {node['time_s']:.0f} s"
    cells = _cells(node, width)
    room = 8 if height is None else max(1, height - len(cells) - facts.row_count - 6)
    events = [
        Text(f"{event['time_s']:9.1f} s  {event['text']}", _EVENT_STYLES.get(event["kind"], ""), no_wrap=True)
        for event in node["events"][-room:]
    ]
    return Group(
        Text.assemble(_state(r["state"]), " ", (node["name"], "bold"), about),
        "",
        facts,
        "",
        *cells,
        "",
        *events,
    )


def _fet(readings: dict[str, Any], direction: str) -> Text:
    if readings[f"{direction}_enabled"]:
        return Text.assemble(f"{direction} ", ("on", "green"), f", up to {readings[f'{direction}_limit_a']:.1f} A")
    return Text.assemble(f"{direction} ", ("OFF", "bold red"))


def _cells(node: dict[str, Any], width: int) -> list[Text]:
    """A bar from the under- to the over-voltage limit, where there is room. * marks a cell that bleeds."""
    readings = node["readings"]
    low, high = (node["protection"][f"cell_{side}_voltage"] for side in ("under", "over"))
    bars = readings["cells"] <= 8 * (width // _CELL_WIDTH)
    cells = []
    for number, (volts, bleeding) in enumerate(zip(readings["cell_v"], readings["cell_balancing"], strict=True), 1):
        warned = not low["limit_v"] + low["hysteresis_v"] <= volts <= high["limit_v"] - high["hysteresis_v"]
        style = "red" if not low["limit_v"] <= volts <= high["limit_v"] else "yellow" if warned else "green"
        cell = Text.assemble((f"{volts:.3f}", style if warned else ""), ("*" if bleeding else " ", "magenta"))
        if bars:
            filled = max(0, min(_BAR, round(_BAR * (volts - low["limit_v"]) / (high["limit_v"] - low["limit_v"]))))
            bar = Text.assemble(("━" * filled, style), ("─" * (_BAR - filled), "dim"), "  ")
            cell = Text.assemble((f"{number:3} ", "dim"), cell, bar)
        cells.append(cell)
    across = max(1, width // _CELL_WIDTH if bars else (width - 5) // 6)
    return [
        Text.assemble(("" if bars else f"{first + 1:3}  ", "dim"), *cells[first : first + across])
        for first in range(0, len(cells), across)
    ]
