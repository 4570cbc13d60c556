"""All that a node is built from, read and checked."""

from dataclasses import dataclass
from functools import cached_property

from cantools.database import Message

from bmsnode.config import NodeConfig
from bmsnode.pack.model import CellModel
from bmsnode.protocols.device import Device
from bmsnode.protocols.engine import dbc
from bmsnode.protocols.engine.bus_load import Wire
from bmsnode.protocols.engine.incoming import Incoming
from bmsnode.protocols.engine.plan import Plan
from bmsnode.protocols.engine.schedule import Outgoing
from bmsnode.protocols.protocol import Protocol


@dataclass(frozen=True)
class Blueprint:
    config: NodeConfig
    cell: CellModel
    protocol: Protocol
    wire: Wire
    plan: Plan
    device: Device

    @property
    def outgoing(self) -> list[Outgoing]:
        return self.plan.outgoing

    @property
    def incoming(self) -> list[Incoming]:
        return [*self.plan.incoming, *self.device.incoming]

    @property
    def sends_fd(self) -> bool:
        return any(message.fd for message in self.outgoing)

    @cached_property
    def message_named(self) -> dict[str, Message]:
        """Of both DBCs. The device's goes on top."""
        return {
            message.name: message
            for base in (self.protocol.database, self.device.database)
            for message in base.messages
        }

    @cached_property
    def address_named(self) -> dict[str, int]:
        """On the wire, with every offset."""
        addresses = {name: dbc.address(message) for name, message in self.message_named.items()}
        own = self.device.database.messages
        addresses |= {m.name: m.address for m in self.outgoing if self.message_named[m.name] not in own}
        addresses |= {rules.message.name: rules.address for rules in self.incoming}
        return {name: address + self.config.id_offset for name, address in addresses.items()}
