"""The built-in bus is a socketcand server. Each client receives the frames of the nodes and of the other clients.

A client connects over TCP, and goes through this handshake:

    server: < hi >
    client: < open CHANNEL >    server: < ok >    From here on, the client may send frames.
    client: < rawmode >         server: < ok >    From here on, the client receives frames.

python-can fails the handshake unless the last `< ok >` arrives alone. The server therefore holds a client's first
frames back for HOLD_S, or until the client shows that it has read the `< ok >`.

`bmsnode exec` sends `< packetmode >` in place of `< rawmode >`, and its frames are not held back.

No client can stop the nodes or the other clients. A client that does not read loses frames, and a client that sends
much is served READ_BYTES at a time.
"""

import asyncio
import re
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

import can

from bmsnode.interfaces import procfs
from bmsnode.interfaces.base import CanInterface
from bmsnode.interfaces.emulated.packets import frame_of, packet_of
from bmsnode.interfaces.socketcand import frame_text, packet_text, parse_packet, parse_send
from bmsnode.interfaces.tcp_address import TcpAddress, cannot_listen
from bmsnode.protocols.frame_rules import why_illegal
from bmsnode.sim.node import BUILTIN_CHANNEL

DEFAULT_ADDRESS = TcpAddress("127.0.0.1", 29536)
MAX_CLIENTS = 256
READ_BYTES = 1024  # This is the longest command, and also the most that is read before the timers get a turn.
HANDSHAKE_S = 10.0  # A client that has not opened a channel after this long is disconnected.
HOLD_S = 0.1
MAX_HELD = 4096  # At most this many writes are held back for one client.
_HOLD_POLL_S = 0.003
# This matches a command without its closing bracket, and every beginning of such a command.
_COMMAND_START = re.compile(rb"\s*(<\s*([a-z][^<]*)?)?")
_QUICK_ACK = getattr(socket, "TCP_QUICKACK", None)  # Only Linux has this option.
_LOOPBACK_FOR_WILDCARD = {"0.0.0.0": "127.0.0.1", "::": "::1"}

_Encoder = Callable[[list[can.Message]], bytes]


class BuiltinBus(CanInterface):
    """The socketcand server that is the bus when the user names no interface."""

    def __init__(self, address: TcpAddress, log_line: Callable[[str], None]) -> None:
        super().__init__("built-in", log_line)
        self.address = address
        self.clients: list[_Client] = []
        # A client that opens one of these channels moves to that bus. Any other name means this bus.
        self.other_channels: dict[bytes, BuiltinBus] = {}
        # The bus calls this when a client has finished its handshake.
        self.on_client_ready: Callable[[], None] = lambda: None
        self.counts |= {"clients_refused": 0, "client_errors": 0}
        self._server: asyncio.Server | None = None
        self._logged_problems: set[str] = set()

    async def open(self, wait: bool) -> None:
        """Start to listen. Port 0 asks for a free port, which `address` holds afterwards."""
        loop = asyncio.get_running_loop()
        try:
            self._server = await loop.create_server(lambda: _Client(self), self.address.host, self.address.port)
        except (OSError, UnicodeError) as error:
            raise cannot_listen(self.address, "--listen", error) from None
        port = self._server.sockets[0].getsockname()[1]
        self.address = TcpAddress(self.address.host, port)
        self.name = f"socketcand {self.address}"

    def close(self) -> None:
        if self._server:
            self._server.close()
        for client in list(self.clients):
            client.disconnect()

    def leave(self) -> None:
        super().leave()
        self.on_client_ready = lambda: None

    def client_config(self) -> tuple[str, str, dict[str, Any]]:
        host = _LOOPBACK_FOR_WILDCARD.get(self.address.host, self.address.host)
        return "socketcand", BUILTIN_CHANNEL, {"host": host, "port": self.address.port, "tcp_tune": bool(_QUICK_ACK)}

    def unread_bytes(self) -> list[int | None]:
        """Return how many bytes each client has received and not read. None means that the number is unknown."""
        return [client.unread_bytes() for client in self.clients]

    def status(self) -> dict[str, Any]:
        return super().status() | {"clients": len(self.clients)}

    def relay(self, frames: list[can.Message], sender: "_Client | None") -> None:
        """Send frames to every client except the sender."""
        texts: dict[_Encoder, bytes] = {}
        for client in self.clients:
            if client is sender:
                continue
            if client.encode not in texts:
                texts[client.encode] = client.encode(frames)
            client.send_frames(texts[client.encode])

    def transmit(self, frames: list[can.Message]) -> list[can.Message]:
        """Send the frames to each client in one write, because the writes are most of the cost of many nodes."""
        outgoing = []
        for frame in frames:
            frame.timestamp = self.time_s()
            if not frame.is_rx:
                outgoing.append(frame)
        if outgoing:
            self.relay(outgoing, sender=None)
        return frames

    def count_problem(self, counter: str, problem: str, number: int = 1) -> None:
        """Add to a counter, and log the problem the first time that the problem occurs."""
        self.counts[counter] += number
        if problem not in self._logged_problems:
            self._logged_problems.add(problem)
            self._log_line(f"{self.name}: {problem}; `bmsnode status` counts any more")


