"""A whole protocol: a profile and its DBC, ready to be attached to any number of nodes."""

from dataclasses import dataclass
from functools import cached_property

from cantools.database import Database

from bmsnode.ad7280a.layout import Layout
from bmsnode.files.document import Document
from bmsnode.protocols.engine import dbc
from bmsnode.protocols.engine.broadcast import Broadcaster
from bmsnode.protocols.engine.receiver import Incoming, Receiver, bind
from bmsnode.protocols.engine.schedule import Outgoing, schedule
from bmsnode.protocols.profile import Channel, Profile
from bmsnode.protocols.service import EXTENDED, LAST_STANDARD_ID, Host, Service, spell
from bmsnode.protocols.services.settings import SettingsService
from bmsnode.protocols.services.tabos import TabosDevice, TabosPolled, TabosSettings
from bmsnode.protocols.services.uds import UdsServer


@dataclass(eq=False)
class Protocol:
    name: str
    document: Document
    profile: Profile
    dbc_text: str
    database: Database

    def __post_init__(self) -> None:
        self.warnings: dict[str, None] = {}
        self._schedules: dict[int, list[Outgoing]] = {}

    @cached_property
    def incoming(self) -> list[Incoming]:
        return bind(self.document.at("receive"), self.database)

    def outgoing(self, cells: int) -> list[Outgoing]:
        if cells not in self._schedules:
            messages = schedule(self.document.at("send"), self.database, Layout(cells), self.warnings.setdefault)
            self._check_ids(messages)
            self._schedules[cells] = messages
        return self._schedules[cells]

    def attach(self, host: Host, cells: int, tabos: TabosSettings) -> list[Service]:
        wanted = self.profile.services
        broadcaster = Broadcaster(host, self.outgoing(cells))
        services: list[Service] = [broadcaster, *(Receiver(host, rules) for rules in self.incoming)]
        if wanted.settings:
            services.append(SettingsService(host, *_addresses(wanted.settings)))
        if wanted.uds:
            services.append(UdsServer(host, *_addresses(wanted.uds), broadcaster.payload))
        if wanted.tabos:
            services += [TabosDevice(host, tabos), TabosPolled(host, tabos)]
        return services

    def _check_ids(self, messages: list[Outgoing]) -> None:
        uses = [(message.address, "send", message.name) for message in messages]
        uses += [(dbc.address(rules.message), "receive", rules.message.name) for rules in self.incoming]
        for name, channel in self.profile.services:
            if isinstance(channel, Channel):
                uses += [(address, "services", name) for address in _addresses(channel)]
        users: dict[int, str] = {}
        for address, section, name in uses:
            if address in users:
                raise self.document.at(section, name).error(
                    f"ID {spell(address)} is also used by {users[address]}; remove one, or change its ID"
                )
            users[address] = f"{section}.{name}"


def _addresses(channel: Channel) -> tuple[int, int]:
    request, reply = (n | EXTENDED * (n > LAST_STANDARD_ID) for n in (channel.request, channel.reply))
    return request, reply
