"""Remembers the latest frame of each ID from each sender on one bus.

A scenario reads the cache for `heard.MESSAGE.SIGNAL` and `silent_s.MESSAGE`, and to explain a failed expectation.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import can
from cantools.database import Message

from bmsnode.protocols.address import ID_BITS, Listeners, address_of
from bmsnode.protocols.dbc import queries
from bmsnode.sim.joiner import FrameJoiner
from bmsnode.sim.node import Node

# Beyond this number, the oldest ID that no DBC knows is forgotten, so that a flood of IDs cannot fill the memory.
MAX_UNKNOWN_IDS = 2048


class RxFrame(NamedTuple):
    """A frame that was seen on the bus."""

    time_us: int  # on the network's clock
    frame: can.Message
    sender: Node | None  # None if no node sent the frame
    is_joined: bool = False  # The frame holds the whole payload of a message that came in several frames.


# These are the frames that are kept for one address, with the newest last. A frame replaces an older frame only if
# both have the same key, which consists of the sender, the length, the multiplexer page and `is_joined`.
_LatestFrames = dict[object, RxFrame]


class RxCache:
    """The latest frames of one bus."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        # These functions are called with each new frame. `expect_frame` needs every frame, and not only the latest.
        self.watchers: list[Callable[[RxFrame], None]] = []
        # Each address leads to a DBC and a name, because a DBC builds a message only when the message is first used.
        self._database_and_name = {
            address: (node.spec.messages_by_name, name)
            for node in nodes
            for name, address in node.spec.addresses_by_name.items()
        }
        self._masked_addresses = _index_masked_addresses(nodes)
        # The network caches the frames of these nodes only. In a large fleet, caching all would be much wasted work.
        self.monitored_nodes = _nodes_known_to_others(nodes)
        # These hold the frames by address, for the addresses that a DBC knows and for all other addresses.
        self._known: dict[int, _LatestFrames] = {}
        self._unknown: dict[int, _LatestFrames] = {}
        self._joiner = FrameJoiner(node.spec for node in nodes)

    def store(self, received: RxFrame, watched: bool = True) -> None:
        """Store a frame, and pass it to the watchers unless `watched` is false."""
        frame = received.frame
        if frame.is_error_frame:
            return
        address = self._message_address(frame)
        if address in self._database_and_name:
            self._store_known(address, received)
        else:
            latest = self._unknown.setdefault(address, {})
            latest.pop(received.sender, None)  # Removing the key first moves it to the end of the dictionary.
            latest[received.sender] = received
            if len(self._unknown) > MAX_UNKNOWN_IDS:
                oldest_address = next(iter(self._unknown))
                del self._unknown[oldest_address]
        if joined := self._joiner.add(frame, received.time_us, received.sender):
            whole_frame = can.Message(arbitration_id=joined.address & ID_BITS, data=joined.data)
            self._store_known(joined.address, received._replace(frame=whole_frame, is_joined=True))
        if watched:
            for watcher in self.watchers:
                watcher(received)

    def _store_known(self, address: int, received: RxFrame) -> None:
        """Store a frame of a message that a DBC knows."""
        database, name = self._database_and_name[address]
        message = database[name]
        # A short frame, or a frame of another page, must leave the signals that it lacks at their latest values.
        page = None
        if message.is_multiplexed():
            page = frozenset(queries.decoded(message, bytes(received.frame.data)))
        key = (received.sender, len(received.frame.data), page, received.is_joined)
        latest = self._known.setdefault(address, {})
        latest.pop(key, None)  # Removing the key first moves it to the end of the dictionary.
        latest[key] = received

    def message_of(self, frame: can.Message) -> Message | None:
        """Return the DBC message that describes the frame, if any node on the bus has one."""
        address = self._message_address(frame)
        if address not in self._database_and_name:
            return None
        database, name = self._database_and_name[address]
        return database[name]

    def received_by(self, listener: Node, address: int) -> list[RxFrame]:
        """Return the latest frames with this address that the listener did not send itself, with the newest first.

        A message that came in several frames is returned as one frame with the whole payload.
        """
        latest = self._known.get(address) or self._unknown.get(address) or {}
        frames = [received for received in reversed(latest.values()) if received.sender is not listener]
        if address in self._joiner.fragment_addresses:
            return [received for received in frames if received.is_joined]
        return frames

    def from_outside(self) -> list[RxFrame]:
        """Return the latest frame of each ID that came from outside the nodes, with the newest last."""
        newest = []
        for latest in (*self._known.values(), *self._unknown.values()):
            external = [received for received in latest.values() if received.sender is None and not received.is_joined]
            if external:
                newest.append(external[-1])
        return sorted(newest, key=lambda received: received.time_us)

    def _message_address(self, frame: can.Message) -> int:
        """Return the address of the message that the frame belongs to. With a mask, that can differ from its own."""
        address = address_of(frame)
        if address in self._database_and_name:
            return address
        matches = self._masked_addresses.of(address)
        if matches:
            return matches[0]
        return address


def _index_masked_addresses(nodes: Sequence[Node]) -> Listeners[int]:
    """Return an index from a frame's address to the address of each `receive` rule whose mask matches the frame."""
    entries = []
    for node in nodes:
        for rules in node.spec.incoming:
            if rules.mask is not None:
                entries.append((rules.address, rules.mask, node.id_offset, rules.address + node.id_offset))
    return Listeners(entries)


def _nodes_known_to_others(nodes: Sequence[Node]) -> set[Node]:
    """Return the nodes that send a frame for which another node may have a message name."""
    if len(nodes) <= 1:
        return set()
    if any(rules.mask is not None for node in nodes for rules in node.spec.incoming):
        return set(nodes)  # A mask might match the frames of any node.

    named_addresses = {node: set(node.spec.addresses_by_name.values()) for node in nodes}
    nodes_naming = Counter(address for addresses in named_addresses.values() for address in addresses)
    known = set()
    for node in nodes:
        for address in node.sends.values():
            other_nodes_naming = nodes_naming[address] - int(address in named_addresses[node])
            if other_nodes_naming > 0:
                known.add(node)
    return known
