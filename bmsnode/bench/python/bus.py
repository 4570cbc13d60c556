"""A python-can bus in virtual time."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from typing import Any, Protocol

import can
from can.broadcastmanager import (
    LimitedDurationCyclicSendTaskABC,
    ModifiableCyclicTaskABC,
    RestartableCyclicTaskABC,
)

from bmsnode.ticks import NEVER_US, to_us

QUEUE_FRAMES = 100_000  # a bus that nobody reads keeps the newest
PATIENCE_S = 3600.0


class Wire(Protocol):
    _buses: list["VirtualBus"]

    @property
    def time_s(self) -> float: ...
    def _next_us(self) -> int: ...
    def _advance(self, limit_us: int) -> list[can.Message]: ...
    def _deliver(self, frame: can.Message, sender: "VirtualBus | None") -> None: ...


class VirtualBus(can.BusABC):
    def __init__(self, wire: Wire) -> None:
        super().__init__(channel="bmsnode")
        self.channel_info = "bmsnode simulation"
        self.tasks: list[_Periodic] = []
        self._wire = wire
        self._queue: deque[can.Message] = deque(maxlen=QUEUE_FRAMES)

    @property
    def now_us(self) -> int:
        return to_us(self._wire.time_s)

    def hear(self, frames: Iterable[can.Message], time_s: float | None = None) -> None:
        for frame in frames:
            if self._matches_filters(frame):
                heard = copy(frame)
                heard.is_rx, heard.data = True, bytearray(frame.data)
                heard.timestamp = frame.timestamp if time_s is None else time_s
                self._queue.append(heard)

    def send(self, msg: can.Message, timeout: float | None = None) -> None:
        self._check_open()
        self._wire._deliver(msg, self)

    def recv(self, timeout: float | None = None) -> can.Message | None:
        self._check_open()
        end_us = self.now_us + to_us(PATIENCE_S if timeout is None else min(timeout, 1e9))
        while not self._queue:
            self._wire._advance(min(end_us, self._wire._next_us()))
            if self.now_us >= end_us:
                break
        if self._queue:
            return self._queue.popleft()
        if timeout is None:
            raise can.CanOperationError(f"no frame in {PATIENCE_S:g} virtual seconds; give recv() a timeout")
        return None

    def shutdown(self) -> None:
        super().shutdown()
        if self in self._wire._buses:
            self._wire._buses.remove(self)

    def __del__(self) -> None:
        """There is nothing to release, so no warning if it was never shut down."""

    def _check_open(self) -> None:
        if self._is_shutdown:
            raise can.CanOperationError("the bus has been shut down")

    def _send_periodic_internal(
        self,
        msgs: Sequence[can.Message] | can.Message,
        period: float,
        duration: float | None = None,
        autostart: bool = True,
        modifier_callback: Callable[[can.Message], Any] | None = None,
    ) -> "_Periodic":
        task = _Periodic(msgs, period, duration)
        task.bus, task.modify = self, modifier_callback
        if autostart:
            task.start()
        return task


class _Periodic(LimitedDurationCyclicSendTaskABC, ModifiableCyclicTaskABC, RestartableCyclicTaskABC):
    """`send_periodic` with no thread."""

    bus: VirtualBus
    modify: Callable[[can.Message], Any] | None

    def start(self) -> None:
        self.stop()
        self.due_us, self._sent = self.bus.now_us, 0
        self._end_us = NEVER_US if self.duration is None else self.due_us + to_us(self.duration)
        self.bus.tasks.append(self)

    def stop(self) -> None:
        if self in self.bus.tasks:
            self.bus.tasks.remove(self)

    def fire(self) -> None:
        message = self.messages[self._sent % len(self.messages)]
        self._sent += 1
        self.due_us += max(1, to_us(self.period))
        if self.due_us >= self._end_us:
            self.bus.tasks.remove(self)
        if self.modify:
            self.modify(message)
        self.bus.send(message)
