"""The pair of Unix sockets that stands in for one CAN socket."""

import asyncio
import fcntl
import os
import socket
import struct
import termios
import time
from collections import deque
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

MAX_BACKLOG = 4096  # This many packets wait when the kernel's buffer is full. That is half a second of a full bus.
READ_BATCH = 16  # After this many packets the timers get their turn, however fast the program writes.

_BUFFER_BYTES = 212_992  # This is Linux's usual size for a socket's buffer. It holds a few hundred packets.
_MAX_BUFFERED = 1024  # A buffer of that size cannot hold more packets than this.
_MAX_PACKET_BYTES = 32_768
_SO_TIMESTAMP = 29
_TIMESTAMP_SPACE = 64
_INT = struct.Struct("i")


class _SentPacket(NamedTuple):
    time_ns: int
    size: int


class SocketPair:
    """The emulator's end of a pair. The program holds the other end."""

    def __init__(self, on_packet: Callable[[bytes], None], on_close: Callable[[], None]) -> None:
        """`on_packet` gets each packet that the program writes. `on_close` follows when its last copy is closed."""
        self._socket, self.program_end = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        # /proc shows each of the program's descriptors for its end under this name.
        self.file_name = f"socket:[{os.fstat(self.program_end.fileno()).st_ino}]"
        self._on_packet = on_packet
        self._on_close = on_close
        self._loop = asyncio.get_running_loop()
        self._backlog: deque[bytes] = deque()
        self._latest_sent: deque[_SentPacket] = deque(maxlen=_MAX_BUFFERED)
        self._is_closed = False
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
        # Only its timestamp tells an empty packet from the end of the connection.
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)

    def start_reading(self) -> None:
        self._loop.add_reader(self._socket.fileno(), self._read, READ_BATCH)

    def stop_reading(self) -> None:
        """Leave the program's packets in the kernel's buffer, so that its writes soon block."""
        self._loop.remove_reader(self._socket.fileno())

    def read_all(self) -> None:
        """Pass on every packet that the program has written so far."""
        self._read(_MAX_BUFFERED)

    def close(self) -> None:
        if self._is_closed:
            return
        self._is_closed = True
        self.stop_reading()
        self._loop.remove_writer(self._socket.fileno())
        self._socket.close()
        self._on_close()

    def show_interface_index(self, index: int) -> None:
        """Make `recvfrom` and `recvmsg` give the program this `can_ifindex`. This works once.

        Those calls return the address of this end. Its abstract name has the index where a `sockaddr_can` has it.
        """
        self._socket.bind(b"\0\0" + _INT.pack(index) + os.urandom(8))

    def send(self, packet: bytes) -> bool:
        """Send or queue a packet for the program. Return False if it is lost, because the program does not read."""
        if len(self._backlog) >= MAX_BACKLOG:
            return False
        if self._backlog:
            self._backlog.append(packet)
        elif not self._try_to_send(packet):
            self._backlog.append(packet)
            self._loop.add_writer(self._socket.fileno(), self._send_backlog)
        return True

    def unread_bytes(self) -> int:
        """Return how much of the kernel's buffer is taken by the packets that the program has not read."""
        return _buffered_bytes(self._socket)

    def time_of_last_read_ns(self) -> int | None:
        """Return when the packet arrived that the program has read last, or None if the program has read none."""
        unread_bytes = self.unread_bytes()
        for packet in reversed(self._latest_sent):
            unread_bytes -= _buffer_cost(packet.size)
            if unread_bytes < 0:
                return packet.time_ns
        return None

    def _read(self, max_packets: int) -> None:
        for _ in range(max_packets):
            if self._is_closed:
                return
            try:
                packet, timestamp, _, _ = self._socket.recvmsg(_MAX_PACKET_BYTES, _TIMESTAMP_SPACE)
            except BlockingIOError:
                return
            except ConnectionResetError:
                continue  # The program has closed its end with packets unread. What it wrote before is still there.
            if timestamp:
                self._on_packet(packet)
            else:
                self.close()

    def _try_to_send(self, packet: bytes) -> bool:
        """Send a packet, and return False if the kernel's buffer is full."""
        time_ns = time.time_ns()
        try:
            self._socket.send(packet, socket.MSG_NOSIGNAL)
        except BlockingIOError:
            return False
        except ConnectionError:
            return True  # The program has closed its end, which `_read` will find.
        self._latest_sent.append(_SentPacket(time_ns, len(packet)))
        return True

    def _send_backlog(self) -> None:
        while self._backlog:
            if not self._try_to_send(self._backlog[0]):
                return
            self._backlog.popleft()
        self._loop.remove_writer(self._socket.fileno())


def _buffered_bytes(sender: socket.socket) -> int:
    count: int = _INT.unpack(fcntl.ioctl(sender, termios.TIOCOUTQ, bytes(_INT.size)))[0]
    return count


@cache
def _buffer_cost(packet_size: int) -> int:
    """Measure how many bytes of a socket's buffer a packet of this size takes, with the kernel's overhead."""
    sender, receiver = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    with sender, receiver:
        sender.send(bytes(packet_size))
        return _buffered_bytes(sender)
