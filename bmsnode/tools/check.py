"""`bmsnode check`: loads a file as a run would, and says what it would send."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bmsnode.files import bundled, yaml
from bmsnode.protocols.address import format_id
from bmsnode.protocols.engine.incoming import Incoming
from bmsnode.protocols.engine.outgoing import Outgoing
from bmsnode.scenario.parser import read_scenario
from bmsnode.scenario.setup import RunSetup
from bmsnode.sim.loader import kind_of
from bmsnode.sim.node import Node
from bmsnode.sim.startup_checks import describe, node_load_percent, polling_notices, warnings
from bmsnode.ticks import MS_US, SECOND_US
from bmsnode.tools.check_values import value_lines

_TRIGGERS = {"fault": "on each fault", "once": "once", "change": "on change"}


def check_file(name: str, config: Path | None, flags: Mapping[str, Any]) -> tuple[str, list[str]]:
    """A report and any warnings, or InputError."""
    shelf = next((kind for kind in ("protocol", "scenario", "cell") if bundled.named(kind, name)), None)
    path = bundled.find(shelf or "scenario", name) if shelf or "/" in name else Path(name)
    file = yaml.load(path)
    kind = kind_of(file)
    setup = RunSetup(config=path if kind == "configuration" else config, flags=dict(flags))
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
            if any(message.trigger == "reply" for message in node.spec.outgoing):
                load += " without replies"
            lines.append(f"  {describe(node)}; bus load at most {load}")
        lines += _messages(nodes[0]) if len(nodes) == 1 else []
        lines += [f"  {line}" for line in polling_notices(nodes)]
        if len(nodes) == 1 and (values := value_lines(nodes[0].spec)):
            lines += ["", *(f"  {line}" for line in values)]
    return "\n".join(lines), warnings(nodes)


def _messages(node: Node) -> list[str]:
    spec = node.spec
    rows = dict.fromkeys(node.sends, "on request")
    for message in spec.outgoing:
        form = ["1 byte" if message.length == 1 else f"{message.length} bytes"]
        transport = (
            "in several frames" if spec.compiled_profile.requirements.has_transport else "by the J1939 transport"
        )
        form += ["CAN FD"] if message.fd else [transport] if message.long else []
        form += (
            [f"{len(message.pages)} pages{' in turn' if message.period_us else ''}"] if len(message.pages) > 1 else []
        )
        rows[message.name] = ", ".join(
            [_when(message, spec.incoming, spec.compiled_profile.requirements.has_transport), *form]
        )
    width = max(map(len, rows), default=0)
    lines = [f"  {format_id(node.sends[name]):>8}  {name:<{width}}  {when}" for name, when in rows.items()]
    frames_per_s = sum(SECOND_US / message.period_us for message in spec.outgoing if message.period_us)
    listens = " ".join(map(format_id, sorted(node.listens.addresses))) or "nothing"
    lines.append(f"  {frames_per_s:.4g} frames a second; listens to {listens}")
    if parameters := spec.compiled_profile.scope.parameters:
        lines.append(f"  parameters: {', '.join(f'{name} = {value}' for name, value in parameters.items())}")
    return lines


def _when(message: Outgoing, incoming: list[Incoming], served: bool) -> str:
    """`served`: a service answers requests for it."""
    times = [f"every {message.period_us / MS_US:g} ms"] if message.period_us else []
    times += [_TRIGGERS[message.trigger]] if message.trigger in _TRIGGERS else []
    askers: dict[str, list[str]] = {}  # by their condition
    for rules in incoming:
        for reply in rules.replies:
            if message.name in reply.send:
                askers.setdefault(f" if {reply.when.text}" if reply.when.names else "", []).append(rules.message.name)
    times += [f"in reply to {' or '.join(names)}{condition}" for condition, names in askers.items()]
    return (" and ".join(times) or ("on request" if served else "never")) + (
        f", while {message.condition.text}" if message.condition else ""
    )
