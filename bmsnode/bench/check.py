"""`bmsnode check`: loads a file as a run would, and says what it would send."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bmsnode.bench.scenario.file import read_scenario
from bmsnode.bench.setup import Setup, describe, node_load_percent, warnings
from bmsnode.files import bundled, yaml
from bmsnode.loader import kind_of
from bmsnode.node import Node
from bmsnode.protocols.address import spell
from bmsnode.ticks import MS_US


def check_file(name: str, config: Path | None, flags: Mapping[str, Any]) -> tuple[str, list[str]]:
    """A report and any warnings, or InputError."""
    shelf = next((kind for kind in ("protocol", "scenario", "cell") if name in bundled.names(kind)), None)
    path = bundled.find(shelf or "scenario", name) if shelf or "/" in name else Path(name)
    file = yaml.load(path)
    kind = kind_of(file)
    setup = Setup(config=path if kind == "configuration" else config, flags=dict(flags))
    if kind == "scenario":
        setup.scenario = read_scenario(file)
    elif kind == "profile":
        setup.flags["protocol"] = str(path) if path.suffix else f"./{path}"
    elif kind == "cell":
        setup.flags["pack"] = {"cell": str(path) if path.suffix else f"./{path}"}
    nodes = setup.build()[0].nodes
    lines = [f"{name}: a valid {kind}"]
    if kind in ("configuration", "profile"):
        for node in nodes:
            load = f"{node_load_percent(node):.1f} % of {node.config.bitrate / 1000:g} kbit/s"
            lines.append(f"  {describe(node)}; bus load at most {load}")
        lines += _messages(nodes[0]) if len(nodes) == 1 else []
    return "\n".join(lines), warnings(nodes)


def _messages(node: Node) -> list[str]:
    rows = dict.fromkeys(node.sends, "on request")
    frames_per_s = 0.0
    for message in node.blueprint.outgoing:
        when = f"every {message.period_us / MS_US:g} ms" if message.period_us else "on each fault"
        pages = f", {len(message.pages)} pages in turn" * (len(message.pages) > 1)
        rows[message.name] = f"{when}, {message.length} bytes{', CAN FD' * message.fd}{pages}"
        frames_per_s += 1e6 / message.period_us if message.period_us else 0
    width = max(map(len, rows), default=0)
    lines = [f"  {spell(node.sends[name]):>8}  {name:<{width}}  {when}" for name, when in rows.items()]
    listens = " ".join(map(spell, sorted(node.listens))) or "nothing"
    return [*lines, f"  {frames_per_s:.4g} frames a second; listens to {listens}"]
