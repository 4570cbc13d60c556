"""Turns a sequence of events into an ordinary scenario, and into the text of a scenario file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import yaml

from bmsnode.scenario.rule_watch import ROLE_DIRECTIONS
from bmsnode.suites.case import ScenarioData, StepData
from bmsnode.suites.current.bench import HOLD_S, expect, recommend
from bmsnode.testrunner.explore.events import HEALTHY_SOC_PERCENT, Action

_CONFIG = {"pack": {"soc_percent": HEALTHY_SOC_PERCENT, "ambient_c": 25, "noise": 0}}
# The firmware measures once in a tick, so it would not see a cause that ends and begins again at one instant.
_SHORTEST_BREAK_S = 0.2


class Place(NamedTuple):
    """When an event begins. The time is relative, so that the other events keep their order without this event."""

    offset_s: float
    # The offset counts from the end of the event before. Otherwise it counts from the start of that event.
    is_from_end: bool


class TimedAction(NamedTuple):
    """One event of a sequence."""

    action: Action
    place: Place
    duration_s: float
    # The event begins before all the other events, and lasts for `duration_s` after them.
    surrounds: bool = False
    # An event that does not happen still takes its time. Shrinking can thus remove it without moving the others.
    happens: bool = True


class CommentedStep(NamedTuple):
    """A step of the scenario, with the comment that the file shows."""

    step: StepData
    comment: str = ""


class Moment(NamedTuple):
    """The beginning or the end of an event."""

    time_s: float
    action: Action
    line: CommentedStep


@dataclass(frozen=True)
class GeneratedScenario:
    """A scenario that the search has written."""

    role: str
    steps: list[CommentedStep]
    events: list[str]  # These are the words for each event, in the order in which the events begin.
    length_s: float = 0.0  # The events take this long.

    @property
    def data(self) -> ScenarioData:
        steps = [line.step for line in self.steps]
        return {"description": self.description, "role": self.role, "config": _CONFIG, "steps": steps}

    @property
    def key(self) -> str:
        """A text that is equal for two scenarios if their steps are equal."""
        return repr(self.steps)

    @property
    def description(self) -> str:
        if not self.events:
            return f"The {self.role} must work with a healthy battery."
        return f"The {self.role} must keep the rules through {', then '.join(self.events)}."

    def text(self, heading: str) -> str:
        """Return the scenario file, with the heading as a comment."""
        lines = [f"# {heading}", "format: 1"]
        lines.append(yaml.safe_dump({"description": self.description}, allow_unicode=True, width=116).rstrip())
        lines += [f"role: {self.role}", f"config: {_in_one_line(_CONFIG)}", "steps:"]
        for step, comment in self.steps:
            if comment:
                lines.append(f"  # {comment}")
            text = _in_one_line(step)
            if len(step) == 1:
                text = text[1:-1]
            lines.append(f"  - {text}")
        return "\n".join(lines) + "\n"


def healthy_scenario(role: str) -> GeneratedScenario:
    """Return the scenario with no event, which shows whether the DUT can be tested at all."""
    return GeneratedScenario(role, [CommentedStep(expect("started", "device.react_s"))], events=[])


class ScenarioWriter:
    """Writes the scenarios for one DUT."""

    def __init__(self, role: str, settle_s: float, *, strict: bool) -> None:
        """The DUT has noticed any event, even a silence, `settle_s` after it."""
        self._role = role
        self._settle_s = settle_s
        self._controls_current = role in ROLE_DIRECTIONS
        self._strict = strict

    def whole(self, events: Sequence[TimedAction], *, must_recover: bool) -> GeneratedScenario:
        """Return the scenario in which every event ends, so that the battery is healthy again."""
        moments, end_s = _timeline(events)
        steps = self._steps(moments, end_s + self._settle_s)
        if must_recover:
            comment = "The battery is healthy again, so the DUT must work."
            steps.append(CommentedStep({"given": "not faulted"}, comment))
            steps.append(CommentedStep(expect("recovered")))
        return GeneratedScenario(self._role, steps, _words(moments), end_s)

    def beginnings(self, events: Sequence[TimedAction]) -> list[GeneratedScenario]:
        """Return the scenarios that stop after the first moment, after the second, and so on."""
        moments, _ = _timeline(events)
        scenarios = []
        for count in range(1, len(moments) + 1):
            last_s = moments[count - 1].time_s
            steps = self._steps(moments[:count], last_s + self._settle_s)
            if self._controls_current:
                steps.append(CommentedStep(expect("within_limits", HOLD_S)))
            scenarios.append(GeneratedScenario(self._role, steps, _words(moments[:count]), last_s))
        return scenarios

    def _steps(self, moments: Sequence[Moment], end_s: float) -> list[CommentedStep]:
        steps = []
        starts_healthy = not any(moment.action.is_at_power_on for moment in moments)
        if starts_healthy:
            steps.append(CommentedStep({"expect_device": "started"}))
        should_run = self._strict and self._controls_current and starts_healthy
        now_s = 0.0
        for moment in moments:
            steps += _waiting(moment.time_s - now_s, should_run=should_run)
            steps.append(moment.line)
            now_s = moment.time_s
            should_run = should_run and moment.action.is_harmless
        return steps + _waiting(end_s - now_s, should_run=should_run)


def _timeline(events: Sequence[TimedAction]) -> tuple[list[Moment], float]:
    """Return the beginnings and the ends of the events in the order of time, and the time at which the last ends."""
    outer_events = {event.action.part: event for event in events if event.surrounds and event.happens}
    inner_events = [event for event in events if not event.surrounds and event.action.part not in outer_events]
    # Only one event can begin at power-on, and it comes first.
    at_power_on = [event for event in inner_events if event.action.is_at_power_on and event.happens]
    inner_events = at_power_on[:1] + [event for event in inner_events if not event.action.is_at_power_on]
    moments: list[Moment] = []
    free_from_s: dict[str, float] = {}  # An earlier event uses each part of the battery until this time.
    last_actions: dict[str, Action] = {}  # This is the action of that event.
    start_s = max((abs(event.place.offset_s) for event in outer_events.values()), default=0.0)
    end_s = start_s
    for action, place, duration_s, _, happens in inner_events:
        if action.is_at_power_on:
            start_s = 0.0
        elif place.is_from_end:
            start_s = max(start_s, end_s + place.offset_s)
        elif free_from_s:
            start_s += place.offset_s
        is_in_use = action.part in free_from_s and start_s <= free_from_s[action.part]
        if is_in_use and action.can_replace(last_actions[action.part]):
            start_s = free_from_s[action.part]
            if happens:
                moments = _without_end(moments, last_actions[action.part], start_s)
        elif action.part in free_from_s:
            start_s = max(start_s, free_from_s[action.part] + max(abs(place.offset_s), _SHORTEST_BREAK_S))
        end_s = start_s
        if action.end:
            end_s += duration_s
        if happens:
            moments += _moments_of(action, start_s, end_s)
        free_from_s[action.part] = end_s
        last_actions[action.part] = action

    inner_end_s = max(free_from_s.values(), default=0.0)
    last_end_s = inner_end_s
    for event in outer_events.values():
        end_s = inner_end_s + event.duration_s
        moments = _moments_of(event.action, 0.0, end_s) + moments
        last_end_s = max(last_end_s, end_s)
    return sorted(moments, key=lambda moment: round(moment.time_s, 3)), last_end_s


def _without_end(moments: list[Moment], action: Action, end_s: float) -> list[Moment]:
    """Leave out the end of an event, so that its input goes straight to the next value, as a limit does in derating."""
    return [moment for moment in moments if (moment.action, moment.time_s) != (action, end_s)]


def _moments_of(action: Action, start_s: float, end_s: float) -> list[Moment]:
    if action.is_foreign:
        step = {**action.begin, "for_s": round(end_s - start_s, 3)}
        return [Moment(start_s, action, CommentedStep(step, f"Meanwhile: {action.words}"))]
    if action.end is None:
        return [Moment(start_s, action, CommentedStep(action.begin, f"Now: {action.words}"))]
    return [
        Moment(start_s, action, CommentedStep(action.begin, f"Begin: {action.words}")),
        Moment(end_s, action, CommentedStep(action.end, f"End: {action.words}")),
    ]


def _waiting(seconds: float, *, should_run: bool) -> list[CommentedStep]:
    """Return the step that lets time pass. While only harmless events have happened, the DUT should go on running."""
    seconds = round(seconds, 3)
    if seconds == 0:
        return []
    if should_run:
        return [CommentedStep(recommend("running", seconds))]
    return [CommentedStep({"wait_s": seconds})]


def _words(moments: Sequence[Moment]) -> list[str]:
    return [moment.action.words for moment in moments if moment.line.step is not moment.action.end]


def _in_one_line(data: object) -> str:
    return yaml.safe_dump(data, default_flow_style=True, sort_keys=False, width=float("inf")).strip()
