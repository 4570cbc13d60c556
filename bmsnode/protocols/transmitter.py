"""This module is the last step for every payload that a node sends.

The transmitter pads the payload, applies an injected fault, adds the node's `id_offset`, and queues the frame.
"""

from collections.abc import Callable
from typing import Protocol

import can
from can.util import dlc2len, len2dlc

from bmsnode.protocols.address import EXTENDED, ID_BITS
from bmsnode.ticks import SECOND_US, Timed

# These faults can be injected into any message. The TX scheduler offers further faults, which depend on the signals.
FRAME_FAULTS = ("mute", "freeze", "truncate")
CLASSIC_FRAME_BYTES = 8


class FrameCarrier(Protocol):
    """An object that takes the frames in place of the outbox, and decides whether and when they get there."""

    def carry(self, frame: can.Message, names: tuple[str, ...]) -> None:
        """Take one frame, with the names of the messages that the frame belongs to."""


class Transmitter:
    """The transmitter builds the frames of one node, and holds the frames until the network collects them."""

    def __init__(self, clock: Timed, channel: str, id_offset: int, padded: bool) -> None:
        self.channel = channel
        # The network empties this list.
        self.outbox: list[can.Message] = []
        # This is the last frame that was sent, by message name and page. The fault "freeze" repeats its data.
        self.latest: dict[tuple[str, int], can.Message] = {}
        # These are the injected faults, by message name.
        self.faults: dict[str, str] = {}
        # These are the raw values of overridden signals, by message name and signal name. The encoder applies them.
        self.overrides: dict[str, dict[str, float]] = {}
        # These replace the periods of messages, by message name. The service that sends a message applies its period.
        self.periods_us: dict[str, int] = {}
        # These are the losses and the delays that are not 0, by message name. The lossy link applies them.
        self.loss_percent: dict[str, float] = {}
        self.delays_us: dict[str, int] = {}
        self.lossy_link: FrameCarrier | None = None
        # A silent node drops every frame.
        self.silent = False
        self.frames_sent = 0

        self._clock = clock
        self._id_offset = id_offset
        self._padded = padded  # whether short payloads are filled up to eight bytes

    def is_impaired(self, name: str, own_period_us: int) -> bool:
        """Return whether an input changes the frames of this message, other than by overriding a reading."""
        has_another_period = self.periods_us.get(name, own_period_us) != own_period_us
        has_overridden_signal = bool(self.overrides.get(name))
        is_lost_or_late = name in self.loss_percent or name in self.delays_us
        return name in self.faults or is_lost_or_late or has_another_period or has_overridden_signal

    def send(
        self,
        name: str,
        address: int,
        data: bytes,
        fd: bool = False,
        page: int = 0,
        by: Callable[[bytes], None] | None = None,
        part_of: str = "",
    ) -> None:
        """Send one payload of the message `name`, with any fault that has been injected into that message.

        If `by` is given, no frame is queued. The payload goes to `by` instead, which is a transport that splits the
        payload into frames of its own. `part_of` names the long message that a frame of the J1939 transport carries.
        """
        fault = None
        if self.faults:
            fault = self.faults.get(name)
        if self.silent or fault == "mute":
            return

        if self._padded:
            data = data.ljust(CLASSIC_FRAME_BYTES, b"\0")
        if fd:
            # CAN FD allows only certain lengths above eight bytes.
            data = data.ljust(dlc2len(len2dlc(len(data))), b"\0")
        if fault == "freeze" and (name, page) in self.latest:
            data = bytes(self.latest[name, page].data)
        elif fault == "truncate":
            data = data[: min(CLASSIC_FRAME_BYTES, len(data) // 2)]

        time_s = self._clock.now_us / SECOND_US
        can_id = (address & ID_BITS) + self._id_offset
        is_extended_id = address >= EXTENDED
        # This code runs for every frame, and keyword arguments would double the cost of the constructor.
        frame = can.Message(time_s, can_id, is_extended_id)
        frame.channel = self.channel
        frame.is_rx = False
        frame.data += data
        frame.dlc = len(data)
        frame.is_fd = fd
        frame.bitrate_switch = fd
        self.latest[name, page] = frame

        if by:
            by(data)
        elif self.lossy_link:
            self.lossy_link.carry(frame, (part_of, name))
        else:
            self.frames_sent += 1
            self.outbox.append(frame)

    def put(self, name: str, address: int, data: bytes) -> None:
        """Queue one frame of the message `name`. No fault is applied, because the whole payload has passed `send`."""
        if self.silent:
            return
        time_s = self._clock.now_us / SECOND_US
        can_id = (address & ID_BITS) + self._id_offset
        is_extended_id = address >= EXTENDED
        frame = can.Message(time_s, can_id, is_extended_id, channel=self.channel, data=data, is_rx=False)
        if self.lossy_link:
            self.lossy_link.carry(frame, (name,))
        else:
            self.frames_sent += 1
            self.outbox.append(frame)
