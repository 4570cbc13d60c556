"""A SocketCAN interface. The socket is read directly: python-can's Notifier hides receive errors."""

import asyncio
import errno
import fcntl
import os
import shlex
import socket
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

import can
from can.interfaces.socketcan import SocketcanBus
from can.typechecking import CanFilter

from bmsnode.daemon.links.link import Link
from bmsnode.errors import InputError
from bmsnode.protocols.address import EXTENDED, ID_BITS, LAST_STANDARD_ID

READ_BATCH = 16  # then the timers get their turn, however hard the bus is flooded
MAX_FILTERS = 512  # the kernel's limit
_GET_MTU, _FD_MTU = 0x8921, 72
_QUEUE_FULL = (errno.ENOBUFS, errno.EAGAIN, None)  # python-can gives no code when the socket is not writable
_NO_CAN = (errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT)


class SocketCanLink(Link):
    def __init__(self, name: str, say: Callable[[str], None]) -> None:
        super().__init__(name, say)
        self._bus: SocketcanBus | None = None

    async def open(self, wait: bool) -> None:
        try:
            self._connect()
        except OSError as error:
            if not wait or error.errno in (*_NO_CAN, errno.EMSGSIZE) or len(self.name.encode()) > 15:
                raise InputError(self._remedy(error)) from None
            self._fail(f"{_reason(error.errno)}, so waiting for it")

    def close(self) -> None:
        if self._bus:
            asyncio.get_running_loop().remove_reader(self._bus.fileno())
            self._bus.shutdown()
            self._bus = None

    def client_config(self) -> tuple[str, str, dict[str, Any]]:
        return "socketcan", self.name, {"fd": True} if self.fd else {}

    def poll(self) -> bool:
        if self._bus is None and not _exists(self.name):
            self._fail(_reason(errno.ENODEV))
        elif self._bus is None:
            try:
                self._connect()
            except OSError as error:
                self._fail(_reason(error.errno))
        return super().poll()

    def _connect(self) -> None:
        if not hasattr(socket, "AF_CAN"):
            raise OSError(errno.EAFNOSUPPORT, "")
        # python-can leaks its socket when it cannot bind, and binds happily to an interface that is down.
        with socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW) as probe:
            probe.bind((self.name,))
            if code := probe.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise OSError(code, "")
            request = struct.pack("16s24x", self.name.encode())
            if self.fd and struct.unpack_from("i", fcntl.ioctl(probe, _GET_MTU, request), 16)[0] < _FD_MTU:
                raise OSError(errno.EMSGSIZE, "")
        self._bus = SocketcanBus(self.name, fd=True, can_filters=self._filters(), ignore_rx_error_frames=True)
        self._bus.socket.setblocking(False)
        asyncio.get_running_loop().add_reader(self._bus.fileno(), self._read)

    def _filters(self) -> list[CanFilter] | None:
        if self.addresses is None:
            return None
        # With nothing to listen for, ID 0 stands in: python-can takes an empty list to mean everything.
        filters: list[CanFilter] = [
            {
                "can_id": address & ID_BITS,
                "can_mask": ID_BITS if address & EXTENDED else LAST_STANDARD_ID,
                "extended": bool(address & EXTENDED),
            }
            for address in sorted(self.addresses or {0})
        ]
        return filters if len(filters) <= MAX_FILTERS else None

    def _read(self) -> None:
        for _ in range(READ_BATCH):
            try:
                frame = self._bus.recv(0) if self._bus else None
            except can.CanOperationError as error:
                self._lose(error)
                return
            if frame is None:
                return
            self.deliver(frame)

    def _transmit(self, frame: can.Message) -> bool:
        if self._bus is None:
            return False
        try:
            self._bus.send(frame, timeout=0)
        except can.CanOperationError as error:
            if error.error_code in _QUEUE_FULL:
                self._fail("the transmit queue is full (is anything on the bus to acknowledge frames?)")
            else:
                self._lose(error)
            return False
        return True

    def _lose(self, error: can.CanOperationError) -> None:
        """A socket stays dead if its interface is deleted and made again, so `poll` opens a new one."""
        self._fail(_reason(error.error_code))
        self.close()

    def _remedy(self, error: OSError) -> str:
        name = shlex.quote(self.name)
        if error.errno in _NO_CAN:
            return (
                f"{self.name}: this kernel has no CAN support; try `sudo modprobe vcan`, then "
                f"`sudo ip link add dev {name} type vcan` and `sudo ip link set {name} up`, "
                "or name no interface, to use the embedded bus"
            )
        if error.errno == errno.EMSGSIZE:
            return (
                f"{self.name}: the protocol needs CAN FD; with the interface down, run `sudo ip link set {name} "
                "mtu 72` for a vcan, or add `dbitrate 2000000 fd on` to a real one's settings"
            )
        create = "" if error.errno == errno.ENETDOWN else f"\n  sudo ip link add dev {name} type vcan"
        return f"{self.name}: {_reason(error.errno)}. Pass --wait, or run:{create}\n  sudo ip link set {name} up"


def _exists(name: str) -> bool:
    """Asked for a missing interface by name, the kernel runs modprobe for root, which would hold up the tick."""
    try:
        lines = Path("/proc/self/net/dev").read_bytes().splitlines()
    except OSError:
        return True
    return any(line.partition(b":")[0].strip() == os.fsencode(name) for line in lines)


def _reason(code: int | None) -> str:
    if code == errno.ENETDOWN:
        return "the interface is down"
    if code == errno.EMSGSIZE:
        return "the interface does not carry CAN FD"
    return "no such CAN interface" if code in (errno.ENODEV, errno.ENXIO, None) else os.strerror(code or 0)
