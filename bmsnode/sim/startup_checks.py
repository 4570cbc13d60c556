"""Produces the warnings and notices that a command prints about its nodes before it runs them."""

from collections.abc import Iterator

from bmsnode.protocols.address import format_id
from bmsnode.protocols.engine.bus_load import BUSY_PERCENT, BusTiming
from bmsnode.protocols.engine.outgoing import Outgoing
from bmsnode.protocols.transports import j1939
from bmsnode.sim.node import Node

# Beside its data packets, a J1939 transfer has at most a request to send, a clear to send and an acknowledgement.
_J1939_CONTROL_FRAMES = 3
_J1939_FRAME_BYTES = 8


def warnings(nodes: list[Node]) -> list[str]:
    """Return the warnings about the nodes' files, about doubtful IDs and about overloaded buses."""
    # Nodes that share a file have the same warnings, which are shown only once.
    file_warnings = dict.fromkeys(text for node in nodes for text in node.spec.warnings)
    return [*file_warnings, *id_conflicts(nodes), *_bus_load_warnings(nodes)]


def id_conflicts(nodes: list[Node]) -> Iterator[str]:
    """Yield a warning for each ID that one node sends and another node listens to under a different name.

    One node may listen to another on purpose, but different names suggest that they share the ID by accident.
    """
    senders = {}
    for node in nodes:
        for name, address in node.sends.items():
            senders[node.config.iface, address] = (node, name)

    for node in nodes:
        received_names = {rules.address + node.id_offset: rules.message.name for rules in node.spec.incoming}
        for address in node.listens.addresses:
            if (node.config.iface, address) not in senders:
                continue
            sender, name = senders[node.config.iface, address]
            if sender is not node and received_names.get(address) != name:
                yield f"{node.name} listens to ID {format_id(address)}, which is {sender.name}'s {name}; is that meant?"


def _bus_load_warnings(nodes: list[Node]) -> Iterator[str]:
    """Yield a warning for each bus that the nodes' periodic frames would nearly fill."""
    for iface in dict.fromkeys(node.config.iface for node in nodes):
        nodes_on_bus = [node for node in nodes if node.config.iface == iface]
        load_percent = sum(node_load_percent(node) for node in nodes_on_bus)
        if load_percent > BUSY_PERCENT:
            bitrate = nodes_on_bus[0].config.bitrate
            yield (
                f"{iface or 'the bus'} would be {load_percent:.0f} % loaded at {bitrate // 1000} kbit/s; "
                "use fewer nodes, longer periods or a higher --bitrate"
            )


def node_load_percent(node: Node) -> float:
    """Return an upper bound on the bus load that the node's periodic frames cause."""
    periodic = [message for message in node.spec.outgoing if message.period_us]
    return 100 * sum(_transmission_time_us(node.spec.timing, message) / message.period_us for message in periodic)


def _transmission_time_us(timing: BusTiming, message: Outgoing) -> float:
    """Return how long one transmission of the message occupies the bus."""
    if message.long:
        frame_count = j1939.packets(message.length) + _J1939_CONTROL_FRAMES
        return frame_count * timing.frame_us(message.address, _J1939_FRAME_BYTES)
    return timing.frame_us(message.address, message.length, message.fd)


def awaited_addresses(node: Node) -> list[int]:
    """Return the addresses of the requests that a polled battery waits for. A battery that speaks first has none."""
    spec = node.spec
    if spec.compiled_profile.speaks_first():
        return []
    addresses = [spec.addresses_by_name[name] for name in spec.compiled_profile.requirements.woken_by]
    addresses += [rules.address + node.id_offset for rules in spec.incoming if rules.replies or rules.remember]
    return sorted(addresses or node.listens.addresses)


def awaited_requests(node: Node) -> list[str]:
    """Return the ID and the name of each request that the battery is still waiting for."""
    counters = node.counters()
    has_understood_a_frame = counters["frames_received"] > counters["frames_rejected"]
    if has_understood_a_frame and counters["frames_sent"]:
        return []
    names = {address: name for name, address in node.spec.addresses_by_name.items()}
    return [f"{format_id(address)} {names.get(address, '')}".strip() for address in awaited_addresses(node)]


def polling_notices(nodes: list[Node]) -> list[str]:
    """Return a notice for each polled protocol, so that a user does not mistake its silence for a defect."""
    notices = []
    for node in nodes:
        addresses = awaited_addresses(node)
        if addresses:
            ids = " ".join(map(format_id, addresses))
            notices.append(f"protocol {node.spec.protocol.name} is silent until spoken to, on {ids}")
    return list(dict.fromkeys(notices))


def describe(node: Node) -> str:
    """Return one line that names the node, the size of its pack and its protocol."""
    pack = node.config.pack
    return f"{node.name}: {pack.cells} cells, {pack.capacity_ah:g} Ah, protocol {node.spec.protocol.name}"
