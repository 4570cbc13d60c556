"""The one loader: reads files, and composes them by precedence into a blueprint for each node."""

import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from bmsnode.ad7280a.layout import most_sensors
from bmsnode.errors import describe_unknown
from bmsnode.files import bundled, yaml
from bmsnode.files.document import Document, compose, find_in_layers
from bmsnode.files.text import read_text, read_with_encoding
from bmsnode.pack.datasheet import as_installed
from bmsnode.pack.model import CellModel
from bmsnode.protocols.address import EXTENDED, ID_BITS, LAST_STANDARD_ID, format_id
from bmsnode.protocols.dbc.database import MAX_MIB, OTHER_FORMATS, DbcDatabase, read_other_format
from bmsnode.protocols.dbc.parser import read_dbc
from bmsnode.protocols.dut import DutSpec
from bmsnode.protocols.engine.bus_load import BusTiming
from bmsnode.protocols.engine.compiled_profile import CompiledProfile
from bmsnode.protocols.profile import Profile
from bmsnode.protocols.protocol import LoadedProtocol
from bmsnode.sim.config import Config, NodeConfig
from bmsnode.sim.node import Node, wire_in_parallel
from bmsnode.sim.node_spec import NodeSpec

ConfigSource = Mapping[str, Any] | str | os.PathLike[str] | None
Loaded = TypeVar("Loaded")
_BUNDLED: dict[object, Any] = {}  # read once for the process, as a test suite builds many batteries
_BUILT_IN = Document(NodeConfig().model_dump())
_TELLTALES = {  # keys that only one kind of file has, and how that kind is used
    "scenario": ({"steps", "config", "always"}, "give it to `test`, `simulate` or --scenario"),
    "cell": ({"curve", "dynamics"}, "name it in `pack.cell`"),
    "profile": ({"dbc", "send", "receive", "services"}, "pass it with --protocol"),
}


def kind_of(file: Document) -> str:
    return next((kind for kind, (keys, _) in _TELLTALES.items() if keys & set(file.data or {})), "configuration")


def document(source: ConfigSource) -> Document:
    return yaml.load(Path(source)) if isinstance(source, str | os.PathLike) else Document(source or {})


def load_dbc(path: Path, encoding: str | None) -> DbcDatabase:
    text, taken = read_with_encoding(path, MAX_MIB, encoding, lenient=True)
    database = (read_other_format if path.suffix.lower() in OTHER_FORMATS else read_dbc)(text, path)
    if not encoding and not taken.startswith("utf"):
        database.guessed_encoding = taken
        if taken != "cp1252":  # which is the format's own
            database.warn(0, f"read as {taken}, by a guess; `encoding` in the profile settles it")
    return database


def load_protocol(file: Document) -> LoadedProtocol:
    profile = file.parse(Profile)
    database = DbcDatabase()
    if profile.dbc:
        # An exported profile still finds the bundled DBC that it names.
        path, spare = file.folder / profile.dbc, bundled.ROOT / "dbc" / profile.dbc
        with file.at("dbc").error_context():
            use_spare = not os.path.exists(path) and os.path.exists(spare)  # noqa: PTH110
            database = load_dbc(spare if use_spare else path, profile.encoding)
    return LoadedProtocol(file.path.stem if file.path else "profile", file, profile, database)


def build_nodes(files: Sequence[Document], flags: Mapping[str, Any] | None = None) -> list[Node]:
    """Nodes that are ready for power-on. Later files override earlier ones, and flags override all."""
    loader, flags = _Loader(), dict(flags or {})
    iface = Document({"iface": flags.pop("iface")} if "iface" in flags else {})
    for file in files:
        check_shape(file)
    listing = find_in_layers([_BUILT_IN, *files], "nodes")
    entries = listing.data if listing.place[-1:] == ("nodes",) and listing.data else []
    tops = [replace(file, data={k: v for k, v in (file.data or {}).items() if k != "nodes"}) for file in files]
    # A node's entry overrides the file that lists it; a later file, such as a scenario, overrides both.
    after = max((number + 1 for number, file in enumerate(files) if file.has("nodes")), default=0)
    sharing = Counter(str(listing.at(index, "iface").data) for index in range(len(entries)))
    nodes = []
    for index in range(len(entries) or 1):
        entry = listing.at(index) if entries else Document({})
        name = Document({"name": f"bms{index + 1}"} if len(entries) > 1 else {})
        bus = Document({}) if entry.has("iface") else iface
        layers = [*tops[:after], name, entry, *tops[after:], bus, Document(flags)]
        nodes.append(loader.node(layers, sharing[str(entry.at("iface").data)]))
        _check_neighbours(nodes, entry)
    for dc_bus in {node.config.dc_bus for node in nodes} - {None}:
        wire_in_parallel([node for node in nodes if node.config.dc_bus == dc_bus])
    return nodes


def check_shape(file: Document) -> None:
    """The keys that only a file's top may have."""
    if not isinstance(file.data, Mapping | None):
        file.parse(Config)
    if (kind := kind_of(file)) in _TELLTALES and not file.place:
        raise file.error(f"this is a {kind}, not a configuration; {_TELLTALES[kind][1]}")
    if file.at("nodes").data is not None:
        replace(file, data={"nodes": file.data["nodes"]}).parse(Config)
    for key in file.data or {}:
        if key not in Config.model_fields:
            replace(file, data={key: None}).parse(Config)


