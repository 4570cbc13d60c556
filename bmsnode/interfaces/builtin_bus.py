"""The embedded bus: a socketcand server whose clients hear the nodes and one another."""

import asyncio
import re
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

import can

from bmsnode.interfaces import procfs
from bmsnode.interfaces.base import CanInterface
from bmsnode.interfaces.socketcand import frame_text, parse_send
from bmsnode.interfaces.tcp_address import TcpAddress, cannot_listen
from bmsnode.sim.node import BUILTIN_CHANNEL

DEFAULT_ADDRESS = TcpAddress("127.0.0.1", 29536)
MAX_CLIENTS = 256
READ_BYTES = 1024  # the longest command; also how much one client is served before the timers get a turn
HANDSHAKE_S = 10.0
HOLD_S = 0.1  # python-can fails its handshake unless the last `< ok >` arrives alone
MAX_HELD = 4096
_HOLD_POLL_S = 0.003
_COMMAND_START = re.compile(rb"\s*(<\s*([a-z][^<]*)?)?")  # a command up to its closing bracket, or less of it
_QUICK_ACK = getattr(socket, "TCP_QUICKACK", None)


class BuiltinBus(CanInterface):
    def __init__(self, address: TcpAddress, log_line: Callable[[str], None]) -> None:
        super().__init__("embedded", log_line)
        self.address = address
        self.clients: list[_Client] = []
        self.on_client: Callable[[], None] = lambda: None  # one has finished its handshake
        self.counts |= {"clients_refused": 0, "client_errors": 0}
        self._server: asyncio.Server | None = None
        self._unsent: list[bytes] = []
        self._said: set[str] = set()

    async def open(self, wait: bool) -> None:
        try:
            self._server = await asyncio.get_running_loop().create_server(lambda: _Client(self), *self.address)
        except (OSError, UnicodeError) as error:
            raise cannot_listen(self.address, "--listen", error) from None
        self.address = TcpAddress(self.address.host, self._server.sockets[0].getsockname()[1])
        self.name = f"socketcand {self.address}"

    def close(self) -> None:
        if self._server:
            self._server.close()
        for client in list(self.clients):
            client.hang_up()

    def leave(self) -> None:
        super().leave()
        self.on_client = lambda: None

    def client_config(self) -> tuple[str, str, dict[str, Any]]:
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.address.host, self.address.host)
        return "socketcand", BUILTIN_CHANNEL, {"host": host, "port": self.address.port, "tcp_tune": bool(_QUICK_ACK)}

    def unread_bytes(self) -> list[int | None]:
        return [client.unread_bytes() for client in self.clients]

    def status(self) -> dict[str, Any]:
        return super().status() | {"clients": len(self.clients)}

    def relay(self, text: bytes, sender: "_Client | None") -> None:
        for client in self.clients:
            if client is not sender:
                client.hear(text)

    def transmit(self, frames: list[can.Message]) -> list[can.Message]:
        """Frames that are due together go out in one write, which is most of the cost of many nodes."""
        carried = super().transmit(frames)
        if self._unsent:
            text, self._unsent = b"".join(self._unsent), []
            self.relay(text, None)
        return carried

    def count(self, counter: str, remark: str, number: int = 1) -> None:
        self.counts[counter] += number
        if remark not in self._said:
            self._said.add(remark)
            self._log_line(f"{self.name}: {remark}; `bmsnode status` counts any more")

    def _write_frame(self, frame: can.Message) -> bool:
        if self.clients:
            self._unsent.append(frame_text(frame))
        return True


