"""Turns a thread that holds up virtual time into an error that names it."""

import signal
import sys
import threading
import time
from _thread import allocate_lock
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bmsnode.api.virtual_time.scheduler import Scheduler

BLOCKED_S = 4.0  # of real time
SPINNING_S = 15.0
_LOOK_S = 0.25
_IDLE_SHARE = 0.05  # of a core
_DEBUGGERS = ("bdb", "pdb", "pydevd", "_pydev", "debugpy")
_ADVICE = (
    "Under virtual_time a thread may wait in time.sleep, a bus's recv, asyncio, select, a socket's recv, or the "
    "classes of threading and queue. Make any Lock or SimpleQueue after virtual_time begins, give a time-out when "
    "you wait for a process, and use live_bms for anything else."
)


@contextmanager
def watched(scheduler: Scheduler) -> Iterator[None]:
    watchdog = _Watchdog(scheduler)
    earlier = signal.signal(signal.SIGURG, watchdog.on_signal) if watchdog.can_signal else None
    thread = threading.Thread(target=watchdog.run, name="bmsnode watchdog", daemon=True)
    thread.start()
    try:
        yield
    finally:
        watchdog.over.release()
        thread.join()
        if watchdog.can_signal:
            signal.signal(signal.SIGURG, earlier or signal.SIG_DFL)


class _Watchdog:
    def __init__(self, scheduler: Scheduler) -> None:
        self.can_signal = hasattr(signal, "pthread_kill") and threading.current_thread() is threading.main_thread()
        self.over = allocate_lock()
        self.over.acquire()
        self._scheduler = scheduler
        self._error: Exception | None = None

    def on_signal(self, *_: Any) -> None:
        error, self._error = self._error, None
        if error:
            raise error

    def run(self) -> None:
        scheduler = self._scheduler
        progress, still_s, idle_s, cpu_s = -1, 0.0, 0.0, time.process_time()
        # Looks are counted, not timed, so that a process which was itself held up blames nobody.
        while not self.over.acquire(timeout=_LOOK_S):
            idle = time.process_time() - cpu_s < _IDLE_SHARE * _LOOK_S
            cpu_s = time.process_time()
            if scheduler.progress != progress or Scheduler.active is not scheduler or self._being_debugged():
                progress, still_s, idle_s = scheduler.progress, 0.0, 0.0
                continue
            still_s, idle_s = still_s + _LOOK_S, idle_s + _LOOK_S if idle else 0.0
            if idle_s >= BLOCKED_S:
                self._report("is blocked on something that does not follow the battery's clock")
            elif still_s >= SPINNING_S and len(scheduler.runners) > 1:
                self._report("runs on without ever waiting, so no other thread gets a turn")

    def _being_debugged(self) -> bool:
        return any(module.startswith(_DEBUGGERS) for module, _ in self._scheduler.running.frames())

    def _report(self, trouble: str) -> None:
        scheduler = self._scheduler
        scheduler.progress += 1
        error = RuntimeError(f"{scheduler.running} {trouble}. {_ADVICE}")
        if scheduler.running is not scheduler.owner:
            scheduler.abandon(error)
        elif self.can_signal:
            self._error = error
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGURG)
        else:  # nothing can interrupt it
            print(f"bmsnode: {error}", file=sys.stderr)
