"""This module keeps the switch from one thread to the next on one CPU core.

Only one thread runs at a time in virtual time. Linux would wake the next thread on an idle core, and waking an idle
core takes longer than most turns of a thread do.
"""

import os
from pathlib import Path

from bmsnode.interfaces import procfs

# This is the index of the field `processor` in /proc's `stat` file, counted from the field after the thread's name.
_PROCESSOR_FIELD = 36


class CorePinning:
    """This class pins waiting threads to the core on which virtual time began. It does nothing except on Linux.

    A thread is pinned only while it waits, so that the threads and processes which it starts do not inherit the pin.
    """

    def __init__(self) -> None:
        try:
            self._shared_core = {_current_core()}
            self._all_cores = os.sched_getaffinity(0)
        except (AttributeError, IndexError, OSError, ValueError):
            self._shared_core = set()
            self._all_cores = set()
        self._enabled = self._shared_core != self._all_cores

    def pin(self) -> None:
        """Allow the calling thread to run on the shared core only."""
        self._set_affinity(self._shared_core)

    def unpin(self) -> None:
        """Allow the calling thread to run on all of the process's cores again."""
        self._set_affinity(self._all_cores)

    def _set_affinity(self, cores: set[int]) -> None:
        if self._enabled:
            try:
                os.sched_setaffinity(0, cores)
            except OSError:
                self._enabled = False


def _current_core() -> int:
    """Return the number of the core on which the calling thread runs."""
    return int(procfs.stat_fields(Path("/proc/thread-self"))[_PROCESSOR_FIELD])
