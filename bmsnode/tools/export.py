"""`bmsnode export`: the text of each file."""

import json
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

_SCHEMAS: dict[str, type[Section]] = {
    "config": Config,
    "scenario": ScenarioKeys,
    "profile": Profile,
    "cell": CellModel,
}
_UNITS = {"node": "bmsnode@.service", "vcan": "bmsnode-vcan@.service"}
_CONFIG_HEAD = """\
# Every key is optional, and shown here at its default. Keep only those that you change: a key that
# is given overrides the defaults of the protocol and of the cell.
"""


def schema(kind: str) -> str:
    described: dict[str, Any] = _SCHEMAS[kind].model_json_schema()
    if kind == "config":
        for section in described["$defs"].values():
            section.pop("required", None)  # a file lies over the defaults
        described["properties"]["nodes"]["items"] = {"$ref": "#"}
    return json.dumps(described, indent=2) + "\n"


def systemd(unit: str) -> str:
    return read_text(bundled.ROOT / "systemd" / _UNITS[unit], 1)


def _node(protocol: str) -> Node:
    return build_nodes([], {"protocol": protocol})[0]


def _dbc(protocol: str) -> str:
    if text := _node(protocol).spec.protocol.database.as_dbc():
        return text
    raise InputError(f"protocol {protocol} has no DBC; for a CANopen device use `bmsnode export eds`")


def _of_service(what: str, protocol: str | None) -> str:
    name, owner = next((name, kind) for name, kind in SERVICES.items() if what in kind.exports)
    node = _node(protocol or name)
    if name in node.spec.protocol.services:
        return str(getattr(module_of(name), f"export_{what}")(node.services))
    raise InputError(f"protocol {protocol} is not {owner.title}, so it has no {what.upper()}; use --protocol {name}")


def _config(protocol: str) -> str:
    return _CONFIG_HEAD + commented(Config.model_validate(_node(protocol).config.model_dump())) + "\n"


def _profile(protocol: str) -> str:
    return read_text(bundled.find("protocol", protocol), yaml.MAX_MIB)


def of_protocol(what: str, protocol: str | None) -> str:
    if export := {"dbc": _dbc, "config": _config, "profile": _profile}.get(what):
        return export(protocol or "bms")
    return _of_service(what, protocol)
