"""What the API says of a node."""

from typing import Any

import can
from cantools.database import Message

from bmsnode.firmware.faults import raised
from bmsnode.firmware.readings import as_json
from bmsnode.interfaces.base import CanInterface
from bmsnode.protocols.address import address_of, format_id
from bmsnode.protocols.dbc import queries
from bmsnode.sim.network import Network
from bmsnode.sim.node import Node
from bmsnode.sim.startup_checks import awaited_requests
from bmsnode.ticks import SECOND_US

MAX_DEVICE_FRAMES = 100
_AILING = ("error-warning", "error-passive")


def summary(node: Node, link: CanInterface) -> dict[str, Any]:
    readings = node.readings
    return {
        "name": node.name,
        "protocol": node.spec.protocol.name,
        "bus": link.name,
        "state": readings.state.name,
        "voltage_v": readings.voltage_v,
        "current_a": readings.current_a,
        "soc_percent": readings.soc_percent,
        "faults": raised(readings.fault),
        "warnings": raised(readings.warning),
        "session": node.session.state if node.session else None,
        "bus_trouble": _trouble(link),
    }


def details(network: Network, node: Node, link: CanInterface, counters: dict[str, int]) -> dict[str, Any]:
    return {
        "name": node.name,
        "protocol": node.spec.protocol.name,
        "bus": link.status(),
        "time_s": node.now_us / SECOND_US,
        "readings": as_json(node.readings),
        "inputs": node.inputs,
        "protection": node.firmware.settings.protection.model_dump(),
        "counters": node.counters() | counters,
        "events": [{"time_s": at / SECOND_US, "kind": kind, "text": text} for at, kind, text in node.events.history],
        "frames": _own_frames(node, link.time_s()),
        "message_faults": node.input_validator.messages,
        "session": node.session.state if node.session else None,
        "bus_trouble": _trouble(link),
        "waiting_for": awaited_requests(node),
        "ambient_c": node.pack.ambient_c,
        "device": {
            "asked_a": node.pack.would_flow_a(charge_fet=True, discharge_fet=True),
            "tolerance_a": node.config.device.tolerance_a,
            "frames": _device_frames(network, node),
        },
    }


def _trouble(link: CanInterface) -> str | None:
    state = link.status().get("state")
    return link.trouble or (state if state in _AILING else None)


def _own_frames(node: Node, now_s: float) -> list[dict[str, Any]]:
    """The latest of each message. One that goes by a transport is shown whole."""

    def age_s(frame: can.Message) -> float:
        """A link stamps what it carries with the time of day; a transport's payload keeps the node's time."""
        node_s = node.now_us / SECOND_US
        return (node_s if frame.timestamp <= node_s else now_s) - frame.timestamp

    oldest_first = sorted(node.transmitter.latest.items(), key=lambda item: -age_s(item[1]))
    newest = {name: frame for (name, _), frame in oldest_first}
    by_id = sorted(newest.items(), key=lambda item: item[1].arbitration_id)
    return [_row(frame, name, node.database.get(name), age_s(frame)) for name, frame in by_id]


def _device_frames(network: Network, node: Node) -> list[dict[str, Any]]:
    heard, rows = network.bus_of(node).rx_cache, []
    for time_us, frame, _ in sorted(heard.from_outside()[-MAX_DEVICE_FRAMES:], key=lambda said: address_of(said.frame)):
        message = heard.message_of(frame)
        rows.append(_row(frame, message.name if message else "", message, (network.now_us - time_us) / SECOND_US))
    return rows


def _row(frame: can.Message, name: str, message: Message | None, age_s: float) -> dict[str, Any]:
    signals = queries.shown(message, bytes(frame.data)) if message else {}
    return {
        "id": format_id(address_of(frame)),
        "name": name,
        "data": "R" if frame.is_remote_frame else frame.data.hex().upper(),
        "age_s": round(age_s, 3),
        "signals": {key: value if isinstance(value, str) else round(value, 6) for key, value in signals.items()},
    }
