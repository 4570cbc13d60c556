"""`bmsnode export`: the text of each file."""

import json
from typing import Any

from bmsnode.bench.scenario.file import ScenarioKeys
from bmsnode.config import Config, commented
from bmsnode.errors import InputError
from bmsnode.files import bundled, yaml
from bmsnode.files.text import read_text
from bmsnode.loader import build_nodes
from bmsnode.node import Node
from bmsnode.pack.model import CellModel
from bmsnode.protocols.profile import Profile
from bmsnode.protocols.services.canopen.device import Device
from bmsnode.protocols.services.canopen.eds import eds
from bmsnode.schema import Section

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
    if text := _node(protocol).blueprint.protocol.dbc_text:
        return text
    raise InputError(f"protocol {protocol} has no DBC; for a CANopen device use `bmsnode export eds`")


def _eds(protocol: str) -> str:
    for service in _node(protocol).services:
        if isinstance(service, Device):
            return eds(service.dictionary)
    raise InputError(f"protocol {protocol} is not CANopen, so it has no EDS; use --protocol tabos")


def _config(protocol: str) -> str:
    return _CONFIG_HEAD + commented(Config.model_validate(_node(protocol).config.model_dump())) + "\n"


def _profile(protocol: str) -> str:
    return read_text(bundled.find("protocol", protocol), yaml.MAX_MIB)


OF_PROTOCOL = {"dbc": _dbc, "eds": _eds, "config": _config, "profile": _profile}
