"""Runs the scenarios of a search against the DUT, and counts what they have covered."""

import math
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

from bmsnode.files import yaml
from bmsnode.files.document import Document
from bmsnode.scenario.parser import read_scenario
from bmsnode.scenario.setup import RunSetup
from bmsnode.scenario.verdict import Verdict
from bmsnode.testrunner.case import PreparedCase
from bmsnode.testrunner.explore.sequence import GeneratedScenario
from bmsnode.testrunner.jobs import run_at_once
from bmsnode.testrunner.result import ChartSample, TestResult
from bmsnode.testrunner.time_mode import CaseRunner, TimeMode, interrupt_on_signal

_MAX_JOBS = 8


class ScenarioRuns:
    """Runs each scenario with a fresh battery and a fresh DUT. This is also the listener of its own jobs."""

    def __init__(self, setup: RunSetup, time_mode: TimeMode, log_line: Callable[[str], None]) -> None:
        self.jobs = min(_MAX_JOBS, _usable_cores())
        self._setup = setup
        self._time_mode = time_mode
        self._log_line = log_line
        self._exit_stack = ExitStack()
        self._case_runner: CaseRunner | None = None

    def prepare(self, scenario: GeneratedScenario, name: str = "explore") -> PreparedCase:
        return self._prepare(Document(scenario.data, shows_keys=False), name)

    def run(self, scenario: GeneratedScenario) -> TestResult:
        return self.run_prepared(self.prepare(scenario))

    def run_file(self, path: Path) -> TestResult:
        """Run a scenario file, as `bmsnode test` would."""
        return self.run_prepared(self._prepare(yaml.load(path), path.with_suffix("").as_posix()))

    def run_prepared(self, case: PreparedCase) -> TestResult:
        if not self._case_runner:
            self._case_runner = self._exit_stack.enter_context(self._time_mode.open(self._log_line))
        self._case_runner.run(case)
        return case.result

    def run_many(self, scenarios: Sequence[GeneratedScenario]) -> Iterator[TestResult]:
        """Run the scenarios on all cores, and yield their results in order. A signal raises KeyboardInterrupt."""
        self.close()  # Each job must start a DUT of its own.
        cases = [self.prepare(scenario, f"run {number}") for number, scenario in enumerate(scenarios, start=1)]
        with interrupt_on_signal(), closing(run_at_once(cases, self._time_mode, self, self.jobs)) as ended_cases:
            findings_by_name = {ended.result.name: ended.findings for ended in ended_cases}
        for scenario, case in zip(scenarios, cases, strict=True):
            findings = findings_by_name.get(case.result.name)
            if findings is None:
                raise KeyboardInterrupt
            if findings.dut_has_started or case.result.verdict != Verdict.FAILED:
                yield case.result
            else:
                # Another copy of the DUT may have held a port or a lock file, which is no fault of the DUT's.
                yield self.run(scenario)

    def on_progress(self, running: Sequence[str], done: int, total: int) -> None:
        """Show nothing, because the search shows its own progress."""

    def log_line(self, line: str) -> None:
        self._log_line(line)

    def close(self) -> None:
        """End whatever starts the DUT. The next run starts it again."""
        self._case_runner = None
        self._exit_stack.close()

    def _prepare(self, document: Document, name: str) -> PreparedCase:
        scenario = read_scenario(document)
        return PreparedCase(replace(self._setup, scenario=scenario), TestResult(name, scenario.description), live=False)


class SearchTally:
    """What the runs of a search have covered."""

    def __init__(self) -> None:
        self.runs = 0
        self.battery_s = 0.0
        self.events_by_kind: Counter[str] = Counter()
        self.undecided: list[str] = []  # This holds the reason for each run that reached no verdict.
        self.runs_with_unknown_current = 0
        self.runs_without_recovery = 0

    def add(self, result: TestResult, kinds: list[str], *, had_to_recover: bool) -> None:
        self.runs += 1
        if not had_to_recover:
            self.runs_without_recovery += 1
        self.battery_s += result.battery_s
        self.events_by_kind.update(kinds)
        if result.verdict in (Verdict.UNDECIDED, Verdict.SKIPPED):
            self.undecided.append(result.reason)
        if result.has_rules and _stopped_reporting(result):
            self.runs_with_unknown_current += 1


def behaved_alike(first: TestResult, second: TestResult) -> bool:
    """Return whether two runs of one scenario had the same verdict, the same currents and the same shown values."""
    first_samples = [samples.buckets for samples in first.samples.values()]
    second_samples = [samples.buckets for samples in second.samples.values()]
    return (
        first.verdict == second.verdict
        and first_samples == second_samples
        and first.output_coverage == second.output_coverage
    )


def _stopped_reporting(result: TestResult) -> bool:
    """Return whether the DUT's current was unknown at some time after the DUT had begun to report it."""
    for samples in result.samples.values():
        is_known = [math.isfinite(ChartSample(*highest).asked_a) for _, highest in samples.buckets]
        if any(is_known) and not all(is_known[is_known.index(True) :]):
            return True
    return False


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
