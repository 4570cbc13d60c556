"""This service makes the battery an NMEA 2000 device, which sends the profile's PGNs and answers ISO Requests.

A device must own a source address before it sends anything else. The address claim (ISO 11783-5) has three phases:

1. Claiming. The device broadcasts an ISO Address Claim, which holds its 64-bit NAME, and stays quiet for 250 ms.
   Requests that arrive in this time are deferred.
2. Claimed. The device sends the profile's PGNs, and answers the deferred requests and new requests.
3. Cannot claim. The device has lost every address. It sends only its Address Claim, from the null address.

If another device claims the same address, the lower NAME wins. The winner repeats its claim. The loser returns to
phase 1 with the next address.
"""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

from bmsnode.protocols.address import EXTENDED
from bmsnode.protocols.engine.compiled_profile import CompiledProfile
from bmsnode.protocols.engine.outgoing import Outgoing
from bmsnode.protocols.engine.service_requirements import ServiceRequirements
from bmsnode.protocols.engine.wire import WireMessage
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.keys import Nmea2000Settings
from bmsnode.protocols.services.transport_service import TransportService, serial_number
from bmsnode.protocols.transmitter import CLASSIC_FRAME_BYTES
from bmsnode.protocols.transports import fast_packet, j1939
from bmsnode.protocols.transports.j1939 import GLOBAL_ADDRESS
from bmsnode.protocols.transports.reassembly import FastPacketReassembler
from bmsnode.ticks import MS_US, NEVER_US

_ISO_ACKNOWLEDGEMENT = 59392  # The profile calls this message Refusal.
_ISO_REQUEST = 59904
_ISO_ADDRESS_CLAIM = 60928
_PGN_LIST = 126464
_HEARTBEAT = 126993
_DC_DETAILED_STATUS = 127506
_BATTERY_CONFIGURATION = 127513

_RECEIVED_PGNS = (_ISO_REQUEST, _ISO_ADDRESS_CLAIM)
_PGNS_NOT_SENT_ON_REQUEST = (_ISO_ACKNOWLEDGEMENT, _HEARTBEAT)
# These PGNs are fast packets at any length. Any other PGN is a fast packet if it does not fit in one frame.
_FAST_PACKET_PGNS = (_PGN_LIST, _DC_DETAILED_STATUS, _BATTERY_CONFIGURATION)

_LAST_ADDRESS = 251
_NULL_ADDRESS = 254
_PRIORITY = 6
_PDU1_PGN_MASK = 0x3FF0000  # This covers the PGN in a CAN ID that has a destination address.
_CLAIM_WAIT_US = 250 * MS_US
_MAX_DEFERRED_REQUESTS = 32

_NAME_BYTES = 8
_PGN_BYTES = 3
_SHORT_DETAIL_BYTES = 9
_UNIQUE_NUMBER_BITS = 21  # This field of the NAME tells devices of the same model apart.

REQUIREMENTS = ServiceRequirements(
    variables=("serial_number", "claimed", "refused_pgn"),
    constants=("address", "instance"),
    sends=("AddressClaim", "Refusal"),
    has_transport=True,
    long_pgns=_FAST_PACKET_PGNS,
    longest_bytes=fast_packet.MAX_BYTES,
)


class _IsoRequest(NamedTuple):
    """Another device asks for a PGN."""

    pgn: int
    requester: int
    is_addressed: bool  # The request went to this device alone, and not to the global address.


def attach(host: Host, _: bool, settings: Nmea2000Settings) -> list[Service]:
    """Create the NMEA 2000 service of a node."""
    return [Nmea2000Device(host, settings)]


def describe_wire(messages: list[WireMessage], profile: CompiledProfile) -> list[WireMessage]:
    """Add the fast packets, the address claim and the list of PGNs to the description of the profile's messages."""
    source = int(profile.scope.settings["address"])
    pgn_list = WireMessage("PgnList", _frame_address(_PGN_LIST, source, GLOBAL_ADDRESS))
    described = []
    for message in [*messages, pgn_list]:
        pgn = _pgn_of(message.address)
        new_reassembler = None
        if _is_fast_packet(pgn, message.length):
            new_reassembler = FastPacketReassembler
        address = j1939.readdressed(message.address, source, GLOBAL_ADDRESS)
        # The mask also leaves out the destination, if the PGN has one.
        destination_bits = address ^ j1939.readdressed(address, source, destination=0)
        framed = replace(
            message,
            address=address,
            mask=j1939.MASK_WITHOUT_PRIORITY & ~destination_bits,
            new_reassembler=new_reassembler,
            claims_address=message.name == "AddressClaim",
        )
        described.append(framed)
    return described


