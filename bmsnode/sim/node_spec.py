"""All that a node is built from, read and checked."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from cantools.database import Message

from bmsnode.pack.model import CellModel
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dut import Device
from bmsnode.protocols.engine.bus_load import Wire
from bmsnode.protocols.engine.compiled_profile import Plan
from bmsnode.protocols.engine.incoming import Incoming
from bmsnode.protocols.engine.outgoing import Outgoing
from bmsnode.protocols.protocol import Protocol
from bmsnode.sim.config import NodeConfig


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
    def message_named(self) -> Mapping[str, Message]:
        """Of both DBCs. The device's goes on top."""
        return ChainMap(self.device.database, self.protocol.database)  # type: ignore[arg-type]

    @cached_property
    def address_named(self) -> dict[str, int]:
        """On the wire, with every offset."""
        addresses = self.protocol.database.addresses | {message.name: message.address for message in self.outgoing}
        addresses |= self.device.database.addresses
        addresses |= {rules.message.name: rules.address for rules in self.incoming}
        return {name: address + self.config.id_offset for name, address in addresses.items()}

    def takes_several_frames(self, name: str) -> bool:
        message = self.message_named[name]
        return queries.is_long(message) if name in self.device.database else self.plan.terms.is_long(message)

    @property
    def warnings(self) -> list[str]:
        return [*self.protocol.database.warnings, *self.device.database.warnings, *self.plan.warnings]
