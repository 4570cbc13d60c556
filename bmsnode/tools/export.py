"""This module makes the text of each file that `bmsnode export` prints."""

import json
from importlib.resources import files
from typing import Any

from bmsnode.errors import InputError
from bmsnode.files import bundled, yaml
from bmsnode.files.text import read_text
from bmsnode.pack.model import CellModel
from bmsnode.protocols.profile import Profile
from bmsnode.protocols.services.registry import SERVICES, module_of
from bmsnode.scenario.parser import ScenarioKeys
from bmsnode.schema import Section
from bmsnode.sim.config import Config, commented
from bmsnode.sim.loader import build_nodes
from bmsnode.sim.node import Node

_DEFAULT_PROTOCOL = "bms"
_SCHEMAS: dict[str, type[Section]] = {
    "config": Config,
    "scenario": ScenarioKeys,
    "profile": Profile,
    "cell": CellModel,
}
_SYSTEMD_UNITS = {"node": "bmsnode@.service", "vcan": "bmsnode-vcan@.service"}
_MAX_SYSTEMD_UNIT_MIB = 1
_CONFIG_HEADER = """\
# Every key is optional, and shown here at its default. Keep only those that you change: a key that
# is given overrides the defaults of the protocol and of the cell.
"""


def schema(kind: str) -> str:
    """Return the JSON Schema of a kind of file: "config", "scenario", "profile" or "cell"."""
    json_schema: dict[str, Any] = _SCHEMAS[kind].model_json_schema()
    if kind == "config":
        # A configuration is merged with the defaults, so the file may leave out any key.
        for section in json_schema["$defs"].values():
            section.pop("required", None)
        # Each entry of `nodes` takes the same keys as the whole file.
        json_schema["properties"]["nodes"]["items"] = {"$ref": "#"}
    return json.dumps(json_schema, indent=2) + "\n"


def systemd(unit: str) -> str:
    """Return the systemd unit that runs a node ("node"), or the unit that creates a vcan interface ("vcan")."""
    return read_text(bundled.ROOT / "systemd" / _SYSTEMD_UNITS[unit], _MAX_SYSTEMD_UNIT_MIB)


def c_header() -> str:
    """Return the header with which firmware runs under `bmsnode test --virtual-time`."""
    return (files("bmsnode.testrunner.virtual_time") / "bmsnode.h").read_text(encoding="utf-8")


def of_protocol(kind: str, protocol: str | None) -> str:
    """Return a protocol's "dbc", "config" or "profile", or a kind of file that a service exports, such as "eds"."""
    if kind == "dbc":
        return _dbc(protocol or _DEFAULT_PROTOCOL)
    if kind == "config":
        return _config(protocol or _DEFAULT_PROTOCOL)
    if kind == "profile":
        return _profile(protocol or _DEFAULT_PROTOCOL)
    return _service_file(kind, protocol)


def _dbc(protocol: str) -> str:
    text = _build_node(protocol).spec.protocol.database.as_dbc()
    if not text:
        raise InputError(f"protocol {protocol} has no DBC; for a CANopen device use `bmsnode export eds`")
    return text


def _config(protocol: str) -> str:
    # A node's configuration lacks the keys that belong to the whole file, and `Config` adds them.
    node_config = _build_node(protocol).config
    config = Config.model_validate(node_config.model_dump())
    return _CONFIG_HEADER + commented(config) + "\n"


def _profile(protocol: str) -> str:
    return read_text(bundled.find("protocol", protocol), yaml.MAX_MIB)


def _service_file(kind: str, protocol: str | None) -> str:
    """Return a file that a service exports. The default protocol is the bundled one that has the service's name."""
    name = next(name for name, service in SERVICES.items() if kind in service.exports)
    node = _build_node(protocol or name)
    if name not in node.spec.protocol.services:
        title = SERVICES[name].title
        raise InputError(f"protocol {protocol} is not {title}, so it has no {kind.upper()}; use --protocol {name}")
    # The service's module has one function for each kind of file, such as `export_eds`.
    export = getattr(module_of(name), f"export_{kind}")
    return str(export(node.services))


def _build_node(protocol: str) -> Node:
    return build_nodes([], {"protocol": protocol})[0]
