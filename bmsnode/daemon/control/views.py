"""This module builds the JSON objects with which the API describes a node. Released keys never change."""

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

MAX_DUT_FRAMES = 100
_DEGRADED_CONTROLLER_STATES = ("error-warning", "error-passive")


def summary(node: Node, interface: CanInterface) -> dict[str, Any]:
    """Return a node's entry in the answer to /api/status."""
    readings = node.readings
    return {
        "name": node.name,
        "protocol": node.spec.protocol.name,
        "bus": interface.name,
        "state": readings.state.name,
        "voltage_v": readings.voltage_v,
        "current_a": readings.current_a,
        "soc_percent": readings.soc_percent,
        "faults": raised(readings.fault),
        "warnings": raised(readings.warning),
        "session": _session_state(node),
        "plug": _plug_lines(node),
        "bus_trouble": _bus_trouble(interface),
    }


def details(network: Network, node: Node, interface: CanInterface, counters: dict[str, int]) -> dict[str, Any]:
    """Return the answer to /api/node. `counters` holds the counters of the process."""
    return {
        "name": node.name,
        "protocol": node.spec.protocol.name,
        "bus": interface.status(),
        "time_s": node.now_us / SECOND_US,
        "readings": as_json(node.readings),
        "inputs": node.inputs,
        "protection": node.firmware.settings.protection.model_dump(),
        "counters": node.counters() | counters,
        "events": _events(node),
        "frames": _node_frames(node, interface.time_s()),
        "message_faults": node.input_validator.messages,
        "session": _session_state(node),
        "plug": _plug_lines(node),
        "bus_trouble": _bus_trouble(interface),
        "waiting_for": awaited_requests(node),
        "ambient_c": node.pack.ambient_c,
        "device": {
            "asked_a": node.pack.would_flow_a(charge_fet=True, discharge_fet=True),
            "tolerance_a": node.config.device.tolerance_a,
            "frames": _dut_frames(network, node),
        },
    }


def _session_state(node: Node) -> str | None:
    """Return the state of the node's charging session, or None if the protocol has no session."""
    if node.session:
        return node.session.state
    return None


def _plug_lines(node: Node) -> dict[str, bool]:
    """Return whether each signal line of the charging plug is on. Only CHAdeMO has such lines."""
    if not node.session:
        return {}
    facts = node.session.facts
    return {name.removeprefix("plug."): is_on for name, is_on in facts.items() if name.startswith("plug.")}


def _bus_trouble(interface: CanInterface) -> str | None:
    """Return the reason for the present outage, or else the state of a CAN controller that is seeing errors."""
    if interface.trouble:
        return interface.trouble
    state = interface.status().get("state")
    if state in _DEGRADED_CONTROLLER_STATES:
        return str(state)
    return None


def _events(node: Node) -> list[dict[str, Any]]:
    return [
        {"time_s": event.time_us / SECOND_US, "kind": event.kind, "text": event.text} for event in node.events.history
    ]


def _node_frames(node: Node, time_of_day_s: float) -> list[dict[str, Any]]:
    """Describe the latest frame of each message that the node sends, in the order of the CAN IDs.

    A message that goes through a transport is shown whole.
    """
    node_time_s = node.now_us / SECOND_US

    def age_s(frame: can.Message) -> float:
        # An interface stamps its frames with the time of day. The payload of a transport keeps the node's time.
        has_node_time = frame.timestamp <= node_time_s
        if has_node_time:
            return node_time_s - frame.timestamp
        return time_of_day_s - frame.timestamp

    # A multiplexed message has a frame for each page. The newest page comes last, and so replaces the other pages.
    frames = node.transmitter.latest
    newest = {}
    for name, page in sorted(frames, key=lambda name_and_page: -age_s(frames[name_and_page])):
        newest[name] = frames[name, page]

    rows = []
    for name in sorted(newest, key=lambda name: newest[name].arbitration_id):
        frame = newest[name]
        rows.append(_frame_row(frame, name, node.database.get(name), age_s(frame)))
    return rows


def _dut_frames(network: Network, node: Node) -> list[dict[str, Any]]:
    """Describe the latest frame of each CAN ID that came from outside, in the order of the CAN IDs."""
    rx_cache = network.bus_of(node).rx_cache
    newest = rx_cache.from_outside()[-MAX_DUT_FRAMES:]
    rows = []
    for received in sorted(newest, key=lambda received: address_of(received.frame)):
        message = rx_cache.message_of(received.frame)
        name = message.name if message else ""
        age_s = (network.now_us - received.time_us) / SECOND_US
        rows.append(_frame_row(received.frame, name, message, age_s))
    return rows


def _frame_row(frame: can.Message, name: str, message: Message | None, age_s: float) -> dict[str, Any]:
    """Describe one frame, with its decoded signals if a DBC has the frame's message."""
    signals: dict[str, float | str] = {}
    if message:
        for signal_name, value in queries.decode_for_display(message, bytes(frame.data)).items():
            if isinstance(value, str):
                signals[signal_name] = value
            else:
                signals[signal_name] = round(value, 6)
    data = frame.data.hex().upper()
    if frame.is_remote_frame:
        data = "R"
    return {
        "id": format_id(address_of(frame)),
        "name": name,
        "data": data,
        "age_s": round(age_s, 3),
        "signals": signals,
    }
