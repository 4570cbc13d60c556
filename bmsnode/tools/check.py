"""This module is `bmsnode check`. It loads a file in the same way as a run does, and reports what would be sent.

For a configuration or a profile, the report has one line for each node. If there is only one node, the report also
lists the node's messages, and then the values of their signals, which `check_values` works out.
"""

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

_TRIGGER_TEXTS = {"fault": "on each fault", "once": "once", "change": "on change"}


def check_file(name: str, config: Path | None, flags: Mapping[str, Any]) -> tuple[str, list[str]]:
    """Return the report and the warnings for a file or a bundled name. Raise InputError if the file has an error."""
    path = _find_file(name)
    file = yaml.load(path)
    kind = kind_of(file)

    setup = RunSetup(config=config, flags=dict(flags))
    if kind == "configuration":
        setup.config = path
    elif kind == "scenario":
        setup.scenario = read_scenario(file)
    elif kind == "profile":
        setup.flags["protocol"] = _as_config_value(path)
    elif kind == "cell":
        setup.flags["pack"] = {"cell": _as_config_value(path)}
    network, _ = setup.build()

    lines = [f"{name}: a valid {kind}"]
    if kind in ("configuration", "profile"):
        lines += _traffic_lines(network.nodes)
    return "\n".join(lines), warnings(network.nodes)


def _find_file(name: str) -> Path:
    """Return the path for a bundled name, for a bundled test case such as `charger/current`, or for a user's file."""
    for kind in ("protocol", "scenario", "cell"):
        if bundled.named(kind, name):
            return bundled.find(kind, name)
    if "/" in name:
        return bundled.find("scenario", name)
    if bundled.named("pack", name):
        return bundled.find_config(name)
    return Path(name)


def _as_config_value(path: Path) -> str:
    """Write a path so that a configuration cannot mistake the path for a bundled name."""
    if path.suffix:
        return str(path)
    return f"./{path}"


def _traffic_lines(nodes: list[Node]) -> list[str]:
    """Return the indented part of the report, which says what the nodes would send."""
    has_one_node = len(nodes) == 1
    lines = [_node_line(node) for node in nodes]
    if has_one_node:
        lines += _message_lines(nodes[0])
    lines += polling_notices(nodes)
    lines = _indented(lines)

    if has_one_node:
        values = value_lines(nodes[0].spec)
        if values:
            lines.append("")
            lines += _indented(values)
    return lines


def _indented(lines: list[str]) -> list[str]:
    return [f"  {line}" for line in lines]


def _node_line(node: Node) -> str:
    """Describe a node and the bus load that the node causes."""
    load = f"{node_load_percent(node):.1f} % of {node.config.bitrate / 1000:g} kbit/s"
    if any(message.trigger == "reply" for message in node.spec.outgoing):
        load += " without replies"
    return f"{describe(node)}; bus load at most {load}"


def _message_lines(node: Node) -> list[str]:
    """List the messages that a node sends, the IDs that the node listens to, and the parameters of its profile."""
    spec = node.spec
    has_transport = spec.compiled_profile.requirements.has_transport

    # A message that the profile does not list belongs to a service, which sends the message on request.
    descriptions = dict.fromkeys(node.sends, "on request")
    for message in spec.outgoing:
        timing = _describe_timing(message, spec.incoming, has_transport=has_transport)
        layout = _describe_layout(message, has_transport=has_transport)
        descriptions[message.name] = f"{timing}, {layout}"

    name_width = max(map(len, descriptions), default=0)
    lines = []
    for name, description in descriptions.items():
        lines.append(f"{format_id(node.sends[name]):>8}  {name:<{name_width}}  {description}")

    frames_per_s = sum(SECOND_US / message.period_us for message in spec.outgoing if message.period_us)
    received_ids = " ".join(format_id(address) for address in sorted(node.listens.addresses))
    lines.append(f"{frames_per_s:.4g} frames a second; listens to {received_ids or 'nothing'}")

    parameters = spec.compiled_profile.scope.parameters
    if parameters:
        assignments = ", ".join(f"{name} = {value}" for name, value in parameters.items())
        lines.append(f"parameters: {assignments}")
    return lines


def _describe_layout(message: Outgoing, *, has_transport: bool) -> str:
    """Say how long a message is and how it travels. `has_transport` is true if a service carries the messages."""
    if message.length == 1:
        parts = ["1 byte"]
    else:
        parts = [f"{message.length} bytes"]

    if message.fd:
        parts.append("CAN FD")
    elif message.long and has_transport:
        parts.append("in several frames")
    elif message.long:
        parts.append("by the J1939 transport")

    page_count = len(message.pages)
    if page_count > 1 and message.period_us:
        parts.append(f"{page_count} pages in turn")
    elif page_count > 1:
        parts.append(f"{page_count} pages")
    return ", ".join(parts)


def _describe_timing(message: Outgoing, incoming: list[Incoming], *, has_transport: bool) -> str:
    """Say when a message is sent. `has_transport` is true if a service answers requests for the message."""
    occasions = []
    if message.period_us:
        occasions.append(f"every {message.period_us / MS_US:g} ms")
    if message.trigger in _TRIGGER_TEXTS:
        occasions.append(_TRIGGER_TEXTS[message.trigger])
    occasions += _describe_replies(message, incoming)

    if occasions:
        text = " and ".join(occasions)
    elif has_transport:
        text = "on request"
    else:
        text = "never"
    if message.condition:
        text += f", while {message.condition.text}"
    return text


def _describe_replies(message: Outgoing, incoming: list[Incoming]) -> list[str]:
    """Say which requests a message answers. Requests that have the same condition share one entry."""
    requests_by_condition: dict[str, list[str]] = {}
    for request in incoming:
        for reply in request.replies:
            if message.name not in reply.send:
                continue
            # A condition that uses no names is a constant, and is not worth showing.
            condition = ""
            if reply.when.names:
                condition = f" if {reply.when.text}"
            requests_by_condition.setdefault(condition, []).append(request.message.name)
    return [f"in reply to {' or '.join(names)}{condition}" for condition, names in requests_by_condition.items()]
