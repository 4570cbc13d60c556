"""Drives a network to absolute deadlines on the monotonic clock, from one timer."""

import asyncio
import select
import selectors
import time
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from bmsnode.sim.network import Network
from bmsnode.ticks import NEVER_US, SECOND_US, TICK_US

Result = TypeVar("Result")


class _FineSelector(selectors.DefaultSelector):  # type: ignore[misc,valid-type,unused-ignore]
    """epoll rounds a timeout up to 1 ms. select() keeps microseconds, and can wait on epoll's own descriptor."""

    def select(self, timeout: float | None = None) -> Any:
        if timeout and not select.select([self.fileno()], [], [], timeout)[0]:
            return []
        return super().select(None if timeout is None else 0)


def new_loop() -> asyncio.AbstractEventLoop:
    if not hasattr(selectors.DefaultSelector, "fileno"):
        return asyncio.SelectorEventLoop()
    selector = _FineSelector()
    if selector.fileno() >= 1024:  # beyond select()
        selector.close()
        return asyncio.SelectorEventLoop()
    return asyncio.SelectorEventLoop(selector)


class Owner(Protocol):
    def stalled(self, ticks: int) -> None: ...
    def stop(self, error: BaseException | None = None) -> None: ...


class Clock:
    def __init__(self, network: Network, owner: Owner, speed: float = 1.0) -> None:
        self.end_us = 0  # the network goes no further; so it stands still until `start`
        self.max_lag_us = round(TICK_US * speed)  # it catches up with less than this, and sits out the rest
        self.worst_lag_us = 0
        self._network, self._owner = network, owner
        self._speed, self._us_per_s = speed, speed * SECOND_US
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_us = NEVER_US
        self._epoch_s = self._loop.time()
        self.set_time_of_day()

    def set_time_of_day(self) -> None:
        """From now on it follows the monotonic clock, so that timestamps never jump."""
        self._day_s, self._day_set_s = time.time(), self._loop.time()

    def time_of_day_s(self) -> float:
        return self._day_s + (self._loop.time() - self._day_set_s) * self._speed

    def start(self, end_us: int = NEVER_US) -> None:
        self._epoch_s, self.end_us = self._loop.time(), end_us
        self._arm()

    def stop(self) -> None:
        self.end_us = self._network.now_us
        self._arm()

    def act(self, action: Callable[..., Result], *arguments: object) -> Result:
        """Brings the network up to this moment, does something to it, and sends any answer at once."""
        self._advance(self.now_us())
        try:
            return action(*arguments)
        finally:
            self._network.publish()
            self._arm()

    def now_us(self) -> int:
        now_us = int((self._loop.time() - self._epoch_s) * self._us_per_s)
        self.worst_lag_us = max(self.worst_lag_us, now_us - self._timer_us)
        if now_us - self._timer_us < self.max_lag_us:
            return now_us
        # The batteries sit out a stall: catching up would put a burst of stale frames on the bus.
        ticks = (now_us - self._timer_us) // TICK_US + 1
        self._epoch_s += ticks * TICK_US / self._us_per_s
        self._timer_us = NEVER_US
        self._owner.stalled(ticks)
        return now_us - ticks * TICK_US

    def _wake(self) -> None:
        now_us = self.now_us()
        self._timer_us = NEVER_US
        self._advance(now_us + 1)
        self._arm()

    def _advance(self, until_us: int) -> None:
        try:
            self._network.advance(min(until_us, self.end_us))
        except Exception as error:  # a bug, which must end the daemon
            self._owner.stop(error)

    def _arm(self) -> None:
        due_us = self._network.due_us
        if due_us >= self.end_us:
            due_us = NEVER_US
        if due_us != self._timer_us:
            if self._timer:
                self._timer.cancel()
            self._timer_us = due_us
            if due_us != NEVER_US:
                self._timer = self._loop.call_at(self._epoch_s + (due_us + 1) / self._us_per_s, self._wake)
