"""Checks all the test cases of `bmsnode test`, and then runs them in turn."""

import asyncio
import gc
import signal
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

from bmsnode.daemon.clock import new_loop
from bmsnode.errors import NotApplicableError
from bmsnode.interfaces.pool import BusOptions
from bmsnode.scenario.verdict import Verdict
from bmsnode.sim.startup_checks import warnings
from bmsnode.testrunner.case import PreparedCase
from bmsnode.testrunner.collect import SelectedCase, Selection
from bmsnode.testrunner.early_stop import EarlyStop, SetupCheck
from bmsnode.testrunner.real_time.bench import check_speed, open_bench
from bmsnode.testrunner.real_time.retries import run_with_retries
from bmsnode.testrunner.result import TestResult


class RunListener(Protocol):
    """Follows a run, in order to show it to the user."""

    def on_start(self, name: str, number: int, total: int) -> None:
        """Take note that a test case begins. Only the test cases that will run are counted."""

    def on_result(self, result: TestResult) -> None:
        """Take the result of a test case, as soon as it is known."""

    def log_line(self, line: str) -> None:
        """Take a message for the user."""


class TestRunner:
    """One run of `bmsnode test`."""

    def __init__(self, selection: Selection, command: Sequence[str], bus: BusOptions, speed: float) -> None:
        """Check every test case, so that a mistake in the last case raises InputError before the first case runs.

        `command` starts the DUT's program. It is empty if the DUT is hardware or is already running.
        """
        self.results: list[TestResult] = []
        self.warnings = list(selection.warnings)  # These concern the configuration. Each is listed once.
        self.early_stop: EarlyStop | None = None  # This says why the remaining test cases were not run.
        self._command = command
        self._bus_options = bus
        self._speed = speed
        self._pending: dict[str, PreparedCase] = {}  # These test cases have yet to run.
        for selected in selection.cases:
            self._prepare(selected)

    def check_speed(self) -> None:
        """Raise InputError if the DUT's clock cannot be made to run at the chosen speed."""
        networks = [case.network for case in self._pending.values()]
        check_speed(self._speed, self._command, self._bus_options, networks)

    def run(self, listener: RunListener) -> None:
        """Run the test cases.

        A signal ends the run early, and so does a DUT that cannot be tested. The remaining results then stay undecided.
        """
        gc.freeze()  # A full garbage collection would now and then hold the battery up.
        try:
            with asyncio.Runner(loop_factory=new_loop) as runner, suppress(asyncio.CancelledError):
                runner.run(self._run_cases(listener))
        finally:
            gc.unfreeze()

    def _prepare(self, selected: SelectedCase) -> None:
        """Add a test case to the pending cases, unless the user skips it or it does not apply to the battery."""
        result = TestResult(selected.name)
        self.results.append(result)
        if selected.setup.scenario:
            result.description = selected.setup.scenario.description
        if selected.skip_reason:
            result.verdict = Verdict.SKIPPED
            result.reason = selected.skip_reason
            return
        try:
            case = PreparedCase(selected.setup, result)
        except NotApplicableError as error:
            result.verdict = Verdict.SKIPPED
            result.reason = str(error)
            return
        self._pending[result.name] = case
        for warning in warnings(case.network.nodes):
            if warning not in self.warnings:
                self.warnings.append(warning)

    async def _run_cases(self, listener: RunListener) -> None:
        _cancel_this_task_on_signal()
        total = len(self._pending)
        setup_check = SetupCheck()
        with open_bench(self._command, self._bus_options, listener.log_line) as bench:
            for result in self.results:
                case = self._pending.pop(result.name, None)
                if case and self.early_stop:
                    result.reason = f"not run, as {self.early_stop.cause}"
                    continue
                if case:
                    listener.on_start(result.name, number=total - len(self._pending), total=total)
                    start_s = time.monotonic()
                    last_attempt = await run_with_retries(bench, case, self._speed)
                    result.real_s = time.monotonic() - start_s
                    self.early_stop = setup_check.after(case, dut_was_absent=last_attempt.dut_was_absent)
                listener.on_result(result)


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
