"""Measures whether the host gave the DUT's program enough CPU time to keep up with its clock."""

import asyncio
import time
from typing import NamedTuple

from bmsnode.interfaces import procfs
from bmsnode.scenario.verdict import DOUBTFUL_LAG_US
from bmsnode.testrunner.dut_process import DutProcess
from bmsnode.ticks import SECOND_US

SATURATED_SHARE = 0.8  # A program that runs or waits for a core for this share of the time is saturated.
_WINDOW_S = 1.0  # On the DUT's clock, the waits within this time count as one.
_SHORTEST_WINDOW_REAL_S = 0.02


class CpuTimes(NamedTuple):
    """The real time that a program's threads have spent in the scheduler's two busy states."""

    running_s: float
    waiting_s: float  # The threads were ready to run, but no core was free.


class CpuLoad(NamedTuple):
    """The two ways in which a lack of CPU time can make a program late."""

    saturated: bool  # The program hardly ever slept, so it may have fallen behind its clock.
    starved: bool  # The program's waits for a core add up to a lag that could explain a failure.


class CpuMonitor:
    """Measures the CPU time of the DUT's program from `start` on."""

    def __init__(self, dut: DutProcess, speed: float) -> None:
        self._dut = dut
        self._speed = speed
        self._start_s: float | None = None
        self._times_at_start = CpuTimes(running_s=0.0, waiting_s=0.0)

    def start(self) -> None:
        """Begin to measure. The CPU time that the program needed for its start-up does not count."""
        self._times_at_start = self._total_times()
        self._start_s = time.monotonic()

    def load(self) -> CpuLoad:
        """Return the program's load since `start`. A monitor that was not started reports no load."""
        if self._start_s is None:
            return CpuLoad(saturated=False, starved=False)
        times = self._times_since_start()
        elapsed_s = time.monotonic() - self._start_s
        lag_on_dut_clock_us = times.waiting_s * self._speed * SECOND_US
        starved = lag_on_dut_clock_us >= DOUBTFUL_LAG_US
        never_rested = times.running_s + times.waiting_s > SATURATED_SHARE * elapsed_s
        # Without a faster clock, a program that has a whole core runs as fast as it ever does.
        may_be_behind = self._speed > 1 or starved
        return CpuLoad(saturated=never_rested and may_be_behind, starved=starved)

    def _times_since_start(self) -> CpuTimes:
        total = self._total_times()
        return CpuTimes(
            running_s=total.running_s - self._times_at_start.running_s,
            waiting_s=total.waiting_s - self._times_at_start.waiting_s,
        )

    def _total_times(self) -> CpuTimes:
        return CpuTimes(*procfs.scheduled_s(self._dut.pids()))


class WaitMonitor:
    """Finds the longest that a thread of the DUT's program was held up, because it had to wait for a core.

    On a busy host, the sum of all the waits grows with the length of the test case, although short waits do no harm.
    """

    def __init__(self, dut: DutProcess, speed: float) -> None:
        self._dut = dut
        self._speed = speed
        self._pids: list[int] = []
        self._waits_s: dict[int, float] = {}  # Each thread had waited this long at the start of the window.
        self._worst_wait_s = 0.0
        self._timer: asyncio.TimerHandle | None = None

    def start(self) -> None:
        """Begin to watch the processes that the program has at present. Looking for new ones would take too long."""
        self._pids = self._dut.pids()
        self._waits_s = procfs.waits_by_thread_s(self._pids)
        self._next_window()

    def stop(self) -> None:
        """Stop watching."""
        if self._timer:
            self._timer.cancel()

    def worst_wait_us(self) -> int:
        """Return the longest wait since `start`, on the DUT's clock."""
        self._measure()
        return int(self._worst_wait_s * self._speed * SECOND_US)

    def _next_window(self) -> None:
        self._measure()
        window_real_s = max(_SHORTEST_WINDOW_REAL_S, _WINDOW_S / self._speed)
        self._timer = asyncio.get_running_loop().call_later(window_real_s, self._next_window)

    def _measure(self) -> None:
        for thread, wait_s in procfs.waits_by_thread_s(self._pids).items():
            self._worst_wait_s = max(self._worst_wait_s, wait_s - self._waits_s.get(thread, 0.0))
            self._waits_s[thread] = wait_s
