"""Answers the trapped system calls of one program. The package's docstring explains how the emulation works."""

import asyncio
import errno
import os
import select
import socket
import struct
from collections.abc import Callable, Mapping

from bmsnode.interfaces.emulated import seccomp
from bmsnode.interfaces.emulated.availability import filter_refused
from bmsnode.interfaces.emulated.broadcast_manager import BroadcastManager
from bmsnode.interfaces.emulated.bus import EmulatedBus
from bmsnode.interfaces.emulated.can_socket import CanSocket
from bmsnode.interfaces.emulated.devices import ANY_INDEX, Devices
from bmsnode.interfaces.emulated.raw_socket import MAX_OPTION_BYTES, RawOption, RawSocket
from bmsnode.interfaces.emulated.trapped_call import TrappedCall, failure

_ADDRESS = struct.Struct("Hi")  # the part of a `struct sockaddr_can` that a raw socket uses: the family and the index
_INT = struct.Struct("i")
_TIME = struct.Struct("qq")  # struct timeval or struct timespec
_NANOSECONDS_PER_UNIT = {seccomp.SIOCGSTAMP: 1000, seccomp.SIOCGSTAMPNS: 1}
_SECOND_NS = 1_000_000_000
_SOCKET_TYPE_MASK = 0xF
_CAN_PROTOCOLS = range(8)
_UNSUPPORTED_PROTOCOLS = {6: "CAN_ISOTP", 7: "CAN_J1939"}
_MAX_WRITE_BYTES = 32_768  # The longest command of the broadcast manager is shorter.


