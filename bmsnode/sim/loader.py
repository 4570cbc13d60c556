"""Reads the configuration and the files that it names, and builds the nodes. Every command uses this one loader.

A node's configuration is merged from *layers*. Each layer is a `Document`, which knows its file and its lines, so an
error can name the line that gave the value. A later layer overrides an earlier layer:

1. the built-in defaults
2. the `defaults` of the cell file
3. the `defaults` of the protocol's profile
4. the configuration files, up to and including the file that lists the `nodes`
5. the node's entry in that list
6. any later file, such as the `config` of a scenario
7. the command-line flags, except that `--iface` does not override the `iface` of a node's entry
"""

import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from bmsnode.files import bundled, yaml
from bmsnode.files.document import Document, compose, find_in_layers
from bmsnode.files.text import read_text, read_with_encoding
from bmsnode.pack.datasheet import as_installed
from bmsnode.pack.model import CellModel
from bmsnode.protocols.dbc.database import MAX_MIB, OTHER_FORMATS, DbcDatabase, read_other_format
from bmsnode.protocols.dbc.parser import read_dbc
from bmsnode.protocols.dut import DutSpec
from bmsnode.protocols.engine.bus_load import BusTiming
from bmsnode.protocols.engine.compiled_profile import CompiledProfile
from bmsnode.protocols.profile import Profile
from bmsnode.protocols.protocol import LoadedProtocol
from bmsnode.sim.config import Config, NodeConfig
from bmsnode.sim.config_checks import check_against_earlier_nodes, check_config, check_node
from bmsnode.sim.node import Node, wire_in_parallel
from bmsnode.sim.node_spec import NodeSpec
from bmsnode.sim.second_bus_spec import SecondBusSpec, build_second_bus_spec

# A configuration can be given as its keys, as the path of its file, as the name of a bundled pack, or not at all.
ConfigSource = Mapping[str, Any] | str | os.PathLike[str] | None
Loaded = TypeVar("Loaded")

_BUILT_IN_DEFAULTS = Document(NodeConfig().model_dump())
# A bundled file is read only once in a process, because a test suite builds many batteries.
_BUNDLED_FILE_CACHE: dict[object, Any] = {}
# The DBC format prescribes this encoding.
_DBC_ENCODING = "cp1252"


class _FileKind(NamedTuple):
    """A kind of YAML file that a user may mistake for a configuration."""

    own_keys: set[str]  # Only this kind of file has these top-level keys.
    usage: str


_OTHER_FILE_KINDS = {
    "scenario": _FileKind({"steps", "config", "always"}, "give it to `test`, `simulate` or --scenario"),
    "cell": _FileKind({"curve", "dynamics"}, "name it in `pack.cell`"),
    "profile": _FileKind({"dbc", "send", "receive", "services"}, "pass it with --protocol"),
}


def kind_of(file: Document) -> str:
    """Return "scenario", "cell", "profile" or "configuration", according to the file's top-level keys."""
    keys = set(file.data or {})
    for name, kind in _OTHER_FILE_KINDS.items():
        if keys & kind.own_keys:
            return name
    return "configuration"


def document(source: ConfigSource, folder: Path = Path()) -> Document:
    """Return a configuration as a document. A path is relative to `folder`, and only a string can name a pack."""
    if isinstance(source, str):
        return yaml.load(bundled.find_config(source, folder))
    if isinstance(source, os.PathLike):
        return yaml.load(folder / source)
    return Document(source or {})


def load_dbc(path: Path, encoding: str | None) -> DbcDatabase:
    """Read a DBC file, or a CAN database in another format. If no encoding is given, guess the encoding."""
    text, used_encoding = read_with_encoding(path, MAX_MIB, encoding, lenient=True)
    is_other_format = path.suffix.lower() in OTHER_FORMATS
    read = read_other_format if is_other_format else read_dbc
    database = read(text, path)

    encoding_is_a_guess = not encoding and not used_encoding.startswith("utf")
    if encoding_is_a_guess:
        database.guessed_encoding = used_encoding
        if used_encoding != _DBC_ENCODING:
            database.warn(0, f"read as {used_encoding}, by a guess; `encoding` in the profile settles it")
    return database


