"""These patches put the clocks, `time.sleep`, locks, threads and `can.Bus` into virtual time.

Each patch acts only for the threads that the scheduler manages. Other threads still get the real behaviour.

Few patches are needed, because the standard library builds events, conditions, semaphores, queues and timers on one
plain lock. A lock that waits through the scheduler makes all of them wait in virtual time.
"""

import _thread
import subprocess
import sys
import threading
import time
from _thread import get_ident
from collections.abc import Callable
from contextlib import ExitStack
from queue import SimpleQueue as RealSimpleQueue  # `references` never patches a name in a module of bmsnode.
from types import MethodType
from typing import Any

import can

from bmsnode.api.timeline import POWER_ON_UNIX_TIME_S
from bmsnode.api.virtual_time import long_lived, real_io, references
from bmsnode.api.virtual_time.patching import function_patch, patch_method
from bmsnode.api.virtual_time.references import Replacement
from bmsnode.api.virtual_time.scheduler import Scheduler
from bmsnode.ticks import SECOND_US

# No clock starts at 0, because programs often write `last_heard = 0` to mean "long ago".
POWER_ON_UPTIME_S = 1 << 20
_CLOCK_AT_POWER_ON_S = {
    "time": POWER_ON_UNIX_TIME_S,
    "monotonic": POWER_ON_UPTIME_S,
    "perf_counter": POWER_ON_UPTIME_S,
}
_NS_PER_US = 1000
# These modules read the clock while they hold a lock. That lock may be a real lock, on which another thread would
# block without the scheduler's knowledge. So no other thread may get a turn at that moment.
_MODULES_THAT_HOLD_LOCKS = ("threading", "queue")
# Seen from a method's patch, stack frame 1 is the dispatcher in `patching`, and frame 2 is the code that made the call.
_CALLER_DEPTH = 2


def install(undo: ExitStack, open_bus: Callable[..., can.BusABC]) -> None:
    """Install every patch of virtual time, until `undo` is closed. `open_bus` does the job of `can.Bus`."""
    replacements = [
        function_patch(can.Bus, lambda _, *arguments, **keywords: open_bus(*arguments, **keywords)),
        *_clock_patches(),
        *_lock_patches(),
        *real_io.function_patches(),
    ]
    references.replace(replacements)
    undo.callback(references.replace, [replacement.inverse() for replacement in replacements])

    real_io.patch_methods(undo)
    long_lived.patch_methods(undo)
    patch_method(undo, threading.Thread, "start", _start_thread)
    patch_method(undo, threading.Thread, "join", _join_thread)
    patch_method(undo, subprocess.Popen, "__init__", _start_process)

    # Without its C implementation, `threading.RLock` uses the Python implementation, which is built on a plain lock.
    undo.callback(setattr, threading, "_CRLock", vars(threading)["_CRLock"])
    vars(threading)["_CRLock"] = None


def _clock_patches() -> list[Replacement]:
    """Return the patches for `time.sleep`, and for each clock in seconds and in nanoseconds."""
    replacements = [function_patch(time.sleep, _sleep)]
    for name, power_on_s in _CLOCK_AT_POWER_ON_S.items():
        replacements.append(_clock_patch(name, power_on_s))
        replacements.append(_clock_patch(f"{name}_ns", power_on_s))
    return replacements


def _lock_patches() -> list[Replacement]:
    """Return the patches for the two primitives that wait in C code: the plain lock and `queue.SimpleQueue`."""
    replacements = [
        Replacement(_thread.allocate_lock, Lock),
        Replacement(RealSimpleQueue, SimpleQueue),
    ]
    if isinstance(threading.Lock, type):
        # From Python 3.13, `threading.Lock` is a class, and a different object from `allocate_lock`. It gets a
        # subclass of its own, so that each of the two can be put back.
        replacements.append(Replacement(threading.Lock, type("Lock", (Lock,), {})))
    return replacements


def _start_thread(scheduler: Scheduler, real_start: Any, thread: threading.Thread) -> None:
    """Start a thread in virtual time, unless pytest or one of its plugins starts the thread."""
    caller = sys._getframe(_CALLER_DEPTH)
    calling_package = references.top_level_package(caller.f_globals.get("__name__", ""))
    is_pytest_hook = caller.f_code.co_name.startswith("pytest_")
    if thread.ident is not None:
        real_start(thread)  # This raises the usual error for a thread that is started twice.
    elif calling_package in references.PYTEST_PACKAGES or is_pytest_hook:
        scheduler.start_in_real_time(thread, real_start)
    else:
        scheduler.start(thread, real_start)


def _join_thread(scheduler: Scheduler, _: Any, thread: threading.Thread, timeout: float | None = None) -> None:
    scheduler.join(thread, timeout)


def _start_process(scheduler: Scheduler, real_init: Any, *arguments: Any, **keywords: Any) -> None:
    """Start a child process that may use every core."""
    scheduler.pinning.unpin()
    real_init(*arguments, **keywords)


