"""A whole protocol: a profile and its DBC, ready to be attached to any number of nodes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bmsnode.ad7280a.layout import ChipLayout
from bmsnode.files.document import Document
from bmsnode.protocols.address import format_id
from bmsnode.protocols.dbc.database import DbcDatabase
from bmsnode.protocols.engine.bus_load import BusTiming
from bmsnode.protocols.engine.compiled_profile import CompiledProfile
from bmsnode.protocols.engine.scope import Scope
from bmsnode.protocols.engine.service_requirements import ServiceRequirements
from bmsnode.protocols.profile import Profile
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.channel import Channel
from bmsnode.protocols.services.registry import SERVICES, Kind, module_of
from bmsnode.schema import Section

_PLANS_KEPT = 32


@dataclass(eq=False)
class LoadedProtocol:
    name: str
    document: Document
    profile: Profile
    database: DbcDatabase

    def __post_init__(self) -> None:
        self._plans: dict[object, CompiledProfile] = {}

    def compile(self, config: Any, wire: BusTiming) -> CompiledProfile:
        """`config` is the node's."""
        (service, requirements), pack = self._partner, config.pack
        settings = {name: getattr(getattr(config, service), name) for name in requirements.constants}
        key = (pack.cells, pack.sensors, wire, *settings.values(), *sorted(config.parameters.items()))
        if key not in self._plans:
            given = Scope(ChipLayout(pack.cells, pack.sensors), {}, requirements.variables, settings)
            plan = CompiledProfile(self.document, self.database, given, requirements, wire, config.parameters)
            self._check_ids(plan)
            if len(self._plans) >= _PLANS_KEPT:
                self._plans.clear()
            self._plans[key] = plan
        return self._plans[key]

    @cached_property
    def _partner(self) -> tuple[str, ServiceRequirements]:
        """The service that works with the profile's messages, if there is one. Its needs are checked."""
        partners = [name for name in self.services if hasattr(module_of(name), "REQUIREMENTS")]
        if not partners:
            return "", ServiceRequirements()
        name, place = partners[-1], self.document.at("services", partners[-1])
        if len(partners) > 1:
            raise place.error(f"cannot run beside {partners[0]}; give each a node of its own")
        requirements: ServiceRequirements = module_of(name).REQUIREMENTS
        lacking = [
            f"{message} under `send`" for message in requirements.sends if message not in (self.profile.send or {})
        ]
        for message, wanted in requirements.reads.items():
            present = [signal.name for signal in self.database[message].signals] if message in self.database else None
            lacking += (
                [f"{message} in the DBC"]
                if present is None
                else [f"{message}.{signal} in the DBC" for signal in wanted if signal not in present]
            )
        if lacking:
            raise place.error(f"needs {lacking[0]}; start from `bmsnode export profile --protocol {name}`")
        for message in (self.profile.send or {}) if requirements.only else ():
            if message not in requirements.only:
                raise self.document.at("send", message).error(f"{name} can send only {', '.join(requirements.only)}")
        return name, requirements

    @cached_property
    def services(self) -> dict[str, Kind]:
        return {name: SERVICES[name] for name, wanted in self.profile.services if wanted}

    @property
    def own_framing(self) -> str:
        return next((kind.own_framing for kind in self.services.values() if kind.own_framing), "")

    def attach(self, host: Host, config: Section) -> list[Service]:
        """The services that are code."""
        services: list[Service] = []
        for name, kind in self.services.items():
            settings = getattr(config, name) if kind.settings else None
            services += module_of(name).attach(host, getattr(self.profile.services, name), settings)
        return services

    def _check_ids(self, plan: CompiledProfile) -> None:
        uses = [(message.address, "send", message.name) for message in plan.outgoing]
        uses += [(rules.address, "receive", rules.message.name) for rules in plan.incoming]
        for name, channel in self.profile.services:
            if isinstance(channel, Channel):
                uses += [(address, "services", name) for address in channel.addresses]
        users: dict[int, str] = {}
        for address, section, name in uses:
            if address in users:
                raise self.document.at(section, name).error(
                    f"ID {format_id(address)} is also used by {users[address]}; remove one, or change its ID"
                )
            users[address] = f"{section}.{name}"
