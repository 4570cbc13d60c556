"""Implements the steps that act on the battery or wait: `wait_s`, `until_peak`, `set`, `send`, `command`, `repeat`.

The base class `Step` explains the methods that each step overrides.
"""

from collections.abc import Iterator, Sequence

from bmsnode.files.document import Document
from bmsnode.files.scalar import scalar
from bmsnode.firmware.controller import check_command
from bmsnode.protocols.frame_text import parse_frame
from bmsnode.scenario.context import Step, StepContext
from bmsnode.scenario.formula import Duration, Formula
from bmsnode.sim.node import Node
from bmsnode.ticks import tick_after_us


class Wait(Step):
    """The step `wait_s` lets time pass."""

    def __init__(self, duration: Duration) -> None:
        self._duration = duration
        self.longest_us = duration.fixed_us

    def check(self, node: Node) -> None:
        self._duration.check(node)

    def run(self, context: StepContext) -> Iterator[int]:
        yield context.node.now_us + self._duration.us(context)


class UntilPeak(Step):
    """The step `until_peak` waits until a value has not reached a new maximum for `for_s`, but at most for `within_s`.

    Unlike a test for a steady value, this test needs no tolerance for noise, and it does not miss a slow ramp.
    """

    def __init__(self, place: Document, lasting: Duration, within: Duration) -> None:
        self._formula = Formula(place)
        self._lasting = lasting
        self._within = within
        self.longest_us = within.fixed_us
        self.watches_the_bus = self._formula.watches_the_bus

    def check(self, node: Node) -> None:
        self._formula.check(node)
        self._lasting.check(node)
        self._within.check(node)

    def run(self, context: StepContext) -> Iterator[int]:
        node = context.node
        lasting_us = self._lasting.us(context)
        deadline_us = node.now_us + self._within.us(context)
        peak = self._formula.number(context)
        end_us = min(deadline_us, node.now_us + lasting_us)
        while node.now_us < end_us:
            yield min(end_us, tick_after_us(node.now_us))
            value = self._formula.number(context)
            if value > peak:
                peak = value
                end_us = min(deadline_us, node.now_us + lasting_us)


class Set(Step):
    """The step `set` changes inputs. The value of a numeric input may be a formula."""

    def __init__(self, place: Document) -> None:
        self._place = place
        self._values = {name: _unquoted(name, value) for name, value in place.data.items()}
        # `check` fills this in, because only the node knows which inputs are numeric.
        self._formulas: dict[str, Formula] = {}

    def check(self, node: Node) -> None:
        for name, value in self._values.items():
            place = self._place.at(name)
            with place.error_context():
                is_numeric = node.input_validator.change(name, None).input.is_numeric
            if is_numeric and _looks_like_a_formula(value):
                formula = Formula(place)
                formula.check(node)
                self._formulas[name] = formula
                self.watches_the_bus |= formula.watches_the_bus
            else:
                with place.error_context():
                    node.input_validator.change(name, value)

    def act(self, context: StepContext) -> None:
        formula_values = {name: formula.number(context) for name, formula in self._formulas.items()}
        with self._place.error_context():
            context.node.set(self._values | formula_values)


def _looks_like_a_formula(value: object) -> bool:
    """Return whether a value is text with an underscore, as in `cell_v`. Other text is taken as a mistyped number."""
    return isinstance(value, str) and "_" in value


def _unquoted(name: str, value: object) -> object:
    """Return the number that a quoted value spells. A signal's value stays text, as its value table may hold "1"."""
    if not isinstance(value, str) or name.startswith("signal."):
        return value
    parsed = scalar(value)
    if isinstance(parsed, int | float):
        return parsed
    return value


class Send(Step):
    """The step `send` passes one frame to the node. The frame does not appear on the bus."""

    def __init__(self, place: Document) -> None:
        with place.error_context():
            self._frame = parse_frame(place.data)

    def act(self, context: StepContext) -> None:
        context.network.send_to_node(context.node, self._frame)


class Command(Step):
    """The step `command` gives the firmware a command, such as `clear-fault`."""

    def __init__(self, place: Document) -> None:
        with place.error_context():
            self._name = check_command(place.data)

    def act(self, context: StepContext) -> None:
        context.node.command(self._name)


class Repeat(Step):
    """The step `repeat` runs a list of steps several times. With `times=1`, it also serves to group steps."""

    def __init__(self, times: int, steps: Sequence[Step]) -> None:
        self.times = times
        self.steps = steps
        self.longest_us = times * sum(step.longest_us for step in steps)

    def run(self, context: StepContext) -> Iterator[int]:
        for _ in self.rounds([context]):
            for step in self.steps:
                yield from step.run(context)
            # Yielding in every round lets the executor detect a loop in which no time passes.
            yield context.node.now_us

    def rounds(self, contexts: Sequence[StepContext]) -> Iterator[int]:
        """Yield the number of each round, and mark the loop as unfinished in the contexts until its last round.

        An expectation inside a loop counts as met only when it has also been met in the last round.
        """
        if self.times == 0:
            return
        for context in contexts:
            context.unfinished_loops += 1
        yield from range(1, self.times)
        for context in contexts:
            context.unfinished_loops -= 1
        yield self.times

    def walk(self, unrun_too: bool = True) -> Iterator[Step]:
        """Yield this step and every step inside it. The steps of a `repeat: 0` are included only with `unrun_too`."""
        yield self
        if self.times or unrun_too:
            for step in self.steps:
                yield from step.walk(unrun_too)
