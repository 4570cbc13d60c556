"""This module reads a log once, and keeps a bounded part of the frames of each of the DBC's messages.

Two parts are kept. The first frames are consecutive, so they show a period and a counter. A random sample of all frames
shows the usual values, even if the battery wakes up late in the log. So a longer log needs no more memory.

A message that is longer than its frames is joined. The J1939 transport has IDs of its own. Fast packets and DroneCAN
transfers use the message's ID, and a DBC does not say which of the two it means. So both are tried, and the transport
that explains the most bytes wins.
"""

import random
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import can
from cantools.database import Message

from bmsnode.protocols.address import EXTENDED, ID_BITS, address_of
from bmsnode.protocols.dbc.database import address
from bmsnode.protocols.transmitter import CLASSIC_FRAME_BYTES
from bmsnode.protocols.transports import j1939
from bmsnode.protocols.transports.reassembly import (
    DronecanReassembler,
    FastPacketReassembler,
    J1939BusReassembler,
    Reassembler,
)
from bmsnode.ticks import SECOND_US

SINGLE_FRAMES = "single frames"
J1939_TRANSPORT = "the J1939 transport"
FAST_PACKETS = "NMEA 2000 fast packets"
DRONECAN_TRANSFERS = "DroneCAN transfers"

_KEPT_FRAMES = 1000  # for each message and each of the two parts
_MAX_UNKNOWN_ADDRESSES = 200
_MAX_ADDRESSES_PER_MESSAGE = 8
_SOURCE_BITS = 0xFF
# A DBC that does not know the sender's address gives one of these.
_PLACEHOLDER_SOURCES = (0x00, 0xFE)


class LoggedFrame(NamedTuple):
    """One frame of the log, or one joined message."""

    number: int  # This counts the frames of one message.
    time_s: float
    data: bytes


@dataclass
class LoggedMessage:
    """What is kept of one message from one sender."""

    address: int  # This may differ from the DBC's address in its priority and its source.
    transport: str
    first_frames: list[LoggedFrame] = field(default_factory=list)
    sample: list[LoggedFrame] = field(default_factory=list)
    frame_count: int = 0
    byte_count: int = 0

    def add(self, time_s: float, data: bytes, generator: random.Random) -> None:
        """Take the next frame. Every frame has the same chance to end up in the sample."""
        frame = LoggedFrame(self.frame_count, time_s, data)
        self.frame_count += 1
        self.byte_count += len(data)
        if self.frame_count <= _KEPT_FRAMES:
            self.first_frames.append(frame)
            self.sample.append(frame)
            return
        place = generator.randrange(self.frame_count)
        if place < _KEPT_FRAMES:
            self.sample[place] = frame


