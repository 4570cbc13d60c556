"""A python-can bus in virtual time."""

from collections import deque
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import can
from can.broadcastmanager import (
    LimitedDurationCyclicSendTaskABC,
    ModifiableCyclicTaskABC,
    RestartableCyclicTaskABC,
)

from bmsnode.bench.python.timeline import Timeline
from bmsnode.network import Bus
from bmsnode.ticks import LONGEST_S, NEVER_US, to_us

QUEUE_FRAMES = 100_000  # a bus that nobody reads keeps the newest
PATIENCE_S = 3600.0


class VirtualBus(can.BusABC):
    def __init__(self, timeline: Timeline, bus: Bus) -> None:
        super().__init__(channel="bmsnode")
        self.channel_info = "bmsnode simulation"
        self.timeline = timeline
        self._bus = bus
        self._queue: deque[can.Message] = deque(maxlen=QUEUE_FRAMES)
        bus.devices.append(self)

    def hear(self, frames: Sequence[can.Message]) -> None:
        for frame in frames:
            if self._matches_filters(frame):
                heard = copy(frame)
                heard.is_rx, heard.data = True, bytearray(frame.data)
                self._queue.append(heard)

    def send(self, msg: can.Message, timeout: float | None = None) -> None:
        self._check_open()
        self.timeline.now(lambda: self.timeline.network.deliver(self._bus, msg, self))

    def recv(self, timeout: float | None = None) -> can.Message | None:
        self._check_open()
        end_us = self.timeline.network.now_us + to_us(PATIENCE_S if timeout is None else min(timeout, LONGEST_S))
        self.timeline.wait(end_us, self._queue.__len__, for_frames=True)
        if self._queue:
            return self._queue.popleft()
        if timeout is None:
            raise can.CanOperationError(f"no frame in {PATIENCE_S:g} virtual seconds; give recv() a timeout")
        return None

    def shutdown(self) -> None:
        super().shutdown()
        if self in self._bus.devices:
            self._bus.devices.remove(self)
        self.timeline.tasks[:] = [task for task in self.timeline.tasks if getattr(task, "bus", None) is not self]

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
        self.due_us, self._sent = self.bus.timeline.network.now_us, 0
        self._end_us = NEVER_US if self.duration is None else self.due_us + to_us(self.duration)
        self.bus.timeline.tasks.append(self)

    def stop(self) -> None:
        if self in self.bus.timeline.tasks:
            self.bus.timeline.tasks.remove(self)

    def fire(self) -> None:
        message = self.messages[self._sent % len(self.messages)]
        self._sent += 1
        self.due_us += max(1, to_us(self.period))
        if self.due_us >= self._end_us:
            self.bus.timeline.tasks.remove(self)
        if self.modify:
            self.modify(message)
        self.bus.send(message)
