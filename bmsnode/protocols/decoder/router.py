"""This module picks the battery's frames out of the traffic of a bus, and passes each payload to its message's store.

A frame that an NMEA 2000 battery sends has the source address that the battery has claimed. The first Address Claim
from the battery's configured address gives the battery's NAME. From then on, the router follows that NAME.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from bmsnode.protocols.address import EXTENDED, ID_BITS, Listeners
from bmsnode.protocols.decoder.pages import MessageStore
from bmsnode.protocols.transports import j1939
from bmsnode.protocols.transports.reassembly import J1939Reassembler, Reassembler

# A route takes the CAN ID, the data and the time of a frame, and returns whether the frame is the battery's.
Route = Callable[[int, bytes, int], bool]

_NAME_BYTES = 8
_NULL_ADDRESS = 254
_PDU1_PGN_MASK = 0x3FF0000


class Router:
    """The router finds the route of each frame."""

    def __init__(self, stores: Sequence[MessageStore], id_offset: int, peer_addresses: Iterable[int]) -> None:
        """`peer_addresses` are the addresses that the battery receives. No mask may take them for the battery's."""
        self._stores = stores
        self._id_offset = id_offset
        self._peer_addresses = list(peer_addresses)
        # These two attributes are used only if the battery claims its address.
        self._name: int | None = None
        self._source_address: int | None = None
        for store in stores:
            if store.message.claims_address:
                _, self._source_address, _ = j1939.parse_id(store.message.address)
        # The first listener of an address is its route.
        self.routes = self._build_routes()

    def store_payload(self, name: str, can_id: int, payload: bytes, time_us: int) -> None:
        """Keep a whole payload that is known to be the battery's, in the layout of the message's pages."""
        for store in self._stores:
            if store.message.name != name:
                continue
            if store.message.claims_address:
                _, source_address, _ = j1939.parse_id(can_id)
                self._move_to(source_address)
                self._on_address_claim(can_id, payload, time_us)
            store.store(payload, time_us)

    def _build_routes(self) -> Listeners[Route]:
        subscriptions: list[tuple[int, int | None, int, Route]] = []

        def subscribe(address: int, mask: int | None, route: Route) -> None:
            # An exact address comes before any mask, in case two messages differ only in the masked bits.
            subscriptions.append((address, None, 0, route))
            if mask is not None:
                subscriptions.append((address, mask, 0, route))

        long_stores: dict[tuple[int, int], dict[int, MessageStore]] = {}  # by source and destination, and then by PGN
        for store in self._stores:
            message = store.message
            address = message.address + self._id_offset
            pgn, source, destination = j1939.parse_id(address & ID_BITS)
            if message.claims_address:
                subscribe(address, _PDU1_PGN_MASK, self._on_address_claim)
                continue
            if self._source_address == _NULL_ADDRESS:
                continue
            if self._source_address is not None:
                address = j1939.readdressed(address, self._source_address, destination)

            if message.new_reassembler is None:
                # A long message has this route too, because it goes out as one frame when it is truncated.
                subscribe(address, message.mask, partial(_on_single_frame, store))
            else:
                subscribe(address, message.mask, partial(_on_transfer_frame, store, message.new_reassembler()))
            if message.uses_j1939_transport:
                long_stores.setdefault((source, destination), {})[pgn] = store

        for (source, destination), stores_by_pgn in long_stores.items():
            reassembler = J1939Reassembler()
            control_address = j1939.frame_id(j1939.TP_CM, source, destination) | EXTENDED
            data_address = j1939.frame_id(j1939.TP_DT, source, destination) | EXTENDED
            subscribe(control_address, j1939.MASK_WITHOUT_PRIORITY, partial(_on_j1939_control, reassembler))
            subscribe(data_address, j1939.MASK_WITHOUT_PRIORITY, partial(_on_j1939_data, stores_by_pgn, reassembler))

        for address in self._peer_addresses:
            subscribe(address + self._id_offset, None, _on_peer_frame)
        return Listeners(subscriptions)

    def _on_address_claim(self, can_id: int, data: bytes, time_us: int) -> bool:
        """Follow the battery to the address that it claims, or away from an address that it loses."""
        _, source_address, _ = j1939.parse_id(can_id)
        is_from_own_address = source_address == self._source_address != _NULL_ADDRESS
        if len(data) < _NAME_BYTES:
            return is_from_own_address

        name = int.from_bytes(data[:_NAME_BYTES], "little")
        if self._name is None:
            if is_from_own_address:
                self._name = name
            return is_from_own_address
        if name == self._name:
            self._move_to(source_address)
            return True
        if is_from_own_address and name < self._name:
            self._move_to(_NULL_ADDRESS)  # The lower NAME wins, so frames from this address are another device's.
        return False

    def _move_to(self, source_address: int) -> None:
        if source_address != self._source_address:
            self._source_address = source_address
            self.routes = self._build_routes()


def _on_single_frame(store: MessageStore, can_id: int, data: bytes, time_us: int) -> bool:
    return store.store(data, time_us)


def _on_transfer_frame(store: MessageStore, reassembler: Reassembler, can_id: int, data: bytes, time_us: int) -> bool:
    payload = reassembler.add(data, time_us)
    if payload is not None:
        if store.message.rearrange is not None:
            payload = store.message.rearrange(payload)
        store.store(payload, time_us)
    return True


def _on_j1939_control(reassembler: J1939Reassembler, can_id: int, data: bytes, time_us: int) -> bool:
    reassembler.control(data, time_us)
    return True


def _on_j1939_data(
    stores_by_pgn: dict[int, MessageStore], reassembler: J1939Reassembler, can_id: int, data: bytes, time_us: int
) -> bool:
    payload = reassembler.data(data, time_us)
    if payload is not None and payload.pgn in stores_by_pgn:
        stores_by_pgn[payload.pgn].store(payload.data, time_us)
    return True


def _on_peer_frame(can_id: int, data: bytes, time_us: int) -> bool:
    return False
