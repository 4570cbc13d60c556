"""All that a node is built from, read and checked."""

from dataclasses import dataclass
from functools import cached_property

from cantools.database import Message

from bmsnode.config import NodeConfig
from bmsnode.pack.model import CellModel
from bmsnode.protocols.device import Device
from bmsnode.protocols.engine.bus_load import Wire
from bmsnode.protocols.engine.receiver import Incoming
from bmsnode.protocols.engine.schedule import Outgoing
from bmsnode.protocols.protocol import Protocol


@dataclass(frozen=True)
class Blueprint:
    config: NodeConfig
    cell: CellModel
    protocol: Protocol
    device: Device
    nodes_on_bus: int = 1

    @property
    def wire(self) -> Wire:
        config = self.config
        padded = config.pad_frames and not self.protocol.own_framing
        return Wire(config.bitrate, config.data_bitrate, padded, self.nodes_on_bus)

    @property
    def outgoing(self) -> list[Outgoing]:
        return self.protocol.outgoing(self.config.pack.cells, self.wire)

    @property
    def sends_fd(self) -> bool:
        return any(message.fd for message in self.outgoing)

    @property
    def incoming(self) -> list[Incoming]:
        return [*self.protocol.incoming, *self.device.incoming]

    @property
    def messages(self) -> list[Message]:
        """Of both DBCs."""
        return [*self.protocol.database.messages, *self.device.database.messages]

    @cached_property
    def message_named(self) -> dict[str, Message]:
        return {message.name: message for message in self.messages}
