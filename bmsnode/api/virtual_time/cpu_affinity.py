"""Threads that take turns change over on one core, since waking an idle core takes longer than most turns do."""

import os
from pathlib import Path

_CORE_FIELD = 36  # of /proc's stat, counted from after the thread's name


class SharedCore:
    """A thread is bound to it only while it waits, so that nothing which the thread starts inherits that."""

    def __init__(self) -> None:
        try:
            self._one = {int(Path("/proc/thread-self/stat").read_bytes().rpartition(b")")[2].split()[_CORE_FIELD])}
            self._all = os.sched_getaffinity(0)
        except (AttributeError, IndexError, OSError, ValueError):  # only Linux can
            self._one = self._all = set()

    def bind(self) -> None:
        self._allow(self._one)

    def free(self) -> None:
        self._allow(self._all)

    def _allow(self, cores: set[int]) -> None:
        if self._one != self._all:
            try:
                os.sched_setaffinity(0, cores)
            except OSError:
                self._one = self._all
