"""This package runs ordinary Python code in a simulation's virtual time: sleeps, threads, asyncio and `can.Bus`.

- `scheduler` lets one thread run at a time, and advances the time when all threads wait. Read it first.
- `patches`, `real_io` and `long_lived` hold the patches that send the standard library's waits to the scheduler.
- `patching` and `references` install those patches.
- `outside` slows virtual time down while a process or a thread in real time may answer.
- `watchdog` reports a thread that waits in a way that no patch covers.
- `cpu_affinity` makes the switch from one thread to the next faster.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import can

from bmsnode.api.timeline import Timeline
from bmsnode.api.virtual_bus import JoinableBus, VirtualBus
from bmsnode.api.virtual_time import long_lived, patches
from bmsnode.api.virtual_time.scheduler import Scheduler
from bmsnode.api.virtual_time.watchdog import watchdog_running


@contextmanager
def virtual_time(timeline: Timeline, bus_of_channel: Callable[[object], JoinableBus]) -> Iterator[None]:
    """Run the calling thread, and the threads that it starts, in the timeline's virtual time.

    `bus_of_channel` returns the simulated bus for the channel that a program passes to `can.Bus`.
    """
    if Scheduler.active:
        raise RuntimeError("virtual_time is already in force; there is one clock for the whole process")
    scheduler = Scheduler(timeline)
    undo = ExitStack()

    def open_bus(channel: object = None, *_: object, can_filters: Any = None, **options: Any) -> can.BusABC:
        receive_own_messages = bool(options.get("receive_own_messages"))
        bus = VirtualBus(timeline, bus_of_channel(channel), receive_own_messages=receive_own_messages)
        bus.set_filters(can_filters)
        return undo.enter_context(bus)

    with undo:
        # The watchdog starts before the patches are installed, so that its thread runs in real time.
        undo.enter_context(watchdog_running(scheduler))
        patches.install(undo, open_bus)
        undo.enter_context(scheduler.activated())
        undo.enter_context(long_lived.asyncio_timers_carried_over(scheduler))
        yield
