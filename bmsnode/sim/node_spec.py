"""Holds everything from which one node is built, after the loader has read and checked the files."""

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
from bmsnode.sim.second_bus_spec import SecondBusSpec


@dataclass(frozen=True)
class NodeSpec:
    """The description of one node, which does not change while the node runs."""

    config: NodeConfig
    cell: CellModel
    # Nodes that use the same protocol share this object, which holds the profile and its DBC.
    protocol: LoadedProtocol
    timing: BusTiming
    # This is the protocol's profile, compiled for this node's pack and parameters.
    compiled_profile: CompiledProfile
    # This holds the DBC and the `receive` rules of the device under test (DUT).
    device: DutSpec
    # This describes `device.forwards`, if the DUT is a gateway.
    second_bus: SecondBusSpec | None = None

    @property
    def outgoing(self) -> list[Outgoing]:
        """Return the messages that the profile sends."""
        return self.compiled_profile.outgoing

    @property
    def incoming(self) -> list[Incoming]:
        """Return the rules for received messages, from the profile and from `device.receive`."""
        return [*self.compiled_profile.incoming, *self.device.incoming]

    @property
    def sends_fd(self) -> bool:
        return any(message.fd for message in self.outgoing)

    @cached_property
    def messages_by_name(self) -> Mapping[str, Message]:
        """Return the messages of both DBCs. If both have a name, the DUT's DBC wins over the protocol's DBC."""
        return ChainMap(self.device.database, self.protocol.database)  # type: ignore[arg-type]

    @cached_property
    def addresses_by_name(self) -> dict[str, int]:
        """Return the address that each message has on the bus, after the profile's offsets and `id_offset`."""
        addresses = dict(self.protocol.database.addresses)
        addresses |= {message.name: message.address for message in self.outgoing}
        addresses |= self.device.database.addresses
        addresses |= {rules.message.name: rules.address for rules in self.incoming}
        return {name: address + self.config.id_offset for name, address in addresses.items()}

    def takes_several_frames(self, name: str) -> bool:
        """Return whether a transport protocol splits the named message into several frames."""
        message = self.messages_by_name[name]
        if name in self.device.database:
            return queries.is_long(message)
        return self.compiled_profile.requirements.is_long(message)

    @property
    def warnings(self) -> list[str]:
        """Return the warnings from reading both DBCs and from compiling the profile."""
        return [*self.protocol.database.warnings, *self.device.database.warnings, *self.compiled_profile.warnings]
