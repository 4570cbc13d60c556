"""Advances a network in real time.

Theory of operation:

The network says when its next frame, tick or script is due. The clock keeps one asyncio timer set for that moment. When
the timer fires, the clock advances the network to the present and sets the timer again. Anything from outside, such as
a received frame, goes through `Clock.act`, which also advances the network to the present first.

The network's time is the monotonic time since an epoch, multiplied by the speed. So deadlines are absolute, and a late
timer does not delay the next deadline.

The lag is how late the clock is for its timer. The network catches up with a small lag. A larger lag is a stall, as
after SIGSTOP. Catching up with a stall would put a burst of stale frames on the bus, so the clock moves its epoch
instead, and the batteries' time stands still for the length of the stall.
"""

import asyncio
import select
import selectors
import time
from collections.abc import Callable
from typing import Any, TypeVar

from bmsnode.sim.network import Network
from bmsnode.ticks import NEVER_US, SECOND_US, TICK_US

Result = TypeVar("Result")

_FD_SETSIZE = 1024  # select() accepts only descriptors below this number.


class _MicrosecondSelector(selectors.DefaultSelector):  # type: ignore[misc,valid-type,unused-ignore]
    """A selector whose timeout has a resolution of microseconds.

    epoll rounds a timeout up to a whole millisecond. select() does not, and it can wait on epoll's own descriptor.
    """

    def __init__(self) -> None:
        super().__init__()
        self._own_descriptor = [self.fileno()]

    def select(self, timeout: float | None = None) -> Any:
        if timeout is None:
            return super().select(None)
        if timeout:
            readable, _, _ = select.select(self._own_descriptor, (), (), timeout)
            if not readable:
                return []
        return super().select(0)


def new_loop() -> asyncio.AbstractEventLoop:
    """Return a new event loop, with timers that are as precise as the platform allows."""
    if not hasattr(selectors.DefaultSelector, "fileno"):
        return asyncio.SelectorEventLoop()
    selector = _MicrosecondSelector()
    if selector.fileno() >= _FD_SETSIZE:
        selector.close()
        return asyncio.SelectorEventLoop()
    return asyncio.SelectorEventLoop(selector)


class Clock:
    """Drives one network from the running event loop."""

    def __init__(
        self,
        network: Network,
        *,
        speed: float,
        max_lag_us: int,
        on_stall: Callable[[int], None],
        on_error: Callable[[BaseException], None],
    ) -> None:
        """Make a clock that stands still until `start`.

        A lag of `max_lag_us` or more is a stall, and `on_stall` gets the number of ticks that were missed.
        `on_error` gets any exception that comes out of the network, which is a bug and must end the run.
        """
        self.end_us = 0  # The network does not advance beyond this time.
        self.worst_lag_us = 0
        self._network = network
        self._speed = speed
        self._us_per_real_s = speed * SECOND_US
        self._max_lag_us = max_lag_us
        self._on_stall = on_stall
        self._on_error = on_error
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_us = NEVER_US  # The timer is set for this time on the network's clock.
        self._epoch_s = self._loop.time()  # The network's time is 0 at this time on the loop's clock.
        self.sync_time_of_day()

    def sync_time_of_day(self) -> None:
        """Take the time of day from the system. Afterwards it follows the monotonic clock, so timestamps never jump."""
        self._time_of_day_at_sync_s = time.time()
        self._loop_time_at_sync_s = self._loop.time()

    def time_of_day_s(self) -> float:
        """Return the time for a frame's timestamp. This time runs at the clock's speed."""
        return self._time_of_day_at_sync_s + (self._loop.time() - self._loop_time_at_sync_s) * self._speed

    def start(self, end_us: int = NEVER_US) -> None:
        """Let the network's time run from 0 up to `end_us`."""
        self._epoch_s = self._loop.time()
        self.end_us = end_us
        self._set_timer()

    def stop(self) -> None:
        """Hold the network at its present time."""
        self.end_us = self._network.now_us
        self._set_timer()

    def act(self, action: Callable[..., Result], *arguments: object) -> Result:
        """Advance the network to the present, call the action, and send any resulting frames at once."""
        self._advance(self.now_us())
        try:
            return action(*arguments)
        finally:
            self._network.publish()
            self._set_timer()

    def now_us(self) -> int:
        """Return the present time on the network's clock. A stall is detected here, and left out of the time."""
        now_us = int((self._loop.time() - self._epoch_s) * self._us_per_real_s)
        lag_us = now_us - self._timer_us
        if lag_us > self.worst_lag_us:
            self.worst_lag_us = lag_us
        if lag_us < self._max_lag_us:
            return now_us
        missed_ticks = lag_us // TICK_US + 1
        missed_us = missed_ticks * TICK_US
        self._epoch_s += missed_us / self._us_per_real_s
        self._timer_us = NEVER_US  # The timer must be set again, for the new epoch.
        self._on_stall(missed_ticks)
        return now_us - missed_us

    def _on_timer(self) -> None:
        now_us = self.now_us()
        self._timer = None  # A timer that has fired need not be cancelled.
        self._timer_us = NEVER_US
        self._advance(now_us + 1)  # The nodes run up to just before the given time.
        self._set_timer()

    def _advance(self, until_us: int) -> None:
        if until_us > self.end_us:
            until_us = self.end_us
        try:
            self._network.advance(until_us)
        except Exception as error:
            self._on_error(error)

    def _set_timer(self) -> None:
        """Set the timer for the next moment at which the network has work."""
        due_us = self._network.due_us
        if due_us >= self.end_us:
            due_us = NEVER_US
        if due_us == self._timer_us:
            return
        if self._timer:
            self._timer.cancel()
        self._timer_us = due_us
        if due_us != NEVER_US:
            due_s = self._epoch_s + (due_us + 1) / self._us_per_real_s
            self._timer = self._loop.call_at(due_s, self._on_timer)