def load_protocol(file: Document) -> LoadedProtocol:
    """Parse a profile, and read the DBC that the profile names."""
    profile = file.parse(Profile)
    database = DbcDatabase()
    if profile.dbc:
        with file.at("dbc").error_context():
            database = load_dbc(_find_dbc(profile.dbc, file.folder), profile.encoding)
    name = "profile"
    if file.path:
        name = file.path.stem
    return LoadedProtocol(name, file, profile, database)


def build_nodes(files: Sequence[Document], flags: Mapping[str, Any] | None = None) -> list[Node]:
    """Return the nodes that the files and the command-line flags describe, ready for power-on."""
    for file in files:
        check_shape(file)
    entries = _node_entries(files)
    nodes_per_iface = Counter(str(entry.at("iface").data) for entry in entries)

    builder = _NodeBuilder()
    nodes: list[Node] = []
    for number, entry in enumerate(entries, start=1):
        default_name = {}
        if len(entries) > 1:
            default_name["name"] = f"bms{number}"
        layers = _user_layers(files, Document(default_name), entry, flags or {})
        node = builder.build(layers, nodes_on_bus=nodes_per_iface[str(entry.at("iface").data)])
        check_against_earlier_nodes(node, nodes, entry)
        nodes.append(node)

    dc_bus_names = {node.config.dc_bus for node in nodes} - {None}
    for name in dc_bus_names:
        wire_in_parallel([node for node in nodes if node.config.dc_bus == name])
    return nodes


def check_shape(file: Document) -> None:
    """Raise InputError if the top level of a configuration is wrong. Values are checked after the layers are merged.

    Each call of `parse` here gets only the doubtful part of the file, and raises the usual error for that part.
    """
    if not isinstance(file.data, Mapping | None):
        file.parse(Config)

    kind = kind_of(file)
    is_whole_file = not file.place
    if kind in _OTHER_FILE_KINDS and is_whole_file:
        raise file.error(f"this is a {kind}, not a configuration; {_OTHER_FILE_KINDS[kind].usage}")

    if file.at("nodes").data is not None:
        replace(file, data={"nodes": file.data["nodes"]}).parse(Config)
    for key in file.data or {}:
        if key not in Config.model_fields:
            replace(file, data={key: None}).parse(Config)


def _node_entries(files: Sequence[Document]) -> list[Document]:
    """Return the entries of the last `nodes` list in the files. Without any entry, there is one node with no keys."""
    for file in reversed(files):
        if file.has("nodes"):
            count = len(file.at("nodes").data or [])
            return [file.at("nodes", index) for index in range(count)] or [Document({})]
    return [Document({})]


def _user_layers(
    files: Sequence[Document], default_name: Document, entry: Document, flags: Mapping[str, Any]
) -> list[Document]:
    """Return layers 4 to 7 of one node, as the module's docstring lists them."""
    layers = []
    entry_position = 0
    for file in files:
        shared_keys = {key: value for key, value in (file.data or {}).items() if key != "nodes"}
        layers.append(replace(file, data=shared_keys))
        if file.has("nodes"):
            entry_position = len(layers)

    node_flags = dict(flags)
    if entry.has("iface"):
        node_flags.pop("iface", None)
    return [*layers[:entry_position], default_name, entry, *layers[entry_position:], Document(node_flags)]


