"""Checks all the test cases of `bmsnode test`, and then runs them in turn."""

import asyncio
import gc
import signal
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from bmsnode.daemon.clock import new_loop
from bmsnode.errors import NotApplicableError
from bmsnode.interfaces.pool import BusOptions
from bmsnode.scenario.setup import RunSetup
from bmsnode.scenario.verdict import Verdict
from bmsnode.sim.startup_checks import warnings
from bmsnode.testrunner.case import PreparedCase
from bmsnode.testrunner.real_time.bench import check_speed, open_bench
from bmsnode.testrunner.real_time.retries import run_with_retries
from bmsnode.testrunner.result import TestResult

# If the DUT's program does not join the bus in this many consecutive test cases, the other cases are not run.
MAX_CONSECUTIVE_ABSENCES = 2


class TestRunner:
    """One run of `bmsnode test`."""

    def __init__(
        self, setups: dict[str, RunSetup | None], command: Sequence[str], bus: BusOptions, speed: float
    ) -> None:
        """Check every test case, so that a mistake in the last case raises InputError before the first case runs.

        `setups` has each test case by its name, with None for a case that the user skips. `command` starts the DUT's
        program. It is empty if the DUT is hardware or is already running.
        """
        self.results: list[TestResult] = []
        self.warnings: list[str] = []  # These concern the batteries' configurations. Each is listed once.
        self._command = command
        self._bus_options = bus
        self._speed = speed
        self._pending: dict[str, PreparedCase] = {}  # These test cases have yet to run.
        for name, setup in setups.items():
            result = TestResult(name)
            self.results.append(result)
            if setup is None:
                result.verdict = Verdict.SKIPPED
                result.reason = "by --skip"
            else:
                self._prepare(setup, result)
        networks = [case.network for case in self._pending.values()]
        check_speed(speed, command, bus, networks)

    def run(self, on_result: Callable[[TestResult], None], log_line: Callable[[str], None]) -> None:
        """Run the test cases, and pass each result to `on_result` as soon as it is known.

        A signal ends the run early. The remaining results then stay undecided.
        """
        gc.freeze()  # A full garbage collection would now and then hold the battery up.
        try:
            with asyncio.Runner(loop_factory=new_loop) as runner, suppress(asyncio.CancelledError):
                runner.run(self._run_cases(on_result, log_line))
        finally:
            gc.unfreeze()

    def _prepare(self, setup: RunSetup, result: TestResult) -> None:
        """Add a test case to the pending cases, or skip it if it does not apply to the configured battery."""
        if setup.scenario:
            result.description = setup.scenario.description
        try:
            case = PreparedCase(setup, result)
        except NotApplicableError as error:
            result.verdict = Verdict.SKIPPED
            result.reason = str(error)
            return
        self._pending[result.name] = case
        for warning in warnings(case.network.nodes):
            if warning not in self.warnings:
                self.warnings.append(warning)

    async def _run_cases(self, on_result: Callable[[TestResult], None], log_line: Callable[[str], None]) -> None:
        _cancel_this_task_on_signal()
        consecutive_absences = 0
        with open_bench(self._command, self._bus_options, log_line) as bench:
            for result in self.results:
                case = self._pending.pop(result.name, None)
                if case and consecutive_absences >= MAX_CONSECUTIVE_ABSENCES:
                    result.reason = "not run, as the program does not join the bus"
                elif case:
                    start_s = time.monotonic()
                    last_attempt = await run_with_retries(bench, case, self._speed, log_line)
                    result.real_s = time.monotonic() - start_s
                    if last_attempt.dut_was_absent:
                        consecutive_absences += 1
                    else:
                        consecutive_absences = 0
                on_result(result)


def _cancel_this_task_on_signal() -> None:
    """Make SIGINT, SIGTERM and SIGHUP cancel the running task."""
    task = asyncio.current_task()
    assert task

    def cancel_once() -> None:
        # A second cancellation would interrupt the clean-up, which ends the DUT's program.
        if not task.cancelling():
            task.cancel()

    for signal_number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(signal_number, cancel_once)
