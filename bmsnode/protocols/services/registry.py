"""This module lists every service that a profile can ask for.

A service's row in `SERVICES` defines its keys in profiles, in the configuration and in saved state. Its code is in the
module of the same name, which is imported only when a node runs the service. That module provides:

- `attach(host, option, settings)`, which returns the `Service` objects of one node. `option` is the value of the
  service's key in the profile, and `settings` is the service's section of the configuration.
- `export_NAME(services)` for each name in the row's `exports`.
- `REQUIREMENTS`, if the service works with the profile's messages.
- `describe_wire(messages, compiled_profile)`, if the service frames the profile's messages or sends readings itself. It
  returns the list of messages with the service's changes, for the decoder.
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
class ServiceSpec:
    """A row describes one service, so that the rest of the program need not import the service's module."""

    # Messages to the user call the service by this name.
    title: str
    # The service's key under a profile's `services` has this type and this default.
    option: tuple[Any, Any] = (bool, False)
    # The configuration has this section under the service's name.
    settings: type[Section] | None = None
    # The service owns these sections of the saved state. Each name maps to the type of the section's values.
    saved: Mapping[str, type] = field(default_factory=dict)
    # `bmsnode export` can write these kinds of file for the service.
    exports: tuple[str, ...] = ()
    # If `id_offset` and `pad_frames` do not apply to the service, this text tells the user what to do instead.
    own_framing: str = ""


_CHANNEL_OPTION = (Channel | None, None)
_ONE_VEHICLE_PER_BUS = "a DC charger's bus has fixed IDs and one vehicle; give each its own `iface`"

SERVICES = {
    "settings": ServiceSpec("settings", option=_CHANNEL_OPTION),
    "uds": ServiceSpec("UDS", option=_CHANNEL_OPTION),
    "tabos": ServiceSpec(
        "CANopen",
        settings=keys.TabosSettings,
        saved={"canopen": int},
        exports=("eds",),
        own_framing="CANopen fixes its own IDs; use `tabos: {switch: N}`",
    ),
    "dronecan": ServiceSpec(
        "DroneCAN",
        settings=keys.DronecanSettings,
        own_framing="DroneCAN fixes its own IDs; use `dronecan: {node_id: N}`",
    ),
    "nmea2000": ServiceSpec(
        "NMEA 2000",
        settings=keys.Nmea2000Settings,
        own_framing="NMEA 2000 fixes its own IDs; use `nmea2000: {address: N}`",
    ),
    "gbt27930": ServiceSpec("GB/T 27930", settings=keys.SessionSettings, own_framing=_ONE_VEHICLE_PER_BUS),
    "chademo": ServiceSpec("CHAdeMO", settings=keys.ChademoSettings, own_framing=_ONE_VEHICLE_PER_BUS),
}


def module_of(service: str) -> ModuleType:
    """Import and return the module that implements the service with this name."""
    return import_module(f"bmsnode.protocols.services.{service}")
