"""Every service that a profile can ask for. Its keys in every kind of file follow from its row.

The module of its name has `attach(node, its key in the profile, its settings)`, and `export_NAME(services)` for each
of its exports. One that works with the profile's messages has `REQUIREMENTS`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import Any

from bmsnode.protocols.services import keys
from bmsnode.protocols.services.channel import Channel
from bmsnode.schema import Section


@dataclass(frozen=True)
class Kind:
    title: str
    option: tuple[Any, Any] = (bool, False)  # the type and default of its key under a profile's `services`
    settings: type[Section] | None = None  # a key of the configuration, under the service's name
    saved: Mapping[str, type] = field(default_factory=dict)  # its sections of saved state, and their values' type
    exports: tuple[str, ...] = ()  # for `bmsnode export`
    own_framing: str = ""  # if `id_offset` and `pad_frames` do not apply: what to do instead


_ON_A_CHANNEL = (Channel | None, None)
_ONE_VEHICLE = "a DC charger's bus has fixed IDs and one vehicle; give each its own `iface`"

SERVICES = {
    "settings": Kind("settings", _ON_A_CHANNEL),
    "uds": Kind("UDS", _ON_A_CHANNEL),
    "tabos": Kind(
        "CANopen",
        settings=keys.TabosSettings,
        saved={"canopen": int},
        exports=("eds",),
        own_framing="CANopen fixes its own IDs; use `tabos: {switch: N}`",
    ),
    "dronecan": Kind(
        "DroneCAN",
        settings=keys.DronecanSettings,
        own_framing="DroneCAN fixes its own IDs; use `dronecan: {node_id: N}`",
    ),
    "nmea2000": Kind(
        "NMEA 2000",
        settings=keys.Nmea2000Settings,
        own_framing="NMEA 2000 fixes its own IDs; use `nmea2000: {address: N}`",
    ),
    "gbt27930": Kind("GB/T 27930", settings=keys.SessionSettings, own_framing=_ONE_VEHICLE),
    "chademo": Kind("CHAdeMO", settings=keys.ChademoSettings, own_framing=_ONE_VEHICLE),
}


def module_of(service: str) -> ModuleType:
    return import_module(f"bmsnode.protocols.services.{service}")
