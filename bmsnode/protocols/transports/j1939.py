"""This module is the J1939 transport protocol (J1939-21), for messages of 9 to 1,785 bytes.

The protocol has two parameter groups. Connection management frames (TP.CM) open, pace and close a transfer. Data
transfer frames (TP.DT), also called packets, each carry a sequence number and 7 bytes.

A message to the global address is a broadcast. The sender transmits a Broadcast Announce Message (BAM), and then the
packets at a steady pace. Nobody answers.

A message to one address uses a connection:

1. The sender transmits Request To Send (RTS).
2. The receiver grants some packets with Clear To Send (CTS). A CTS for no packets holds the connection open.
3. The sender transmits the granted packets. Steps 2 and 3 repeat until the message is complete.
4. The receiver closes the connection with End of Message Acknowledgment (EndOfMsgACK).

Either end closes the connection with Connection Abort after a timeout or a bad sequence number. Only one transfer at a
time runs from one address to another. Every CAN ID in this module is a plain 29-bit number, without flag bits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from bmsnode.ticks import MS_US, NEVER_US, Timed

MAX_BYTES = 1785
GLOBAL_ADDRESS = 0xFF  # This is the global address.
TP_CM = 0xEC00  # This is the PGN of TP.CM.
TP_DT = 0xEB00  # This is the PGN of TP.DT.
MASK_WITHOUT_PRIORITY = (1 << 26) - 1

_PRIORITY = 7
_FIRST_PDU2_FORMAT = 0xF0  # From this PDU format on, a CAN ID has no destination address.
_FRAME_BYTES = 8
_PACKET_PAYLOAD_BYTES = 7
_NO_PACKET_LIMIT = 0xFF
_PADDING = b"\xff"

# Byte 0 of a TP.CM frame is the control byte.
RTS = 0x10
CTS = 0x11
END_OF_MESSAGE_ACK = 0x13
BAM = 0x20
ABORT = 0xFF

# Byte 1 of a Connection Abort is the reason.
_REASON_BUSY = 1
_REASON_TIMEOUT = 3
_REASON_BAD_SEQUENCE = 7

_BROADCAST_GAP_US = 50 * MS_US
_PACKET_GAP_US = 10 * MS_US
NEXT_PACKET_TIMEOUT_US = 750 * MS_US  # T1
RESPONSE_TIMEOUT_US = 1250 * MS_US  # T2 and T3
_HOLD_TIMEOUT_US = 1050 * MS_US  # T4


def parse_id(can_id: int) -> tuple[int, int, int]:
    """Return the PGN, the source address and the destination address of a CAN ID."""
    pgn = (can_id >> 8) & 0x3FFFF
    source = can_id & 0xFF
    pdu_format = (pgn >> 8) & 0xFF
    if pdu_format >= _FIRST_PDU2_FORMAT:
        return pgn, source, GLOBAL_ADDRESS
    destination = pgn & 0xFF
    return pgn & ~0xFF, source, destination


def readdressed(can_id: int, source: int, destination: int) -> int:
    """Return the CAN ID with a new source address, and with a new destination address if its PGN has one."""
    pdu_format = (can_id >> 16) & 0xFF
    if pdu_format < _FIRST_PDU2_FORMAT:
        can_id = (can_id & ~0xFF00) | destination << 8
    return (can_id & ~0xFF) | source


def frame_id(pgn: int, source: int, destination: int) -> int:
    """Return the CAN ID of a TP.CM or TP.DT frame."""
    return _PRIORITY << 26 | (pgn | destination) << 8 | source


def packets(size: int) -> int:
    """Return the number of packets that a message of `size` bytes needs."""
    return (size + _PACKET_PAYLOAD_BYTES - 1) // _PACKET_PAYLOAD_BYTES


def _control_frame(control_byte: int, fields: bytes, pgn: int) -> bytes:
    """Build the data of a TP.CM frame about the message with this PGN."""
    return bytes([control_byte]) + fields.ljust(4, _PADDING) + pgn.to_bytes(3, "little")


def _size_fields(size: int) -> bytes:
    """Build the byte count and the packet count, as RTS, BAM and EndOfMsgACK carry them."""
    return size.to_bytes(2, "little") + bytes([packets(size)])


@dataclass
class Connection:
    """A connection joins two J1939 addresses, and gives a transfer its clock and its way to the bus."""

    clock: Timed
    send: Callable[[int, bytes], None]  # This takes the CAN ID and the data of a frame.
    own: int
    other: int

    def send_to_peer(self, pgn: int, data: bytes) -> None:
        """Send a TP.CM or TP.DT frame to the other address."""
        self.send(frame_id(pgn, self.own, self.other), data)


class Sender:
    """A sender transmits long messages from one address to another, one message at a time.

    Its owner calls `run` when `due_us` has come, and passes the receiver's TP.CM frames to `control`.
    """

    def __init__(self, ends: Connection) -> None:
        self.due_us = NEVER_US
        self.key_in_progress: Any = None  # This is the key of the message whose frames are being sent.
        self._connection = ends
        self._is_broadcast = ends.other == GLOBAL_ADDRESS
        self._queue: dict[object, tuple[int, bytes]] = {}  # The values are a PGN and a payload.
        self._pgn = 0
        self._payload = b""  # This is empty while no transfer is in progress.
        self._next_packet = 0  # Packets are numbered from 1.
        self._granted_packets = 0

    def send(self, key: object, pgn: int, payload: bytes) -> None:
        """Queue a message behind the transfer in progress. It replaces a queued message that has the same key."""
        self._queue[key] = (pgn, payload)
        if not self._payload:
            self._start_next_transfer()

    def drop_waiting(self) -> None:
        """Drop the queued messages. The transfer in progress continues."""
        self._queue.clear()

    def control(self, data: bytes) -> bool:
        """Handle a TP.CM frame from the receiver, and return whether the frame belongs to the transfer in progress."""
        if len(data) != _FRAME_BYTES or not self._payload:
            return False
        if int.from_bytes(data[5:], "little") != self._pgn:
            return False

        control_byte = data[0]
        if control_byte == CTS:
            self._on_clear_to_send(packet_count=data[1], first_packet=data[2])
            return True
        if control_byte in (END_OF_MESSAGE_ACK, ABORT):
            self._start_next_transfer()
            return True
        return False

    def run(self) -> None:
        """Send the next packet. With no packet granted, a broadcast is complete and a connection has timed out."""
        if not self._granted_packets:
            if self._is_broadcast:
                self._start_next_transfer()
            else:
                self._abort(_REASON_TIMEOUT)
            return

        start = (self._next_packet - 1) * _PACKET_PAYLOAD_BYTES
        part = self._payload[start : start + _PACKET_PAYLOAD_BYTES]
        self._connection.send_to_peer(TP_DT, bytes([self._next_packet]) + part.ljust(_PACKET_PAYLOAD_BYTES, _PADDING))
        self._next_packet += 1
        self._granted_packets -= 1

        if self._is_broadcast:
            wait_us = _BROADCAST_GAP_US
        elif self._granted_packets:
            wait_us = _PACKET_GAP_US
        else:
            wait_us = RESPONSE_TIMEOUT_US
        self.due_us = self._connection.clock.now_us + wait_us

    def _on_clear_to_send(self, packet_count: int, first_packet: int) -> None:
        """Begin to send the packets that a CTS grants, or hold the connection open if the CTS grants none."""
        if packet_count == 0:
            self._granted_packets = 0
            self.due_us = self._connection.clock.now_us + _HOLD_TIMEOUT_US
            return

        last_packet = packets(len(self._payload))
        if not 1 <= first_packet <= last_packet:
            self._abort(_REASON_BAD_SEQUENCE)
            return

        self._next_packet = first_packet
        self._granted_packets = min(packet_count, last_packet - first_packet + 1)
        self.run()

    def _abort(self, reason: int) -> None:
        self._connection.send_to_peer(TP_CM, _control_frame(ABORT, bytes([reason]), self._pgn))
        # The queued messages are stale by now. Each message is tried again in its next period.
        self.drop_waiting()
        self._start_next_transfer()

    def _start_next_transfer(self) -> None:
        """End the transfer in progress, and send the BAM or RTS of the oldest queued message."""
        self.due_us = NEVER_US
        self._payload = b""
        self._granted_packets = 0
        if not self._queue:
            return

        self.key_in_progress = next(iter(self._queue))
        self._pgn, self._payload = self._queue.pop(self.key_in_progress)
        self._next_packet = 1
        size = len(self._payload)
        if self._is_broadcast:
            control_byte = BAM
            wait_us = _BROADCAST_GAP_US
            self._granted_packets = packets(size)
        else:
            control_byte = RTS
            wait_us = RESPONSE_TIMEOUT_US
        self._connection.send_to_peer(TP_CM, _control_frame(control_byte, _size_fields(size), self._pgn))
        self.due_us = self._connection.clock.now_us + wait_us


class J1939Receiver:
    """A receiver reassembles the long messages of one sender. Its owner calls `run` when `due_us` has come.

    A receiver whose own address is the global address takes broadcasts, and never answers.
    """

    def __init__(self, ends: Connection, deliver: Callable[[int, bytes], bool]) -> None:
        """Create an idle receiver. `deliver` takes each message's PGN and payload, and says whether they are valid."""
        self.due_us = NEVER_US
        self._connection = ends
        self._is_broadcast = ends.own == GLOBAL_ADDRESS
        self._deliver = deliver
        self._pgn = 0
        self._size = 0  # This is 0 while no transfer is in progress.
        self._received = b""
        self._max_packets_per_cts = 0
        self._granted_packets = 0

    def control(self, data: bytes) -> bool:
        """Handle a TP.CM frame from the sender, and return whether the frame was valid."""
        if len(data) != _FRAME_BYTES:
            return False
        control_byte = data[0]
        pgn = int.from_bytes(data[5:], "little")

        if control_byte == ABORT and self._size and pgn == self._pgn:
            self._end_transfer()
            return True

        opens_transfer = control_byte == (BAM if self._is_broadcast else RTS)
        size = int.from_bytes(data[1:3], "little")
        packet_count = data[3]
        if not opens_transfer or not _FRAME_BYTES < size <= MAX_BYTES or packet_count != packets(size):
            return False

        is_busy = self._size and pgn != self._pgn
        if is_busy and control_byte == RTS:
            self._answer(ABORT, bytes([_REASON_BUSY]), pgn)
            return True

        self._pgn = pgn
        self._size = size
        self._received = b""
        self._max_packets_per_cts = _NO_PACKET_LIMIT
        if control_byte == RTS and data[4]:
            self._max_packets_per_cts = data[4]
        self._grant_packets()
        return True

    def data(self, data: bytes) -> bool:
        """Handle a TP.DT frame, and return whether the frame was valid. The last packet delivers the message."""
        if not self._size or len(data) != _FRAME_BYTES:
            return False
        expected_packet = len(self._received) // _PACKET_PAYLOAD_BYTES + 1
        if data[0] != expected_packet:
            self._abort(_REASON_BAD_SEQUENCE)
            return False

        self._received += data[1:]
        self._granted_packets -= 1
        self.due_us = self._connection.clock.now_us + NEXT_PACKET_TIMEOUT_US
        if len(self._received) >= self._size:
            payload = self._received[: self._size]
            self._answer(END_OF_MESSAGE_ACK, _size_fields(self._size), self._pgn)
            self._end_transfer()
            return self._deliver(self._pgn, payload)
        if not self._granted_packets:
            self._grant_packets()
        return True

    def run(self) -> None:
        """Abort the transfer, because the next packet did not come in time."""
        self._abort(_REASON_TIMEOUT)

    def _grant_packets(self) -> None:
        """Send a CTS for as many of the missing packets as the sender allows."""
        received_packets = len(self._received) // _PACKET_PAYLOAD_BYTES
        missing_packets = packets(self._size) - received_packets
        self._granted_packets = min(self._max_packets_per_cts, missing_packets)
        self._answer(CTS, bytes([self._granted_packets, received_packets + 1]), self._pgn)
        self.due_us = self._connection.clock.now_us + RESPONSE_TIMEOUT_US

    def _answer(self, control_byte: int, fields: bytes, pgn: int) -> None:
        """Send a TP.CM frame to the sender, unless the transfer is a broadcast."""
        if not self._is_broadcast:
            self._connection.send_to_peer(TP_CM, _control_frame(control_byte, fields, pgn))

    def _abort(self, reason: int) -> None:
        self._answer(ABORT, bytes([reason]), self._pgn)
        self._end_transfer()

    def _end_transfer(self) -> None:
        self._size = 0
        self.due_us = NEVER_US
