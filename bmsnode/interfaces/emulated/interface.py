"""The CAN interface of `--iface emulated:NAME`, which joins a bus of the network to the DUT's emulated sockets."""

import os
from collections.abc import Callable
from typing import Any

import can

from bmsnode.errors import InputError
from bmsnode.interfaces.base import FrameByFrameInterface
from bmsnode.interfaces.emulated import emulated_name
from bmsnode.interfaces.emulated.availability import check_platform
from bmsnode.interfaces.emulated.bus import EmulatedBus
from bmsnode.interfaces.emulated.packets import packet_of
from bmsnode.sim.bus import Bus

_MAX_NAME_BYTES = 15


class EmulatedInterface(FrameByFrameInterface):
    """The uplink of an emulated bus under `bmsnode test`. Each run of the DUT's program has its own `Emulator`."""

    def __init__(self, iface: str, log_line: Callable[[str], None]) -> None:
        super().__init__(iface, log_line)
        # The program knows the interface by this name.
        self.channel = emulated_name(iface)
        self.emulated_bus = EmulatedBus(self)
        self._bus: Bus | None = None

    async def open(self, wait: bool) -> None:
        check_platform()
        if len(os.fsencode(self.channel)) > _MAX_NAME_BYTES:
            raise InputError(f"{self.name}: the name of an interface has at most 15 bytes; choose a shorter name")

    def close(self) -> None:
        """Do nothing, because the sockets belong to the emulator."""

    def join(self, bus: Bus, unfiltered: bool) -> None:
        super().join(bus, unfiltered)
        self._bus = bus

    def leave(self) -> None:
        super().leave()
        self._bus = None

    def client_config(self) -> tuple[str, str, dict[str, Any]]:
        arguments = {}
        if self.fd:
            arguments["fd"] = True
        return "socketcan", self.channel, arguments

    def unread_bytes(self) -> list[int | None]:
        """Return how much each of the program's sockets has received and not read."""
        return [receiver.unread_bytes() for receiver in self.emulated_bus.receivers]

    def on_program_frame(self, frame: can.Message) -> None:
        frame.timestamp = self.time_s()
        self.deliver(frame)

    def on_illegal_write(self, description: str) -> None:
        if self._bus:
            self._bus.note_illegal_frame(description)

    def _write_frame(self, frame: can.Message) -> bool:
        self.emulated_bus.send_to_program(packet_of(frame))
        return True
