"""This module sends and receives a profile's long messages with the J1939 transport protocol.

A message of a J1939 database is long if it has more than eight bytes. The transport splits such a message into
connection management frames (TP.CM, here TP_CM) and data frames (TP.DT, here TP_DT). A connection exists between two
J1939 addresses, so this service keeps one sender and one collector for each pair of J1939 addresses in use.

The J1939 addresses are a part of the CAN ID, so the node's `id_offset` changes them. In this module, a `can_id` is the
ID on the bus, with the offset. An `address` is without the offset, as in every other service.
"""

from collections.abc import Callable, Iterable
from functools import partial

from bmsnode.protocols.address import EXTENDED, ID_BITS
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.transmitter import CLASSIC_FRAME_BYTES
from bmsnode.protocols.transports import j1939
from bmsnode.protocols.transports.j1939 import GLOBAL_ADDRESS, TP_CM, TP_DT, Connection, J1939Receiver, Sender
from bmsnode.ticks import NEVER_US

_FRAME_NAMES = {TP_CM: "TP_CM", TP_DT: "TP_DT"}

# A connection is identified by the J1939 address of the node, followed by the J1939 address of the peer.
ConnectionKey = tuple[int, int]
# A handler gets a reassembled payload, and returns whether the payload was accepted.
PayloadHandler = Callable[[bytes], bool]


class LongMessages(Service):
    """This service runs the J1939 transport for all long messages of one node's profile."""

    def __init__(self, host: Host, sent_addresses: Iterable[int]) -> None:
        super().__init__(host)
        self._tx_connections: set[ConnectionKey] = set()
        self._handlers: dict[ConnectionKey, dict[int, PayloadHandler]] = {}  # by connection, and then by PGN
        self._names_by_can_id: dict[int, str] = {}  # of the transport's own frames, for fault injection

        for address in sent_addresses:
            _, own, peer = self._split_address(address)
            self._tx_connections.add((own, peer))
            self._declare_sent(TP_CM, own, peer)
            self._declare_sent(TP_DT, own, peer)
            if peer != GLOBAL_ADDRESS:
                # The peer answers with flow control. A broadcast has no flow control.
                self._listen_for(TP_CM, own, peer)

    def subscribe(self, address: int, handler: PayloadHandler) -> None:
        """Pass the payload of the message with this address to `handler`, whenever the message has been reassembled."""
        pgn, peer, own = self._split_address(address)
        self._handlers.setdefault((own, peer), {})[pgn] = handler
        self._listen_for(TP_CM, own, peer)
        self._listen_for(TP_DT, own, peer)
        if own != GLOBAL_ADDRESS:
            self._declare_sent(TP_CM, own, peer)

    def start(self) -> None:
        """Create new senders and collectors, which drops any transfer in progress."""
        self._senders = {connection: self._new_sender(connection) for connection in self._tx_connections}
        self._collectors = {
            connection: J1939Receiver(self._ends(connection), partial(self._deliver, connection))
            for connection in self._handlers
        }
        self.due_us = NEVER_US

    def send(self, name: str, address: int, data: bytes, page: int) -> None:
        """Queue one page of a long message. The transmitter first applies any injected fault to the whole payload."""
        pgn, own, peer = self._split_address(address)

        def transmit(payload: bytes) -> None:
            if len(payload) > CLASSIC_FRAME_BYTES:
                self._senders[own, peer].send((name, page), pgn, payload)
            else:
                # The injected fault "truncate" has made the payload fit into a single frame.
                self.host.transmitter.put(name, address, payload)

        self.host.transmitter.send(name, address, data, page=page, by=transmit)
        self._update_deadline()

    def drop_waiting(self) -> None:
        """Drop the queued messages whose transfer has not yet begun."""
        for sender in self._senders.values():
            sender.drop_waiting()

    def receive(self, address: int, data: bytes) -> bool:
        """Pass a frame of the transport to the sender and the collector of its connection."""
        pgn, peer, own = self._split_address(address)
        sender = self._senders.get((own, peer))
        collector = self._collectors.get((own, peer))
        if pgn == TP_DT:
            accepted = bool(collector and collector.data(data))
        else:
            # A control frame can concern either direction, so both must see the frame.
            accepted_by_sender = bool(sender and sender.control(data))
            accepted_by_collector = bool(collector and collector.control(data))
            accepted = accepted_by_sender or accepted_by_collector
        self._update_deadline()
        return accepted

    def run(self) -> None:
        """Run every sender and collector whose deadline has come."""
        for transfer in self._transfers():
            if transfer.due_us <= self.host.now_us:
                transfer.run()
        self._update_deadline()

    def _transfers(self) -> list[Sender | J1939Receiver]:
        return [*self._senders.values(), *self._collectors.values()]

    def _update_deadline(self) -> None:
        self.due_us = min((transfer.due_us for transfer in self._transfers()), default=NEVER_US)

    def _deliver(self, connection: ConnectionKey, pgn: int, payload: bytes) -> bool:
        """Pass a reassembled payload to the handler of its PGN, and return whether the payload was accepted."""
        handlers = self._handlers[connection]
        return pgn in handlers and handlers[pgn](payload)

    def _ends(self, connection: ConnectionKey) -> Connection:
        own, peer = connection
        return Connection(self.host, self._send_transport_frame, own, peer)

    def _new_sender(self, connection: ConnectionKey) -> Sender:
        """Return a sender whose frames are lost and delayed as the message that they carry."""

        def send_frame(can_id: int, data: bytes) -> None:
            name, _ = sender.key_in_progress
            self._send_transport_frame(can_id, data, part_of=name)

        own, peer = connection
        sender = Sender(Connection(self.host, send_frame, own, peer))
        return sender

    def _send_transport_frame(self, can_id: int, data: bytes, part_of: str = "") -> None:
        self.host.transmitter.send(self._names_by_can_id[can_id], self._address_of(can_id), data, part_of=part_of)

    def _split_address(self, address: int) -> tuple[int, int, int]:
        """Return the PGN, the J1939 source address and the J1939 destination address, as they are on the bus."""
        return j1939.parse_id((address & ID_BITS) + self.host.id_offset)

    def _address_of(self, can_id: int) -> int:
        return (can_id - self.host.id_offset) | EXTENDED

    def _declare_sent(self, pgn: int, own: int, peer: int) -> None:
        """Add a frame of the transport to `sends`, under a name such as TP_CM_F4_56."""
        can_id = j1939.frame_id(pgn, own, peer)
        name = f"{_FRAME_NAMES[pgn]}_{own:02X}_{peer:02X}"
        self._names_by_can_id[can_id] = name
        self.sends[name] = self._address_of(can_id)

    def _listen_for(self, pgn: int, own: int, peer: int) -> None:
        """Accept a frame of the transport from the peer, with any priority."""
        address = self._address_of(j1939.frame_id(pgn, peer, own))
        self.listens.add(address)
        self.masks[address] = j1939.MASK_WITHOUT_PRIORITY
