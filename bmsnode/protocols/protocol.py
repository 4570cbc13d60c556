"""A whole protocol: a profile and its DBC, ready to be attached to any number of nodes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bmsnode.ad7280a.layout import Layout
from bmsnode.files.document import Document
from bmsnode.protocols.address import spell
from bmsnode.protocols.dbc.database import Catalogue
from bmsnode.protocols.engine.bus_load import Wire
from bmsnode.protocols.engine.compiled_profile import Plan
from bmsnode.protocols.engine.scope import Scope
from bmsnode.protocols.engine.service_requirements import Terms
from bmsnode.protocols.profile import Profile
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.channel import Channel
from bmsnode.protocols.services.registry import SERVICES, Kind, module_of
from bmsnode.schema import Section

_PLANS_KEPT = 32


@dataclass(eq=False)
class Protocol:
    name: str
    document: Document
    profile: Profile
    database: Catalogue

    def __post_init__(self) -> None:
        self._plans: dict[object, Plan] = {}

    def plan(self, config: Any, wire: Wire) -> Plan:
        """`config` is the node's."""
        (service, terms), pack = self._partner, config.pack
        settings = {name: getattr(getattr(config, service), name) for name in terms.constants}
        key = (pack.cells, pack.sensors, wire, *settings.values(), *sorted(config.parameters.items()))
        if key not in self._plans:
            given = Scope(Layout(pack.cells, pack.sensors), {}, terms.variables, settings)
            plan = Plan(self.document, self.database, given, terms, wire, config.parameters)
            self._check_ids(plan)
            if len(self._plans) >= _PLANS_KEPT:
                self._plans.clear()
            self._plans[key] = plan
        return self._plans[key]

    @cached_property
    def _partner(self) -> tuple[str, Terms]:
        """The service that works with the profile's messages, if there is one. Its needs are checked."""
        partners = [name for name in self.services if hasattr(module_of(name), "TERMS")]
        if not partners:
            return "", Terms()
        name, place = partners[-1], self.document.at("services", partners[-1])
        if len(partners) > 1:
            raise place.error(f"cannot run beside {partners[0]}; give each a node of its own")
        terms: Terms = module_of(name).TERMS
        lacking = [f"{message} under `send`" for message in terms.sends if message not in (self.profile.send or {})]
        for message, wanted in terms.reads.items():
            present = [signal.name for signal in self.database[message].signals] if message in self.database else None
            lacking += (
                [f"{message} in the DBC"]
                if present is None
                else [f"{message}.{signal} in the DBC" for signal in wanted if signal not in present]
            )
        if lacking:
            raise place.error(f"needs {lacking[0]}; start from `bmsnode export profile --protocol {name}`")
        for message in (self.profile.send or {}) if terms.only else ():
            if message not in terms.only:
                raise self.document.at("send", message).error(f"{name} can send only {', '.join(terms.only)}")
        return name, terms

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

    def _check_ids(self, plan: Plan) -> None:
        uses = [(message.address, "send", message.name) for message in plan.outgoing]
        uses += [(rules.address, "receive", rules.message.name) for rules in plan.incoming]
        for name, channel in self.profile.services:
            if isinstance(channel, Channel):
                uses += [(address, "services", name) for address in channel.addresses]
        users: dict[int, str] = {}
        for address, section, name in uses:
            if address in users:
                raise self.document.at(section, name).error(
                    f"ID {spell(address)} is also used by {users[address]}; remove one, or change its ID"
                )
            users[address] = f"{section}.{name}"
