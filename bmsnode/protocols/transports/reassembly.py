"""This module reassembles multi-frame messages for a listener that only watches the bus, such as a reader of a log.

A reassembler never sends a frame, and has no timer. It gets each frame of one sender together with the frame's time,
and returns the payload when the last frame has come. A transfer that lacks a frame gives nothing.
"""

from collections import defaultdict
from typing import NamedTuple, Protocol

from bmsnode.protocols.transports import dronecan, j1939
from bmsnode.ticks import MS_US

_FRAME_BYTES = 8
# After a longer gap, a frame could belong to a later transfer whose first frames were lost.
_MAX_FAST_PACKET_GAP_US = 750 * MS_US
_MAX_DRONECAN_GAP_US = 2000 * MS_US
_DRONECAN_CRC_BYTES = 2


class Reassembler(Protocol):
    """A reassembler joins the frames of a transport that sends all frames of a message with one CAN ID."""

    def add(self, data: bytes, time_us: int) -> bytes | None:
        """Take the data of the next frame. Return the payload if the frame completes it, and otherwise None."""


class FastPacketReassembler:
    """This class joins the NMEA 2000 fast packets of one PGN from one source address."""

    def __init__(self) -> None:
        # This is byte 0 of the frame that must come next. It is None while no packet is in progress.
        self._next_counters: int | None = None
        self._size = 0
        self._received = b""
        self._last_frame_us = 0

    def add(self, data: bytes, time_us: int) -> bytes | None:
        """Take the data of the next frame. Return the payload if the frame completes it, and otherwise None."""
        expected_counters = self._next_counters
        self._next_counters = None
        if len(data) < 2:
            return None

        counters = data[0]
        is_first_frame = counters & 0x1F == 0
        if is_first_frame:
            self._size = data[1]
            self._received = data[2:]
        elif counters == expected_counters and time_us - self._last_frame_us <= _MAX_FAST_PACKET_GAP_US:
            self._received += data[1:]
        else:
            return None

        if len(self._received) >= self._size:
            return self._received[: self._size]
        # Only the last frame may be short. After any other short frame, the later bytes would be out of place.
        if len(data) == _FRAME_BYTES:
            self._next_counters = counters + 1
            self._last_frame_us = time_us
        return None


class DronecanReassembler:
    """This class joins the DroneCAN transfers of one data type from one node, and checks their CRC."""

    def __init__(self, signature: int | None) -> None:
        """Without the signature of the data type, the CRC cannot be checked."""
        self._signature = signature
        # This is the tail byte that must come next, without its end flag. It is None while no transfer is in progress.
        self._next_tail: int | None = None
        self._received = b""
        self._last_frame_us = 0

    def add(self, data: bytes, time_us: int) -> bytes | None:
        """Take the data of the next frame. Return the payload if the frame completes it, and otherwise None."""
        expected_tail = self._next_tail
        self._next_tail = None
        if not data:
            return None

        tail = data[-1] & ~dronecan.END_OF_TRANSFER
        is_first_frame = tail & (dronecan.START_OF_TRANSFER | dronecan.TOGGLE) == dronecan.START_OF_TRANSFER
        is_last_frame = data[-1] & dronecan.END_OF_TRANSFER
        if is_first_frame:
            self._received = data[:-1]
        elif tail == expected_tail and time_us - self._last_frame_us <= _MAX_DRONECAN_GAP_US:
            self._received += data[:-1]
        else:
            return None

        if not is_last_frame:
            self._next_tail = (tail & ~dronecan.START_OF_TRANSFER) ^ dronecan.TOGGLE
            self._last_frame_us = time_us
            return None
        if is_first_frame:
            return self._received  # A transfer of one frame has no CRC.
        payload = self._received[_DRONECAN_CRC_BYTES:]
        crc = self._received[:_DRONECAN_CRC_BYTES]
        if self._signature is not None and crc != dronecan.crc_of(payload, self._signature):
            return None
        return payload


class J1939Payload(NamedTuple):
    """This is one complete message of the J1939 transport."""

    pgn: int
    data: bytes


class J1939Reassembler:
    """This class joins the J1939 transfers from one address to another, both broadcasts (BAM) and connections (RTS).

    It needs only the sender's frames. The receiver's Clear To Send shows in the sequence numbers that follow.
    """

    def __init__(self) -> None:
        self._pgn = 0
        self._size = 0  # This is 0 while no transfer is in progress.
        self._is_broadcast = False
        self._packets: list[bytes] = []
        self._last_frame_us = 0

    def control(self, data: bytes, time_us: int) -> None:
        """Take the data of a TP.CM frame from the sender."""
        if len(data) != _FRAME_BYTES:
            self._size = 0  # The frame may have announced another message.
            return
        control_byte = data[0]
        pgn = int.from_bytes(data[5:], "little")
        if control_byte == j1939.ABORT and pgn == self._pgn:
            self._size = 0
        elif control_byte in (j1939.BAM, j1939.RTS):
            self._pgn = pgn
            self._size = int.from_bytes(data[1:3], "little")
            self._is_broadcast = control_byte == j1939.BAM
            self._packets = []
            self._last_frame_us = time_us
            if data[3] != j1939.packets(self._size):
                self._size = 0

    def data(self, data: bytes, time_us: int) -> J1939Payload | None:
        """Take the data of a TP.DT frame. Return the message if the frame completes it, and otherwise None."""
        if not self._size:
            return None
        max_gap_us = j1939.RESPONSE_TIMEOUT_US
        if self._is_broadcast:
            max_gap_us = j1939.NEXT_PACKET_TIMEOUT_US
        if len(data) != _FRAME_BYTES or time_us - self._last_frame_us > max_gap_us:
            self._size = 0
            return None
        self._last_frame_us = time_us

        sequence_number = data[0]
        next_number = len(self._packets) + 1
        if self._is_broadcast and sequence_number != next_number:
            self._size = 0
            return None
        if not 1 <= sequence_number <= next_number:
            return None  # The receiver of a connection can still ask for the missing packet.
        # A lower number means that the receiver has asked for the packets from that number on again.
        self._packets[sequence_number - 1 :] = [data[1:]]

        if len(self._packets) < j1939.packets(self._size):
            return None
        payload = b"".join(self._packets)[: self._size]
        self._size = 0
        return J1939Payload(self._pgn, payload)


class J1939BusReassembler:
    """This class joins the J1939 transfers between any two addresses."""

    def __init__(self) -> None:
        # Each key is an origin, a source address and a destination address.
        self._reassemblers: dict[tuple[object, int, int], J1939Reassembler] = defaultdict(J1939Reassembler)

    def add(self, can_id: int, data: bytes, time_us: int, origin: object) -> J1939Payload | None:
        """Take the next frame with a 29-bit ID. Return the message if the frame completes it, and otherwise None.

        The frames of two origins, such as two senders or two channels of a log, are never mixed.
        """
        pgn, source, destination = j1939.parse_id(can_id)
        if pgn == j1939.TP_DT:
            return self._reassemblers[origin, source, destination].data(data, time_us)
        if pgn == j1939.TP_CM:
            self._reassemblers[origin, source, destination].control(data, time_us)
        return None
