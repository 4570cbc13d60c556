"""These patches support objects that exist before virtual time begins, or that are used again after it ends.

- A thread pool gets a twin, whose workers run in virtual time.
- An asyncio timer keeps the time that it has left when the clock changes.
- A thread or an event loop that runs in real time gets real time to answer when it is woken.
"""

import asyncio
import gc
import logging
import queue
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from time import monotonic as real_monotonic  # `references` never patches a name in a module of bmsnode.
from typing import Any
from weakref import WeakKeyDictionary

from bmsnode.api.virtual_time.patching import patch_method
from bmsnode.api.virtual_time.scheduler import Scheduler
from bmsnode.api.virtual_time.virtual_thread import VirtualTimeEnded

# This mapping gives the twin of each pool that has been used in virtual time.
_TwinPools = WeakKeyDictionary[ThreadPoolExecutor, ThreadPoolExecutor]


def patch_methods(undo: ExitStack) -> None:
    """Patch the methods of pools, conditions and event loops, until `undo` is closed."""
    twins = _TwinPools()
    patch_method(undo, ThreadPoolExecutor, "submit", partial(_submit, twins))
    patch_method(undo, ThreadPoolExecutor, "shutdown", partial(_shutdown, twins))
    patch_method(undo, threading.Condition, "notify", _notify)
    patch_method(undo, asyncio.BaseEventLoop, "call_soon_threadsafe", _call_soon_threadsafe)

    pool_logger = logging.getLogger("concurrent.futures")
    pool_logger.addFilter(_is_worth_logging)
    undo.callback(pool_logger.removeFilter, _is_worth_logging)


@contextmanager
def asyncio_timers_carried_over(scheduler: Scheduler) -> Iterator[None]:
    """Keep the time that each asyncio timer has left, when the clock is changed and when it is changed back."""
    # A timer holds an absolute deadline on the scale of `time.monotonic`, which is the virtual clock here.
    _shift_timers(time.monotonic() - real_monotonic(), scheduler)
    try:
        yield
    finally:
        _shift_timers(real_monotonic() - time.monotonic(), scheduler)


def _shift_timers(shift_s: float, scheduler: Scheduler) -> None:
    """Move the deadline of every asyncio timer, except in the loops that keep running in real time."""
    # Every instance refers to its class, so this search finds the timers of all loops.
    referrers: list[Any] = gc.get_referrers(asyncio.TimerHandle)
    timers: list[Any] = [referrer for referrer in referrers if type(referrer) is asyncio.TimerHandle]
    for timer in timers:
        if not _runs_in_real_time(timer._loop, scheduler):
            timer._when += shift_s


def _runs_in_real_time(loop: Any, scheduler: Scheduler) -> bool:
    """Return whether an event loop is running on a thread that the scheduler does not manage."""
    thread_id = getattr(loop, "_thread_id", None)
    return thread_id is not None and thread_id not in scheduler.threads


def _submit(
    twins: _TwinPools, _: Scheduler, real_submit: Any, pool: ThreadPoolExecutor, /, *arguments: Any, **keywords: Any
) -> Any:
    """Give the work to the pool's twin, whose workers run in virtual time and end with it.

    The pool's own workers cannot do the work, because they may run in real time. The pool must not start workers in
    virtual time either, because a pool never replaces a worker that has ended.
    """
    if pool not in twins:
        twins[pool] = _make_twin(pool)
    return real_submit(twins[pool], *arguments, **keywords)


def _make_twin(pool: ThreadPoolExecutor) -> ThreadPoolExecutor:
    """Return a copy of the pool that has the same settings, but no workers and its own queue and locks."""
    twin = object.__new__(type(pool))
    vars(twin).update(
        vars(pool),
        _threads=set(),
        _work_queue=queue.SimpleQueue(),
        _idle_semaphore=threading.Semaphore(0),
        _shutdown_lock=threading.Lock(),
    )
    return twin


def _shutdown(
    twins: _TwinPools, _: Scheduler, real_shutdown: Any, pool: ThreadPoolExecutor, *arguments: Any, **keywords: Any
) -> None:
    """Shut down the pool and its twin."""
    real_shutdown(pool, *arguments, **keywords)
    if pool in twins:
        real_shutdown(twins[pool], *arguments, **keywords)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Return False for the critical error that a pool logs when the end of virtual time stops an idle worker."""
    if not record.exc_info:
        return True
    _, error, _ = record.exc_info
    return not isinstance(error, VirtualTimeEnded)


def _notify(scheduler: Scheduler, real_notify: Any, condition: Any, n: int = 1) -> None:
    """Notify a condition, and expect an answer from any waiting thread that runs in real time.

    Events and queues are built on conditions. A thread in real time needs real time to act on them.
    """
    for waiter_lock in tuple(condition._waiters):
        if not getattr(waiter_lock, "made_in_virtual_time", False):
            scheduler.outside.expect_answer()
    real_notify(condition, n)


def _call_soon_threadsafe(scheduler: Scheduler, real_method: Any, loop: Any, *arguments: Any, **keywords: Any) -> Any:
    """Give a callback to an event loop, and expect an answer if the loop runs in real time."""
    if _runs_in_real_time(loop, scheduler):
        scheduler.outside.expect_answer()
    return real_method(loop, *arguments, **keywords)