def _raw_mode_text(frames: list[can.Message]) -> bytes:
    texts = []
    for frame in frames:
        if not frame.is_remote_frame:  # socketcand has no text for a remote frame.
            texts.append(frame_text(frame))
    return b"".join(texts)


def _packet_mode_text(frames: list[can.Message]) -> bytes:
    return b"".join([packet_text(packet_of(frame)) for frame in frames])


class _Client(asyncio.BufferedProtocol):
    """The server's end of one client's connection."""

    def __init__(self, bus: BuiltinBus) -> None:
        # This function gives the text in which the client receives frames.
        self.encode: _Encoder = _raw_mode_text
        self._bus = bus
        self._buffer = bytearray(READ_BYTES)
        # This is the beginning of a command whose closing bracket has not arrived.
        self._partial_command = b""
        self._channel_open = False
        self._raw_mode = False
        # This is true while the client reads so slowly that asyncio's write buffer is full.
        self._writing_paused = False
        # These frames are held back after the handshake. The value is None before and after the hold.
        self._held: list[bytes] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        # The timer is first the timeout of the handshake, and later the end of the hold.
        self._timer = asyncio.get_running_loop().call_later(HANDSHAKE_S, self.disconnect)
        buses = [self._bus, *self._bus.other_channels.values()]
        if sum(len(bus.clients) for bus in buses) >= MAX_CLIENTS:
            self._bus.count_problem("clients_refused", f"a client was refused, as {MAX_CLIENTS} are connected")
            self._write(b"< error too many clients >")
            self.disconnect()
            return
        self._bus.clients.append(self)
        self._write(b"< hi >")

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        if self in self._bus.clients:
            self._bus.clients.remove(self)

    def disconnect(self) -> None:
        self._transport.abort()

    def pause_writing(self) -> None:
        self._writing_paused = True

    def resume_writing(self) -> None:
        self._writing_paused = False

    def get_buffer(self, sizehint: int) -> bytearray:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        """Execute each complete command that has arrived, and keep the rest for the next call."""
        if _QUICK_ACK and self._bus.speed > 1:
            # The client's next frame could wait 40 ms for a delayed TCP acknowledgement, which is long on a fast clock.
            with suppress(OSError):
                self._transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, _QUICK_ACK, 1)

        received = self._partial_command + self._buffer[:nbytes]
        *commands, self._partial_command = received.split(b">")
        for command in commands:
            if self._is_other_protocol(command):
                self._refuse_other_protocol()
                return
            before_bracket, bracket, text = command.rpartition(b"<")
            words = text.split()
            is_malformed = before_bracket.strip() or not bracket
            if is_malformed or not self._execute(words):
                self._report_bad_command(words)

        self._partial_command = self._partial_command.lstrip()
        if len(self._partial_command) > READ_BYTES:
            self._bus.count_problem("client_errors", "a client sent an endless command, and was disconnected")
            self.disconnect()
        elif self._is_other_protocol(self._partial_command):
            self._refuse_other_protocol()

    def unread_bytes(self) -> int | None:
        """Return how many bytes the client has received and not read, or None if the number is unknown."""
        peer = self._transport.get_extra_info("peername")
        if not peer:
            return None
        return procfs.unread_bytes(self._bus.address.port, peer_port=peer[1])

    def send_frames(self, text: bytes) -> None:
        """Send the text of one or more frames to the client, or hold the text back, or drop the text."""
        if not text:
            return
        if self._held is not None and len(self._held) < MAX_HELD:
            self._held.append(text)
        elif self._writing_paused or self._held:
            frame_count = text.count(b"<")
            self._bus.count_problem("frames_dropped", "a client is not reading, and loses frames", frame_count)
        elif self._raw_mode:
            self._write(text)

    def _is_other_protocol(self, text: bytes) -> bool:
        """Return whether a client that has not opened a channel is speaking another protocol.

        A web page can make a browser send an HTTP request to this port, with socketcand commands in its body.
        """
        return not self._channel_open and not _COMMAND_START.fullmatch(text)

    def _refuse_other_protocol(self) -> None:
        problem = "a connection did not begin with a socketcand command, and was closed"
        self._bus.count_problem("clients_refused", problem)
        self.disconnect()

    def _report_bad_command(self, words: list[bytes]) -> None:
        self._bus.count_problem("client_errors", "a client sent something that is not socketcand raw mode")
        # python-can stops receiving for good when an error message arrives among frames.
        expects_only_frames = self._raw_mode or words[:1] == [b"send"]
        if not expects_only_frames:
            self._write(b"< error unknown or malformed command >")

    def _execute(self, words: list[bytes]) -> bool:
        """Execute one command. Return False if the command is unknown, malformed or too early."""
        match words:
            case [b"send", *frame_words] if self._channel_open:
                frame = parse_send(frame_words)
                if frame is None:
                    return False
                self._end_hold()  # A client that sends a frame has finished its handshake.
                self._pass_on(frame)
            case [b"packet", *packet_words] if self.encode is _packet_mode_text:
                packet = parse_packet(packet_words)
                if packet is None:
                    return False
                frame = frame_of(packet)
                if frame.is_error_frame:
                    return False
                self._pass_on(frame)
            case [b"open", channel]:
                self._move_to(self._bus.other_channels.get(channel, self._bus))
                self._channel_open = True
                self._timer.cancel()
                self._write(b"< ok >")
            case [b"rawmode"] if self._channel_open:
                self._write(b"< ok >")
                self._raw_mode = True
                if self._held is None:
                    self._held = []
                self._timer.cancel()
                self._hold(HOLD_S)
            case [b"packetmode"] if self._channel_open and not self._raw_mode:
                self._write(b"< ok >")
                self.encode = _packet_mode_text
                self._raw_mode = True
                self._bus.on_client_ready()
            case [b"echo"]:
                self._write(b"< echo >")
            case _:
                return False
        return True

    def _move_to(self, bus: BuiltinBus) -> None:
        if bus is not self._bus:
            self._bus.clients.remove(self)
            self._bus = bus
            bus.clients.append(self)

    def _pass_on(self, frame: can.Message) -> None:
        """Pass the client's frame to the other clients and to the nodes, or drop the frame if it is illegal."""
        if why_illegal(frame):
            self._bus.count_problem("client_errors", "a client sent an illegal frame, which was dropped")
            self._bus.report_illegal(frame)
            return
        frame.timestamp = self._bus.time_s()
        self._bus.relay([frame], sender=self)
        self._bus.deliver(frame)

    def _hold(self, left_s: float) -> None:
        """Hold frames back for `left_s` more.

        On a fast clock the whole wait would be a long silence, so the hold ends once the client has read its `< ok >`.
        """
        clock_is_fast = self._bus.speed > 1
        if left_s <= 0 or (clock_is_fast and self.unread_bytes() == 0):
            self._end_hold()
            return
        step_s = left_s
        if clock_is_fast:
            step_s = _HOLD_POLL_S
        self._timer = asyncio.get_running_loop().call_later(step_s, self._hold, left_s - step_s)

    def _end_hold(self) -> None:
        """Send the frames that were held back, and report that the client has finished its handshake."""
        held = self._held
        if held is None:
            return
        self._held = None
        if held:
            self._write(b"".join(held))
        self._bus.on_client_ready()

    def _write(self, data: bytes) -> None:
        if not (self._writing_paused or self._transport.is_closing()):
            self._transport.write(data)