class Emulator:
    """SocketCAN for one program, with all its threads and children.

    The owner creates the emulator on the running event loop. It has the program's process call `seccomp.install` with
    `handover_descriptor`, and calls `start` once the process has been started. It calls `close` at the end.
    """

    def __init__(
        self,
        buses: Mapping[str, EmulatedBus],
        log_line: Callable[[str], None],
        *,
        other_names: EmulatedBus | None = None,
        speed: float = 1.0,
        on_bind: Callable[[], None] = lambda: None,
    ) -> None:
        """Prepare the emulation.

        `buses` has the bus for each interface name. With `other_names`, every other name leads to that bus. `speed` is
        the speed of the program's clock. `on_bind` is called whenever the program has attached a socket to a bus.
        """
        self._log_line = log_line
        self._speed = speed
        self._on_bind = on_bind
        self._loop = asyncio.get_running_loop()
        self._devices = Devices(buses, other_names, self._warn)
        self._sockets: dict[str, CanSocket] = {}  # The key is the file name of the program's end.
        self._warnings: set[str] = set()
        self._is_paused = False
        self._listener: int | None = None
        self._handover, self._program_handover = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self.handover_descriptor = self._program_handover.fileno()

    def start(self) -> None:
        """Begin to answer the program's calls. Raise InputError if the kernel has refused the filter."""
        self._handover.setblocking(False)
        error_code, descriptors, _, _ = socket.recv_fds(self._handover, bufsize=16, maxfds=1)
        if not descriptors:
            raise filter_refused(int(error_code))
        self._listener = descriptors[0]
        os.set_inheritable(self._listener, False)
        self._loop.add_reader(self._listener, self._on_listener_ready, self._listener)

    def close(self) -> None:
        """End the emulation. The program should have ended, because its trapped calls fail from here on."""
        for can_socket in list(self._sockets.values()):
            can_socket.pair.close()
        if self._listener is not None:
            self._loop.remove_reader(self._listener)
            os.close(self._listener)
        self._handover.close()
        self._program_handover.close()

    def read_all(self) -> None:
        """Pass on every frame that the program has written so far."""
        for can_socket in list(self._sockets.values()):
            can_socket.pair.read_all()

    def pause(self) -> None:
        """Take no frames from the program until `resume`. Its writes then block, as when a transmit queue is full."""
        self._is_paused = True
        for can_socket in self._sockets.values():
            can_socket.pair.stop_reading()

    def resume(self) -> None:
        self._is_paused = False
        for can_socket in self._sockets.values():
            can_socket.pair.start_reading()

    def _warn(self, problem: str) -> None:
        """Log a problem the first time that it occurs."""
        if problem not in self._warnings:
            self._warnings.add(problem)
            self._log_line(f"emulated SocketCAN: {problem}")

    def _on_listener_ready(self, listener: int) -> None:
        # The listener is also ready when the program's last process has ended. Taking a call would then block.
        poller = select.poll()
        poller.register(listener, select.POLLIN)
        events = dict(poller.poll(0)).get(listener, 0)
        if events & select.POLLHUP:
            self._loop.remove_reader(listener)
        if not events & select.POLLIN:
            return
        try:
            call = TrappedCall(listener)
        except OSError:
            return
        try:
            result = self._answer(call)
        except OSError as error:
            call.fail(error.errno or errno.EIO)
            return
        if result is None:
            call.continue_in_kernel()
        else:
            call.succeed(result)

    def _answer(self, call: TrappedCall) -> int | None:
        """Return the result of a call, or None if the call is not about CAN. Raise OSError to make the call fail."""
        if call.name == "socket":
            return self._open_socket(call)
        file_name = call.file_name(call.int_argument(0))
        if file_name in self._sockets:
            self.read_all()  # The frames that were written before the call must not see its effect.
        can_socket = self._sockets.get(file_name)
        is_about_interface = call.name == "ioctl" and call.int_argument(1) not in _NANOSECONDS_PER_UNIT
        if is_about_interface and file_name.startswith("socket:"):
            return self._devices.answer_ioctl(call, on_can_socket=can_socket is not None)
        if can_socket is None:
            return None
        handlers = {
            "bind": self._bind,
            "connect": self._connect,
            "getsockname": _get_address,
            "getsockopt": _get_option,
            "ioctl": _get_timestamp,
            "sendto": self._send,
            "setsockopt": _set_option,
            "write": self._send,
        }
        return handlers[call.name](call, can_socket)

    def _open_socket(self, call: TrappedCall) -> int:
        type_and_flags = call.int_argument(1)
        if not call.can_be_inspected():
            self._warn("the kernel does not let bmsnode read the program's memory, so the program gets no CAN socket")
            raise failure(errno.EACCES)
        can_socket = self._create_socket(type_and_flags & _SOCKET_TYPE_MASK, protocol=call.int_argument(2))
        pair = can_socket.pair
        self._sockets[pair.file_name] = can_socket
        if not self._is_paused:
            pair.start_reading()
        # If the program does not get its end, then closing this copy closes the socket.
        with pair.program_end:
            pair.program_end.setblocking(not type_and_flags & socket.SOCK_NONBLOCK)
            number = None
            if isinstance(can_socket, BroadcastManager):
                number = _free_bcm_descriptor(call)
            close_on_exec = bool(type_and_flags & socket.SOCK_CLOEXEC)
            return call.give_descriptor(pair.program_end.fileno(), number=number, close_on_exec=close_on_exec)

    def _create_socket(self, socket_type: int, protocol: int) -> CanSocket:
        """Create a socket, or refuse it as a kernel does that has only the modules can-raw and can-bcm."""
        if protocol not in _CAN_PROTOCOLS:
            raise failure(errno.EINVAL)
        if protocol in _UNSUPPORTED_PROTOCOLS:
            self._warn(f"{_UNSUPPORTED_PROTOCOLS[protocol]} is not emulated; use a library over CAN_RAW, or a vcan")
        if protocol not in (RawSocket.PROTOCOL, BroadcastManager.PROTOCOL):
            raise failure(errno.EPROTONOSUPPORT)
        if protocol == RawSocket.PROTOCOL and socket_type == RawSocket.TYPE:
            return RawSocket(self._warn, self._forget)
        if protocol == BroadcastManager.PROTOCOL and socket_type == BroadcastManager.TYPE:
            return BroadcastManager(self._warn, self._forget, self._speed)
        raise failure(errno.EPROTOTYPE)

    def _forget(self, can_socket: CanSocket) -> None:
        del self._sockets[can_socket.pair.file_name]

    def _bind(self, call: TrappedCall, can_socket: CanSocket) -> int:
        if not isinstance(can_socket, RawSocket):
            raise failure(errno.EOPNOTSUPP)
        index = _read_index(call, address_position=1)
        if index == ANY_INDEX and can_socket.is_deaf and not self._devices.have_one_bus:
            can_socket.bind_for_sendto()
        else:
            can_socket.bind(self._devices.with_index(index), index)
        self._on_bind()
        return 0

    def _connect(self, call: TrappedCall, can_socket: CanSocket) -> int:
        if not isinstance(can_socket, BroadcastManager):
            raise failure(errno.EOPNOTSUPP)
        can_socket.connect(self._devices.with_index(_read_index(call, address_position=1)))
        self._on_bind()
        return 0

    def _send(self, call: TrappedCall, can_socket: CanSocket) -> int:
        """Carry out `write` or `sendto`."""
        size = call.arguments[2]
        if size > _MAX_WRITE_BYTES:
            raise failure(errno.EINVAL)
        device = can_socket.device
        has_address = call.name == "sendto" and call.arguments[4]
        if has_address:
            index = _read_index(call, address_position=4)
            if index == ANY_INDEX and isinstance(can_socket, RawSocket):
                raise failure(errno.ENXIO)
            if index != ANY_INDEX:
                device = self._devices.with_index(index)
        can_socket.send(call.read(call.arguments[1], size), device)
        return size


