"""Thread pools, event loops and threads that exist before virtual time begins, or are used again after it ends."""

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
from time import monotonic as real_monotonic  # this name stays real, as in every module of bmsnode
from typing import Any
from weakref import WeakKeyDictionary

from bmsnode.api.virtual_time.patching import patch_method
from bmsnode.api.virtual_time.scheduler import Ended, Scheduler

_Twins = WeakKeyDictionary[ThreadPoolExecutor, ThreadPoolExecutor]


def patch_methods(undo: ExitStack) -> None:
    twins = _Twins()
    patch_method(undo, ThreadPoolExecutor, "submit", partial(_submit, twins))
    patch_method(undo, ThreadPoolExecutor, "shutdown", partial(_shutdown, twins))
    patch_method(undo, threading.Condition, "notify", _notify)
    patch_method(undo, asyncio.BaseEventLoop, "call_soon_threadsafe", _call_soon_threadsafe)
    pool_logger = logging.getLogger("concurrent.futures")
    pool_logger.addFilter(_is_real_error)
    undo.callback(pool_logger.removeFilter, _is_real_error)


@contextmanager
def timers_carried_over(scheduler: Scheduler) -> Iterator[None]:
    """Keep the time that each of asyncio's timers has left, when the clock is changed and when it is changed back."""
    _shift_timers(time.monotonic() - real_monotonic(), scheduler)
    try:
        yield
    finally:
        _shift_timers(real_monotonic() - time.monotonic(), scheduler)


def _shift_timers(by_s: float, scheduler: Scheduler) -> None:
    referrers: list[Any] = gc.get_referrers(asyncio.TimerHandle)
    for timer in referrers:
        if type(timer) is asyncio.TimerHandle and not _runs_outside(timer._loop, scheduler):  # type: ignore[attr-defined]
            timer._when += by_s  # type: ignore[attr-defined]


def _runs_outside(loop: Any, scheduler: Scheduler) -> bool:
    thread_id = getattr(loop, "_thread_id", None)
    return thread_id is not None and thread_id not in scheduler.runners


def _submit(
    twins: _Twins, _: Scheduler, real: Any, pool: ThreadPoolExecutor, /, *arguments: Any, **keywords: Any
) -> Any:
    """Give the work to a twin of the pool, whose workers are on the battery's clock and end with virtual time.

    The pool's own workers may keep real time. Also, a pool never replaces a worker that has ended.
    """
    if pool not in twins:
        twin = object.__new__(type(pool))
        vars(twin).update(
            vars(pool),
            _threads=set(),
            _work_queue=queue.SimpleQueue(),
            _idle_semaphore=threading.Semaphore(0),
            _shutdown_lock=threading.Lock(),
        )
        twins[pool] = twin
    return real(twins[pool], *arguments, **keywords)


def _shutdown(
    twins: _Twins, _: Scheduler, real: Any, pool: ThreadPoolExecutor, *arguments: Any, **keywords: Any
) -> None:
    real(pool, *arguments, **keywords)
    if pool in twins:
        real(twins[pool], *arguments, **keywords)


def _is_real_error(record: logging.LogRecord) -> bool:
    """A pool logs the end of an idle worker as a critical error."""
    return not (record.exc_info and isinstance(record.exc_info[1], Ended))


def _notify(scheduler: Scheduler, real: Any, condition: Any, n: int = 1) -> None:
    """A thread that keeps real time needs real time to act on an event, or on an item in its queue."""
    for waiter in tuple(condition._waiters):
        if not getattr(waiter, "made_on_the_clock", False):
            scheduler.outside.expect_answer()
    real(condition, n)


def _call_soon_threadsafe(scheduler: Scheduler, real: Any, loop: Any, *arguments: Any, **keywords: Any) -> Any:
    if _runs_outside(loop, scheduler):
        scheduler.outside.expect_answer()
    return real(loop, *arguments, **keywords)
