"""The watchdog turns a thread that holds up virtual time into an error that names the thread.

A thread keeps the turn until it waits in a patched call. If it blocks in another call, or loops without waiting, the
test would hang. The watchdog runs in real time and notices that the scheduler makes no progress. It tells the two
cases apart by the process's CPU time: a blocked thread uses almost none. A busy host makes neither case more likely,
because a thread that waits for a core or for the disk counts as neither blocked nor spinning.
"""

import signal
import sys
import threading
import time
from _thread import allocate_lock
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bmsnode.api.virtual_time.scheduler import Scheduler
from bmsnode.interfaces import procfs

# The watchdog reports a blocked thread after this real time, and a spinning thread after this CPU time.
BLOCKED_S = 4.0
SPINNING_S = 15.0
_CHECK_INTERVAL_S = 0.25
# The process counts as idle while it uses less than this share of one core.
_IDLE_CPU_SHARE = 0.05
# In these states of Linux, a thread is ready to run or waits for the disk.
_WORKING_STATES = (b"R", b"D")
# A thread that stands at a breakpoint has one of these modules in its stack.
_DEBUGGER_MODULES = ("bdb", "pdb", "pydevd", "_pydev", "debugpy")
_REMEDY = (
    "Under virtual_time a thread may wait in time.sleep, a bus's recv, asyncio, select, a socket's recv, or the "
    "classes of threading and queue. Make any Lock or SimpleQueue after virtual_time begins, give a time-out when "
    "you wait for a process, and use live_bms for anything else."
)


@contextmanager
def watchdog_running(scheduler: Scheduler) -> Iterator[None]:
    """Watch the scheduler from a thread in real time, for the duration of the `with` block."""
    watchdog = _Watchdog(scheduler)
    handler_before = None
    if watchdog.can_interrupt_owner:
        # Programs seldom use SIGURG, and by default the signal does nothing.
        handler_before = signal.signal(signal.SIGURG, watchdog.raise_pending_error)
    thread = threading.Thread(target=watchdog.run, name="bmsnode watchdog", daemon=True)
    thread.start()
    try:
        yield
    finally:
        watchdog.stop()
        thread.join()
        if watchdog.can_interrupt_owner:
            signal.signal(signal.SIGURG, handler_before or signal.SIG_DFL)


class _Watchdog:
    """This class checks the scheduler's progress at a fixed interval. The scheduler's owner creates it."""

    def __init__(self, scheduler: Scheduler) -> None:
        # Only a signal can interrupt a blocked call, and Python runs signal handlers on the main thread only.
        owner_is_main_thread = threading.current_thread() is threading.main_thread()
        self.can_interrupt_owner = hasattr(signal, "pthread_kill") and owner_is_main_thread
        self._scheduler = scheduler
        # The signal handler raises this error on the main thread.
        self._pending_error: Exception | None = None
        # `stop` releases this real lock. An Event would wait on a patched lock.
        self._stop_lock = allocate_lock()
        self._stop_lock.acquire()

    def stop(self) -> None:
        """Make `run` return."""
        self._stop_lock.release()

    def raise_pending_error(self, *_: Any) -> None:
        """Handle the signal: raise the watchdog's error on the main thread."""
        error = self._pending_error
        self._pending_error = None
        if error:
            raise error

    def run(self) -> None:
        """Check the scheduler until `stop` is called, and report a running thread that is stuck."""
        scheduler = self._scheduler
        last_progress = -1
        last_cpu_s = time.process_time()
        stalled_cpu_s = 0.0
        # This time counts checks and does not read a clock. So no thread is blamed if the whole process is paused.
        idle_s = 0.0
        while not self._stop_lock.acquire(timeout=_CHECK_INTERVAL_S):
            cpu_s = time.process_time()
            used_cpu_s = cpu_s - last_cpu_s
            last_cpu_s = cpu_s

            is_stalled = scheduler.progress == last_progress and Scheduler.active is scheduler
            if not is_stalled or self._is_in_debugger():
                last_progress = scheduler.progress
                stalled_cpu_s = 0.0
                idle_s = 0.0
                continue

            stalled_cpu_s += used_cpu_s
            if used_cpu_s >= _IDLE_CPU_SHARE * _CHECK_INTERVAL_S:
                idle_s = 0.0
            elif not _is_working(scheduler.running.thread):
                idle_s += _CHECK_INTERVAL_S

            # A long computation is no fault while it keeps no other thread waiting.
            has_other_threads = len(scheduler.threads) > 1
            if idle_s >= BLOCKED_S:
                self._report("is blocked on something that does not follow the battery's clock")
            elif stalled_cpu_s >= SPINNING_S and has_other_threads:
                self._report("runs on without ever waiting, so no other thread gets a turn")

    def _is_in_debugger(self) -> bool:
        stack = self._scheduler.running.stack()
        return any(entry.module.startswith(_DEBUGGER_MODULES) for entry in stack)

    def _report(self, problem: str) -> None:
        """Make the scheduler's owner raise an error that names the running thread and its problem."""
        scheduler = self._scheduler
        scheduler.progress += 1  # The next check starts to count from zero again.
        error = RuntimeError(f"{scheduler.running} {problem}. {_REMEDY}")
        if scheduler.running is not scheduler.owner:
            scheduler.abandon_running_thread(error)
        elif self.can_interrupt_owner:
            self._pending_error = error
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGURG)
        else:
            print(f"bmsnode: {error}", file=sys.stderr)


def _is_working(thread: threading.Thread) -> bool:
    """Return whether a thread runs, or waits for a core or for the disk. Without /proc, the answer is False."""
    fields = procfs.stat_fields(Path(f"/proc/self/task/{thread.native_id}"))
    return bool(fields) and fields[0] in _WORKING_STATES
