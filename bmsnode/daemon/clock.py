"""Drives every node to absolute deadlines on the monotonic clock, from one timer."""

import asyncio
import select
import selectors
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from heapq import heappop, heappush
from typing import Any, Protocol

from bmsnode.bench.scenario.rig import Rig
from bmsnode.daemon.links.link import Link
from bmsnode.ticks import MS_US, NEVER_US, SECOND_US, TICK_US


class _FineSelector(selectors.DefaultSelector):  # type: ignore[misc,valid-type,unused-ignore]
    """epoll rounds a timeout up to 1 ms. select() keeps microseconds, and can wait on epoll's own descriptor."""

    def select(self, timeout: float | None = None) -> Any:
        if timeout and not select.select([self.fileno()], [], [], timeout)[0]:
            return []
        return super().select(None if timeout is None else 0)


def new_loop() -> asyncio.AbstractEventLoop:
    selector = _FineSelector()
    if selector.fileno() >= 1024:  # beyond select()
        selector.close()
        return asyncio.SelectorEventLoop()
    return asyncio.SelectorEventLoop(selector)


@dataclass(eq=False)
class Slot:
    rig: Rig
    link: Link
    index: int
    phase_us: int = 0  # the node's power-on, on the daemon's clock
    planned_us: int = NEVER_US


class Owner(Protocol):
    def drain(self, slot: Slot) -> None:
        """Takes a node's output; called whenever it may have some."""

    def flush(self) -> None:
        """No more frames are due at this instant."""

    def stalled(self, ticks: int) -> None: ...
    def stop(self, error: BaseException | None = None) -> None: ...


class Clock:
    def __init__(self, slots: Sequence[Slot], owner: Owner) -> None:
        self._slots, self._owner = slots, owner
        self._loop = asyncio.get_running_loop()
        self._heap: list[tuple[int, bool, int]] = []
        self._timer: asyncio.TimerHandle | None = None
        self._timer_us = NEVER_US
        self._epoch_s = self._loop.time()
        self.end_us = NEVER_US
        for slot in slots:
            # Whole milliseconds, as frame offsets are, so that many nodes share each wake-up.
            slot.phase_us = slot.index * (TICK_US // MS_US) // len(slots) * MS_US

    def start(self) -> None:
        self._epoch_s = self._loop.time()
        for slot in self._slots:
            self._settle(slot)
        self._arm()

    def stop(self) -> None:
        self.end_us = 0
        self._arm()

    def act(self, slot: Slot, action: Callable[..., object], *arguments: object) -> None:
        """Brings a node up to this moment, does something to it, and sends any answer at once."""
        self._advance(slot, self.now_us())
        try:
            action(*arguments)
        finally:
            self._settle(slot)
            self._arm()

    def now_us(self) -> int:
        now_us = int((self._loop.time() - self._epoch_s) * SECOND_US)
        if now_us - self._timer_us < TICK_US:
            return now_us
        # The batteries sit out a stall: catching up would put a burst of stale frames on the bus.
        ticks = (now_us - self._timer_us) // TICK_US + 1
        self._epoch_s += ticks * TICK_US / SECOND_US
        self._timer_us = NEVER_US
        self._owner.stalled(ticks)
        return now_us - ticks * TICK_US

    def _wake(self) -> None:
        now_us, heap = self.now_us(), self._heap
        self._timer_us = NEVER_US
        while heap[0][0] <= now_us and heap[0][0] < self.end_us:
            due_us, is_tick, index = heappop(heap)
            if is_tick:
                self._owner.flush()
            slot = self._slots[index]
            if due_us == slot.planned_us:
                slot.planned_us = NEVER_US
                self._advance(slot, due_us + 1)
                self._settle(slot)
        self._arm()

    def _advance(self, slot: Slot, until_us: int) -> None:
        try:
            slot.rig.advance(min(until_us, self.end_us) - slot.phase_us)
        except Exception as error:  # a failed expectation, or a bug: either way the daemon ends
            self._owner.stop(error)

    def _settle(self, slot: Slot) -> None:
        self._owner.drain(slot)
        due_us = slot.rig.due_us
        if due_us + slot.phase_us < slot.planned_us:
            slot.planned_us = due_us + slot.phase_us
            # Among things due together, frames go before ticks: one node's sums never delay another's frame.
            heappush(self._heap, (slot.planned_us, due_us == slot.rig.node.tick_due_us, slot.index))

    def _arm(self) -> None:
        self._owner.flush()
        due_us = self._heap[0][0] if self._heap and self._heap[0][0] < self.end_us else NEVER_US
        if due_us != self._timer_us:
            if self._timer:
                self._timer.cancel()
            self._timer_us = due_us
            if due_us != NEVER_US:
                self._timer = self._loop.call_at(self._epoch_s + (due_us + 1) / SECOND_US, self._wake)
