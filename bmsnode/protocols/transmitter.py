"""The last step of every payload that a node sends: padded, spoilt on request, and made a frame."""

from collections.abc import Callable

import can
from can.util import dlc2len, len2dlc

from bmsnode.protocols.address import EXTENDED, ID_BITS
from bmsnode.ticks import SECOND_US, Timed

FRAME_FAULTS = ("mute", "freeze", "truncate")  # those that any message can have


class Transmitter:
    def __init__(self, clock: Timed, channel: str, id_offset: int, padded: bool) -> None:
        self.channel = channel
        self.outbox: list[can.Message] = []  # until the network takes them
        self.latest: dict[tuple[str, int], can.Message] = {}  # by message and page
        self.faults: dict[str, str] = {}  # by message
        self.overrides: dict[str, dict[str, float]] = {}  # raw values, by message and signal
        self.silent = False
        self.frames_sent = 0
        self._clock, self._id_offset, self._padded = clock, id_offset, padded

    def send(
        self,
        name: str,
        address: int,
        data: bytes,
        fd: bool = False,
        page: int = 0,
        by: Callable[[bytes], None] | None = None,
    ) -> None:
        """`by` is a transport, which takes the payload and makes frames of its own."""
        fault = self.faults.get(name) if self.faults else None
        if self.silent or fault == "mute":
            return
        if self._padded:
            data = data.ljust(8, b"\0")
        if fd:
            data = data.ljust(dlc2len(len2dlc(len(data))), b"\0")
        if fault == "freeze" and (name, page) in self.latest:
            data = bytes(self.latest[name, page].data)
        elif fault == "truncate":
            data = data[: min(8, len(data) // 2)]
        # Keywords would double the cost of making it.
        time_s, can_id = self._clock.now_us / SECOND_US, (address & ID_BITS) + self._id_offset
        self.latest[name, page] = frame = can.Message(time_s, can_id, address >= EXTENDED)
        frame.channel, frame.is_rx = self.channel, False
        frame.data += data
        frame.dlc = len(data)
        frame.is_fd = frame.bitrate_switch = fd
        if by:
            by(data)
        else:
            self.frames_sent += 1
            self.outbox.append(frame)

    def put(self, address: int, data: bytes) -> None:
        """A frame of a transport, whose payload has been through `send`."""
        if not self.silent:
            time_s, can_id = self._clock.now_us / SECOND_US, (address & ID_BITS) + self._id_offset
            self.frames_sent += 1
            self.outbox.append(
                can.Message(time_s, can_id, address >= EXTENDED, channel=self.channel, data=data, is_rx=False)
            )
