"""The J1939 transport (J1939-21), for messages of 9 to 1,785 bytes.

A message to everyone is announced, and then sent at a steady pace. One to a single address asks first, sends only
the packets that are granted, and waits to be acknowledged. Between two addresses there is one transfer at a time.
Every ID here is a plain 29-bit number.
"""

from collections.abc import Callable
from dataclasses import dataclass

from bmsnode.ticks import MS_US, NEVER_US, Timed

MAX_BYTES = 1785
EVERYONE = 0xFF
CONTROL, DATA = 0xEC00, 0xEB00  # the transport's own PGNs
_PRIORITY = 7
_REQUEST, _GRANT, _ACKNOWLEDGE, _ANNOUNCE, _ABORT = 0x10, 0x11, 0x13, 0x20, 0xFF
_BUSY, _TIMEOUT, _BAD_SEQUENCE = 1, 3, 7
_BROADCAST_GAP_US, _PACKET_GAP_US = 50 * MS_US, 10 * MS_US
_ANSWER_US, _HOLD_US, _NEXT_PACKET_US = 1250 * MS_US, 1050 * MS_US, 750 * MS_US


def split(can_id: int) -> tuple[int, int, int]:
    """The PGN, the source and the destination."""
    pgn, source = can_id >> 8 & 0x3FFFF, can_id & 0xFF
    return (pgn & ~0xFF, source, pgn & 0xFF) if pgn >> 8 & 0xFF < 0xF0 else (pgn, source, EVERYONE)


def readdressed(can_id: int, source: int, destination: int) -> int:
    """The destination applies only to a PGN that has one."""
    if can_id >> 16 & 0xFF < 0xF0:
        can_id = can_id & ~0xFF00 | destination << 8
    return can_id & ~0xFF | source


def frame_id(pgn: int, source: int, destination: int) -> int:
    """Of one of the transport's own frames."""
    return _PRIORITY << 26 | (pgn | destination) << 8 | source