class _Client(asyncio.BufferedProtocol):
    def __init__(self, bus: BuiltinBus) -> None:
        self._bus = bus
        self._buffer = bytearray(READ_BYTES)
        self._unfinished = b""
        self._opened = self._raw = self._behind = False
        self._held: list[bytes] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._timer = asyncio.get_running_loop().call_later(HANDSHAKE_S, self.hang_up)
        if len(self._bus.clients) >= MAX_CLIENTS:
            self._bus.count("clients_refused", f"a client was refused, as {MAX_CLIENTS} are connected")
            self._write(b"< error too many clients >")
            self.hang_up()
            return
        self._bus.clients.append(self)
        self._write(b"< hi >")

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        if self in self._bus.clients:
            self._bus.clients.remove(self)

    def hang_up(self) -> None:
        self._transport.abort()

    def pause_writing(self) -> None:
        self._behind = True

    def resume_writing(self) -> None:
        self._behind = False

    def get_buffer(self, sizehint: int) -> bytearray:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        if _QUICK_ACK and self._bus.speed > 1:  # or a client's next frame could wait 40 ms of real time for ours
            with suppress(OSError):
                self._transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, _QUICK_ACK, 1)
        *commands, self._unfinished = (self._unfinished + self._buffer[:nbytes]).split(b">")
        for command in commands:
            if self._is_foreign(command):
                self._refuse_foreign()
                return
            junk, bracket, text = command.rpartition(b"<")
            if junk.strip() or not bracket or not self._obey(text.split()):
                self._bus.count("client_errors", "a client sent something that is not socketcand raw mode")
                if not (self._raw or text.split()[:1] == [b"send"]):  # an error among frames wedges python-can
                    self._write(b"< error unknown or malformed command >")
        self._unfinished = self._unfinished.lstrip()
        if len(self._unfinished) > READ_BYTES:
            self._bus.count("client_errors", "a client sent an endless command, and was disconnected")
            self.hang_up()
        elif self._is_foreign(self._unfinished):
            self._refuse_foreign()

    def _is_foreign(self, text: bytes) -> bool:
        """Return whether a client that has not opened a channel is speaking another protocol.

        A web page can make a browser send an HTTP request to this port, with socketcand commands in its body.
        """
        return not self._opened and not _COMMAND_START.fullmatch(text)

    def _refuse_foreign(self) -> None:
        self._bus.count("clients_refused", "a connection did not begin with a socketcand command, and was closed")
        self.hang_up()

    def unread_bytes(self) -> int | None:
        peer = self._transport.get_extra_info("peername")
        return procfs.unread_bytes(self._bus.address.port, peer[1]) if peer else None

    def hear(self, text: bytes) -> None:
        if self._held is not None and len(self._held) < MAX_HELD:
            self._held.append(text)
        elif self._behind or self._held:
            self._bus.count("frames_dropped", "a client is not reading, and loses frames", text.count(b"<"))
        elif self._raw:
            self._write(text)

    def _obey(self, words: list[bytes]) -> bool:
        match words:
            case [b"send", *rest] if self._opened and (frame := parse_send(rest)):
                self._release()  # it has plainly finished its handshake
                frame.timestamp = self._bus.time_s()
                if not frame.is_remote_frame:
                    self._bus.relay(frame_text(frame), self)
                self._bus.deliver(frame)
            case [b"open", _]:
                self._opened = True
                self._timer.cancel()
                self._write(b"< ok >")
            case [b"rawmode"] if self._opened:
                self._write(b"< ok >")
                self._raw, self._held = True, self._held or []
                self._timer.cancel()
                self._hold(HOLD_S)
            case [b"echo"]:
                self._write(b"< echo >")
            case _:
                return False
        return True

    def _hold(self, left_s: float) -> None:
        """On a fast clock the whole wait would be a long silence, so it ends once the client has read its `< ok >`."""
        hurried = self._bus.speed > 1
        if left_s <= 0 or (hurried and self.unread_bytes() == 0):
            self._release()
        else:
            step_s = _HOLD_POLL_S if hurried else left_s
            self._timer = asyncio.get_running_loop().call_later(step_s, self._hold, left_s - step_s)

    def _release(self) -> None:
        held, self._held = self._held, None
        if held:
            self._write(b"".join(held))
        if held is not None:
            self._bus.on_client()

    def _write(self, data: bytes) -> None:
        if not (self._behind or self._transport.is_closing()):
            self._transport.write(data)
