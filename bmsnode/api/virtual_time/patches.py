"""What takes the place of the clocks, locks, threads and buses. Other threads still get the real ones."""

import _thread
import queue
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import can

from bmsnode.api.timeline import TIME_OF_DAY_S
from bmsnode.api.virtual_bus import VirtualBus
from bmsnode.api.virtual_time import long_lived, real_io, references
from bmsnode.api.virtual_time.patching import pair, patch_method
from bmsnode.api.virtual_time.scheduler import Scheduler
from bmsnode.sim.bus import Bus
from bmsnode.ticks import SECOND_US

# Neither clock starts at 0, since code often takes `last_heard = 0` to mean long ago.
UPTIME_S = 1 << 20
_STARTS_S = {"time": TIME_OF_DAY_S, "monotonic": UPTIME_S, "perf_counter": UPTIME_S}


def install(undo: ExitStack, scheduler: Scheduler, bus_on: Callable[[object], Bus]) -> None:
    def open_bus(
        scheduler: Scheduler, channel: object = None, *_: object, can_filters: Any = None, **options: Any
    ) -> can.BusABC:
        bus = VirtualBus(scheduler.timeline, bus_on(channel), bool(options.get("receive_own_messages")))
        bus.set_filters(can_filters)
        return undo.enter_context(bus)

    pairs: list[tuple[Any, Any]] = [
        pair(time.sleep, _sleep),
        pair(can.Bus, open_bus),
        (_thread.allocate_lock, Lock),
        (queue.SimpleQueue, SimpleQueue),
        *real_io.function_pairs(),
    ]
    if isinstance(threading.Lock, type):  # from Python 3.13
        pairs.append((threading.Lock, type("Lock", (Lock,), {})))
    for name, start_s in _STARTS_S.items():
        pairs.append(pair(getattr(time, name), partial(_now, start_s, False)))
        pairs.append(pair(getattr(time, f"{name}_ns"), partial(_now, start_s, True)))
    references.replace(pairs)
    undo.callback(references.replace, [(new, old) for old, new in pairs])

    real_io.patch_methods(undo)
    long_lived.patch_methods(undo)
    patch_method(undo, threading.Thread, "start", _start)
    patch_method(undo, threading.Thread, "join", _join)
    undo.callback(setattr, threading, "_CRLock", vars(threading)["_CRLock"])
    vars(threading)["_CRLock"] = None  # so that an RLock is built on a Lock


def _start(scheduler: Scheduler, real: Any, thread: threading.Thread) -> None:
    caller = sys._getframe(2)
    package = caller.f_globals.get("__name__", "").partition(".")[0]
    is_pytest_hook = caller.f_code.co_name.startswith("pytest_")
    if thread.ident is not None:
        real(thread)  # which refuses to start a thread twice
    elif package in references.TEST_RUNNER or is_pytest_hook:
        scheduler.start_outside(thread, real)
    else:
        scheduler.start(thread, real)


def _join(scheduler: Scheduler, _: Any, thread: threading.Thread, timeout: float | None = None) -> None:
    scheduler.join(thread, timeout)


def _now(start_s: int, in_ns: bool, scheduler: Scheduler) -> float:
    # These two read the clock while they hold a lock, which may be a real one.
    scheduler.spend(may_switch=sys._getframe(2).f_globals.get("__name__") not in ("threading", "queue"))
    now_us = start_s * SECOND_US + scheduler.timeline.network.now_us
    return now_us * 1000 if in_ns else now_us / SECOND_US


def _sleep(scheduler: Scheduler, seconds: float) -> None:
    if not seconds >= 0:
        raise ValueError("sleep length must be non-negative")
    if scheduler.can_wait():
        scheduler.pause(seconds)


class Lock:
    """Events, conditions, semaphores, queues and timers all wait on one of these. It outlives virtual time."""

    def __init__(self) -> None:
        self._lock = _thread.allocate_lock()
        self.release, self.locked = self._lock.release, self._lock.locked
        self.made_on_the_clock = bool(Scheduler.active and Scheduler.active.has_caller())

    def acquire(self, blocking: bool = True, timeout: float = -1) -> bool:
        lock, scheduler = self._lock, Scheduler.active
        if not (blocking and scheduler and scheduler.can_wait()):
            return lock.acquire(blocking, timeout)
        if lock.acquire(False):
            return True
        scheduler.pause(None if timeout < 0 else timeout, lambda: not lock.locked())
        return lock.acquire(timeout < 0)

    __enter__ = acquire

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def _at_fork_reinit(self) -> None:
        self._lock._at_fork_reinit()  # type: ignore[attr-defined]


class SimpleQueue(queue._PySimpleQueue):  # type: ignore[name-defined,misc]
    """The standard library's own, in Python, which waits on a Lock."""
