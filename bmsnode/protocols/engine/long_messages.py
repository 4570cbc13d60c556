"""Puts the long messages of a J1939 database on that transport."""

from collections.abc import Callable, Iterable
from functools import partial

from bmsnode.protocols.address import EXTENDED, ID_BITS
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.transports import j1939
from bmsnode.protocols.transports.j1939 import CONTROL, DATA, EVERYONE, Collector, Ends, Sender
from bmsnode.ticks import NEVER_US

_ANY_PRIORITY = (1 << 26) - 1
Pair = tuple[int, int]  # the node's own J1939 address, and the other end's


class LongMessages(Service):
    """The transport works in the IDs of the wire, which have the node's `id_offset` in them."""

    def __init__(self, host: Host, sent: Iterable[int]) -> None:
        super().__init__(host)
        self._sent_between: set[Pair] = set()
        self._takers: dict[Pair, dict[int, Callable[[bytes], bool]]] = {}  # by PGN
        self._names: dict[int, str] = {}
        for address in sent:
            _, own, other = self._split(address)
            self._sent_between.add((own, other))
            self._will_send(CONTROL, own, other)
            self._will_send(DATA, own, other)
            if other != EVERYONE:
                self._will_hear(CONTROL, own, other)

    def take(self, address: int, taker: Callable[[bytes], bool]) -> None:
        """Hands this message to `taker`, whole."""
        pgn, other, own = self._split(address)
        self._takers.setdefault((own, other), {})[pgn] = taker
        self._will_hear(CONTROL, own, other)
        self._will_hear(DATA, own, other)
        if own != EVERYONE:
            self._will_send(CONTROL, own, other)

    def start(self) -> None:
        self._senders = {pair: Sender(self._ends(pair)) for pair in self._sent_between}
        self._collectors = {pair: Collector(self._ends(pair), partial(self._deliver, pair)) for pair in self._takers}
        self.due_us = NEVER_US

    def send(self, name: str, address: int, data: bytes, page: int) -> None:
        pgn, own, other = self._split(address)

        def carry(payload: bytes) -> None:
            if len(payload) > 8:
                self._senders[own, other].send((name, page), pgn, payload)
            else:  # it was truncated
                self.host.transmitter.put(address, payload)

        self.host.transmitter.send(name, address, data, page=page, by=carry)
        self._plan()

    def drop_waiting(self) -> None:
        """Those that have yet to begin."""
        for sender in self._senders.values():
            sender.drop_waiting()

    def receive(self, address: int, data: bytes) -> bool:
        pgn, other, own = self._split(address)
        sender, collector = self._senders.get((own, other)), self._collectors.get((own, other))
        if pgn == DATA:
            understood = bool(collector and collector.data(data))
        else:
            understood = any([bool(sender and sender.control(data)), bool(collector and collector.control(data))])
        self._plan()
        return understood

    def run(self) -> None:
        for transfer in self._transfers():
            if transfer.due_us <= self.host.now_us:
                transfer.run()
        self._plan()

    def _transfers(self) -> list[Sender | Collector]:
        return [*self._senders.values(), *self._collectors.values()]

    def _plan(self) -> None:
        self.due_us = min((transfer.due_us for transfer in self._transfers()), default=NEVER_US)

    def _deliver(self, pair: Pair, pgn: int, payload: bytes) -> bool:
        return pgn in self._takers[pair] and self._takers[pair][pgn](payload)

    def _ends(self, pair: Pair) -> Ends:
        return Ends(
            self.host,
            lambda can_id, data: self.host.transmitter.send(self._names[can_id], self._address(can_id), data),
            *pair,
        )

    def _split(self, address: int) -> tuple[int, int, int]:
        return j1939.split((address & ID_BITS) + self.host.id_offset)

    def _address(self, can_id: int) -> int:
        return can_id - self.host.id_offset | EXTENDED

    def _will_send(self, pgn: int, own: int, other: int) -> None:
        can_id = j1939.frame_id(pgn, own, other)
        self._names[can_id] = name = f"TP_{'CM' if pgn == CONTROL else 'DT'}_{own:02X}_{other:02X}"
        self.sends[name] = self._address(can_id)

    def _will_hear(self, pgn: int, own: int, other: int) -> None:
        address = self._address(j1939.frame_id(pgn, other, own))
        self.listens.add(address)
        self.masks[address] = _ANY_PRIORITY
