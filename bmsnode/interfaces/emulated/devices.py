"""The names and indexes of the emulated network interfaces, and the ioctl requests that ask about them."""

import errno
import os
import socket
import struct
from collections.abc import Callable, Mapping
from contextlib import suppress

from bmsnode.interfaces.emulated import seccomp
from bmsnode.interfaces.emulated.bus import Device, EmulatedBus
from bmsnode.interfaces.emulated.packets import FD_PACKET_BYTES
from bmsnode.interfaces.emulated.trapped_call import TrappedCall, failure

ANY_INDEX = 0  # A socket that is bound to this index receives from every interface.

_FIRST_INDEX = 1_000_000  # The kernel's own interfaces do not get this far.
_NAME_BYTES = 16  # A `struct ifreq` has the name, and then the value that the request is about.
_INT = struct.Struct("i")
_UP_RUNNING_NOARP = 0xC1
_ARPHRD_CAN = 280
_FIXED_ANSWERS = {
    seccomp.SIOCGIFFLAGS: struct.pack("h", _UP_RUNNING_NOARP),
    seccomp.SIOCGIFMTU: _INT.pack(FD_PACKET_BYTES),
    seccomp.SIOCGIFHWADDR: struct.pack("H14x", _ARPHRD_CAN),
}


class Devices:
    """The CAN interfaces that one program can see."""

    def __init__(
        self, buses: Mapping[str, EmulatedBus], other_names: EmulatedBus | None, warn: Callable[[str], None]
    ) -> None:
        """`Emulator` describes the parameters."""
        self._other_names = other_names
        self._warn = warn
        self._kernel_indexes: dict[str, int] = {}
        with suppress(OSError):  # Netlink may be closed to this process.
            self._kernel_indexes = {name: index for index, name in socket.if_nameindex()}
        self._by_name: dict[str, Device] = {}
        for name, bus in buses.items():
            self._add(name, bus)

    @property
    def have_one_bus(self) -> bool:
        """Whether all the devices lead to the same bus."""
        return len({device.bus for device in self._by_name.values()}) == 1

    def with_index(self, index: int) -> Device:
        """Return the device that a `sockaddr_can` names. Raise OSError if there is none."""
        if index == ANY_INDEX:
            return self._only_device()
        for device in self._by_name.values():
            if device.ifindex == index:
                return device
        for name, kernel_index in self._kernel_indexes.items():
            if kernel_index == index and self._other_names:
                return self._add(name, self._other_names)
        raise failure(errno.ENODEV)

    def answer_ioctl(self, call: TrappedCall, *, on_can_socket: bool) -> int | None:
        """Answer a request about an emulated interface. Return None if the request is for the kernel.

        The C library makes such a request on a socket of any kind, for example in `if_nametoindex`.
        """
        request = call.int_argument(1)
        name_address = call.arguments[2]
        value_address = name_address + _NAME_BYTES
        try:
            ifreq = call.read(name_address, _NAME_BYTES + _INT.size)
        except OSError:
            return None
        if request == seccomp.SIOCGIFNAME:
            (index,) = _INT.unpack_from(ifreq, _NAME_BYTES)
            for known in self._by_name.values():
                if known.ifindex == index:
                    call.write(name_address, os.fsencode(known.name).ljust(_NAME_BYTES, b"\0"))
                    return 0
            return None

        name, _, _ = ifreq[: _NAME_BYTES - 1].partition(b"\0")
        device = self._named(os.fsdecode(name), on_can_socket=on_can_socket)
        if device is None:
            return None
        if request == seccomp.SIOCGIFINDEX:
            call.write(value_address, _INT.pack(device.ifindex))
        else:
            call.write(value_address, _FIXED_ANSWERS[request])
        return 0

    def _named(self, name: str, *, on_can_socket: bool) -> Device | None:
        """Return the device with this name, or None if the name is left to the kernel."""
        if name in self._kernel_indexes and not on_can_socket:
            return None
        if name in self._by_name:
            return self._by_name[name]
        is_meant_for_can = on_can_socket or "can" in name
        if not (name and is_meant_for_can):
            return None
        if self._other_names:
            return self._add(name, self._other_names)
        emulated_names = ", ".join(self._by_name)
        self._warn(f"the program asked for {name}, which is not emulated; it can use {emulated_names}")
        return None

    def _add(self, name: str, bus: EmulatedBus) -> Device:
        # A program that finds an interface through netlink gets the kernel's index, so the device has that index too.
        index = self._kernel_indexes.get(name, _FIRST_INDEX + len(self._by_name))
        self._by_name[name] = Device(name, index, bus)
        return self._by_name[name]

    def _only_device(self) -> Device:
        """Return the device that stands for all interfaces. Raise OSError if there is more than one bus."""
        if not self.have_one_bus:
            # The pair could not tell the program from which interface each frame comes.
            self._warn("a socket cannot be bound to several emulated interfaces at once; open a socket for each")
            raise failure(errno.EOPNOTSUPP)
        return next(iter(self._by_name.values()))
