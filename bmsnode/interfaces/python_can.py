"""This module connects to a bus through any python-can backend, such as slcan, pcan or socketcand.

A backend may block when it opens, sends or receives, and the event loop must never block. Two threads therefore make
all the calls that can block:

- The reader thread opens the backend and receives frames. After an error, it opens the backend again every RETRY_S.
- The writer thread takes frames from a bounded queue and sends them. If every send fails for SEND_FAILURE_S, it sets
  `_bus` to None, which makes the reader thread open the backend again.

The threads do not touch the counters, the log or the network. They ask the event loop to do that, with `_post`.
"""

import asyncio
import select
import socket
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import deepcopy
from queue import Full, SimpleQueue
from threading import Event, Semaphore, Thread
from typing import Any, NamedTuple

import can
from can.interfaces.virtual import VirtualBus

from bmsnode.errors import InputError
from bmsnode.interfaces import adapters
from bmsnode.interfaces.base import FrameByFrameInterface
from bmsnode.protocols.address import address_of

TX_QUEUE_FRAMES = 256
RX_QUEUE_FRAMES = 16
STALE_S = 0.2  # A frame that has waited this long is dropped, and not sent late.
RETRY_S = 0.5
ECHO_S = 0.5  # An adapter that echoes a frame does so within this time.
SEND_FAILURE_S = 1.0  # When every send fails for this long, the backend is opened again.
MAX_GARBLED = 200  # After more consecutive garbled frames than this, the backend is opened again.
POLL_S = 0.25  # This is the timeout of each blocking call, so that the threads notice when the interface closes.


class _InjectedFrame(NamedTuple):
    """A frame of the step `inject`, whose echo must not be taken for a frame of the DUT."""

    sent_s: float
    address: int
    data: bytes