class _Loader:
    """Reads each profile, DBC and cell file once, however many nodes use it."""

    def __init__(self) -> None:
        self._read: dict[object, Any] = {}
        self._databases: dict[tuple[Path, str | None], DbcDatabase] = {}

    def node(self, layers: list[Document], nodes_on_bus: int) -> Node:
        protocol = self._file(_protocol_at, _named(layers, "protocol", "protocol"))
        layers = [protocol.document.at("defaults"), *layers]
        cell, cell_defaults = self._file(_cell_at, _named(layers, "cell", "pack", "cell"))
        layers = [_BUILT_IN, cell_defaults, *layers]
        config = compose(NodeConfig, layers, unquote=True)
        if config.pack.cells > (most := protocol.profile.max_cells):
            raise find_in_layers(layers, "pack", "cells").error(
                f"protocol {protocol.name} carries at most {most} cells, not {config.pack.cells}; "
                "use fewer, or another protocol"
            )
        if (config.pack.sensors or 0) > (most := most_sensors(config.pack.cells)):
            raise find_in_layers(layers, "pack", "sensors").error(
                f"the chips of {config.pack.cells} cells have inputs for {most} thermistors; use at most that"
            )
        if config.id_offset and protocol.own_framing:
            raise find_in_layers(layers, "id_offset").error(protocol.own_framing)
        for name in config.parameters:
            if name not in (known := protocol.profile.parameters or {}):
                raise find_in_layers(layers, "parameters", name).error(
                    describe_unknown(f"parameter of {protocol.name}", name, known)
                )
        padded = config.pad_frames and not protocol.own_framing
        wire = BusTiming(config.bitrate, config.data_bitrate, padded, max(1, nodes_on_bus))
        plan = protocol.compile(config, wire)
        node = Node(
            NodeSpec(config, as_installed(cell, config.pack), protocol, wire, plan, self._device(layers, config, plan))
        )
        for service in node.services:
            for address in (*service.sends.values(), *service.listens):
                last = ID_BITS if address & EXTENDED else LAST_STANDARD_ID
                if not 0 <= (address & ID_BITS) + config.id_offset <= last:
                    raise find_in_layers(layers, "id_offset").error(
                        f"moves ID {format_id(address)} out of range; use less"
                    )
        for rules in node.spec.device.incoming:
            if (address := rules.address + config.id_offset) in node.sends.values():
                raise rules.place.error(f"ID {format_id(address)} is one that the battery sends; change the device's")
        for rules in node.spec.incoming:
            for name in rules.inputs:
                with rules.place.at("set", name).error_context():
                    node.input_validator.change(name, None)
        return node

    def _file(self, read: Callable[[Path], Loaded], path: Path) -> Loaded:
        kept = _BUNDLED if path.is_relative_to(bundled.ROOT / "config") else self._read
        if (read, path) not in kept:
            kept[read, path] = read(path)
        loaded: Loaded = kept[read, path]
        return loaded

    def _device(self, layers: list[Document], config: NodeConfig, plan: CompiledProfile) -> DutSpec:
        settings, databases = config.device, []
        if settings.dbc:
            place = find_in_layers(layers, "device", "dbc")
            key = place.folder / settings.dbc, settings.encoding
            if key not in self._databases:
                with place.error_context():
                    self._databases[key] = load_dbc(*key)
            databases.append(self._databases[key])
        # The rules may come from several layers, so they are taken as merged, and blamed on the topmost.
        rules = settings.model_dump(exclude_unset=True).get("receive")
        incoming = plan.bind(replace(find_in_layers(layers, "device", "receive"), data=rules), *databases)
        return DutSpec(databases[0] if databases else DbcDatabase(), incoming)


def _protocol_at(path: Path) -> LoadedProtocol:
    return load_protocol(yaml.load(path))


def _cell_at(path: Path) -> tuple[CellModel, Document]:
    """With its defaults."""
    file = yaml.load(path)
    return file.parse(CellModel), file.at("defaults")


def _named(layers: list[Document], kind: str, *keys: str) -> Path:
    """The file that the topmost layer names, relative to that layer's own file."""
    place = next((layer for layer in reversed(layers) if layer.has(*keys)), _BUILT_IN).at(*keys)
    if not isinstance(place.data, str | Path):
        raise place.error(f"expected the name or the path of a {kind}")
    with place.error_context():
        path = bundled.find(kind, str(place.data), place.folder)
        read_text(path, yaml.MAX_MIB)  # so that a missing file is blamed on the line that names it
    return path


def _is_bundled(node: Node) -> bool:
    return node.spec.protocol.document.folder == bundled.folder_of("protocol")


def _check_neighbours(nodes: list[Node], entry: Document) -> None:
    *others, node = nodes
    sent = set(node.sends.values())
    for other in others:
        if other.name == node.name:
            raise entry.error(f"two nodes are called {node.name!r}; give each its own `name`")
        if other.config.iface != node.config.iface:
            continue
        if (other.config.bitrate, other.config.data_bitrate) != (node.config.bitrate, node.config.data_bitrate):
            raise entry.error(f"{other.name} and {node.name} are on one bus at different bit rates; give one `bitrate`")
        if node.claimed_name is not None and other.claimed_name is not None:  # they settle their addresses
            if node.claimed_name == other.claimed_name:
                raise entry.error(
                    f"{other.name} and {node.name} have one serial number; give each its `identity.serial`"
                )
            continue
        clashes = sent & set(other.sends.values())
        if _is_bundled(node) and _is_bundled(other):  # none of those is meant to listen to a battery
            clashes |= node.listens.addresses & set(other.sends.values()) | sent & other.listens.addresses
        if clashes:
            raise entry.error(
                f"{other.name} and {node.name} both use ID {format_id(min(clashes))} on one bus; "
                + (node.spec.protocol.own_framing or "give one another `id_offset` or `iface`")
            )
