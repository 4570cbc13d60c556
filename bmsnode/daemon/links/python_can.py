"""Any other python-can backend. Opening, sending and receiving may all block there, so threads do them."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from threading import Event, Semaphore, Thread
from typing import Any

import can
from can.interfaces.virtual import VirtualBus

from bmsnode.daemon.links.link import Link
from bmsnode.errors import InputError, unknown
from bmsnode.protocols.address import address_of

QUEUE_FRAMES = 256
STALE_S = 0.2  # a frame that waited this long is dropped rather than sent late
RETRY_S = 0.5
POLL_S = 0.25


class BackendLink(Link):
    def __init__(self, name: str, bitrate: int, say: Callable[[str], None]) -> None:
        super().__init__(name, say)
        self._backend, _, self._channel = name.partition(":")
        if self._backend not in can.VALID_INTERFACES:
            raise InputError(f"{name}: {unknown('python-can backend', self._backend, can.VALID_INTERFACES)}")
        self._bitrate = bitrate
        self._bus: can.BusABC | None = None
        self._outbox: SimpleQueue[tuple[float, can.Message] | None] = SimpleQueue()
        self._inbox_room = Semaphore(16)
        self._closing = Event()
        self._reader = Thread(target=self._read, daemon=True)

    async def open(self, wait: bool) -> None:
        self._loop, self._wait = asyncio.get_running_loop(), wait
        self._first_try: asyncio.Future[str | None] = self._loop.create_future()
        self._reader.start()
        Thread(target=self._write, daemon=True).start()
        if (reason := await self._first_try) and not wait:
            raise InputError(
                f"{self.name}: {reason}; check the adapter and its Python package (slcan: pyserial), or --wait"
            )

    def close(self) -> None:
        self._closing.set()
        self._outbox.put(None)

    def client_config(self) -> tuple[str, str, dict[str, Any]]:
        return self._backend, self._channel, {"bitrate": self._bitrate} | ({"fd": True} if self.fd else {})

    def wait_closed(self, until_s: float) -> None:
        if self._reader.is_alive():
            self._reader.join(max(0.0, until_s - time.monotonic()))

    def _transmit(self, frame: can.Message) -> bool:
        if self._bus is None:
            return False
        if isinstance(self._bus, VirtualBus):  # it cannot block, and a thread would cost more than the tick
            with suppress(can.CanError):
                self._bus.send(frame, timeout=0)
                return True
            return False
        if self._outbox.qsize() >= QUEUE_FRAMES:
            self._fail("the adapter takes no more frames")
            return False
        self._outbox.put((time.monotonic(), frame))
        return True

    def _write(self) -> None:
        for queued_s, frame in iter(self._outbox.get, None):
            try:
                if self._bus is None or time.monotonic() - queued_s > STALE_S:
                    raise can.CanOperationError("the adapter is too slow")
                self._bus.send(frame, timeout=POLL_S)
            except Exception as error:  # drivers raise kinds of their own
                self._post(self._fail, _reason(error))
                self._post(self._drop)

    def _read(self) -> None:
        while not self._closing.is_set():
            try:
                backend, channel, options = self.client_config()
                with can.Bus(channel, backend, **options) as self._bus:
                    self._post(self._tried, None)
                    self._listen(self._bus)
            except Exception as error:  # drivers raise kinds of their own
                self._bus = None
                self._post(self._tried, _reason(error))
                self._closing.wait(RETRY_S)

    def _listen(self, bus: can.BusABC) -> None:
        while not self._closing.is_set():
            frame = bus.recv(POLL_S)
            # In a flood this waits for the daemon, so that the backlog stays with the driver.
            if frame is not None and self._inbox_room.acquire(timeout=POLL_S):
                self._post(self._arrive, frame)

    def _arrive(self, frame: can.Message) -> None:
        self._inbox_room.release()
        if address_of(frame) not in self.own_addresses:  # some adapters echo what they send
            self.deliver(frame)

    def _tried(self, reason: str | None) -> None:
        first = not self._first_try.done()
        if first:
            self._first_try.set_result(reason)
        if reason and (self._wait or not first):
            self._fail(reason)

    def _post(self, callback: Callable[..., None], *arguments: object) -> None:
        if not self._closing.is_set():
            with suppress(RuntimeError):  # the loop has just closed
                self._loop.call_soon_threadsafe(callback, *arguments)


def _reason(error: Exception) -> str:
    return " ".join(str(error).split()) or type(error).__name__
