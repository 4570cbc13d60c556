"""The embedded bus: a socketcand server whose clients hear the nodes and one another."""

import asyncio
from collections.abc import Callable
from typing import Any, cast

import can

from bmsnode.daemon.address import Address, cannot_listen
from bmsnode.daemon.links.embedded_text import frame_text, parse_send
from bmsnode.daemon.links.link import Link

DEFAULT_ADDRESS = Address("127.0.0.1", 29536)
MAX_CLIENTS = 256
READ_BYTES = 1024  # the longest command; also how much one client is served before the timers get a turn
HANDSHAKE_S = 10.0
HOLD_S = 0.1  # python-can fails its handshake unless the last `< ok >` arrives alone
MAX_HELD = 4096


class EmbeddedLink(Link):
    def __init__(self, address: Address, say: Callable[[str], None]) -> None:
        super().__init__("embedded", say)
        self.address = address
        self.clients: list[_Client] = []
        self.counts |= {"clients_refused": 0, "client_errors": 0}
        self._server: asyncio.Server | None = None
        self._unsent: list[bytes] = []
        self._said: set[str] = set()

    async def open(self, wait: bool) -> None:
        try:
            self._server = await asyncio.get_running_loop().create_server(lambda: _Client(self), *self.address)
        except (OSError, UnicodeError) as error:
            raise cannot_listen(self.address, "--listen", error) from None
        self.address = Address(self.address.host, self._server.sockets[0].getsockname()[1])
        self.name = f"socketcand {self.address}"

    def close(self) -> None:
        if self._server:
            self._server.close()
        for client in list(self.clients):
            client.hang_up()

    def status(self) -> dict[str, Any]:
        return super().status() | {"clients": len(self.clients)}

    def relay(self, text: bytes, sender: "_Client | None") -> None:
        for client in self.clients:
            if client is not sender:
                client.hear(text)

    def carry(self, frames: list[can.Message]) -> list[can.Message]:
        """Frames that are due together go out in one write, which is most of the cost of many nodes."""
        carried = super().carry(frames)
        if self._unsent:
            text, self._unsent = b"".join(self._unsent), []
            self.relay(text, None)
        return carried

    def count(self, counter: str, remark: str, number: int = 1) -> None:
        self.counts[counter] += number
        if remark not in self._said:
            self._said.add(remark)
            self._say(f"{self.name}: {remark}; `bmsnode status` counts any more")

    def _transmit(self, frame: can.Message) -> bool:
        if self.clients:
            self._unsent.append(frame_text(frame))
        return True


class _Client(asyncio.BufferedProtocol):
    def __init__(self, bus: EmbeddedLink) -> None:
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
        *commands, self._unfinished = (self._unfinished + self._buffer[:nbytes]).split(b">")
        for command in commands:
            junk, bracket, text = command.rpartition(b"<")
            if junk.strip() or not bracket or not self._obey(text.split()):
                self._bus.count("client_errors", "a client sent something that is not socketcand raw mode")
                self._write(b"< error unknown or malformed command >")
        self._unfinished = self._unfinished.lstrip()
        if len(self._unfinished) > READ_BYTES:
            self._bus.count("client_errors", "a client sent an endless command, and was disconnected")
            self.hang_up()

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
                self._timer = asyncio.get_running_loop().call_later(HOLD_S, self._release)
            case [b"echo"]:
                self._write(b"< echo >")
            case _:
                return False
        return True

    def _release(self) -> None:
        held, self._held = self._held, None
        if held:
            self._write(b"".join(held))

    def _write(self, data: bytes) -> None:
        if not (self._behind or self._transport.is_closing()):
            self._transport.write(data)
