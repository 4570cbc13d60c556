"""This module joins a profile, its DBC and its services into a protocol that any number of nodes can share.

A protocol reaches a node in three steps:

1. The loader reads the profile and the DBC into a `LoadedProtocol`.
2. `LoadedProtocol.compile` checks the profile against one pack and one bus, and returns a `CompiledProfile`.
3. `CompiledProfile.attach` and `LoadedProtocol.attach` create the node's own services, which hold all changing state.

Some services, such as DroneCAN and the charging sessions, work together with the messages of the profile. Such a
service is called the profile's *partner*. A profile can have only one partner.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from bmsnode.ad7280a.layout import ChipLayout
from bmsnode.files.document import Document
from bmsnode.protocols.address import format_id
from bmsnode.protocols.dbc.database import DbcDatabase
from bmsnode.protocols.engine.bus_load import BusTiming
from bmsnode.protocols.engine.compiled_profile import CompiledProfile
from bmsnode.protocols.engine.scope import Scope
from bmsnode.protocols.engine.service_requirements import ServiceRequirements
from bmsnode.protocols.engine.wire import WireMessage, describe_profile
from bmsnode.protocols.profile import Profile
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.channel import Channel
from bmsnode.protocols.services.registry import SERVICES, ServiceSpec, module_of
from bmsnode.schema import Section

_MAX_CACHED_PROFILES = 32


class _Partner(NamedTuple):
    """The partner is the service that works together with the profile's messages."""

    name: str  # empty if the profile has no partner
    requirements: ServiceRequirements


@dataclass(eq=False)
class LoadedProtocol:
    """This class holds a profile and its DBC as they were read, before they are bound to a pack."""

    name: str
    document: Document  # the profile's raw data, which knows the file and the line of every key
    profile: Profile  # the same data after validation
    database: DbcDatabase

    def __post_init__(self) -> None:
        # Compiling is slow, so nodes with the same pack, bus and parameters share one compiled profile.
        self._compiled: dict[object, CompiledProfile] = {}

    @cached_property
    def services(self) -> dict[str, ServiceSpec]:
        """Return the services that the profile enables, by name."""
        return {name: SERVICES[name] for name, enabled in self.profile.services if enabled}

    @property
    def own_framing(self) -> str:
        """Return the advice for a user who sets `id_offset` although a service fixes the IDs, or else ""."""
        for kind in self.services.values():
            if kind.own_framing:
                return kind.own_framing
        return ""

    def compile(self, config: Any, timing: BusTiming) -> CompiledProfile:
        """Bind the profile to the pack and the parameters in a node's configuration.

        Raise InputError if the profile has a mistake.
        """
        partner = self._partner
        requirements = partner.requirements
        pack = config.pack
        settings = {name: getattr(getattr(config, partner.name), name) for name in requirements.constants}
        service_settings = {name: getattr(config, name) for name, kind in self.services.items() if kind.settings}

        key = (pack.cells, pack.sensors, timing, *service_settings.values(), *sorted(config.parameters.items()))
        if key in self._compiled:
            return self._compiled[key]

        base_scope = Scope(
            pack=ChipLayout(pack.cells, pack.sensors),
            parameters={},
            variables=requirements.variables,
            settings=settings,
        )
        compiled = CompiledProfile(
            self.document, self.database, base_scope, requirements, timing, config.parameters, service_settings
        )
        self._check_ids_are_unique(compiled)
        if len(self._compiled) >= _MAX_CACHED_PROFILES:
            self._compiled.clear()
        self._compiled[key] = compiled
        return compiled

    def attach(self, host: Host, config: Section) -> list[Service]:
        """Create, for one node, the services that the profile lists under `services`."""
        services: list[Service] = []
        for name, kind in self.services.items():
            option = getattr(self.profile.services, name)
            settings = None
            if kind.settings:
                settings = getattr(config, name)
            services += module_of(name).attach(host, option, settings)
        return services

    def describe_wire(self, compiled: CompiledProfile) -> list[WireMessage]:
        """Describe every message that the profile and its services send, as a listener on the bus sees it."""
        messages = describe_profile(compiled)
        for name in self.services:
            option = getattr(self.profile.services, name)
            module = module_of(name)
            if isinstance(option, Channel):
                _, reply_address = option.addresses
                messages.append(WireMessage(name, reply_address))
            elif hasattr(module, "describe_wire"):
                messages = module.describe_wire(messages, compiled)
        return messages

    @cached_property
    def _partner(self) -> _Partner:
        """Find the profile's partner, and check that the profile and the DBC meet the partner's requirements."""
        names = [name for name in self.services if hasattr(module_of(name), "REQUIREMENTS")]
        if not names:
            return _Partner("", ServiceRequirements())

        name = names[-1]
        place = self.document.at("services", name)
        if len(names) > 1:
            raise place.error(f"cannot run beside {names[0]}; give each a node of its own")

        requirements: ServiceRequirements = module_of(name).REQUIREMENTS
        missing = self._missing_for(requirements)
        if missing:
            raise place.error(f"needs {missing[0]}; start from `bmsnode export profile --protocol {name}`")

        for message_name in self.profile.send or {}:
            if requirements.only and message_name not in requirements.only:
                allowed = ", ".join(requirements.only)
                raise self.document.at("send", message_name).error(f"{name} can send only {allowed}")
        return _Partner(name, requirements)

    def _missing_for(self, requirements: ServiceRequirements) -> list[str]:
        """Describe each required message or signal that the profile or the DBC lacks."""
        sent = self.profile.send or {}
        missing = [f"{name} under `send`" for name in requirements.sends if name not in sent]
        for message_name, signal_names in requirements.reads.items():
            if message_name not in self.database:
                missing.append(f"{message_name} in the DBC")
                continue
            present = {signal.name for signal in self.database[message_name].signals}
            missing += [f"{message_name}.{name} in the DBC" for name in signal_names if name not in present]
        return missing

    def _check_ids_are_unique(self, compiled: CompiledProfile) -> None:
        """Raise InputError if two messages or services of the profile use the same CAN ID."""
        owners: dict[int, str] = {}

        def claim(address: int, section: str, name: str) -> None:
            if address in owners:
                raise self.document.at(section, name).error(
                    f"ID {format_id(address)} is also used by {owners[address]}; remove one, or change its ID"
                )
            owners[address] = f"{section}.{name}"

        for message in compiled.outgoing:
            claim(message.address, "send", message.name)
        for rules in compiled.incoming:
            claim(rules.address, "receive", rules.message.name)
        for name, option in self.profile.services:
            if isinstance(option, Channel):
                for address in option.addresses:
                    claim(address, "services", name)
