"""Checks all the test cases of `bmsnode test`, and then runs them in turn."""

import gc
import time
from contextlib import suppress
from typing import Protocol

from bmsnode.errors import NotApplicableError
from bmsnode.scenario.verdict import Verdict
from bmsnode.sim.startup_checks import warnings
from bmsnode.testrunner.case import PreparedCase
from bmsnode.testrunner.collect import SelectedCase, Selection
from bmsnode.testrunner.early_stop import EarlyStop, SetupCheck
from bmsnode.testrunner.result import TestResult
from bmsnode.testrunner.time_mode import CaseRunner, TimeMode, interrupt_on_signal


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

    def __init__(self, selection: Selection, time_mode: TimeMode) -> None:
        """Check every test case, so that a mistake in the last case raises InputError before the first case runs."""
        self.results: list[TestResult] = []
        self.warnings = list(selection.warnings)  # These concern the configuration. Each is listed once.
        self.early_stop: EarlyStop | None = None  # This says why the remaining test cases were not run.
        self._time_mode = time_mode
        self._pending: dict[str, PreparedCase] = {}  # These test cases have yet to run.
        for selected in selection.cases:
            self._prepare(selected)

    def check(self) -> None:
        """Raise InputError if the test cases cannot run in the chosen way."""
        networks = [case.network for case in self._pending.values()]
        self._time_mode.check(networks)

    def run(self, listener: RunListener) -> None:
        """Run the test cases.

        A signal ends the run early, and so does a DUT that cannot be tested. The remaining results then stay undecided.
        """
        gc.freeze()  # A full garbage collection would now and then hold the battery up.
        try:
            with (
                suppress(KeyboardInterrupt),
                interrupt_on_signal(),
                self._time_mode.open(listener.log_line) as case_runner,
            ):
                self._run_cases(case_runner, listener)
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
            case = PreparedCase(selected.setup, result, live=self._time_mode.live)
        except NotApplicableError as error:
            result.verdict = Verdict.SKIPPED
            result.reason = str(error)
            return
        self._pending[result.name] = case
        for warning in warnings(case.network.nodes):
            if warning not in self.warnings:
                self.warnings.append(warning)

    def _run_cases(self, case_runner: CaseRunner, listener: RunListener) -> None:
        total = len(self._pending)
        setup_check = SetupCheck()
        for result in self.results:
            case = self._pending.pop(result.name, None)
            if case and self.early_stop:
                result.reason = f"not run, as {self.early_stop.cause}"
                continue
            if case:
                listener.on_start(result.name, number=total - len(self._pending), total=total)
                start_s = time.monotonic()
                case_runner.run(case)
                result.real_s = time.monotonic() - start_s
                self.early_stop = setup_check.after(case)
            listener.on_result(result)
