"""A SocketCAN interface. The socket is read directly: python-can's Notifier hides receive errors."""

import asyncio
import errno
import os
import shlex
import socket
import struct
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import can
from can.interfaces.socketcan import SocketcanBus
from can.typechecking import CanFilter

from bmsnode.errors import InputError
from bmsnode.interfaces import netlink
from bmsnode.interfaces.base import CanInterface
from bmsnode.protocols.address import EXTENDED, ID_BITS, LAST_STANDARD_ID

READ_BATCH = 16  # then the timers get their turn, however hard the bus is flooded
MAX_FILTERS = 512  # the kernel's limit
CALM_S = 60.0  # spells of error-passive closer together than this are one
_GET_MTU, _GET_INDEX, _FD_MTU = 0x8921, 0x8933, 72
_QUEUE_IS_FULL = "the transmit queue is full (is anything on the bus to acknowledge frames?)"
_BUS_OFF = "the controller is bus-off (check the bit rate and the wiring, then take the interface down and up)"
_QUEUE_FULL = (errno.ENOBUFS, errno.EAGAIN, None)  # python-can gives no code when the socket is not writable
_NO_CAN = (errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT)


class SocketCanInterface(CanInterface):
    def __init__(self, name: str, log_line: Callable[[str], None]) -> None:
        super().__init__(name, log_line)
        self._bus: SocketcanBus | None = None
        self._health: netlink.Health | None = None
        self._off = False  # the kernel would take frames, and discard them
        self._passive_s = -CALM_S

    async def open(self, wait: bool) -> None:
        try:
            self._connect()
        except OSError as error:
            if not wait or error.errno in (*_NO_CAN, errno.EMSGSIZE) or len(self.name.encode()) > 15:
                raise InputError(self._remedy(error)) from None
            self._fail(_reason(error.errno))

    def close(self) -> None:
        if self._bus:
            asyncio.get_running_loop().remove_reader(self._bus.fileno())
            self._bus.shutdown()
            self._bus = None

    def client_config(self) -> tuple[str, str, dict[str, Any]]:
        return "socketcan", self.name, {"fd": True} if self.fd else {}

    def status(self) -> dict[str, Any]:
        return super().status() | {"state": self._health.state if self._bus and self._health else None}

    def poll(self) -> bool:
        if self._bus is None and not _exists(self.name):
            self._fail(_reason(errno.ENODEV))
        elif self._bus is None:
            try:
                self._connect()
            except OSError as error:
                self._fail(_reason(error.errno))
        elif self._health and not self._health.virtual:
            self._check_health()
        if self._bus and not self._off and self.trouble != _QUEUE_IS_FULL:  # a protocol that is polled may send nothing
            self._recover()
        return super().poll()

    def _check_health(self) -> None:
        before, now = self._health, netlink.health(self._index)
        if now is None:
            return
        self._health, was_off, self._off = now, self._off, now.lost_carrier or now.state == "bus-off"
        if self._off:
            self._fail(_BUS_OFF if now.state == "bus-off" else "the interface has no carrier")
        elif before and not was_off and now.carrier_changes != before.carrier_changes:
            self._fail("the controller was off the bus for a moment")
        if now.state == "error-passive" and time.monotonic() - self._passive_s > CALM_S:
            self._log_line(
                f"{self.name}: the controller is error-passive; check the bit rate, the termination and the wiring"
            )
        if now.state == "error-passive":
            self._passive_s = time.monotonic()

    def _connect(self) -> None:
        if not hasattr(socket, "AF_CAN"):
            raise OSError(errno.EAFNOSUPPORT, "")
        import fcntl  # here, as Windows has none

        # python-can leaks its socket when it cannot bind, and binds happily to an interface that is down.
        with socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW) as probe:
            probe.bind((self.name,))
            if code := probe.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise OSError(code, "")
            request = struct.pack("16s24x", self.name.encode())
            if self.fd and struct.unpack_from("i", fcntl.ioctl(probe, _GET_MTU, request), 16)[0] < _FD_MTU:
                raise OSError(errno.EMSGSIZE, "")
            self._index: int = struct.unpack_from("i", fcntl.ioctl(probe, _GET_INDEX, request), 16)[0]
        self._bus = SocketcanBus(self.name, fd=True, can_filters=self._filters(), ignore_rx_error_frames=True)
        self._bus.socket.setblocking(False)
        asyncio.get_running_loop().add_reader(self._bus.fileno(), self._read)
        self._health, self._off = None, False
        self._check_health()
        if self._health is None and not self.counts["outages"]:
            self._log_line(
                f"{self.name}: bus-off would go unnoticed, as netlink is closed to this process; allow AF_NETLINK"
            )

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

    def _write_frame(self, frame: can.Message) -> bool:
        if self._bus is None or self._off:
            return False
        try:
            self._bus.send(frame, timeout=0)
        except can.CanOperationError as error:
            if error.error_code in _QUEUE_FULL:
                self._fail(_QUEUE_IS_FULL)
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
