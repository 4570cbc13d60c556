"""The virtual bus is a python-can bus that connects the user's code to a simulation in virtual time."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import can
from can.broadcastmanager import (
    LimitedDurationCyclicSendTaskABC,
    ModifiableCyclicTaskABC,
    RestartableCyclicTaskABC,
)

from bmsnode.api.socketcan_send import as_sent, raise_if_refused
from bmsnode.api.timeline import MAX_WAIT_S, POWER_ON_UNIX_TIME_S, Timeline
from bmsnode.protocols.frame_copy import received_copy
from bmsnode.protocols.frame_rules import why_illegal
from bmsnode.ticks import LONGEST_S, NEVER_US, to_us

# A bus that nobody reads keeps this many of the newest frames.
RX_QUEUE_FRAMES = 100_000


class JoinableBus(Protocol):
    """A virtual bus needs these members of the simulated bus that it joins."""

    clients: list[Any]

    def on_illegal_frame(self, frame: can.Message) -> None:
        """Take note of an illegal frame, which the caller has dropped."""


class VirtualBus(can.BusABC):
    """This python-can bus lets virtual time pass while `recv` waits for a frame.

    `Simulation.bus()` returns such a bus, and so does `can.Bus(...)` under `virtual_time`. Filters, iteration and
    `send_periodic` work as on any other python-can bus. Every duration is in virtual seconds.
    """

    def __init__(self, timeline: Timeline, bus: JoinableBus, *, receive_own_messages: bool = False) -> None:
        super().__init__(channel="bmsnode")
        self.channel_info = "bmsnode simulation"
        self.timeline = timeline
        # A program under `--virtual-time` may bring python-can 4.0 or 4.1, which do not keep this flag.
        self._is_shutdown = False
        self._bus = bus
        self._receive_own_messages = receive_own_messages
        self._rx_queue: deque[can.Message] = deque(maxlen=RX_QUEUE_FRAMES)
        bus.clients.append(self)

    def receive_frames(self, frames: Sequence[can.Message]) -> None:
        """Queue the frames that pass the filters. The simulation calls this method; a test does not need to."""
        for frame in frames:
            if self._filters is None or self._matches_filters(frame):
                self._rx_queue.append(received_copy(frame))
                self.timeline.network.halt()  # A waiting `recv` returns at the time of this frame.

    def send(self, msg: can.Message, timeout: float | None = None) -> None:
        """Deliver a frame to the batteries and to the other clients of the bus, at the current virtual time.

        An illegal frame is dropped, and fails `play`. It raises an exception only where SocketCAN raises one.

        :param msg: The frame to send.
        :param timeout: This parameter is ignored, because a virtual bus is never busy.
        :raises can.CanOperationError: If the bus has been shut down, or if a classic frame has more than 8 bytes.
        :raises ValueError: If the frame has more than 64 bytes.
        :raises RuntimeError: If the calling thread does not run in the simulation's virtual time.
        """
        if not self._send_if_legal(msg):
            raise_if_refused(msg)

    def _send_if_legal(self, msg: can.Message) -> bool:
        """Deliver a frame and return True, or note that the frame is illegal and return False."""
        self._check_usable()
        timeline = self.timeline
        excluded_receiver: VirtualBus | None = self
        if self._receive_own_messages:
            excluded_receiver = None
        frame = as_sent(msg)
        is_legal = not why_illegal(frame)
        if is_legal:
            timeline.act(lambda: timeline.network.deliver(self._bus, frame, excluded_receiver))
        else:
            self._bus.on_illegal_frame(frame)
        if timeline.scheduler:
            timeline.scheduler.count_call()
        return is_legal

    def recv(self, timeout: float | None = None) -> can.Message | None:
        """Return the next frame. If no frame is queued, let virtual time pass until a frame arrives.

        :param timeout: The longest time to wait, in virtual seconds. None waits for one virtual hour. Under
            `virtual_time`, None waits without a limit, as a reader thread often does.
        :return: The frame, or None if the time-out expired. The frame's timestamp is in seconds since power-on.
            Under `virtual_time`, the timestamp is on the scale of `time.time()`.
        :raises can.CanOperationError: If the bus has been shut down, or if a wait with no time-out got no frame.
        :raises RuntimeError: If the calling thread does not run in the simulation's virtual time.
        """
        self._check_usable()
        timeline = self.timeline
        if not self._rx_queue:
            if timeout is None and not timeline.scheduler:
                end_us = timeline.network.now_us + to_us(MAX_WAIT_S)
            elif timeout is None or timeout > LONGEST_S:
                end_us = NEVER_US
            else:
                end_us = timeline.network.now_us + to_us(timeout)
            timeline.wait(end_us, self._is_wait_over, for_frames=True)
            if self._is_shutdown:  # Another thread has shut the bus down during the wait.
                self._check_usable()

        if self._rx_queue:
            frame = self._rx_queue.popleft()
            if timeline.scheduler:
                frame.timestamp += POWER_ON_UNIX_TIME_S
            return frame
        if timeout is None:
            raise can.CanOperationError(f"no frame in {MAX_WAIT_S:g} virtual seconds; give recv() a timeout")
        return None

    def shutdown(self) -> None:
        """Stop the periodic tasks of this bus, and disconnect it from the simulation. A second call does nothing."""
        super().shutdown()
        self._is_shutdown = True
        if self in self._bus.clients:
            self._bus.clients.remove(self)

    def stop_all_periodic_tasks(self, remove_tasks: bool = True) -> None:
        """Stop every task that `send_periodic` has started on this bus.

        :param remove_tasks: Whether the bus also forgets the tasks.
        """
        super().stop_all_periodic_tasks(remove_tasks)
        # python-can does not know a task that was made with `store_task=False`, or that was stopped and restarted.
        tasks = self.timeline.periodic_tasks
        tasks[:] = [task for task in tasks if getattr(task, "bus", None) is not self]

    def __del__(self) -> None:
        """Skip python-can's warning about a bus that was never shut down, because there is nothing to release."""

    def _is_wait_over(self) -> object:
        return self._rx_queue or self._is_shutdown

    def _check_usable(self) -> None:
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
    ) -> "_VirtualSendTask":
        """Make the task for python-can's `send_periodic`."""
        task = _VirtualSendTask(self, msgs, period, duration, modifier_callback)
        for message in task.messages:
            if why_illegal(as_sent(message)):
                self._bus.on_illegal_frame(message)
                raise_if_refused(message)
        if autostart:
            task.start()
        return task