def _is_fast_packet(pgn: int, length: int) -> bool:
    return length > CLASSIC_FRAME_BYTES or pgn in _FAST_PACKET_PGNS


def _frame_address(pgn: int, source: int, destination: int) -> int:
    """Return the 29-bit CAN ID, with the extended-frame flag, of a PGN that has a destination address."""
    return EXTENDED | _PRIORITY << 26 | (pgn | destination) << 8 | source


def _pgn_of(frame_address: int) -> int:
    pgn, _, _ = j1939.parse_id(frame_address)
    return pgn


class Nmea2000Device(TransportService):
    """The service claims a source address, and sends the profile's messages from that address."""

    def __init__(self, host: Host, settings: Nmea2000Settings) -> None:
        super().__init__(host)
        self.claimed_name = serial_number(host, bits=_UNIQUE_NUMBER_BITS)
        self.sends = {"PgnList": _frame_address(_PGN_LIST, settings.address, GLOBAL_ADDRESS)}
        self.listens = {_frame_address(pgn, GLOBAL_ADDRESS, GLOBAL_ADDRESS) for pgn in _RECEIVED_PGNS}
        self.masks = dict.fromkeys(self.listens, _PDU1_PGN_MASK)
        self._settings = settings
        self._message_names_by_pgn = {_pgn_of(address): name for name, address in self._tx_scheduler.sends.items()}
        self._claim_complete_us = NEVER_US  # This is set only during the claiming phase.
        self._destination = GLOBAL_ADDRESS  # This differs only while an addressed request is being answered.

    def start(self) -> None:
        self._variables["serial_number"] = self.claimed_name
        self._fast_packet_counts: Counter[int] = Counter()  # Each PGN has its own sequence counter.
        self._deferred_requests: list[_IsoRequest] = []
        self._search_start = self._settings.address  # A search that comes back here has tried every address.
        self._claim(self._settings.address)

    def on_tick(self) -> None:
        """Enter the claimed phase when the claim has stood for long enough."""
        if self.host.now_us < self._claim_complete_us:
            return
        self._claim_complete_us = NEVER_US
        self._search_start = self._source
        self._set_claimed(claimed=True)
        for request in self._deferred_requests:
            self._answer(request)
        self._deferred_requests.clear()

    def receive(self, address: int, data: bytes) -> bool:
        """Handle an ISO Address Claim or an ISO Request, and return whether the frame was accepted."""
        pgn, source, destination = j1939.parse_id(address)
        if pgn == _ISO_ADDRESS_CLAIM:
            return self._on_address_claim(source, data)
        return self._on_iso_request(source, destination, data)

    def _on_address_claim(self, source: int, data: bytes) -> bool:
        if len(data) < _NAME_BYTES:
            return False
        if source == self._source and source != _NULL_ADDRESS:
            self._arbitrate(other_name=int.from_bytes(data[:_NAME_BYTES], "little"))
        return True

    def _on_iso_request(self, source: int, destination: int, data: bytes) -> bool:
        if len(data) < _PGN_BYTES:
            return False
        if destination not in (GLOBAL_ADDRESS, self._source):
            return True

        requested_pgn = int.from_bytes(data[:_PGN_BYTES], "little")
        if requested_pgn == _ISO_ADDRESS_CLAIM:
            self._send_address_claim()
            return True

        request = _IsoRequest(requested_pgn, requester=source, is_addressed=destination != GLOBAL_ADDRESS)
        if self._variables["claimed"]:
            return self._answer(request)
        has_space = len(self._deferred_requests) < _MAX_DEFERRED_REQUESTS
        if has_space and request not in self._deferred_requests:
            self._deferred_requests.append(request)
        return True

    def _arbitrate(self, other_name: int) -> None:
        """Defend or give up the address that another device has claimed. The lower NAME keeps the address."""
        own_claim = self._tx_scheduler.payload(self._tx_scheduler.sends["AddressClaim"]) or b""
        own_name = int.from_bytes(own_claim, "little")
        if own_name < other_name:
            self._send_address_claim()
        elif own_name > other_name:
            self._give_up_address(other_name)
        else:
            self.host.events.record_rate_limited(
                "error", "its own NAME was heard; unless the adapter echoes, give the other node an `identity.serial`"
            )

    def _give_up_address(self, winning_name: int) -> None:
        """Claim the next address, and log the loss."""
        lost_address = self._source
        self._claim(self._address_after(lost_address))
        loss = f"address {lost_address} lost to NAME {winning_name:016X}"
        if self._source == _NULL_ADDRESS:
            # A note could be dropped, since it would come after a flood of other losses.
            self.host.events.record("session", f"{loss}; none is left, so it falls silent")
        else:
            self.host.events.record_rate_limited("session", f"{loss}; claiming {self._source}")

    def _address_after(self, lost_address: int) -> int:
        """Return the next address to claim. After 251 comes 0, and after a whole round comes the null address."""
        next_address = (lost_address + 1) % (_LAST_ADDRESS + 1)
        if next_address == self._search_start:
            return _NULL_ADDRESS
        return next_address

    def _claim(self, source: int) -> None:
        """Enter the claiming phase with this source address, or the cannot-claim phase with the null address."""
        self._source = source
        # Queued frames and addressed requests belong to the old address.
        self._clear_tx_queue()
        self._deferred_requests = [request for request in self._deferred_requests if not request.is_addressed]
        if source == _NULL_ADDRESS:
            self._claim_complete_us = NEVER_US
        else:
            self._claim_complete_us = self.host.now_us + self.host.gap_us + _CLAIM_WAIT_US
        self._set_claimed(claimed=False)
        self._send_address_claim()

    def _send_address_claim(self) -> None:
        """Queue an Address Claim, unless one is queued already."""
        is_queued = any(_pgn_of(address) == _ISO_ADDRESS_CLAIM for _, address, _ in self._tx_queue)
        if not is_queued:
            self._tx_scheduler.send_now("AddressClaim")

    def _set_claimed(self, claimed: bool) -> None:
        """Tell the profile whether the device owns an address, which starts or stops the periodic messages."""
        self._variables["claimed"] = claimed
        self._tx_scheduler.reevaluate()

    def _answer(self, request: _IsoRequest) -> bool:
        """Send the requested PGN, or refuse an addressed request. Return False if the queue is too long for either."""
        if not self._accepts_request():
            return False
        if request.is_addressed and request.requester < _NULL_ADDRESS:
            self._destination = request.requester

        pgn = request.pgn
        if pgn == _PGN_LIST:
            self._send_pgn_lists()
        elif pgn in self._message_names_by_pgn and pgn not in _PGNS_NOT_SENT_ON_REQUEST:
            self._tx_scheduler.send_now(self._message_names_by_pgn[pgn])
        elif request.is_addressed:
            self._variables["refused_pgn"] = pgn
            self._tx_scheduler.send_now("Refusal")

        self._destination = GLOBAL_ADDRESS
        return True

    def _send_pgn_lists(self) -> None:
        """Send the list of transmitted PGNs with function code 0, and the list of received PGNs with code 1."""
        transmitted_pgns = sorted({*self._message_names_by_pgn, _PGN_LIST})
        for function_code, pgns in enumerate((transmitted_pgns, _RECEIVED_PGNS)):
            payload = bytes([function_code])
            for pgn in pgns:
                payload += pgn.to_bytes(_PGN_BYTES, "little")
            self._send_pgn("PgnList", self.sends["PgnList"], payload[: fast_packet.MAX_BYTES], page=function_code)

    def _send_message(self, message: Outgoing, payload: bytes, page: int) -> None:
        if self._variables["claimed"] or message.name == "AddressClaim":
            self._send_pgn(message.name, message.address, payload, page)

    def _send_pgn(self, name: str, address: int, payload: bytes, page: int) -> None:
        """Queue a payload from the present source address, as a single frame or as a fast packet."""
        pgn, _, _ = j1939.parse_id(address)
        is_fast_packet = _is_fast_packet(pgn, len(payload))
        if pgn == _DC_DETAILED_STATUS and self._settings.short_detail:
            payload = payload[:_SHORT_DETAIL_BYTES]

        def split(final_payload: bytes) -> list[bytes]:
            if not is_fast_packet:
                return [final_payload]
            sequence = self._fast_packet_counts[pgn]
            self._fast_packet_counts[pgn] = sequence + 1
            return fast_packet.frames(final_payload, sequence)

        address = j1939.readdressed(address, self._source, self._destination)
        self._enqueue(name, address, payload, page, split)