class _NodeBuilder:
    """Builds the nodes of one configuration. It reads each profile, DBC and cell file once, however many use it."""

    def __init__(self) -> None:
        self._user_file_cache: dict[object, Any] = {}
        # The key is the path and the encoding.
        self._dut_databases: dict[tuple[Path, str | None], DbcDatabase] = {}

    def build(self, user_layers: list[Document], nodes_on_bus: int) -> Node:
        """Put the defaults under the user's layers, and return the checked node that all the layers describe."""
        # The protocol's defaults may name the cell, so the protocol is read first.
        protocol = self._read_once(_read_protocol, _find_named_file(user_layers, "protocol", keys=["protocol"]))
        layers = [protocol.document.at("defaults"), *user_layers]
        cell, cell_defaults = self._read_once(_read_cell, _find_named_file(layers, "cell", keys=["pack", "cell"]))
        layers = [_BUILT_IN_DEFAULTS, cell_defaults, *layers]

        config = compose(NodeConfig, layers, unquote=True)
        check_config(config, protocol, layers)
        padded = config.pad_frames and not protocol.own_framing
        timing = BusTiming(config.bitrate, config.data_bitrate, padded, nodes_on_bus)
        compiled_profile = protocol.compile(config, timing)
        spec = NodeSpec(
            config=config,
            cell=as_installed(cell, config.pack),
            protocol=protocol,
            timing=timing,
            compiled_profile=compiled_profile,
            device=self._build_dut_spec(layers, config, compiled_profile),
            second_bus=self._build_second_bus_spec(layers, config),
        )
        node = Node(spec)
        check_node(node, layers)
        return node

    def _read_once(self, read: Callable[[Path], Loaded], path: Path) -> Loaded:
        """Return `read(path)`, from a cache if the file has been read before."""
        cache = self._user_file_cache
        if path.is_relative_to(bundled.ROOT / "config"):
            cache = _BUNDLED_FILE_CACHE
        if (read, path) not in cache:
            cache[read, path] = read(path)
        loaded: Loaded = cache[read, path]
        return loaded

    def _build_second_bus_spec(self, layers: list[Document], config: NodeConfig) -> SecondBusSpec | None:
        if config.device.forwards is None:
            return None
        path = _find_named_file(layers, "protocol", keys=["device", "forwards", "protocol"])
        return build_second_bus_spec(config, self._read_once(_read_protocol, path), layers)

    def _build_dut_spec(self, layers: list[Document], config: NodeConfig, profile: CompiledProfile) -> DutSpec:
        """Read the DBC of the device under test (DUT), if it has one, and compile the rules in `device.receive`."""
        settings = config.device
        # The rules may come from several layers. So the merged rules are used, and an error names the topmost layer.
        merged_rules = settings.model_dump(exclude_unset=True).get("receive")
        rules = replace(find_in_layers(layers, "device", "receive"), data=merged_rules)
        if not settings.dbc:
            return DutSpec(DbcDatabase(), profile.compile_receive(rules))

        place = find_in_layers(layers, "device", "dbc")
        path = place.folder / settings.dbc
        if (path, settings.encoding) not in self._dut_databases:
            with place.error_context():
                self._dut_databases[path, settings.encoding] = load_dbc(path, settings.encoding)
        database = self._dut_databases[path, settings.encoding]
        return DutSpec(database, profile.compile_receive(rules, database))


def _read_protocol(path: Path) -> LoadedProtocol:
    return load_protocol(yaml.load(path))


def _read_cell(path: Path) -> tuple[CellModel, Document]:
    """Return the cell model in a file, and the defaults that the file gives for the configuration."""
    file = yaml.load(path)
    return file.parse(CellModel), file.at("defaults")


def _find_dbc(name: str, profile_folder: Path) -> Path:
    """Return the path of a profile's DBC. An exported profile still finds the bundled DBC that it names."""
    own_path = profile_folder / name
    bundled_path = bundled.ROOT / "dbc" / name
    # Unlike Path.exists, os.path.exists does not raise an exception for a name that is too long.
    if not os.path.exists(own_path) and os.path.exists(bundled_path):  # noqa: PTH110
        return bundled_path
    return own_path


def _find_named_file(layers: list[Document], kind: str, keys: list[str]) -> Path:
    """Return the file that the topmost layer names under these keys. A path is relative to that layer's own file."""
    topmost = next((layer for layer in reversed(layers) if layer.has(*keys)), _BUILT_IN_DEFAULTS)
    place = topmost.at(*keys)
    if not isinstance(place.data, str | Path):
        raise place.error(f"expected the name or the path of a {kind}")
    with place.error_context():
        path = bundled.find(kind, str(place.data), place.folder)
        # The file is read here so that the error for a missing file points at the line that names the file.
        read_text(path, yaml.MAX_MIB)
    return path
