"""A whole protocol: a profile and its DBC, ready to be attached to any number of nodes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from bmsnode.ad7280a.layout import Layout
from bmsnode.files.document import Document
from bmsnode.pack.settings import PackSettings
from bmsnode.protocols.address import spell
from bmsnode.protocols.database.catalogue import Catalogue
from bmsnode.protocols.engine.bus_load import Wire
from bmsnode.protocols.engine.plan import Plan
from bmsnode.protocols.profile import Profile
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.channel import Channel
from bmsnode.protocols.services.table import SERVICES, Kind, module_of
from bmsnode.schema import Section


@dataclass(eq=False)
class Protocol:
    name: str
    document: Document
    profile: Profile
    database: Catalogue

    def __post_init__(self) -> None:
        self.warnings: dict[str, None] = {}
        self._plans: dict[object, Plan] = {}

    def plan(self, pack: PackSettings, wire: Wire, parameters: Mapping[str, float]) -> Plan:
        key = (pack.cells, pack.sensors, wire, *sorted(parameters.items()))
        if key not in self._plans:
            layout = Layout(pack.cells, pack.sensors)
            plan = Plan(self.document, self.database, layout, wire, parameters, self.warnings.setdefault)
            self._check_ids(plan)
            self._plans[key] = plan
        return self._plans[key]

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