def _free_bcm_descriptor(call: TrappedCall) -> int:
    for number in reversed(seccomp.BCM_DESCRIPTORS):
        if not call.file_name(number):
            return number
    raise failure(errno.EMFILE)


def _read_index(call: TrappedCall, address_position: int) -> int:
    """Return the interface's index from the `sockaddr_can` of a call. The next argument is the address's size."""
    if call.int_argument(address_position + 1) < _ADDRESS.size:
        raise failure(errno.EINVAL)
    family, index = _ADDRESS.unpack(call.read(call.arguments[address_position], _ADDRESS.size))
    if family != seccomp.AF_CAN:
        raise failure(errno.EINVAL)
    return int(index)


def _get_address(call: TrappedCall, can_socket: CanSocket) -> int:
    if not isinstance(can_socket, RawSocket):
        raise failure(errno.EOPNOTSUPP)
    address = _ADDRESS.pack(seccomp.AF_CAN, can_socket.bound_index)
    _, buffer_address, size_address, *_ = call.arguments
    call.write(buffer_address, address[: _read_size(call, size_address)])
    call.write(size_address, _INT.pack(len(address)))
    return 0


def _set_option(call: TrappedCall, can_socket: CanSocket) -> int:
    size = call.int_argument(4)
    if not 0 <= size <= MAX_OPTION_BYTES:
        raise failure(errno.EINVAL)
    can_socket.set_option(call.int_argument(2), call.read(call.arguments[3], size))
    return 0


def _get_option(call: TrappedCall, can_socket: CanSocket) -> int:
    level = call.int_argument(1)
    option = call.int_argument(2)
    _, _, _, buffer_address, size_address, _ = call.arguments
    size = _read_size(call, size_address)
    if level == socket.SOL_SOCKET:
        identity = {socket.SO_DOMAIN: seccomp.AF_CAN, socket.SO_TYPE: can_socket.TYPE}
        value = _INT.pack(identity[option])
    else:
        value = can_socket.get_option(option)
        if option == RawOption.FILTER and size < len(value):
            call.write(size_address, _INT.pack(len(value)))
            raise failure(errno.ERANGE)
    value = value[:size]
    call.write(buffer_address, value)
    call.write(size_address, _INT.pack(len(value)))
    return 0


def _read_size(call: TrappedCall, address: int) -> int:
    """Return the size of the caller's buffer, from a `socklen_t` in its memory."""
    size: int = _INT.unpack(call.read(address, _INT.size))[0]
    if size < 0:
        raise failure(errno.EINVAL)
    return size


def _get_timestamp(call: TrappedCall, can_socket: CanSocket) -> int:
    """Carry out the ioctl SIOCGSTAMP or SIOCGSTAMPNS."""
    time_ns = can_socket.pair.time_of_last_read_ns()
    if time_ns is None:
        raise failure(errno.ENOENT)
    seconds, nanoseconds = divmod(time_ns, _SECOND_NS)
    call.write(call.arguments[2], _TIME.pack(seconds, nanoseconds // _NANOSECONDS_PER_UNIT[call.int_argument(1)]))
    return 0
