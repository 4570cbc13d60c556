"""This module joins the frames of long messages for `heard` and `play`, which name a message of a node's DBCs.

A service's transport (fast packets, DroneCAN) sends every frame with the message's own ID. The J1939 transport has IDs
of its own, and names the message in its first frame. Both give a payload in the layout of the DBC.
"""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import can

from bmsnode.errors import InputError
from bmsnode.protocols.address import EXTENDED, Listeners, address_of
from bmsnode.protocols.engine.wire import WireMessage
from bmsnode.protocols.transports import j1939
from bmsnode.protocols.transports.reassembly import J1939BusReassembler, Reassembler
from bmsnode.sim.node_spec import NodeSpec

# NMEA 2000 has these PGNs. A DBC calls them J1939 too, but most of the long ones are fast packets.
_NMEA2000_PGNS = range(126208, 131072)


class JoinedMessage(NamedTuple):
    """This is the whole payload of a message, with the address that `NodeSpec.addresses_by_name` gives the message."""

    address: int
    data: bytes


class _ServiceMessage(NamedTuple):
    """This is a long message on a service's transport."""

    address: int
    wire: WireMessage


def check_joinable(spec: NodeSpec, name: str) -> None:
    """Raise InputError if a message takes several frames, and the way to join them is not known."""
    if not spec.takes_several_frames(name) or name in _service_messages(spec):
        return
    if name in spec.device.database:
        pgn, _, _ = j1939.parse_id(spec.addresses_by_name[name])
        uses_j1939_transport = pgn not in _NMEA2000_PGNS
    else:
        uses_j1939_transport = not spec.compiled_profile.requirements.has_transport
    if not uses_j1939_transport:
        raise InputError(
            f"{name} takes several frames, which cannot be joined; "
            "use a J1939 message, or one that the protocol broadcasts"
        )


class FrameJoiner:
    """This class watches the frames of one bus or log, and joins those of the messages that the nodes' DBCs name."""

    def __init__(self, specs: Iterable[NodeSpec]) -> None:
        # A single frame with one of these addresses is only a part of a message, and must not be decoded.
        self.fragment_addresses: set[int] = set()
        self._j1939_addresses: dict[tuple[int, int, int], int] = {}  # by PGN, source and destination
        subscriptions = []
        for spec in specs:
            for name, wire in _service_messages(spec).items():
                address = spec.addresses_by_name[name]
                self.fragment_addresses.add(address)
                subscriptions.append((wire.address, wire.mask, spec.config.id_offset, _ServiceMessage(address, wire)))
            for address in spec.addresses_by_name.values():
                if address & EXTENDED:
                    self._j1939_addresses[j1939.parse_id(address)] = address
        self._service_messages = Listeners(subscriptions)
        self._j1939_sources = {source for _, source, _ in self._j1939_addresses}
        # These hold the transfers in progress. Each key is a sender and an address.
        self._reassemblers: dict[tuple[Hashable, int], Reassembler] = {}
        self._j1939_reassembler = J1939BusReassembler()

    def add(self, frame: can.Message, time_us: int, sender: Hashable = None) -> JoinedMessage | None:
        """Take the next frame, and return the message that it completes. The frames of two senders are never mixed."""
        if not frame.is_extended_id or frame.is_remote_frame:
            return None
        if messages := self._service_messages.of(address_of(frame)):
            return self._add_to_service_message(messages[0], bytes(frame.data), time_us, sender)
        return self._add_to_j1939_transfer(frame, time_us, sender)

    def _add_to_service_message(
        self, message: _ServiceMessage, data: bytes, time_us: int, sender: Hashable
    ) -> JoinedMessage | None:
        key = (sender, message.address)
        if key not in self._reassemblers:
            assert message.wire.new_reassembler
            self._reassemblers[key] = message.wire.new_reassembler()
        payload = self._reassemblers[key].add(data, time_us)
        if payload is None:
            return None
        if message.wire.rearrange:
            payload = message.wire.rearrange(payload)
        return JoinedMessage(message.address, payload)

    def _add_to_j1939_transfer(self, frame: can.Message, time_us: int, sender: Hashable) -> JoinedMessage | None:
        _, source, destination = j1939.parse_id(frame.arbitration_id)
        if source not in self._j1939_sources:
            return None
        payload = self._j1939_reassembler.add(frame.arbitration_id, bytes(frame.data), time_us, origin=sender)
        if payload is None:
            return None
        # A message that is meant for all nodes goes to a single node if that node has requested the message.
        for meant_for in (destination, j1939.GLOBAL_ADDRESS):
            if address := self._j1939_addresses.get((payload.pgn, source, meant_for)):
                return JoinedMessage(address, payload.data)
        return None


def _service_messages(spec: NodeSpec) -> dict[str, WireMessage]:
    """Return the long messages of the protocol that a service's transport carries in the layout of the DBC."""
    if not spec.compiled_profile.requirements.has_transport:
        return {}
    messages = {}
    for wire in spec.protocol.describe_wire(spec.compiled_profile):
        has_dbc_layout = bool(wire.pages) and wire.name not in spec.device.database
        if wire.new_reassembler and has_dbc_layout and spec.takes_several_frames(wire.name):
            messages[wire.name] = wire
    return messages
