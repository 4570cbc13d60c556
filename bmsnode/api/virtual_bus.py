"""A python-can bus in virtual time."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import can
from can.broadcastmanager import (
    LimitedDurationCyclicSendTaskABC,
    ModifiableCyclicTaskABC,
    RestartableCyclicTaskABC,
)

from bmsnode.api.timeline import PATIENCE_S, TIME_OF_DAY_S, Timeline
from bmsnode.sim.bus import Bus, received_copy
from bmsnode.ticks import LONGEST_S, NEVER_US, to_us

QUEUE_FRAMES = 100_000  # a bus that nobody reads keeps the newest


class VirtualBus(can.BusABC):
    def __init__(self, timeline: Timeline, bus: Bus, hears_itself: bool = False) -> None:
        super().__init__(channel="bmsnode")
        self.channel_info = "bmsnode simulation"
        self.timeline = timeline
        self._bus, self._hears_itself = bus, hears_itself
        self._queue: deque[can.Message] = deque(maxlen=QUEUE_FRAMES)
        bus.devices.append(self)

    def hear(self, frames: Sequence[can.Message]) -> None:
        for frame in frames:
            if self._filters is None or self._matches_filters(frame):
                self._queue.append(received_copy(frame))
                self.timeline.network.halt()

    def send(self, msg: can.Message, timeout: float | None = None) -> None:
        self._check_open()
        timeline = self.timeline
        timeline.now(lambda: timeline.network.deliver(self._bus, msg, None if self._hears_itself else self))
        if timeline.threads:
            timeline.threads.spend()

    def recv(self, timeout: float | None = None) -> can.Message | None:
        self._check_open()
        timeline = self.timeline
        if not self._queue:
            # With other threads about, a reader may well wait for ever.
            seconds = timeout if timeout is not None else math.inf if timeline.threads else PATIENCE_S
            end_us = NEVER_US if seconds > LONGEST_S else timeline.network.now_us + to_us(seconds)
            timeline.wait(end_us, self._need_not_wait, True)
            if self._is_shutdown:
                self._check_open()
        if self._queue:
            frame = self._queue.popleft()
            frame.timestamp += TIME_OF_DAY_S if timeline.threads else 0
            return frame
        if timeout is None:
            raise can.CanOperationError(f"no frame in {PATIENCE_S:g} virtual seconds; give recv() a timeout")
        return None

    def shutdown(self) -> None:
        super().shutdown()
        if self in self._bus.devices:
            self._bus.devices.remove(self)

    def stop_all_periodic_tasks(self, remove_tasks: bool = True) -> None:
        super().stop_all_periodic_tasks(remove_tasks)
        self.timeline.tasks[:] = [task for task in self.timeline.tasks if getattr(task, "bus", None) is not self]

    def __del__(self) -> None:
        """There is nothing to release, so no warning if it was never shut down."""

    def _need_not_wait(self) -> object:
        return self._queue or self._is_shutdown

    def _check_open(self) -> None:
        self.timeline.check_thread()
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
        _Periodic.stop(self)  # `self.stop` is python-can's wrapper, which also makes the bus forget the task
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
