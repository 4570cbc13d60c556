"""This module connects to a SocketCAN interface of Linux, such as can0 or vcan0.

The socket is non-blocking, and the event loop reads it directly, because python-can's Notifier hides receive errors.
After an error the socket is closed, and `poll` tries to open a new socket on each tick. `poll` also asks netlink for
the state of a real controller, because the socket does not show bus-off.
"""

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
from bmsnode.interfaces.base import FrameByFrameInterface
from bmsnode.protocols.address import EXTENDED, ID_BITS, LAST_STANDARD_ID

READ_BATCH = 16  # After this many frames the timers get their turn, however hard the bus is flooded.
MAX_FILTERS = 512  # This is the kernel's limit.
ERROR_PASSIVE_GAP_S = 60.0  # Periods of error-passive that are closer together than this get one line in the log.

_SIOCGIFMTU = 0x8921
_SIOCGIFINDEX = 0x8933
_IFREQ = struct.Struct("16si20x")  # struct ifreq: the interface's name, and the integer that the kernel fills in
_MAX_NAME_BYTES = 15
_CANFD_MTU = 72

_QUEUE_IS_FULL = "the transmit queue is full (is anything on the bus to acknowledge frames?)"
_BUS_OFF = "the controller is bus-off (check the bit rate and the wiring, then take the interface down and up)"
_QUEUE_FULL_CODES = (errno.ENOBUFS, errno.EAGAIN, None)  # python-can gives no code when the socket is not writable.
_NO_CAN_SUPPORT_CODES = (errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT)
_NO_FD_CODE = errno.EMSGSIZE


class SocketCanInterface(FrameByFrameInterface):
    """An interface that the user names without a backend, as in --iface can0."""

    def __init__(self, name: str, log_line: Callable[[str], None]) -> None:
        super().__init__(name, log_line)
        # This is None while the interface is missing or down.
        self._bus: SocketcanBus | None = None
        # This is the kernel's number for the interface, which netlink needs.
        self._index = 0
        # This is netlink's latest answer. None means that netlink is not available.
        self._health: netlink.Health | None = None
        # While the controller is off the bus, the kernel would accept frames and discard them.
        self._is_off_bus = False
        self._last_error_passive_s = -ERROR_PASSIVE_GAP_S

    async def open(self, wait: bool) -> None:
        try:
            self._connect()
        except OSError as error:
            name_is_too_long = len(self.name.encode()) > _MAX_NAME_BYTES
            waiting_cannot_help = error.errno in (*_NO_CAN_SUPPORT_CODES, _NO_FD_CODE) or name_is_too_long
            if not wait or waiting_cannot_help:
                raise InputError(self._explain(error)) from None
            self._record_failure(_reason(error.errno))

    def close(self) -> None:
        if self._bus:
            asyncio.get_running_loop().remove_reader(self._bus.fileno())
            self._bus.shutdown()
            self._bus = None

    def client_config(self) -> tuple[str, str, dict[str, Any]]:
        arguments = {}
        if self.fd:
            arguments["fd"] = True
        return "socketcan", self.name, arguments

    def status(self) -> dict[str, Any]:
        state = None
        if self._bus and self._health:
            state = self._health.state
        return super().status() | {"state": state}

    def poll(self) -> bool:
        """Open the socket again if the socket is closed, or else check the controller. Then poll as the base does."""
        if self._bus is None:
            self._reconnect()
        elif self._health and not self._health.virtual:
            self._check_health()
        # A protocol that only answers requests may send nothing, so an outage must be able to end without a send.
        # Only a send can show that a full queue has emptied.
        if self._bus and not self._is_off_bus and self.trouble != _QUEUE_IS_FULL:
            self._record_success()
        return super().poll()

    def _reconnect(self) -> None:
        if not _exists(self.name):
            self._record_failure(_reason(errno.ENODEV))
            return
        try:
            self._connect()
        except OSError as error:
            self._record_failure(_reason(error.errno))

    def _check_health(self) -> None:
        """Ask netlink for the controller's state, and report bus-off and error-passive."""
        health = netlink.health(self._index)
        if health is None:
            return
        carrier_changed = self._health is not None and health.carrier_changes != self._health.carrier_changes
        was_off_bus = self._is_off_bus
        self._health = health
        self._is_off_bus = health.lost_carrier or health.state == "bus-off"

        if health.state == "bus-off":
            self._record_failure(_BUS_OFF)
        elif health.lost_carrier:
            self._record_failure("the interface has no carrier")
        elif carrier_changed and not was_off_bus:
            self._record_failure("the controller was off the bus for a moment")

        if health.state == "error-passive":
            if time.monotonic() - self._last_error_passive_s > ERROR_PASSIVE_GAP_S:
                self._log_line(
                    f"{self.name}: the controller is error-passive; check the bit rate, the termination and the wiring"
                )
            self._last_error_passive_s = time.monotonic()

    def _connect(self) -> None:
        """Open the socket and start to read from it. Raise OSError if the interface is not usable."""
        self._index = _probe(self.name, needs_fd=self.fd)
        self._bus = SocketcanBus(self.name, fd=True, can_filters=self._filters(), ignore_rx_error_frames=True)
        self._bus.socket.setblocking(False)
        asyncio.get_running_loop().add_reader(self._bus.fileno(), self._read)
        self._health = None
        self._is_off_bus = False
        self._check_health()
        if self._health is None and not self.counts["outages"]:
            self._log_line(
                f"{self.name}: bus-off would go unnoticed, as netlink is closed to this process; allow AF_NETLINK"
            )

    def _filters(self) -> list[CanFilter] | None:
        """Return the kernel's receive filters for the nodes' addresses, or None to receive every frame."""
        if self.addresses is None or len(self.addresses) > MAX_FILTERS:
            return None
        # python-can takes an empty list to mean every frame, so ID 0 stands in when the nodes listen to nothing.
        addresses = self.addresses or {0}
        return [_exact_filter(address) for address in sorted(addresses)]

    def _read(self) -> None:
        """Deliver the frames that are waiting in the socket, up to READ_BATCH frames."""
        for _ in range(READ_BATCH):
            if self._bus is None:  # The reply to an earlier frame of this batch may have closed the socket.
                return
            try:
                frame = self._bus.recv(0)
            except can.CanOperationError as error:
                self._close_after_error(error)
                return
            if frame is None:
                return
            self.deliver(frame)

    def _write_frame(self, frame: can.Message) -> bool:
        if self._bus is None or self._is_off_bus:
            return False
        try:
            self._bus.send(frame, timeout=0)
        except can.CanOperationError as error:
            if error.error_code in _QUEUE_FULL_CODES:
                self._record_failure(_QUEUE_IS_FULL)
            else:
                self._close_after_error(error)
            return False
        return True

    def _close_after_error(self, error: can.CanOperationError) -> None:
        """Close the socket, so that `poll` opens a new socket.

        A socket stays dead if its interface is deleted and created again.
        """
        self._record_failure(_reason(error.error_code))
        self.close()

    def _explain(self, error: OSError) -> str:
        """Return the message for an interface that cannot be opened, with the commands that fix the problem."""
        name = shlex.quote(self.name)
        if error.errno in _NO_CAN_SUPPORT_CODES:
            return (
                f"{self.name}: this kernel has no CAN support; try `sudo modprobe vcan`, then "
                f"`sudo ip link add dev {name} type vcan` and `sudo ip link set {name} up`, "
                "or name no interface, to use the built-in bus"
            )
        if error.errno == _NO_FD_CODE:
            return (
                f"{self.name}: the protocol needs CAN FD; with the interface down, run `sudo ip link set {name} "
                "mtu 72` for a vcan, or add `dbitrate 2000000 fd on` to a real one's settings"
            )
        lines = [f"{self.name}: {_reason(error.errno)}. Pass --wait, or run:"]
        if error.errno != errno.ENETDOWN:
            lines.append(f"  sudo ip link add dev {name} type vcan")
        lines.append(f"  sudo ip link set {name} up")
        return "\n".join(lines)


