"""This module holds the python-can bus that a program gets from `can.Bus` and from `SocketcanBus`."""

import os
import socket
from collections.abc import Sequence
from typing import Any, ClassVar, NoReturn

import can

from bmsnode.api.timeline import Timeline
from bmsnode.api.virtual_bus import VirtualBus
from bmsnode.errors import describe_unknown
from bmsnode.testrunner.virtual_time.python.remote_network import RemoteBus, RemoteNetwork

# CAN_CHANNEL and {channel} give this name, which always means the bus of the first battery.
FIRST_CHANNEL = "bmsnode"
# BMSNODE_SECOND_CHANNEL and {second_channel} give this name, which always means the second bus of a gateway.
SECOND_CHANNEL = "bmsnode-second"
EMULATION_REMEDY = "leave out --virtual-time, and use --iface emulated:can0"


class Channels:
    """This class decides which of the battery's buses a channel name means."""

    def __init__(self, timeline: Timeline, network: RemoteNetwork) -> None:
        self.timeline = timeline
        self.network = network
        self._name_of_only_bus = ""

    def join(self, channel: object) -> RemoteBus:
        """Return the bus for a channel. The first call powers the battery on."""
        self.timeline.check_thread()
        self.network.join()
        second_bus = self.network.second_bus
        if second_bus and channel in (SECOND_CHANNEL, second_bus.channel):
            return second_bus
        if channel == SECOND_CHANNEL:
            self.network.refuse("opens the second bus of a gateway", "describe that bus under device.forwards")
        buses = [bus for bus in self.network.buses if bus is not second_bus]
        if channel in (None, "", FIRST_CHANNEL):
            return buses[0]
        name = str(channel)
        if len(buses) == 1:
            self._check_only_name(name)
            return buses[0]
        buses_by_name = {bus.channel: bus for bus in buses}
        if name not in buses_by_name:
            unknown = describe_unknown("channel", name, buses_by_name)
            self.network.refuse(f"opens a bus that no battery is on: {unknown}", "check `iface` in the configuration")
        return buses_by_name[name]

    def _check_only_name(self, name: str) -> None:
        """Refuse a second name, because the frames for another bus must not reach the battery."""
        if not self._name_of_only_bus:
            self._name_of_only_bus = name
        if name != self._name_of_only_bus and self.network.second_bus:
            self.network.refuse(
                f"opens {self._name_of_only_bus} and {name}, but the second bus is {self.network.second_bus.channel}",
                "correct device.forwards.channel",
            )
        if name != self._name_of_only_bus:
            self.network.refuse(
                f"opens both {self._name_of_only_bus} and {name}, but the configuration has one bus",
                "put a battery on each with `iface`, or name a gateway's second bus under device.forwards, "
                "or leave out --virtual-time",
            )


class ProgramBus(VirtualBus):
    """This virtual bus takes the place of python-can's `SocketcanBus`, so a program may also derive a class from it."""

    # `program` sets this attribute in each fresh process.
    channels: ClassVar[Channels]

    def __init__(self, channel: object = None, receive_own_messages: bool = False, *_: object, **options: Any) -> None:
        bus = self.channels.join(channel)
        super().__init__(self.channels.timeline, bus, receive_own_messages=bool(receive_own_messages))
        self.channel = channel or bus.channel
        # Once the program has asked for `fileno`, the first of these sockets is readable while a frame is queued.
        self._signal_sockets: tuple[socket.socket, socket.socket] | None = None
        self._is_readable = False
        self.set_filters(options.get("can_filters"))

    def receive_frames(self, frames: Sequence[can.Message]) -> None:
        super().receive_frames(frames)
        self._update_readability()

    def recv(self, timeout: float | None = None) -> can.Message | None:
        frame = super().recv(timeout)
        self._update_readability()
        if frame:
            frame.channel = self.channel  # type: ignore[assignment]
        return frame

    def fileno(self) -> int:
        """Return a descriptor with which `select` and asyncio can wait for a frame."""
        if not self._signal_sockets:
            self._signal_sockets = socket.socketpair()
            self.channels.network.always_wakes_on_frames = True
            self._update_readability()
        reader, _ = self._signal_sockets
        return reader.fileno()

    def _update_readability(self) -> None:
        has_frames = bool(self._rx_queue)
        if not self._signal_sockets or has_frames == self._is_readable:
            return
        self._is_readable = has_frames
        reader, writer = self._signal_sockets
        # The methods of a socket would count as contact with the outside.
        if has_frames:
            os.write(writer.fileno(), b"!")
        else:
            os.read(reader.fileno(), 1)

    @property
    def socket(self) -> NoReturn:
        self.channels.network.refuse("uses the raw socket of its python-can bus", EMULATION_REMEDY)


def open_bus(channel: object = None, *_: object, **options: Any) -> can.BusABC:
    """Do the job of `can.Bus`, whichever interface the program asks for."""
    return ProgramBus(channel, **options)
