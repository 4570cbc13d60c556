"""Detects a program that keeps its turn for ever, because it spins or blocks.

A busy host must not change a verdict, so the time for which a program waits for a core never counts. A program *spins*
when it has used much CPU time while the battery's clock stood still. A program *blocks* when it has been found asleep
for a long time while the clock stood still. On a system without /proc, a program always seems to be asleep.
"""

import time

from bmsnode.interfaces import procfs
from bmsnode.testrunner import supervisor

MAX_CPU_S = 10.0
MAX_ASLEEP_S = 30.0
SAMPLE_PERIOD_S = 0.25


class StallDetector:
    """Samples the program's processes while the battery waits for them. A normal turn is over before any sample."""

    def __init__(self, pid: int) -> None:
        self._pid = pid
        self.restart()

    def restart(self) -> None:
        """Take note that the battery's clock has moved."""
        self._next_sample_s = time.monotonic() + SAMPLE_PERIOD_S
        self._first_cpu_s: float | None = None
        self._asleep_s = 0.0

    def check(self) -> str:
        """Return how the program has stalled, or an empty string. Call this at least once in SAMPLE_PERIOD_S."""
        if time.monotonic() < self._next_sample_s:
            return ""
        pids = [self._pid, *supervisor.descendants(self._pid)]
        cpu_s = procfs.cpu_s(pids)
        if self._first_cpu_s is None:
            self._first_cpu_s = cpu_s
        # Counting samples leaves out the time for which bmsnode itself did not run.
        if procfs.are_asleep(pids):
            self._asleep_s += SAMPLE_PERIOD_S
        self._next_sample_s = time.monotonic() + SAMPLE_PERIOD_S

        if cpu_s - self._first_cpu_s >= MAX_CPU_S:
            return f"spins: it has used {MAX_CPU_S:g} s of CPU time without letting the battery's time pass"
        if self._asleep_s >= MAX_ASLEEP_S:
            return f"blocks: it has waited {MAX_ASLEEP_S:g} real seconds for something other than the battery"
        return ""