def _probe(name: str, needs_fd: bool) -> int:
    """Return the index of an interface. Raise OSError if the interface is missing, is down or lacks needed CAN FD.

    python-can cannot make this check: it leaks its socket when it cannot bind, and accepts an interface that is down.
    """
    if not hasattr(socket, "AF_CAN"):
        raise OSError(errno.EAFNOSUPPORT, "")
    with socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW) as probe:
        probe.bind((name,))
        error_code = probe.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        if error_code:
            raise OSError(error_code, "")
        if needs_fd and _query_interface(probe, _SIOCGIFMTU, name) < _CANFD_MTU:
            raise OSError(_NO_FD_CODE, "")
        return _query_interface(probe, _SIOCGIFINDEX, name)


def _query_interface(probe: socket.socket, request: int, name: str) -> int:
    """Return the integer that an ioctl request gives for an interface."""
    import fcntl  # Windows has no fcntl.

    _, value = _IFREQ.unpack(fcntl.ioctl(probe, request, _IFREQ.pack(name.encode(), 0)))
    return int(value)


def _exact_filter(address: int) -> CanFilter:
    if address & EXTENDED:
        return {"can_id": address & ID_BITS, "can_mask": ID_BITS, "extended": True}
    return {"can_id": address & ID_BITS, "can_mask": LAST_STANDARD_ID, "extended": False}


def _exists(name: str) -> bool:
    """Return whether the kernel lists an interface, or True if the list cannot be read.

    When root asks for a missing interface by name, the kernel runs modprobe, which would delay the tick.
    """
    try:
        lines = Path("/proc/self/net/dev").read_bytes().splitlines()
    except OSError:
        return True
    return any(line.partition(b":")[0].strip() == os.fsencode(name) for line in lines)


def _reason(code: int | None) -> str:
    """Return the words for an errno code of a CAN socket."""
    if code == errno.ENETDOWN:
        return "the interface is down"
    if code == _NO_FD_CODE:
        return "the interface does not carry CAN FD"
    if code is None or code in (errno.ENODEV, errno.ENXIO):
        return "no such CAN interface"
    return os.strerror(code)
