"""One emulated CAN bus, which joins the program's sockets to one another and to the rest of the bus."""

from typing import NamedTuple, Protocol

import can

from bmsnode.interfaces.emulated import packets


class Uplink(Protocol):
    """The part of a bus that lies outside the program."""

    def on_program_frame(self, frame: can.Message) -> None:
        """Take a legal frame that the program has sent."""

    def on_illegal_write(self, description: str) -> None:
        """Take note of an illegal frame, which has been dropped."""


class FrameReceiver(Protocol):
    """A socket of the program that receives from a bus."""

    def receive(self, packet: bytes, id_and_flags: int) -> None:
        """Pass a packet to the program, if the socket's filters accept the packet."""

    def unread_bytes(self) -> int:
        """Return how much the program has received and not read."""


class EmulatedBus:
    """The program's side of one bus."""

    def __init__(self, uplink: Uplink) -> None:
        self.receivers: list[FrameReceiver] = []
        self._uplink = uplink

    def send_to_program(self, packet: bytes, except_to: FrameReceiver | None = None) -> None:
        """Offer a packet to the program's sockets."""
        id_and_flags = packets.id_and_flags_of(packet)
        for receiver in self.receivers:
            if receiver is not except_to:
                receiver.receive(packet, id_and_flags)

    def check(self, packet: bytes, *, fd_is_enabled: bool) -> can.Message | None:
        """Return the frame of a packet that the program has written, or report it as illegal and return None."""
        frame = packets.frame_of(packet)
        description = packets.describe_illegal_write(packet, frame, fd_is_enabled=fd_is_enabled)
        if description:
            self._uplink.on_illegal_write(description)
            return None
        return frame

    def send_from_program(
        self, packet: bytes, *, fd_is_enabled: bool, loopback: bool = True, except_to: FrameReceiver | None = None
    ) -> bool:
        """Put a packet of the program on the bus. Return False if the packet is illegal.

        With `loopback`, the program's own sockets receive the packet too.
        """
        frame = self.check(packet, fd_is_enabled=fd_is_enabled)
        if frame is None:
            return False
        if loopback:
            self.send_to_program(packets.as_received(packet), except_to)
        if not frame.is_error_frame:  # An error frame is a message between sockets, and is never on the wire.
            self._uplink.on_program_frame(frame)
        return True


class Device(NamedTuple):
    """A network interface as the program sees it. Under `bmsnode exec`, several devices lead to one bus."""

    name: str
    ifindex: int
    bus: EmulatedBus