class PythonCanInterface(FrameByFrameInterface):
    """An interface that the user names as BACKEND:CHANNEL."""

    def __init__(self, name: str, options: Mapping[str, Any], log_line: Callable[[str], None]) -> None:
        super().__init__(name, log_line)
        self.counts["frames_garbled"] = 0
        self._backend, _, self._channel = name.partition(":")
        self._options = options
        # This is None while the backend is not open.
        self._bus: can.BusABC | None = None
        # Each entry is the time at which a frame was queued, and the frame. None stops the writer thread.
        self._tx_queue: SimpleQueue[tuple[float, can.Message] | None] = SimpleQueue()
        # This limits the received frames that wait for the event loop.
        self._rx_slots = Semaphore(RX_QUEUE_FRAMES)
        self._injected: deque[_InjectedFrame] = deque(maxlen=TX_QUEUE_FRAMES)
        self._closing = Event()
        self._reader = Thread(target=self._run_reader, daemon=True)

    async def open(self, wait: bool) -> None:
        """Start the threads, and wait for the result of the first attempt to open the backend."""
        self._arguments = self._choose_arguments()
        self._loop = asyncio.get_running_loop()
        self._wait = wait
        self._first_attempt: asyncio.Future[Exception | None] = self._loop.create_future()
        self._reader.start()
        Thread(target=self._run_writer, daemon=True).start()

        failure = await self._first_attempt
        if isinstance(failure, TypeError):  # The backend lacks an argument, and waiting will not fix that.
            raise InputError(f"{self.name}: {_reason(failure)}; give each as --bus-option KEY=VALUE")
        if failure and not wait:
            raise InputError(
                f"{self.name}: {_reason(failure)}; check the adapter and its package (slcan: pyserial), or --wait"
            )

    def close(self) -> None:
        self._closing.set()
        self._tx_queue.put(None)
        bus = self._bus
        if isinstance(bus, VirtualBus):
            # The reader thread waits for this backend without a timeout. Any frame wakes the thread.
            with suppress(Full):
                bus.queue.put_nowait(can.Message())

    def wait_closed(self, until_s: float) -> None:
        if self._reader.is_alive():
            self._reader.join(max(0.0, until_s - time.monotonic()))

    def client_config(self) -> tuple[str, str, dict[str, Any]]:
        # A configuration can hold only plain values, so a bit timing is given as its separate fields.
        arguments = dict(self._arguments)
        timing_fields = dict(arguments.pop("timing", {}))
        return self._backend, self._channel, timing_fields | arguments

    def _choose_arguments(self) -> dict[str, Any]:
        """Return the keyword arguments for `can.Bus`, and log any warning about the bit rate."""
        try:
            arguments = adapters.arguments(
                self._backend, self._config.bitrate, self._config.data_bitrate, sends_fd=self.fd, options=self._options
            )
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        caution = adapters.caution(self._backend, arguments)
        if caution:
            self._log_line(f"{self.name}: warning: {caution}")
        return arguments

    def transmit_injected(self, frame: can.Message) -> bool:
        self._injected.append(_InjectedFrame(time.monotonic(), address_of(frame), bytes(frame.data)))
        return super().transmit_injected(frame)

    def _write_frame(self, frame: can.Message) -> bool:
        if self._bus is None:
            return False
        if isinstance(self._bus, VirtualBus):  # This backend cannot block, and a thread would cost more than the tick.
            try:
                self._bus.send(frame, timeout=0)
            except can.CanError:
                return False
            return True
        if self._tx_queue.qsize() >= TX_QUEUE_FRAMES:
            self._record_failure("the adapter takes no more frames")
            return False
        self._tx_queue.put((time.monotonic(), frame))
        return True

    def _on_frame(self, frame: can.Message) -> None:
        self._rx_slots.release()
        # Some adapters echo what they send.
        if address_of(frame) not in self.own_addresses and not self._is_echo_of_injected(frame):
            self.deliver(frame)

    def _is_echo_of_injected(self, frame: can.Message) -> bool:
        """Return whether the frame repeats a frame that was just injected. Each injected frame has at most one echo."""
        while self._injected and time.monotonic() - self._injected[0].sent_s > ECHO_S:
            self._injected.popleft()
        for injected in self._injected:
            if injected.address == address_of(frame) and injected.data == frame.data:
                self._injected.remove(injected)
                return True
        return False

    def _on_garbled_frame(self) -> None:
        if not self.counts["frames_garbled"]:
            self._log_line(f"{self.name}: a garbled frame was skipped; `bmsnode status` counts any more")
        self.counts["frames_garbled"] += 1

    def _on_open_result(self, failure: Exception | None) -> None:
        """Take the news that the backend has opened (None), or has failed."""
        is_first_attempt = not self._first_attempt.done()
        if is_first_attempt:
            self._first_attempt.set_result(failure)
        # Without --wait, `open` reports the first failure as an error, so that failure is not an outage.
        if failure and (self._wait or not is_first_attempt):
            self._record_failure(_reason(failure))

    # The methods above run in the event loop. The methods below run in the two threads.

    def _run_writer(self) -> None:
        """Send the queued frames until the interface closes."""
        failing_bus: can.BusABC | None = None  # Every send on this bus has failed since `failing_since_s`.
        failing_since_s = 0.0
        for queued_s, frame in iter(self._tx_queue.get, None):
            bus = self._bus
            if bus is None:
                self._post(self._drop, frame)
                continue
            try:
                if time.monotonic() - queued_s > STALE_S:
                    raise can.CanOperationError("the adapter is too slow")
                bus.send(deepcopy(frame), timeout=POLL_S)  # gs_usb pads the frame that it is given.
                failing_bus = None
            except Exception as error:  # Drivers raise exceptions of their own.
                self._post(self._record_failure, _reason(error))
                self._post(self._drop, frame)
                if bus is not failing_bus:
                    failing_bus = bus
                    failing_since_s = time.monotonic()
                elif time.monotonic() - failing_since_s > SEND_FAILURE_S:
                    # Some backends hide their read errors, so the reader thread must learn of the failure this way.
                    self._bus = None

    def _run_reader(self) -> None:
        """Open the backend and receive frames, again and again, until the interface closes."""
        while not self._closing.is_set():
            try:
                with can.Bus(self._channel, self._backend, **self._arguments) as bus:
                    self._bus = bus
                    self._post(self._on_open_result, None)
                    self._receive_frames(bus)
            except Exception as error:  # Drivers raise exceptions of their own.
                self._bus = None
                self._post(self._on_open_result, error)
            self._closing.wait(RETRY_S)
            while not self._closing.is_set() and self._server_is_down():
                self._closing.wait(RETRY_S)

    def _server_is_down(self) -> bool:
        """Return whether the backend is socketcand and its server cannot be reached.

        python-can's socketcand client would then try to connect without a pause, and would use a whole CPU.
        """
        if self._backend != "socketcand" or "host" not in self._arguments:
            return False
        try:
            socket.create_connection((self._arguments["host"], self._arguments.get("port")), RETRY_S).close()
        except (OSError, TypeError, OverflowError):
            return True
        return False

    def _receive_frames(self, bus: can.BusABC) -> None:
        """Pass received frames to the event loop, until the writer thread gives up the bus or the interface closes."""
        consecutive_garbled = 0
        while self._bus is bus and not self._closing.is_set():
            try:
                frame = _receive(bus)
            except _GarbledError:
                consecutive_garbled += 1
                self._post(self._on_garbled_frame)
                if consecutive_garbled > MAX_GARBLED:
                    raise
                continue
            consecutive_garbled = 0
            # In a flood this waits for the event loop, so that the backlog stays in the driver.
            if frame is not None and self._rx_slots.acquire(timeout=POLL_S):
                self._post(self._on_frame, frame)

    def _post(self, callback: Callable[..., None], *arguments: object) -> None:
        """Ask the event loop to call a function."""
        if not self._closing.is_set():
            with suppress(RuntimeError):  # The loop has just closed.
                self._loop.call_soon_threadsafe(callback, *arguments)


