"""Runs random sequences until the DUT fails one, and shrinks that sequence."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice
from typing import NamedTuple

from bmsnode.errors import InputError
from bmsnode.scenario.verdict import Verdict
from bmsnode.testrunner.explore.events import Healthy, possible_actions
from bmsnode.testrunner.explore.generator import SequenceGenerator, private_hypothesis_folder
from bmsnode.testrunner.explore.paces import paces, settle_s
from bmsnode.testrunner.explore.runs import ScenarioRuns, SearchTally
from bmsnode.testrunner.explore.sequence import GeneratedScenario, ScenarioWriter, TimedAction
from bmsnode.testrunner.result import TestResult

_RUNS_OF_A_JOB = 12  # More runs in a batch would delay a failure, and fewer would start the jobs too often.
# A limit on time would make the result depend on the machine, so shrinking is limited by its number of runs.
_MAX_SHRINK_RUNS = 120
# A run has a start and a recovery however few its events are, so a shorter sequence would waste most of its time.
_MIN_EVENTS = 4
# A small table of actions has few sequences. The search ends when this many consecutive draws were not new.
_MAX_REPEATED_DRAWS = 200


@dataclass(frozen=True)
class Finding:
    """A scenario that the DUT has failed."""

    scenario: GeneratedScenario
    result: TestResult
    events: Sequence[TimedAction] = ()

    @property
    def size(self) -> tuple[int, float]:
        return len(self.scenario.events), self.scenario.length_s


class _Draw(NamedTuple):
    """A random sequence, with the seed that gives it again."""

    seed: str
    events: list[TimedAction]
    scenario: GeneratedScenario


class Search:
    """One search. `best` and `tally` are valid at any time, also after Ctrl-C."""

    def __init__(
        self, healthy: Healthy, runs: ScenarioRuns, on_progress: Callable[["Search"], None], *, strict: bool
    ) -> None:
        self.tally = SearchTally()
        self.best: Finding | None = None
        self.shrink_runs = 0
        actions_by_kind = possible_actions(healthy)
        if not actions_by_kind:
            raise InputError("device.skip leaves no kind of event to try; skip fewer test cases")
        self._healthy = healthy
        self._runs = runs
        self._on_progress = on_progress
        self._kinds = {action: kind for kind, actions in actions_by_kind.items() for action in actions}
        self._generator = SequenceGenerator(actions_by_kind, paces(healthy))
        self._writer = ScenarioWriter(healthy.role, settle_s(healthy), strict=strict)
        self._failing_verdicts = {Verdict.FAILED}
        if strict:
            self._failing_verdicts.add(Verdict.WARNING)
        self._has_failed: dict[str, bool] = {}  # This holds the outcome of each scenario that has run, by its steps.

    def run(self, seed: int, max_runs: int) -> None:
        """Search until the DUT fails or the runs are used up, and shrink a failure."""
        with private_hypothesis_folder():
            failing_seed = self._search(islice(self._new_draws(seed), max_runs))
            if failing_seed:
                self._generator.shrink(failing_seed, self._still_fails)
                self._drop_the_end()

    def _new_draws(self, seed: int) -> Iterator[_Draw]:
        """Yield sequences that have not been drawn before."""
        drawn_keys = set()
        last_new_number = 0
        for number in count():
            if number - last_new_number > _MAX_REPEATED_DRAWS:
                break
            draw_seed = f"{seed}/{number}"
            events = self._generator.draw(draw_seed)
            scenario = self._scenario_of(events)
            if len(events) >= _MIN_EVENTS and scenario.events and scenario.key not in drawn_keys:
                drawn_keys.add(scenario.key)
                last_new_number = number
                yield _Draw(draw_seed, events, scenario)
        if not drawn_keys:
            # An old Hypothesis draws only its simplest examples. A search with no run must not count as a pass.
            raise InputError("Hypothesis drew no event to try; upgrade it with: pip install --upgrade hypothesis")

    def _search(self, draws: Iterator[_Draw]) -> str:
        """Return the seed of the first sequence that the DUT fails. The number of cores does not change the result."""
        while batch := list(islice(draws, _RUNS_OF_A_JOB * self._runs.jobs)):
            results = self._runs.run_many([draw.scenario for draw in batch])
            for draw, result in zip(batch, results, strict=True):
                kinds = [self._kinds[event.action].name for event in draw.events if event.happens]
                self.tally.add(result, kinds, had_to_recover=self._must_recover(draw.events))
                if self._consider(Finding(draw.scenario, result, draw.events)):
                    return draw.seed
        return ""

    def _still_fails(self, events: list[TimedAction]) -> bool | None:
        """Return whether the DUT fails a simpler sequence, or None if shrinking has taken long enough."""
        scenario = self._scenario_of(events)
        if scenario.key in self._has_failed:
            return self._has_failed[scenario.key]
        if self.shrink_runs >= _MAX_SHRINK_RUNS:
            return None
        self.shrink_runs += 1
        return self._consider(Finding(scenario, self._runs.run(scenario), events))

    def _drop_the_end(self) -> None:
        """Leave out the steps that come after the failure."""
        assert self.best
        events = list(self.best.events)
        for scenario in self._writer.beginnings(events):
            if self._fails_when_cut(scenario):
                self._drop_spare_events(events, scenario)
                return

    def _drop_spare_events(self, events: list[TimedAction], cut: GeneratedScenario) -> None:
        """Try a cut scenario without each of its events. Its last event has no end, so the DUT may fail with fewer."""
        for position in range(len(events)):
            fewer = list(events)
            fewer[position] = events[position]._replace(happens=False)
            in_time = [scenario for scenario in self._writer.beginnings(fewer) if scenario.length_s <= cut.length_s]
            if not in_time:
                continue
            candidate = in_time[-1]
            if len(candidate.events) < len(cut.events) and self._fails_when_cut(candidate):
                events = fewer
                cut = candidate

    def _fails_when_cut(self, scenario: GeneratedScenario) -> bool:
        self.shrink_runs += 1
        return self._consider(Finding(scenario, self._runs.run(scenario)))

    def _consider(self, candidate: Finding) -> bool:
        """Return whether a run has failed, and keep it if it is the best failure so far."""
        verdict = candidate.result.verdict
        has_failed = verdict in self._failing_verdicts
        if has_failed and (not self.best or candidate.size <= self.best.size or verdict != self.best.result.verdict):
            self.best = candidate
        if verdict == Verdict.FAILED:
            # Shrinking must not trade a failure for a warning.
            self._failing_verdicts = {Verdict.FAILED}
        self._has_failed[candidate.scenario.key] = has_failed
        self._on_progress(self)
        return has_failed

    def _scenario_of(self, events: list[TimedAction]) -> GeneratedScenario:
        return self._writer.whole(events, must_recover=self._must_recover(events))

    def _must_recover(self, events: list[TimedAction]) -> bool:
        if self._healthy.node.session:
            return False  # No charger starts a new DC charging session by itself.
        kinds = [self._kinds[event.action] for event in events if event.happens]
        return not any(self._healthy.skips(kind.recovery_cases) for kind in kinds)