def _clock_patch(name: str, power_on_s: int) -> Replacement:
    """Return the patch for the function `name` of the module `time`, which shows `power_on_s` at power-on.

    Programs read the clock very often, so this patch does not use `function_patch`, which adds two calls each time.
    """
    power_on_us = power_on_s * SECOND_US
    is_in_ns = name.endswith("_ns")

    def read_clock(real_clock: Callable[[], float]) -> float:
        scheduler = Scheduler.active
        if not scheduler or get_ident() not in scheduler.threads:
            return real_clock()
        if scheduler.count_and_detect_polling():
            calling_module = sys._getframe(1).f_globals.get("__name__")
            if calling_module not in _MODULES_THAT_HOLD_LOCKS:
                scheduler.slow_down()
        now_us = power_on_us + scheduler.timeline.network.now_us
        if is_in_ns:
            return now_us * _NS_PER_US
        return now_us / SECOND_US

    read_clock.__name__ = name
    real_clock = getattr(time, name)
    # A bound method, like the built-in function that it replaces, stays as it is when a class holds it.
    return Replacement(real_clock, MethodType(read_clock, real_clock))


def _sleep(scheduler: Scheduler, seconds: float) -> None:
    """Sleep in virtual time. A signal handler that runs out of turn cannot wait, so its sleep ends at once."""
    if not seconds >= 0:  # This form also refuses NaN.
        raise ValueError("sleep length must be non-negative")
    if scheduler.can_wait():
        scheduler.wait_seconds(seconds)


class Lock:
    """This `threading.Lock` waits in virtual time.

    It wraps a real lock, so it also works for threads in real time, and after virtual time has ended.
    """

    def __init__(self) -> None:
        self._lock = _thread.allocate_lock()
        self.release = self._lock.release
        self.locked = self._lock.locked
        # A condition makes one lock for each waiting thread. `long_lived` tells from this flag who is waiting.
        self.made_in_virtual_time = bool(Scheduler.active and Scheduler.active.manages_current_thread())

    def acquire(self, blocking: bool = True, timeout: float = -1) -> bool:
        """Acquire the lock, and return whether that succeeded. A negative `timeout` waits without a limit."""
        lock = self._lock
        if lock.acquire(False):  # The keyword `blocking` would double the cost of this frequent call.
            return True
        scheduler = Scheduler.active
        if not (blocking and scheduler and scheduler.can_wait()):
            return lock.acquire(blocking, timeout)

        timeout_s: float | None = timeout
        if timeout < 0:
            timeout_s = None
        scheduler.wait_seconds(timeout_s, lambda: not lock.locked())
        # A thread in real time may have taken the lock meanwhile, and a wait with no time-out must not fail.
        return lock.acquire(blocking=timeout_s is None)

    __enter__ = acquire

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def _at_fork_reinit(self) -> None:
        """Reset the lock in a child process. The standard library calls this method after a fork."""
        self._lock._at_fork_reinit()  # type: ignore[attr-defined]


class SimpleQueue(RealSimpleQueue[Any]):
    """This `queue.SimpleQueue` waits in virtual time. Like `Lock`, it also works for threads in real time.

    Its methods cannot use `super()`, which finds the class in a closure's cell. `references` changes such cells.
    """

    def __init__(self) -> None:
        # This set holds the IDs of the threads that wait for an item in real time.
        self._real_time_readers: set[int] = set()

    def get(self, block: bool = True, timeout: float | None = None) -> Any:
        """Remove and return the oldest item. Raise `queue.Empty` if no item arrives in time."""
        scheduler = Scheduler.active
        if not (scheduler and scheduler.can_wait()):
            return self._get_in_real_time(block, timeout)
        is_timeout_valid = timeout is None or timeout >= 0
        if block and is_timeout_valid and self.empty():
            scheduler.wait_seconds(timeout, self.qsize)
            # A thread in real time may have taken the item meanwhile, and a wait with no time-out must not fail.
            block = timeout is None
        return RealSimpleQueue.get(self, block, timeout)

    def put(self, item: Any, block: bool = True, timeout: float | None = None) -> None:
        """Add an item, and give a thread that waits in real time the real time that it needs to act on the item."""
        scheduler = Scheduler.active
        if self._real_time_readers and scheduler and scheduler.can_wait():
            scheduler.outside.expect_answer()
        RealSimpleQueue.put(self, item)

    def put_nowait(self, item: Any) -> None:
        """Add an item. The real queue's method would bypass `put`."""
        self.put(item)

    def _get_in_real_time(self, block: bool, timeout: float | None) -> Any:
        self._real_time_readers.add(get_ident())
        try:
            return RealSimpleQueue.get(self, block, timeout)
        finally:
            self._real_time_readers.discard(get_ident())
