"""Any other python-can backend. Opening, sending and receiving may all block there, so threads do them."""

import asyncio
import select
import socket
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import deepcopy
from queue import SimpleQueue
from threading import Event, Semaphore, Thread
from typing import Any

import can
from can.interfaces.virtual import VirtualBus

from bmsnode.errors import InputError
from bmsnode.interfaces import adapters
from bmsnode.interfaces.base import CanInterface
from bmsnode.protocols.address import address_of

QUEUE_FRAMES = 256
STALE_S = 0.2  # a frame that waited this long is dropped rather than sent late
RETRY_S = 0.5
LASTING_S = 1.0  # sends that all fail for this long: the backend is opened again
MAX_GARBLED = 200  # frames running; then too
POLL_S = 0.25


class PythonCanInterface(CanInterface):
    def __init__(self, name: str, options: Mapping[str, Any], log_line: Callable[[str], None]) -> None:
        super().__init__(name, log_line)
        self.counts["frames_garbled"] = 0
        self._backend, _, self._channel = name.partition(":")
        self._options = options
        self._bus: can.BusABC | None = None
        self._outbox: SimpleQueue[tuple[float, can.Message] | None] = SimpleQueue()
        self._inbox_room = Semaphore(16)
        self._closing = Event()
        self._reader = Thread(target=self._read, daemon=True)

    async def open(self, wait: bool) -> None:
        config = self._config
        try:
            self._arguments = adapters.arguments(
                self._backend, config.bitrate, config.data_bitrate, self.fd, self._options
            )
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        if caution := adapters.caution(self._backend, self._arguments):
            self._log_line(f"{self.name}: warning: {caution}")
        self._loop, self._wait = asyncio.get_running_loop(), wait
        self._first_try: asyncio.Future[Exception | None] = self._loop.create_future()
        self._reader.start()
        Thread(target=self._write, daemon=True).start()
        failure = await self._first_try
        if isinstance(failure, TypeError):  # no waiting will mend that
            raise InputError(f"{self.name}: {_reason(failure)}; give each as --bus-option KEY=VALUE")
        if failure and not wait:
            raise InputError(
                f"{self.name}: {_reason(failure)}; check the adapter and its package (slcan: pyserial), or --wait"
            )

    def close(self) -> None:
        self._closing.set()
        self._outbox.put(None)

    def client_config(self) -> tuple[str, str, dict[str, Any]]:
        plain = dict(self._arguments)
        return self._backend, self._channel, dict(plain.pop("timing", {})) | plain

    def wait_closed(self, until_s: float) -> None:
        if self._reader.is_alive():
            self._reader.join(max(0.0, until_s - time.monotonic()))

    def _write_frame(self, frame: can.Message) -> bool:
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
        failing: tuple[can.BusABC, float] | None = None  # the bus whose sends all fail, and since when
        for queued_s, frame in iter(self._outbox.get, None):
            bus = self._bus
            try:
                if bus is None:
                    self._post(self._drop, frame)
                    continue
                if time.monotonic() - queued_s > STALE_S:
                    raise can.CanOperationError("the adapter is too slow")
                bus.send(deepcopy(frame), timeout=POLL_S)  # gs_usb pads the frame that it is given
                failing = None
            except Exception as error:  # drivers raise kinds of their own
                self._post(self._fail, _reason(error))
                self._post(self._drop, frame)
                if bus and not (failing and failing[0] is bus):
                    failing = bus, time.monotonic()
                elif failing and time.monotonic() - failing[1] > LASTING_S:
                    self._bus = None  # some backends hide their read errors, so the reader learns of it this way

    def _read(self) -> None:
        while not self._closing.is_set():
            try:
                with can.Bus(self._channel, self._backend, **self._arguments) as bus:
                    self._bus = bus
                    self._post(self._tried, None)
                    self._listen(bus)
            except Exception as error:  # drivers raise kinds of their own
                self._bus = None
                self._post(self._tried, error)
            self._closing.wait(RETRY_S)
            while not (self._closing.is_set() or self._may_open()):
                self._closing.wait(RETRY_S)

    def _may_open(self) -> bool:
        """While its server is away, socketcand's client would try to connect with no pause, and take a core."""
        if self._backend == "socketcand" and "host" in self._arguments:
            try:
                socket.create_connection((self._arguments["host"], self._arguments.get("port")), RETRY_S).close()
            except (OSError, TypeError, OverflowError):
                return False
        return True

    def _listen(self, bus: can.BusABC) -> None:
        garbled = 0
        while self._bus is bus and not self._closing.is_set():
            try:
                frame = _receive(bus)
            except _GarbledError:
                garbled += 1
                self._post(self._count_garbled)
                if garbled > MAX_GARBLED:
                    raise
                continue
            garbled = 0
            # In a flood this waits for the daemon, so that the backlog stays with the driver.
            if frame is not None and self._inbox_room.acquire(timeout=POLL_S):
                self._post(self._arrive, frame)

    def _arrive(self, frame: can.Message) -> None:
        self._inbox_room.release()
        if address_of(frame) not in self.own_addresses:  # some adapters echo what they send
            self.deliver(frame)

    def _count_garbled(self) -> None:
        if not self.counts["frames_garbled"]:
            self._log_line(f"{self.name}: a garbled frame was skipped; `bmsnode status` counts any more")
        self.counts["frames_garbled"] += 1

    def _tried(self, failure: Exception | None) -> None:
        first = not self._first_try.done()
        if first:
            self._first_try.set_result(failure)
        if failure and (self._wait or not first):
            self._fail(_reason(failure))

    def _post(self, callback: Callable[..., None], *arguments: object) -> None:
        if not self._closing.is_set():
            with suppress(RuntimeError):  # the loop has just closed
                self._loop.call_soon_threadsafe(callback, *arguments)


class _GarbledError(Exception):
    def __str__(self) -> str:
        return "all that the adapter sends is garbled"


def _receive(bus: can.BusABC) -> can.Message | None:
    try:
        frame = bus.recv(POLL_S)
    except (ValueError, IndexError):
        raise _GarbledError from None
    except can.CanError as error:
        if not isinstance(error.__cause__, UnicodeError):
            raise
        getattr(bus, "_buffer", bytearray()).clear()  # slcan keeps a line that it could not decode, for ever
        raise _GarbledError from None
    if frame is None:
        _check_connected(bus)
    elif len(frame.data) < frame.dlc and not (frame.is_remote_frame or frame.is_error_frame):
        raise _GarbledError
    return frame


def _check_connected(bus: can.BusABC) -> None:
    """socketcand's client takes the end of its connection for a quiet bus."""
    for value in vars(bus).values():
        is_stream = isinstance(value, socket.socket) and value.type == socket.SOCK_STREAM
        if is_stream and select.select([value], [], [], 0)[0] and not value.recv(1, socket.MSG_PEEK):
            raise can.CanOperationError("the server has closed the connection")


def _reason(error: Exception) -> str:
    text = str(error).partition("Traceback")[0]  # which socketcand's client puts in its message
    return " ".join(text.split()) or type(error).__name__