class _GarbledError(Exception):
    """The adapter sent something that is not a frame. The user sees the text only after MAX_GARBLED such errors."""

    def __str__(self) -> str:
        return "all that the adapter sends is garbled"


def _receive(bus: can.BusABC) -> can.Message | None:
    """Return the next frame, or None after POLL_S of silence. Raise _GarbledError if the frame is malformed."""
    timeout_s: float | None = POLL_S
    if isinstance(bus, VirtualBus):
        # A fleet can have hundreds of these buses. If their threads all polled, they would hold the nodes up.
        timeout_s = None
    try:
        frame = bus.recv(timeout_s)
    except (ValueError, IndexError):
        raise _GarbledError from None
    except can.CanError as error:
        if not isinstance(error.__cause__, UnicodeError):
            raise
        # slcan keeps a line that it could not decode, and would fail on that line for ever.
        getattr(bus, "_buffer", bytearray()).clear()
        raise _GarbledError from None
    if frame is None:
        _check_connected(bus)
    elif len(frame.data) < frame.dlc and not (frame.is_remote_frame or frame.is_error_frame):
        raise _GarbledError
    return frame


def _check_connected(bus: can.BusABC) -> None:
    """Raise an error if the backend has a TCP connection that the server has closed.

    python-can's socketcand client takes a closed connection for a quiet bus.
    """
    for attribute in vars(bus).values():
        if isinstance(attribute, socket.socket) and attribute.type == socket.SOCK_STREAM:
            readable, _, _ = select.select([attribute], [], [], 0)
            if readable and not attribute.recv(1, socket.MSG_PEEK):
                raise can.CanOperationError("the server has closed the connection")


def _reason(error: Exception) -> str:
    """Return the text of an error as one line, without the traceback that the socketcand client adds."""
    text, _, _ = str(error).partition("Traceback")
    return " ".join(text.split()) or type(error).__name__
