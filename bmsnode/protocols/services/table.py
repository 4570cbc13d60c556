"""Every service that a profile can ask for. Its keys in every kind of file follow from its row."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services import settings, tabos, uds
from bmsnode.protocols.services.channel import Channel
from bmsnode.schema import Section


@dataclass(frozen=True)
class Kind:
    title: str
    attach: Callable[[Host, Any, Any], Sequence[Service]]  # the node, its key in the profile, and its settings
    option: tuple[Any, Any] = (bool, False)  # the type and default of its key under a profile's `services`
    settings: type[Section] | None = None  # a key of the configuration, under the service's name
    saved: Mapping[str, type] = field(default_factory=dict)  # its sections of saved state, and their values' type
    exports: Mapping[str, Callable[[Sequence[Service]], str]] = field(default_factory=dict)  # for `bmsnode export`
    own_framing: str = ""  # if `id_offset` and `pad_frames` do not apply: what to do instead


_ON_A_CHANNEL = (Channel | None, None)

SERVICES = {
    "settings": Kind("settings", settings.attach, _ON_A_CHANNEL),
    "uds": Kind("UDS", uds.attach, _ON_A_CHANNEL),
    "tabos": Kind(
        "CANopen",
        tabos.attach,
        settings=tabos.TabosSettings,
        saved={"canopen": int},
        exports={"eds": tabos.export_eds},
        own_framing="CANopen fixes its own IDs; use `tabos: {switch: N}`",
    ),
}
