"""An NMEA 2000 device: it claims an address, sends the profile's PGNs from it, and answers requests."""

from collections import Counter

from bmsnode.protocols.address import EXTENDED
from bmsnode.protocols.engine.outgoing import Outgoing
from bmsnode.protocols.engine.service_requirements import ServiceRequirements
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.keys import Nmea2000Settings
from bmsnode.protocols.services.transport_service import TransportService, serial_number
from bmsnode.protocols.transports import fast_packet, j1939
from bmsnode.protocols.transports.j1939 import EVERYONE
from bmsnode.ticks import MS_US, NEVER_US

_REFUSAL, _REQUEST, _CLAIM, _PGN_LIST, _DC_DETAIL = 59392, 59904, 60928, 126464, 127506
_HEARTBEAT = 126993
_NOT_ON_REQUEST = (_REFUSAL, _HEARTBEAT)
_FAST = (_PGN_LIST, _DC_DETAIL, 127513)  # however short; so is any payload of over 8 bytes
_LAST_ADDRESS, _NO_ADDRESS = 251, 254
_PGN_MASK = 0x3FF0000  # of an ID that holds a destination
_PRIORITY = 6
_HOLD_US = 250 * MS_US
_SHORT_DETAIL_BYTES = 9
_MAX_DEFERRED = 32

REQUIREMENTS = ServiceRequirements(
    variables=("serial_number", "claimed", "refused_pgn"),
    constants=("address", "instance"),
    sends=("AddressClaim", "Refusal"),
    carries=True,
    long_pgns=_FAST,
    longest_bytes=fast_packet.MAX_BYTES,
)


def attach(host: Host, _: bool, settings: Nmea2000Settings) -> list[Service]:
    return [Nmea2000Device(host, settings)]


def _address(pgn: int, source: int, destination: int) -> int:
    return EXTENDED | _PRIORITY << 26 | (pgn | destination) << 8 | source


class Nmea2000Device(TransportService):
    def __init__(self, host: Host, settings: Nmea2000Settings) -> None:
        super().__init__(host)
        self._settings, self.claimed_name = settings, serial_number(host, 21)
        self.sends = {"PgnList": _address(_PGN_LIST, settings.address, EVERYONE)}
        self.listens = {_address(pgn, EVERYONE, EVERYONE) for pgn in (_CLAIM, _REQUEST)}
        self.masks = dict.fromkeys(self.listens, _PGN_MASK)
        self._names = {j1939.split(address)[0]: name for name, address in self._tx_scheduler.sends.items()}
        self._claimed_us = NEVER_US  # when it may begin to use its address
        self._destination = EVERYONE  # of the answer that is being sent

    def start(self) -> None:
        self._variables["serial_number"] = self.claimed_name
        self._sequences: Counter[int] = Counter()
        self._deferred: dict[tuple[int, int, bool], None] = {}  # requests that came while it had to keep quiet
        self._search_start = self._settings.address  # a search that comes back here has tried every address
        self._claim(self._settings.address)

    def on_tick(self) -> None:
        if self.host.now_us >= self._claimed_us:
            self._claimed_us = NEVER_US
            self._search_start = self._source
            self._set_claimed(True)
            deferred, self._deferred = self._deferred, {}
            for request in deferred:
                self._answer(*request)

    def receive(self, address: int, data: bytes) -> bool:
        pgn, source, destination = j1939.split(address)
        if len(data) < (8 if pgn == _CLAIM else 3):
            return False
        if pgn == _CLAIM:
            if source == self._source != _NO_ADDRESS:
                self._contend(int.from_bytes(data[:8], "little"))
            return True
        if destination not in (EVERYONE, self._source):
            return True
        request = int.from_bytes(data[:3], "little"), source, destination != EVERYONE
        if request[0] == _CLAIM:
            self._repeat_claim()
        elif self._variables["claimed"]:
            return self._answer(*request)
        elif len(self._deferred) < _MAX_DEFERRED:
            self._deferred[request] = None
        return True

    def _contend(self, theirs: int) -> None:
        """The lower NAME keeps the address."""
        ours = int.from_bytes(self._tx_scheduler.payload(self._tx_scheduler.sends["AddressClaim"]) or b"", "little")
        if ours < theirs:
            self._repeat_claim()
        elif ours > theirs:
            lost = self._source
            self._claim(self._address_after(lost))
            loss = f"address {lost} lost to NAME {theirs:016X}"
            if self._source == _NO_ADDRESS:
                # A note could be dropped, since it would come after a flood of other losses.
                self.host.events.record("session", f"{loss}; none is left, so it falls silent")
            else:
                self.host.events.note("session", f"{loss}; claiming {self._source}")
        else:
            self.host.events.note(
                "error", "its own NAME was heard; unless the adapter echoes, give the other node an `identity.serial`"
            )

    def _address_after(self, lost: int) -> int:
        """Return the next address to claim. After 251 comes 0, and after a whole round comes the null address."""
        following = (lost + 1) % (_LAST_ADDRESS + 1)
        if following == self._search_start:
            return _NO_ADDRESS
        return following

    def _claim(self, source: int) -> None:
        self._source = source
        self._drop_waiting()
        self._deferred = {request: None for request in self._deferred if not request[2]}
        self._claimed_us = NEVER_US if source == _NO_ADDRESS else self.host.now_us + self.host.gap_us + _HOLD_US
        self._set_claimed(False)
        self._repeat_claim()

    def _repeat_claim(self) -> None:
        if not any(j1939.split(address)[0] == _CLAIM for address, _ in self._waiting):
            self._tx_scheduler.send_now("AddressClaim")

    def _set_claimed(self, claimed: bool) -> None:
        self._variables["claimed"] = claimed
        self._tx_scheduler.reevaluate()

    def _answer(self, pgn: int, asker: int, addressed: bool) -> bool:
        if not self._can_answer():
            return False
        self._destination = asker if addressed and asker < _NO_ADDRESS else EVERYONE
        if pgn == _PGN_LIST:
            for page, pgns in enumerate((sorted({*self._names, _PGN_LIST}), (_REQUEST, _CLAIM))):
                payload = bytes([page]) + b"".join(number.to_bytes(3, "little") for number in pgns)
                self._send_pgn("PgnList", self.sends["PgnList"], payload[: fast_packet.MAX_BYTES], page)
        elif pgn in self._names and pgn not in _NOT_ON_REQUEST:
            self._tx_scheduler.send_now(self._names[pgn])
        elif addressed:
            self._variables["refused_pgn"] = pgn
            self._tx_scheduler.send_now("Refusal")
        self._destination = EVERYONE
        return True

    def _carry(self, message: Outgoing, payload: bytes, page: int) -> None:
        if self._variables["claimed"] or message.name == "AddressClaim":
            self._send_pgn(message.name, message.address, payload, page)

    def _send_pgn(self, name: str, address: int, payload: bytes, page: int) -> None:
        pgn, is_long = j1939.split(address)[0], len(payload) > 8
        if pgn == _DC_DETAIL and self._settings.short_detail:
            payload = payload[:_SHORT_DETAIL_BYTES]

        def split(spoilt: bytes) -> list[bytes]:
            if not (is_long or pgn in _FAST):
                return [spoilt]
            self._sequences[pgn] += 1
            return fast_packet.frames(spoilt, self._sequences[pgn] - 1)

        self._send(name, j1939.readdressed(address, self._source, self._destination), payload, page, split)
