"""Ordinary Python on the battery's clock: sleeps, threads, asyncio and `can.Bus`."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from bmsnode.api.timeline import Timeline
from bmsnode.api.virtual_time import long_lived, patches
from bmsnode.api.virtual_time.scheduler import Scheduler
from bmsnode.api.virtual_time.watchdog import watched
from bmsnode.sim.bus import Bus


@contextmanager
def virtual_time(timeline: Timeline, bus_on: Callable[[object], Bus]) -> Iterator[None]:
    """`bus_on` gives the bus for the channel that a program names."""
    if Scheduler.active:
        raise RuntimeError("virtual_time is already in force; there is one clock for the whole process")
    scheduler = Scheduler(timeline)
    with ExitStack() as undo:
        undo.enter_context(watched(scheduler))
        patches.install(undo, scheduler, bus_on)
        undo.enter_context(scheduler.in_force())
        undo.enter_context(long_lived.timers_carried_over(scheduler))
        yield
