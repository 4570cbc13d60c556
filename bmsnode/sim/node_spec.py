"""All that a node is built from, read and checked."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from cantools.database import Message

from bmsnode.pack.model import CellModel
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dut import DutSpec
from bmsnode.protocols.engine.bus_load import BusTiming
from bmsnode.protocols.engine.compiled_profile import CompiledProfile
from bmsnode.protocols.engine.incoming import Incoming
from bmsnode.protocols.engine.outgoing import Outgoing
from bmsnode.protocols.protocol import LoadedProtocol
from bmsnode.sim.config import NodeConfig


@dataclass(frozen=True)
class NodeSpec:
    config: NodeConfig
    cell: CellModel
    protocol: LoadedProtocol
    timing: BusTiming
    compiled_profile: CompiledProfile
    device: DutSpec

    @property
    def outgoing(self) -> list[Outgoing]:
        return self.compiled_profile.outgoing

    @property
    def incoming(self) -> list[Incoming]:
        return [*self.compiled_profile.incoming, *self.device.incoming]

    @property
    def sends_fd(self) -> bool:
        return any(message.fd for message in self.outgoing)

    @cached_property
    def messages_by_name(self) -> Mapping[str, Message]:
        """Of both DBCs. The device's goes on top."""
        return ChainMap(self.device.database, self.protocol.database)  # type: ignore[arg-type]

    @cached_property
    def addresses_by_name(self) -> dict[str, int]:
        """On the wire, with every offset."""
        addresses = self.protocol.database.addresses | {message.name: message.address for message in self.outgoing}
        addresses |= self.device.database.addresses
        addresses |= {rules.message.name: rules.address for rules in self.incoming}
        return {name: address + self.config.id_offset for name, address in addresses.items()}

    def takes_several_frames(self, name: str) -> bool:
        message = self.messages_by_name[name]
        return (
            queries.is_long(message)
            if name in self.device.database
            else self.compiled_profile.requirements.is_long(message)
        )

    @property
    def warnings(self) -> list[str]:
        return [*self.protocol.database.warnings, *self.device.database.warnings, *self.compiled_profile.warnings]