class _VirtualSendTask(LimitedDurationCyclicSendTaskABC, ModifiableCyclicTaskABC, RestartableCyclicTaskABC):
    """This task sends frames periodically in virtual time. The timeline drives the task, so it needs no thread."""

    def __init__(
        self,
        bus: VirtualBus,
        messages: Sequence[can.Message] | can.Message,
        period_s: float,
        duration_s: float | None,
        modifier_callback: Callable[[can.Message], Any] | None,
    ) -> None:
        super().__init__(messages, period_s, duration_s)
        self.bus = bus
        self.due_us = NEVER_US
        self._modifier_callback = modifier_callback
        self._end_us = NEVER_US
        self._frames_sent = 0

    def start(self) -> None:
        """Start the task, or restart it from its first frame. The first frame is due at once."""
        # python-can replaces `self.stop` with a wrapper that also makes the bus forget the task.
        _VirtualSendTask.stop(self)
        self.due_us = self.bus.timeline.network.now_us
        self._frames_sent = 0
        self._end_us = NEVER_US
        if self.duration is not None:
            self._end_us = self.due_us + to_us(self.duration)
        self.bus.timeline.periodic_tasks.append(self)

    def stop(self) -> None:
        """Stop sending. A task that is not running stays as it is."""
        if self in self.bus.timeline.periodic_tasks:
            self.bus.timeline.periodic_tasks.remove(self)

    def send_next(self) -> None:
        """Send the frame that is due, and schedule the next frame. The timeline calls this method."""
        message = self.messages[self._frames_sent % len(self.messages)]
        self._frames_sent += 1
        self.due_us += max(1, to_us(self.period))  # A period of 0 would stop the clock.
        if self.due_us >= self._end_us:
            self.bus.timeline.periodic_tasks.remove(self)
        if self._modifier_callback:
            self._modifier_callback(message)
        # An exception would come out of whichever call lets time pass, and not out of the DUT's code.
        self.bus._send_if_legal(message)
