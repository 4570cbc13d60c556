"""Makes up the frames of other nodes, in cansend's notation, so that they suit the user's protocol and DUT."""

from collections.abc import Mapping

from bmsnode.protocols.address import EXTENDED, LAST_STANDARD_ID, format_id
from bmsnode.protocols.frame_text import parse_frame
from bmsnode.sim.node import Node

# These IDs belong to no bundled protocol.
_UNRELATED_ADDRESSES = (0x7A3, EXTENDED | 0x18FEF1C8)
_MAX_PEER_MESSAGES = 2
# A receive filter with too short a mask ignores bits such as these.
_HIGH_STANDARD_BIT = 0x400
_HIGH_EXTENDED_BIT = 0x01000000
_EXTENDED_PREFIX = 0x18FF0000

# A DUT that takes a frame with these values for the battery's will stop, and so show its mistake in a safe way.
_STOPPING_VALUES = {"charge_limit_a": 0, "discharge_limit_a": 0, "charge_enabled": False, "discharge_enabled": False}


def other_nodes_frames(node: Node) -> list[str]:
    """Return frames that another node may send: those of a second inverter, and two that nobody knows."""
    battery_names = {sender for name in node.sends if name in node.database for sender in node.database[name].senders}
    frames = []
    for name, message in node.database.items():
        is_from_a_peer = bool(battery_names and message.senders) and battery_names.isdisjoint(message.senders)
        address = node.spec.addresses_by_name[name]
        if is_from_a_peer and message.length <= 8 and not _is_in_use(node, address):
            frames.append(_format(address, bytes(message.length)))
    del frames[_MAX_PEER_MESSAGES:]
    for address in _UNRELATED_ADDRESSES:
        if not _is_known(node, address):
            frames.append(_format(address, bytes(8)))
    return frames


def lookalike_frames(node: Node, values: Mapping[str, object] = _STOPPING_VALUES) -> list[str]:
    """Return frames with these values in the battery's layout, under IDs that differ a little from the battery's."""
    frames = []
    for address, data in _payloads_with(node, values).items():
        if address & EXTENDED:
            lookalikes = [address ^ _HIGH_EXTENDED_BIT, address & LAST_STANDARD_ID]
        else:
            lookalikes = [address ^ _HIGH_STANDARD_BIT, EXTENDED | address, EXTENDED | _EXTENDED_PREFIX | address]
        frames += [_format(lookalike, data) for lookalike in lookalikes if not _is_known(node, lookalike)]
    # Some protocols ignore a part of the ID, such as the priority.
    return [frame for frame in frames if not node.sent.feed(parse_frame(frame), time_us=0)]


def short_frames(node: Node, values: Mapping[str, object]) -> list[str]:
    """Return the battery's own broadcasts with these values, each without its last byte and with one byte alone."""
    broadcasts = [node.sends[message.name] for message in node.spec.outgoing if message.period_us]
    frames = []
    for address, data in _payloads_with(node, values).items():
        if address in broadcasts:
            frames += [_format(address, data[:length]) for length in sorted({1, len(data) - 1}) if length < len(data)]
    return frames


def _payloads_with(node: Node, values: Mapping[str, object]) -> dict[int, bytes]:
    """Return the data of each single-frame message that carries one of these values, by the message's address."""
    names = {carrier.message for reading in values for carrier in node.sent.carriers.get(reading, ())}
    inputs = {f"override.{reading}": value for reading, value in values.items()}
    node.power_on()
    node.set(inputs, quiet=True)
    payloads = {}
    for name in sorted(names):
        address = node.sends[name]
        for service in node.services:
            data = service.payload(address - node.id_offset)
            if data and len(data) <= 8:
                payloads[address] = data
    node.set(dict.fromkeys(inputs), quiet=True)
    return payloads


def _is_in_use(node: Node, address: int) -> bool:
    """Return whether the battery sends the address or acts on it, or whether the DUT's own DBC has it."""
    is_the_duts = address - node.id_offset in node.spec.device.database.addresses.values()
    return is_the_duts or address in node.sends.values() or bool(node.listens.of(address))


def _is_known(node: Node, address: int) -> bool:
    return _is_in_use(node, address) or address in node.spec.addresses_by_name.values()


def _format(address: int, data: bytes) -> str:
    return f"{format_id(address)}#{data.hex().upper()}"
