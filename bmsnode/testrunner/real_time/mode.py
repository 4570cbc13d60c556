"""Runs test cases in real time, on one event loop and one bench."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from bmsnode.daemon.clock import new_loop
from bmsnode.interfaces.pool import BusOptions
from bmsnode.sim.network import Network
from bmsnode.testrunner.case import PreparedCase
from bmsnode.testrunner.outputs.checks import check_real_time
from bmsnode.testrunner.real_time.bench import RealTimeBench, check_jobs, check_speed, open_bench
from bmsnode.testrunner.real_time.retries import run_with_retries
from bmsnode.testrunner.real_time.start_gate import StartGate
from bmsnode.testrunner.second_channel import check_second_channel
from bmsnode.testrunner.time_mode import STOP_SIGNALS, CaseRunner


class RealTimeMode:
    """The battery and the DUT each follow the host's clock, multiplied by the speed."""

    live = True
    dut_uses_c_header = False

    def __init__(self, command: Sequence[str], bus_options: BusOptions, speed: float, jobs: int) -> None:
        """`command` starts the DUT's program. It is empty if the DUT is hardware or is already running."""
        self._command = command
        self._bus_options = bus_options
        self._speed = speed
        self._start_gate = None
        if jobs > 1:
            self._start_gate = StartGate()

    def check(self, networks: Sequence[Network]) -> None:
        """Raise InputError if the speed, the jobs or the DUT's outputs cannot work with this DUT."""
        if self._start_gate:
            check_jobs(self._command, self._bus_options, networks)
        check_speed(self._speed, self._command, self._bus_options, networks)
        for network in networks:
            check_second_channel(network, self._command)
            check_real_time(network, self._command, has_other_jobs=bool(self._start_gate))

    @contextmanager
    def open(self, log_line: Callable[[str], None]) -> Iterator[CaseRunner]:
        """Open an event loop and a bench, and close them afterwards."""
        with asyncio.Runner(loop_factory=new_loop) as loop_runner:
            loop = loop_runner.get_loop()
            stack = ExitStack()
            try:
                bench = stack.enter_context(open_bench(self._command, self._bus_options, log_line, self._start_gate))
                yield _RealTimeCaseRunner(loop, bench, self._speed)
            finally:
                loop.run_until_complete(_close(stack))


class _RealTimeCaseRunner:
    """Runs the event loop for the length of each test case."""

    def __init__(self, loop: asyncio.AbstractEventLoop, bench: RealTimeBench, speed: float) -> None:
        self._loop = loop
        self._bench = bench
        self._speed = speed
        self._task: asyncio.Task[object] | None = None
        self._interrupted = False
        # An exception from a signal handler could strike anywhere in the loop, so a signal cancels the task instead.
        for signal_number in STOP_SIGNALS:
            loop.add_signal_handler(signal_number, self._cancel_once)

    def run(self, case: PreparedCase) -> None:
        task = self._loop.create_task(run_with_retries(self._bench, case, self._speed))
        self._task = task
        self._loop.run_until_complete(asyncio.wait([task]))
        if not task.cancelled():
            case.dut_was_absent = task.result().dut_was_absent
            case.output_findings = task.result().output_findings
        if self._interrupted:
            raise KeyboardInterrupt

    def _cancel_once(self) -> None:
        # A second cancellation would interrupt the clean-up, which ends the DUT's program.
        if self._task and not self._interrupted:
            self._task.cancel()
        self._interrupted = True


async def _close(stack: ExitStack) -> None:
    """Close the bench inside the event loop, which its interfaces need."""
    stack.close()
