"""What has been said on a bus: the latest frame of each ID, from each sender."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import can
from cantools.database import Message

from bmsnode.protocols.address import Listeners, address_of
from bmsnode.protocols.dbc import queries
from bmsnode.sim.node import Node

MAX_UNKNOWN_IDS = 2048  # beyond that the oldest is forgotten, so that a flood takes no memory


class RxFrame(NamedTuple):
    time_us: int  # on the network's clock
    frame: can.Message
    sender: Node | None  # None: from outside


class RxCache:
    def __init__(self, nodes: Sequence[Node]) -> None:
        self.watchers: list[Callable[[RxFrame], None]] = []
        self._messages = {  # each with where to find it, as few of a large DBC's are ever built
            address: (node.spec.messages_by_name, name)
            for node in nodes
            for name, address in node.spec.addresses_by_name.items()
        }
        self._masked = Listeners(
            (rules.address, rules.mask, node.id_offset, rules.address + node.id_offset)
            for node in nodes
            for rules in node.spec.incoming
            if rules.mask is not None
        )
        # What a node says is kept only if another has a name for it, as in a large fleet that is much work for nothing.
        knowers = Counter(address for node in nodes for address in set(node.spec.addresses_by_name.values()))
        self.monitored_nodes = {node for node in nodes if len(nodes) > 1 and self._is_known_to_others(node, knowers)}
        self._known: dict[int, dict[object, RxFrame]] = {}
        self._unknown: dict[int, dict[object, RxFrame]] = {}

    def note(self, said: RxFrame, watched: bool = True) -> None:
        frame = said.frame
        if frame.is_error_frame:
            return
        address = self._filed_under(frame)
        if known := self._messages.get(address):
            message = known[0][known[1]]
            # Another page, or a short frame, leaves the signals that it lacks at their latest values.
            page = frozenset(queries.decoded(message, bytes(frame.data))) if message.is_multiplexed() else None
            latest, key = self._known.setdefault(address, {}), (said.sender, len(frame.data), page)
        else:
            latest, key = self._unknown.setdefault(address, {}), (said.sender, 0, None)
            if len(self._unknown) > MAX_UNKNOWN_IDS:
                del self._unknown[next(iter(self._unknown))]
        latest.pop(key, None)
        latest[key] = said
        if watched:
            for watcher in self.watchers:
                watcher(said)

    def message_of(self, frame: can.Message) -> Message | None:
        known = self._messages.get(self._filed_under(frame))
        return known[0][known[1]] if known else None

    def by(self, listener: Node, address: int) -> list[RxFrame]:
        """From anyone else, the newest first."""
        latest = self._known.get(address) or self._unknown.get(address) or {}
        return [said for said in reversed(latest.values()) if said.sender is not listener]

    def from_outside(self) -> list[RxFrame]:
        """The latest of each ID, the newest last."""
        found = (
            next((said for said in reversed(latest.values()) if said.sender is None), None)
            for latest in (*self._known.values(), *self._unknown.values())
        )
        return sorted(filter(None, found), key=lambda said: said.time_us)

    def _is_known_to_others(self, node: Node, knowers: Counter[int]) -> bool:
        own = set(node.spec.addresses_by_name.values())
        return bool(self._masked.wanted) or any(knowers[address] > (address in own) for address in node.sends.values())

    def _filed_under(self, frame: can.Message) -> int:
        address = address_of(frame)
        return address if address in self._messages else next(iter(self._masked.of(address)), address)
