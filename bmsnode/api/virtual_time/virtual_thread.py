"""This module holds the scheduler's record of one thread that runs in virtual time."""

import sys
import threading
import traceback
from _thread import allocate_lock  # `references` never patches a name in a module of bmsnode.
from collections.abc import Callable
from typing import NamedTuple

from bmsnode.api.timeline import never
from bmsnode.api.virtual_time.references import top_level_package

# An error message skips the stack frames of these packages, so that it points at the user's own code.
_LIBRARY_PACKAGES = ("bmsnode", "threading", "queue", "selectors", "asyncio", "concurrent", "contextlib", "socket")


class VirtualTimeEnded(SystemExit):
    """This exception is raised in each thread that is still waiting when virtual time ends.

    It is a SystemExit, so `except Exception` does not catch it, and the thread's `finally` blocks still run.
    """


class StackEntry(NamedTuple):
    """A stack entry describes one call in a thread's stack."""

    module: str
    location: str  # "file:line, in function"


class VirtualThread:
    """A virtual thread is a real thread, together with what it waits for and the lock on which it sleeps."""

    def __init__(self, thread: threading.Thread) -> None:
        self.thread = thread
        # This real lock is normally locked. The thread sleeps by acquiring the lock, and another thread gives it the
        # turn by releasing the lock.
        self.turn_lock = allocate_lock()
        self.turn_lock.acquire()

        # The next three attributes describe the thread's wait. A new thread is ready at once.
        self.until_us = 0
        self.done: Callable[[], object] = never
        self.for_frames = False  # whether a received frame can make `done` true

        # The thread raises this exception when it next gets the turn.
        self.pending_error: BaseException | None = None
        # The thread calls this function when it next gets the turn, and then continues to wait.
        self.interruption: Callable[[], object] | None = None
        # This counts the thread's calls that took no time, since the thread last waited for time to pass.
        self.instant_calls = 0
        # This counts the thread's attempts to wait again after it was told that virtual time has ended.
        self.waits_after_end = 0
        self.finished = False

    def stack(self) -> list[StackEntry]:
        """Return the thread's current stack, with the innermost call first."""
        innermost = sys._current_frames().get(self.thread.ident or 0)
        if innermost is None:
            return []
        entries = []
        for frame, line in traceback.walk_stack(innermost):
            module = frame.f_globals.get("__name__", "")
            location = f"{frame.f_code.co_filename}:{line}, in {frame.f_code.co_name}"
            entries.append(StackEntry(module, location))
        return entries

    def __str__(self) -> str:
        """Name the thread, and the line of the user's code at which it stands."""
        for entry in self.stack():
            if top_level_package(entry.module) not in _LIBRARY_PACKAGES:
                return f"thread {self.thread.name!r} at {entry.location}"
        return f"thread {self.thread.name!r} at its start"
