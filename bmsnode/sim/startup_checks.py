"""What a command says of its nodes before it runs them."""

from collections.abc import Iterator

from bmsnode.protocols.address import format_id
from bmsnode.protocols.engine.bus_load import BUSY_PERCENT, BusTiming
from bmsnode.protocols.engine.outgoing import Outgoing
from bmsnode.protocols.transports import j1939
from bmsnode.sim.node import Node


def warnings(nodes: list[Node]) -> list[str]:
    found = list(dict.fromkeys(text for node in nodes for text in node.spec.warnings))
    found += id_conflicts(nodes)
    for iface in dict.fromkeys(node.config.iface for node in nodes):
        on_bus = [node for node in nodes if node.config.iface == iface]
        load_percent, bitrate = sum(map(node_load_percent, on_bus)), on_bus[0].config.bitrate
        if load_percent > BUSY_PERCENT:
            found.append(
                f"{iface or 'the bus'} would be {load_percent:.0f} % loaded at {bitrate // 1000} kbit/s; "
                "use fewer nodes, longer periods or a higher --bitrate"
            )
    return found


def id_conflicts(nodes: list[Node]) -> Iterator[str]:
    """One node may listen to another, but where they give the ID different names, that may be an accident."""
    senders = {(node.config.iface, address): (node, name) for node in nodes for name, address in node.sends.items()}
    for node in nodes:
        received = {rules.address: rules.message.name for rules in node.spec.incoming}
        for address in node.listens.addresses:
            sender, name = senders.get((node.config.iface, address), (node, ""))
            if sender is not node and received.get(address - node.id_offset) != name:
                yield f"{node.name} listens to ID {format_id(address)}, which is {sender.name}'s {name}; is that meant?"


def node_load_percent(node: Node) -> float:
    """An upper bound on the share of its bus that its periodic frames take."""
    wire, periodic = node.spec.timing, (message for message in node.spec.outgoing if message.period_us)
    return 100 * sum(_time_on_the_bus_us(wire, message) / message.period_us for message in periodic)


def _time_on_the_bus_us(wire: BusTiming, message: Outgoing) -> float:
    if message.long:  # its packets, and at most three frames of control
        return (j1939.packets(message.length) + 3) * wire.frame_us(message.address, 8)
    return wire.frame_us(message.address, message.length, message.fd)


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
    has_answered = counters["frames_sent"] and counters["frames_received"] > counters["frames_rejected"]
    if has_answered:
        return []
    names = {address: name for name, address in node.spec.addresses_by_name.items()}
    return [f"{format_id(address)} {names.get(address, '')}".strip() for address in awaited_addresses(node)]


def polling_notices(nodes: list[Node]) -> list[str]:
    """So that nobody takes a battery that waits to be asked for a broken one."""
    lines = []
    for node in nodes:
        if ids := " ".join(map(format_id, awaited_addresses(node))):
            lines.append(f"protocol {node.spec.protocol.name} is silent until spoken to, on {ids}")
    return list(dict.fromkeys(lines))


def describe(node: Node) -> str:
    pack = node.config.pack
    return f"{node.name}: {pack.cells} cells, {pack.capacity_ah:g} Ah, protocol {node.spec.protocol.name}"