class FrameCollector:
    """This class sorts the frames of a log by the messages of a DBC."""

    def __init__(self, messages: Iterable[Message]) -> None:
        self.unknown_addresses: set[int] = set()
        # Each key is the address of a message in the DBC.
        self._messages = {address(message): message for message in messages}
        self._first_channels: dict[int, dict[int, object]] = defaultdict(dict)
        self._logged: dict[int, dict[tuple[int, str], LoggedMessage]] = defaultdict(dict)
        # This maps an address without its priority to the address in the DBC.
        self._addresses_without_priority = {
            dbc_address & j1939.MASK_WITHOUT_PRIORITY: dbc_address
            for dbc_address, message in self._messages.items()
            if _has_source_address(message)
        }
        self._reassemblers: dict[int, dict[str, Reassembler]] = {}
        self._j1939_reassembler = J1939BusReassembler()
        self._generator = random.Random(0)  # The same log must give the same draft.

    def add(self, frame: can.Message) -> None:
        """Take the next frame of the log."""
        if frame.is_remote_frame:
            return
        frame_address = address_of(frame)
        data = bytes(frame.data)
        is_transport = frame.is_extended_id and self._add_j1939_packet(frame, data)
        dbc_address = self._find_dbc_address(frame_address)
        if dbc_address is None:
            if not is_transport:
                self._note_unknown(frame_address)
            return
        if not self._is_from_first_channel(dbc_address, frame_address, frame):
            return

        self._keep(dbc_address, frame_address, SINGLE_FRAMES, frame, data)
        if len(data) <= CLASSIC_FRAME_BYTES < self._messages[dbc_address].length:
            self._add_transfer_frame(dbc_address, frame, data)

    def messages(self) -> dict[int, LoggedMessage]:
        """Return the frames of each message that the log holds, by the message's address in the DBC."""
        chosen = {}
        for dbc_address, by_sender in self._logged.items():
            exact = [logged for logged in by_sender.values() if logged.address == dbc_address]
            best = max(exact or by_sender.values(), key=_explained_bytes)
            best.sample.sort()
            chosen[dbc_address] = best
        return chosen

    def _find_dbc_address(self, frame_address: int) -> int | None:
        if frame_address in self._messages:
            return frame_address
        if not frame_address & EXTENDED:
            return None
        without_priority = frame_address & j1939.MASK_WITHOUT_PRIORITY
        for source in (frame_address & _SOURCE_BITS, *_PLACEHOLDER_SOURCES):
            dbc_address = self._addresses_without_priority.get(without_priority & ~_SOURCE_BITS | source)
            if dbc_address is not None:
                return dbc_address
        return None

    def _is_from_first_channel(self, dbc_address: int, frame_address: int, frame: can.Message) -> bool:
        """A logger on both sides of a gateway records each frame twice, so only an ID's first channel counts."""
        channels = self._first_channels[dbc_address]
        is_one_too_many = frame_address not in channels and len(channels) >= _MAX_ADDRESSES_PER_MESSAGE
        if is_one_too_many and frame_address != dbc_address:
            return False
        return channels.setdefault(frame_address, frame.channel) == frame.channel

    def _add_j1939_packet(self, frame: can.Message, data: bytes) -> bool:
        """Take a frame if it belongs to the J1939 transport, and return whether it does."""
        pgn, source, destination = j1939.parse_id(frame.arbitration_id)
        if pgn not in (j1939.TP_CM, j1939.TP_DT):
            return False
        payload = self._j1939_reassembler.add(frame.arbitration_id, data, _time_us(frame), origin=frame.channel)
        if payload is None:
            return True

        joined_address = j1939.readdressed(payload.pgn << 8 & ID_BITS, source, destination) | EXTENDED
        dbc_address = self._find_dbc_address(joined_address)
        if dbc_address is None:
            self._note_unknown(joined_address)
            return True
        # The transport does not carry the message's priority.
        joined_address = dbc_address & ~_SOURCE_BITS | source
        if self._is_from_first_channel(dbc_address, joined_address, frame):
            self._keep(dbc_address, joined_address, J1939_TRANSPORT, frame, payload.data)
        return True

    def _add_transfer_frame(self, dbc_address: int, frame: can.Message, data: bytes) -> None:
        """Give a frame to each transport that sends all frames of a message with the message's own ID."""
        frame_address = address_of(frame)
        if frame_address not in self._reassemblers:
            self._reassemblers[frame_address] = {
                FAST_PACKETS: FastPacketReassembler(),
                DRONECAN_TRANSFERS: DronecanReassembler(signature=None),
            }
        for transport, reassembler in self._reassemblers[frame_address].items():
            payload = reassembler.add(data, _time_us(frame))
            if payload is not None and len(payload) > CLASSIC_FRAME_BYTES:
                self._keep(dbc_address, frame_address, transport, frame, payload)

    def _keep(self, dbc_address: int, logged_address: int, transport: str, frame: can.Message, data: bytes) -> None:
        by_sender = self._logged[dbc_address]
        if (logged_address, transport) not in by_sender:
            by_sender[logged_address, transport] = LoggedMessage(logged_address, transport)
        by_sender[logged_address, transport].add(frame.timestamp, data, self._generator)

    def _note_unknown(self, frame_address: int) -> None:
        if len(self.unknown_addresses) < _MAX_UNKNOWN_ADDRESSES:
            self.unknown_addresses.add(frame_address)


def _has_source_address(message: Message) -> bool:
    """Return whether the low byte of a message's ID is its sender's address, as in J1939, NMEA 2000 and DroneCAN."""
    needs_transport = message.length > CLASSIC_FRAME_BYTES and not message.is_fd
    return message.is_extended_frame and (message.protocol == "j1939" or needs_transport)


def _explained_bytes(logged: LoggedMessage) -> int:
    """Count a joined byte twice, because the frames of a transport also hold counters and padding."""
    if logged.transport == SINGLE_FRAMES:
        return logged.byte_count
    return 2 * logged.byte_count


def _time_us(frame: can.Message) -> int:
    return round(frame.timestamp * SECOND_US)
