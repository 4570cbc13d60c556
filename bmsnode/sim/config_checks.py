"""Refuses a configuration whose keys are valid one by one, but do not fit together.

Each check raises InputError at the line of the file that gave the value. `layers` are the documents from which the
node's configuration was merged, as `loader` explains.
"""

import fnmatch
from collections.abc import Sequence

from bmsnode.ad7280a.layout import max_sensors
from bmsnode.errors import describe_unknown
from bmsnode.files import bundled
from bmsnode.files.document import Document, find_in_layers
from bmsnode.protocols.address import EXTENDED, ID_BITS, LAST_STANDARD_ID, format_id
from bmsnode.protocols.dut import DutSettings
from bmsnode.protocols.protocol import LoadedProtocol
from bmsnode.sim import output_names
from bmsnode.sim.config import NodeConfig
from bmsnode.sim.node import Node
from bmsnode.sim.output_inputs import InputRule


def check_config(config: NodeConfig, protocol: LoadedProtocol, layers: Sequence[Document]) -> None:
    """Check that the configuration fits the protocol and the chips."""
    cells = config.pack.cells
    max_cells = protocol.profile.max_cells
    if cells > max_cells:
        raise find_in_layers(layers, "pack", "cells").error(
            f"protocol {protocol.name} carries at most {max_cells} cells, not {cells}; use fewer, or another protocol"
        )

    sensor_inputs = max_sensors(cells)
    if (config.pack.sensors or 0) > sensor_inputs:
        raise find_in_layers(layers, "pack", "sensors").error(
            f"the chips of {cells} cells have inputs for {sensor_inputs} thermistors; use at most that"
        )

    # A protocol with its own framing has its own addressing too. The text of `own_framing` says what to use instead.
    if config.id_offset and protocol.own_framing:
        raise find_in_layers(layers, "id_offset").error(protocol.own_framing)

    known_parameters = protocol.profile.parameters or {}
    for name in config.parameters:
        if name not in known_parameters:
            problem = describe_unknown(f"parameter of {protocol.name}", name, known_parameters)
            raise find_in_layers(layers, "parameters", name).error(problem)

    _check_outputs(config.device, layers)


def _check_outputs(dut: DutSettings, layers: Sequence[Document]) -> None:
    """Check the expressions of `device.set`, and that the keys of each entry of `device.outputs` suit its name."""
    names_in_use = []
    for input_name, source in dut.set.items():
        if source is not None:
            with find_in_layers(layers, "device", "set", input_name).error_context():
                names_in_use += InputRule(input_name, source).output_names

    for name, keys in dut.outputs.items():
        if keys is None:
            continue
        place = find_in_layers(layers, "device", "outputs", name)
        with place.error_context():
            output_names.check_name(name, names_in_use)
        if output_names.is_pattern(name) and keys.source and not keys.has_placeholder:
            raise place.error("put {n} where the DUT shows the number of the cell or sensor, or {n-1} to count from 0")
        if keys.has_placeholder and "[" not in name:
            raise place.error("{n} needs a name with a number, such as cell_v[n]")
        is_number = not output_names.is_flag(name) and not output_names.is_free(name)
        if is_number and keys.equals is not None:
            raise place.error(f"`equals` gives true or false, but {name} is a number; remove `equals`")
        if output_names.is_flag(name) and (keys.scale != 1 or keys.offset != 0):
            raise place.error(f"{name} is true or false, so it has no `scale` or `offset`; use `equals`")


def check_node(node: Node, layers: Sequence[Document]) -> None:
    """Check the CAN IDs, the `receive` rules and `device.set` of a node that has been built."""
    for service in node.services:
        for address in (*service.sends.values(), *service.listens):
            if not _stays_in_range(address, node.id_offset):
                raise find_in_layers(layers, "id_offset").error(f"moves ID {format_id(address)} out of range; use less")

    for rules in node.spec.device.incoming:
        address = rules.address + node.id_offset
        if address in node.sends.values():
            raise rules.place.error(f"ID {format_id(address)} is one that the battery sends; change the device's")

    for rules in node.spec.incoming:
        for input_name in rules.inputs:
            with rules.place.at("set", input_name).error_context():
                node.input_validator.change(input_name, None)

    for rule in node.input_rules:
        place = find_in_layers(layers, "device", "set", rule.input_name)
        with place.error_context():
            node.input_validator.change(rule.input_name, None)
        for name in rule.output_names:
            if name not in node.outputs.names:
                raise place.error(describe_unknown("output", name, node.outputs.names))

    _check_second_bus(node, layers)


def _check_second_bus(node: Node, layers: Sequence[Document]) -> None:
    """Check that the second bus has a name of its own, and that `ignore` names readings of its protocol."""
    if node.forwarded is None:
        return
    spec = node.forwarded.spec
    if spec.channel == node.transmitter.channel:
        raise find_in_layers(layers, "device", "forwards", "channel").error(
            f"{spec.channel} is the battery's bus; give the second bus another `channel`"
        )
    for pattern in spec.keys.ignore:
        if pattern not in node.forwarded.names and not fnmatch.filter(node.forwarded.names, pattern):
            problem = describe_unknown(f"reading of {spec.protocol.name}", pattern, node.forwarded.names)
            raise find_in_layers(layers, "device", "forwards", "ignore").error(problem)


def check_against_earlier_nodes(node: Node, earlier_nodes: Sequence[Node], entry: Document) -> None:
    """Check that the node can run beside the earlier nodes. `entry` is the node's entry in the list `nodes`."""
    for other in earlier_nodes:
        if node.forwarded or other.forwarded:
            raise entry.error("device.forwards tests a gateway with one battery; remove the other nodes")
        if other.name == node.name:
            raise entry.error(f"two nodes are called {node.name!r}; give each its own `name`")
        if other.config.iface == node.config.iface:
            _check_can_share_bus(node, other, entry)


def _check_can_share_bus(node: Node, other: Node, entry: Document) -> None:
    """Check that two nodes on one bus have the same bit rates, and do not use the same CAN ID."""
    both = f"{other.name} and {node.name}"
    if other.config.bitrate != node.config.bitrate or other.config.data_bitrate != node.config.data_bitrate:
        raise entry.error(f"{both} are on one bus at different bit rates; give one `bitrate`")

    # Nodes with address claiming settle a conflict of IDs on the bus, provided that their NAMEs differ.
    if node.claimed_name is not None and other.claimed_name is not None:
        if node.claimed_name == other.claimed_name:
            raise entry.error(f"{both} have one serial number; give each its `identity.serial`")
        return

    sent_by_node = set(node.sends.values())
    sent_by_other = set(other.sends.values())
    conflicts = sent_by_node & sent_by_other
    # A user's profile may listen to another battery on purpose, but no bundled protocol does.
    if _has_bundled_protocol(node) and _has_bundled_protocol(other):
        conflicts |= sent_by_other & node.listens.addresses
        conflicts |= sent_by_node & other.listens.addresses
    if conflicts:
        remedy = node.spec.protocol.own_framing or "give one another `id_offset` or `iface`"
        raise entry.error(f"{both} both use ID {format_id(min(conflicts))} on one bus; {remedy}")


def _stays_in_range(address: int, id_offset: int) -> bool:
    """Return whether the address still has a valid 11-bit or 29-bit ID after the offset is added."""
    can_id = (address & ID_BITS) + id_offset
    if address & EXTENDED:
        return 0 <= can_id <= ID_BITS
    return 0 <= can_id <= LAST_STANDARD_ID


def _has_bundled_protocol(node: Node) -> bool:
    return node.spec.protocol.document.folder == bundled.folder_of("protocol")
