"""The steps that act. `check` finds every mistake before the run starts; `run` yields the times to wake at."""

from collections.abc import Iterator, Sequence

from bmsnode.files.document import Document
from bmsnode.files.scalar import scalar
from bmsnode.firmware.controller import check_command
from bmsnode.scenario.context import Step, StepContext
from bmsnode.scenario.formula import Duration, Formula
from bmsnode.scenario.frames import parse_frame
from bmsnode.sim.node import Node
from bmsnode.ticks import tick_after_us


class Wait(Step):
    def __init__(self, duration: Duration) -> None:
        self._duration, self.longest_us = duration, duration.fixed_us

    def check(self, node: Node) -> None:
        self._duration.check(node)

    def run(self, context: StepContext) -> Iterator[int]:
        yield context.node.now_us + self._duration.us(context)


class UntilPeak(Step):
    """Waits until a value has made no new high for a while. That needs no band for noise, and misses no slow ramp."""

    def __init__(self, place: Document, lasting: Duration, within: Duration) -> None:
        self._formula, self._lasting, self._within = Formula(place), lasting, within
        self.longest_us, self.watches_the_bus = within.fixed_us, self._formula.watches_the_bus

    def check(self, node: Node) -> None:
        for part in (self._formula, self._lasting, self._within):
            part.check(node)

    def run(self, context: StepContext) -> Iterator[int]:
        node, lasting_us = context.node, self._lasting.us(context)
        latest_us = node.now_us + self._within.us(context)
        peak, peak_us = self._formula.number(context), node.now_us
        while node.now_us < (end_us := min(latest_us, peak_us + lasting_us)):
            yield min(end_us, tick_after_us(node.now_us))
            if (value := self._formula.number(context)) > peak:
                peak, peak_us = value, node.now_us


class Set(Step):
    """A numeric input may be given a formula."""

    def __init__(self, place: Document) -> None:
        self._place = place
        self._values = {name: _unquoted(name, value) for name, value in place.data.items()}
        self._formulas: dict[str, Formula] = {}

    def check(self, node: Node) -> None:
        for name, value in self._values.items():
            place = self._place.at(name)
            with place.error_context():
                numeric = node.input_validator.change(name, None).input.is_numeric
                if not (numeric and isinstance(value, str) and "_" in value):  # as every reading's name has
                    node.input_validator.change(name, value)
                    continue
            self._formulas[name] = Formula(place)
            self._formulas[name].check(node)
            self.watches_the_bus |= self._formulas[name].watches_the_bus

    def act(self, context: StepContext) -> None:
        worked_out = {name: formula.number(context) for name, formula in self._formulas.items()}
        with self._place.error_context():
            context.node.set(self._values | worked_out)


def _unquoted(name: str, value: object) -> object:
    """Return the number that a quoted value spells. A signal's value stays text, as its value table may hold "1"."""
    if isinstance(value, str) and not name.startswith("signal.") and isinstance(scalar(value), int | float):
        return scalar(value)
    return value


class Send(Step):
    def __init__(self, place: Document) -> None:
        with place.error_context():
            self._frame = parse_frame(place.data)

    def act(self, context: StepContext) -> None:
        context.network.inject(context.node, self._frame)


class Command(Step):
    def __init__(self, place: Document) -> None:
        with place.error_context():
            self._name = check_command(place.data)

    def act(self, context: StepContext) -> None:
        context.node.command(self._name)


class Repeat(Step):
    def __init__(self, times: int, steps: Sequence[Step]) -> None:
        self.times, self.steps = times, steps
        self.longest_us = times * sum(step.longest_us for step in steps)

    def run(self, context: StepContext) -> Iterator[int]:
        for _ in self.rounds([context]):
            for step in self.steps:
                yield from step.run(context)
            yield context.node.now_us  # lets the playback see a loop that takes no time

    def rounds(self, contexts: Sequence[StepContext]) -> Iterator[int]:
        if self.times:
            for context in contexts:
                context.unfinished_loops += 1
            yield from range(1, self.times)
            for context in contexts:
                context.unfinished_loops -= 1
            yield self.times

    def walk(self, unrun_too: bool = True) -> Iterator[Step]:
        yield self
        for step in self.steps if self.times or unrun_too else ():
            yield from step.walk(unrun_too)