def packets(size: int) -> int:
    return -(-size // 7)


def _control(kind: int, fields: bytes, pgn: int) -> bytes:
    return bytes([kind]) + fields.ljust(4, b"\xff") + pgn.to_bytes(3, "little")


def _sized(size: int) -> bytes:
    return size.to_bytes(2, "little") + bytes([packets(size)])


@dataclass
class Ends:
    """One pair of addresses, and the way to the bus."""

    clock: Timed
    send: Callable[[int, bytes], None]
    own: int
    other: int

    def say(self, pgn: int, data: bytes) -> None:
        self.send(frame_id(pgn, self.own, self.other), data)


class Sender:
    """Call `run` when `due_us` has come, and `control` with the other end's control frames."""

    def __init__(self, ends: Ends) -> None:
        self.due_us = NEVER_US
        self._ends = ends
        self._waiting: dict[object, tuple[int, bytes]] = {}
        self._pgn, self._payload = 0, b""
        self._next = self._granted = 0  # the next packet's number, and how many more may go

    def send(self, key: object, pgn: int, payload: bytes) -> None:
        """It waits for the transfer under way, and takes the place of one with this key that is still waiting."""
        self._waiting[key] = pgn, payload
        if not self._payload:
            self._begin()

    def drop_waiting(self) -> None:
        self._waiting.clear()

    def control(self, data: bytes) -> bool:
        if len(data) != 8 or not self._payload or int.from_bytes(data[5:], "little") != self._pgn:
            return False
        kind, granted, first = data[:3]
        if kind in (_ACKNOWLEDGE, _ABORT):
            self._begin()
        elif kind != _GRANT:
            return False
        elif granted == 0:
            self._granted, self.due_us = 0, self._ends.clock.now_us + _HOLD_US
        elif 1 <= first <= packets(len(self._payload)):
            self._next, self._granted = first, min(granted, packets(len(self._payload)) - first + 1)
            self.run()
        else:
            self._abort(_BAD_SEQUENCE)
        return True

    def run(self) -> None:
        ends = self._ends
        if not self._granted:
            self._begin() if ends.other == EVERYONE else self._abort(_TIMEOUT)
            return
        part = self._payload[7 * (self._next - 1) : 7 * self._next]
        ends.say(DATA, bytes([self._next]) + part.ljust(7, b"\xff"))
        self._next, self._granted = self._next + 1, self._granted - 1
        if ends.other == EVERYONE:
            self.due_us = ends.clock.now_us + _BROADCAST_GAP_US
        else:
            self.due_us = ends.clock.now_us + (_PACKET_GAP_US if self._granted else _ANSWER_US)

    def _abort(self, reason: int) -> None:
        self._ends.say(CONTROL, _control(_ABORT, bytes([reason]), self._pgn))
        self.drop_waiting()  # they are stale by now; each is tried again at its next period
        self._begin()

    def _begin(self) -> None:
        self.due_us, self._payload, self._granted = NEVER_US, b"", 0
        if not self._waiting:
            return
        ends = self._ends
        self._pgn, self._payload = self._waiting.pop(next(iter(self._waiting)))
        broadcast = ends.other == EVERYONE
        ends.say(CONTROL, _control(_ANNOUNCE if broadcast else _REQUEST, _sized(len(self._payload)), self._pgn))
        self._next, self._granted = 1, packets(len(self._payload)) if broadcast else 0
        self.due_us = ends.clock.now_us + (_BROADCAST_GAP_US if broadcast else _ANSWER_US)


class Collector:
    """Receives from the other end. With EVERYONE as its own address it takes broadcasts, and never answers."""

    def __init__(self, ends: Ends, deliver: Callable[[int, bytes], bool]) -> None:
        """`deliver` gets each whole message, with its PGN."""
        self.due_us = NEVER_US
        self._ends, self._deliver = ends, deliver
        self._pgn = self._size = self._window = self._granted = 0
        self._received = b""

    def control(self, data: bytes) -> bool:
        if len(data) != 8:
            return False
        kind, size, pgn = data[0], int.from_bytes(data[1:3], "little"), int.from_bytes(data[5:], "little")
        if kind == _ABORT and self._size and pgn == self._pgn:
            self._end()
            return True
        opening = _ANNOUNCE if self._ends.own == EVERYONE else _REQUEST
        if kind != opening or not 8 < size <= MAX_BYTES or data[3] != packets(size):
            return False
        if self._size and pgn != self._pgn and kind == _REQUEST:
            self._answer(_ABORT, bytes([_BUSY]), pgn)
            return True
        self._pgn, self._size, self._received = pgn, size, b""
        self._window = data[4] if kind == _REQUEST and data[4] else 0xFF
        self._grant()
        return True

    def data(self, data: bytes) -> bool:
        if not self._size or len(data) != 8:
            return False
        if data[0] != len(self._received) // 7 + 1:
            self._answer(_ABORT, bytes([_BAD_SEQUENCE]), self._pgn)
            self._end()
            return False
        self._received += data[1:]
        self._granted -= 1
        self.due_us = self._ends.clock.now_us + _NEXT_PACKET_US
        if len(self._received) >= self._size:
            payload = self._received[: self._size]
            self._answer(_ACKNOWLEDGE, _sized(self._size), self._pgn)
            self._end()
            return self._deliver(self._pgn, payload)
        if not self._granted:
            self._grant()
        return True

    def run(self) -> None:
        self._answer(_ABORT, bytes([_TIMEOUT]), self._pgn)
        self._end()

    def _grant(self) -> None:
        have = len(self._received) // 7
        self._granted = min(self._window, packets(self._size) - have)
        self._answer(_GRANT, bytes([self._granted, have + 1]), self._pgn)
        self.due_us = self._ends.clock.now_us + _ANSWER_US

    def _answer(self, kind: int, fields: bytes, pgn: int) -> None:
        if self._ends.own != EVERYONE:
            self._ends.say(CONTROL, _control(kind, fields, pgn))

    def _end(self) -> None:
        self._size, self.due_us = 0, NEVER_US
