"""A whole protocol: a profile and its DBC, ready to be attached to any number of nodes."""

from dataclasses import dataclass
from functools import cached_property

from cantools.database import Database

from bmsnode.ad7280a.layout import Layout
from bmsnode.files.document import Document
from bmsnode.protocols.address import spell
from bmsnode.protocols.engine import dbc
from bmsnode.protocols.engine.broadcast import Broadcaster
from bmsnode.protocols.engine.bus_load import Wire
from bmsnode.protocols.engine.receiver import Incoming, Receiver, bind
from bmsnode.protocols.engine.schedule import Outgoing, schedule
from bmsnode.protocols.profile import Profile
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.channel import Channel
from bmsnode.protocols.services.table import SERVICES, Kind
from bmsnode.schema import Section


@dataclass(eq=False)
class Protocol:
    name: str
    document: Document
    profile: Profile
    dbc_text: str
    database: Database

    def __post_init__(self) -> None:
        self.warnings: dict[str, None] = {}
        self._schedules: dict[tuple[int, Wire], list[Outgoing]] = {}

    @cached_property
    def incoming(self) -> list[Incoming]:
        return bind(self.document.at("receive"), self.database)

    def outgoing(self, cells: int, wire: Wire) -> list[Outgoing]:
        if (cells, wire) not in self._schedules:
            messages = schedule(self.document.at("send"), self.database, Layout(cells), wire, self.warnings.setdefault)
            self._check_ids(messages)
            self._schedules[cells, wire] = messages
        return self._schedules[cells, wire]

    @cached_property
    def services(self) -> dict[str, Kind]:
        return {name: SERVICES[name] for name, wanted in self.profile.services if wanted}

    @property
    def own_framing(self) -> str:
        return next((kind.own_framing for kind in self.services.values() if kind.own_framing), "")

    def attach(self, host: Host, outgoing: list[Outgoing], config: Section) -> list[Service]:
        services: list[Service] = [Broadcaster(host, outgoing)]
        services += [Receiver(host, rules) for rules in self.incoming]
        for name, kind in self.services.items():
            settings = getattr(config, name) if kind.settings else None
            services += kind.attach(host, getattr(self.profile.services, name), settings)
        return services

    def _check_ids(self, messages: list[Outgoing]) -> None:
        uses = [(message.address, "send", message.name) for message in messages]
        uses += [(dbc.address(rules.message), "receive", rules.message.name) for rules in self.incoming]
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
