"""Connects an emulated bus to the built-in bus of a running `bmsnode run`.

The link uses the server's packet mode, because socketcand's own text has no remote frames and no flags of CAN FD. If
the server goes away, the program runs on as it would on a vcan, and the link connects again when the server is back.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress

import can

from bmsnode.errors import InputError
from bmsnode.interfaces.emulated.bus import EmulatedBus
from bmsnode.interfaces.emulated.emulator import Emulator
from bmsnode.interfaces.emulated.packets import packet_of
from bmsnode.interfaces.socketcand import packet_text, parse_packet
from bmsnode.interfaces.tcp_address import TcpAddress
from bmsnode.sim.node import BUILTIN_CHANNEL

CONNECT_TIMEOUT_S = 5.0
RECONNECT_PERIOD_S = 0.5
FLUSH_TIMEOUT_S = 10.0
MAX_ILLEGAL_REPORTS = 10
_READ_BYTES = 16_384
_MAX_MESSAGE_BYTES = 1024


class _Connection(asyncio.BufferedProtocol):
    """One TCP connection to the server."""

    def __init__(self, bus: EmulatedBus, emulator: Emulator) -> None:
        self.lost = asyncio.Event()
        self._bus = bus
        self._emulator = emulator
        self._buffer = bytearray(_READ_BYTES)
        self._partial_message = b""
        # These are the server's messages other than frames. An empty message stands for the end of the connection.
        self._replies: asyncio.Queue[bytes] = asyncio.Queue()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self.transport = transport

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost.set()
        self._replies.put_nowait(b"")
        self._emulator.resume()

    def pause_writing(self) -> None:
        self._emulator.pause()

    def resume_writing(self) -> None:
        self._emulator.resume()

    def get_buffer(self, sizehint: int) -> bytearray:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        received = self._partial_message + self._buffer[:nbytes]
        *messages, self._partial_message = received.split(b">")
        for message in messages:
            words = message.split()
            packet = None
            if words[:2] == [b"<", b"packet"]:
                packet = parse_packet(words[2:])
            if packet:
                self._bus.send_to_program(packet)
            else:
                self._replies.put_nowait(message.strip() + b" >")
        if len(self._partial_message) > _MAX_MESSAGE_BYTES:
            self.transport.abort()

    async def exchange(self, command: bytes, expected_reply: bytes) -> None:
        """Send a command, and wait for the reply. Raise ConnectionError if another reply comes, or none can come."""
        self.transport.write(command)
        if await self._replies.get() != expected_reply:
            raise ConnectionError


class BuiltinLink:
    """The uplink of the emulated bus under `bmsnode exec`, with the emulator that serves the program."""

    def __init__(self, address: TcpAddress, log_line: Callable[[str], None]) -> None:
        self._address = address
        self._log_line = log_line
        self._bus = EmulatedBus(self)
        self.emulator = Emulator({BUILTIN_CHANNEL: self._bus}, log_line, other_names=self._bus)
        self._connection: _Connection | None = None
        self._illegal_frames = 0

    async def connect(self) -> None:
        """Join the built-in bus. Raise InputError if no node serves the bus."""
        loop = asyncio.get_running_loop()
        connection = _Connection(self._bus, self.emulator)
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                await loop.create_connection(lambda: connection, self._address.host, self._address.port)
        except (OSError, UnicodeError):
            raise InputError(
                f"no node serves a built-in bus at {self._address}; start one with `bmsnode run`, without --iface, "
                "or give its address with --connect"
            ) from None
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                await connection.exchange(b"", b"< hi >")
                await connection.exchange(f"< open {BUILTIN_CHANNEL} >".encode(), b"< ok >")
                await connection.exchange(b"< packetmode >", b"< ok >")
        except OSError:
            connection.transport.abort()
            raise InputError(
                f"{self._address} does not answer as the built-in bus of this version of bmsnode does; "
                "give --connect the address that `bmsnode run` prints"
            ) from None
        self._connection = connection

    async def stay_connected(self) -> None:
        """Connect again whenever the connection is lost, until this task is cancelled."""
        while self._connection:
            await self._connection.lost.wait()
            self._connection = None
            self._log_line(f"the node at {self._address} has gone; no frame reaches it until it is back")
            while self._connection is None:
                await asyncio.sleep(RECONNECT_PERIOD_S)
                with suppress(InputError):
                    await self.connect()
            self._log_line(f"the node at {self._address} is back")

    async def close(self) -> None:
        """Wait until the node has taken the program's last frames, and end the connection and the emulation."""
        self.emulator.read_all()
        self.emulator.close()
        if self._connection is None:
            return
        try:
            async with asyncio.timeout(FLUSH_TIMEOUT_S):
                await self._connection.exchange(b"< echo >", b"< echo >")
        except OSError:
            self._log_line(f"the node at {self._address} may not have received the last frames")
        self._connection.transport.abort()

    def on_program_frame(self, frame: can.Message) -> None:
        if self._connection and not self._connection.transport.is_closing():
            self._connection.transport.write(packet_text(packet_of(frame)))

    def on_illegal_write(self, description: str) -> None:
        self._illegal_frames += 1
        if self._illegal_frames <= MAX_ILLEGAL_REPORTS:
            self._log_line(f"dropped the illegal frame {description}")
        if self._illegal_frames == MAX_ILLEGAL_REPORTS:
            self._log_line("further illegal frames are dropped without a message")
