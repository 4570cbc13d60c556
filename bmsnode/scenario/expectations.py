"""The steps that judge. Each looks just before a tick, by when the frames of the last one have gone out."""

from collections.abc import Iterator

from bmsnode.errors import ExpectationError, NotApplicableError
from bmsnode.expression import FAILURES, refuse_bare_state
from bmsnode.files.document import Document
from bmsnode.scenario.context import Step, StepContext
from bmsnode.scenario.evidence import evidence, unmapped_current
from bmsnode.scenario.formula import Duration, Formula
from bmsnode.scenario.frames import format_frame, frame_pattern
from bmsnode.sim.node import Node
from bmsnode.ticks import SECOND_US, tick_after_us


def _seconds(time_us: int) -> str:
    return f"{time_us / SECOND_US:g} s"


class Expectation(Step):
    """A step that gets a verdict."""

    place: Document
    text: str

    def _failure(
        self, context: StepContext, how: str, *details: str, about_the_device: bool = True
    ) -> ExpectationError:
        headline = ": ".join(filter(None, (self.place.where, f"expected {self.text}{how}")))
        context.verdicts[self] = "\n".join([headline, *details, *evidence(context, about_the_device)])
        return ExpectationError(context.verdicts[self])


class _OfAFormula(Expectation):
    def __init__(self, place: Document, *durations: Duration) -> None:
        self.place, self._formula, self._durations = place, Formula(place), durations
        self.text, self.watches_the_bus = self._formula.text, self._formula.watches_the_bus
        with place.error_context():
            refuse_bare_state(self.text)

    def check(self, node: Node) -> None:
        self._formula.check(node)
        for duration in self._durations:
            duration.check(node)

    def _holds(self, context: StepContext) -> bool:
        try:
            return bool(self._formula.value(context))
        except FAILURES as error:
            raise self._untrue(context, f", which cannot be worked out: {error}") from None

    def _untrue(self, context: StepContext, how: str) -> ExpectationError:
        node, of_current = context.node, "asked_a" in self._formula.names
        details = [f"  at {node.now_us / SECOND_US:.1f} s, {node.name} had: {self._formula.seen(context)}"]
        details += unmapped_current(node) if of_current else []
        return self._failure(context, how, *details, about_the_device=of_current or self.watches_the_bus)


class Expect(_OfAFormula):
    def __init__(self, place: Document, within: Duration, lasting: Duration) -> None:
        super().__init__(place, within, lasting)
        self._within, self._lasting = within, lasting
        self.longest_us = within.fixed_us + lasting.fixed_us

    def run(self, context: StepContext) -> Iterator[int]:
        node, within_us, for_us = context.node, self._within.us(context), self._lasting.us(context)
        end_us = node.now_us + within_us
        while not self._holds(context):
            if node.now_us >= end_us:
                raise self._untrue(context, f" within {_seconds(within_us)}" if within_us else "")
            yield min(end_us, tick_after_us(node.now_us))
        end_us = node.now_us + for_us
        while node.now_us < end_us:
            yield min(end_us, tick_after_us(node.now_us))
            if not self._holds(context):
                raise self._untrue(context, f" for {_seconds(for_us)}")
        context.met(self)


class Always(_OfAFormula):
    def __init__(self, place: Document, grace: Duration) -> None:
        super().__init__(place, grace)
        self._grace = grace

    def run(self, context: StepContext) -> Iterator[int]:
        """Never ends. It counts as met while it holds, and as undecided while it is in its grace."""
        node, grace_us = context.node, self._grace.us(context)
        false_since_us = None
        while True:
            yield tick_after_us(node.now_us)
            if self._holds(context):
                false_since_us, context.verdicts[self] = None, None
                continue
            context.verdicts.pop(self, None)
            false_since_us = false_since_us or node.now_us
            if node.now_us - false_since_us >= grace_us:
                excuse = f", but it was false for over {_seconds(grace_us)}" if grace_us else ""
                raise self._untrue(context, f" always{excuse}")


class ExpectFrame(Expectation):
    watches_the_bus = True

    def __init__(self, place: Document, within: Duration) -> None:
        self.place, self.text, self._within = place, f"the frame {place.data}", within
        with place.error_context():
            self._pattern = frame_pattern(place.data)
        self.longest_us = within.fixed_us

    def check(self, node: Node) -> None:
        self._within.check(node)

    def run(self, context: StepContext) -> Iterator[int]:
        node, within_us = context.node, self._within.us(context)
        end_us = node.now_us + within_us
        if context.matched_us != node.now_us:  # straight after another, "from now" is from that one's frame
            context.unmatched.clear()
        while not self._found(context):
            if node.now_us >= end_us:
                raise self._failure(context, f" within {_seconds(within_us)}")
            yield min(end_us, tick_after_us(node.now_us))
        context.matched_us = node.now_us
        context.met(self)

    def _found(self, context: StepContext) -> bool:
        while context.unmatched:
            if self._pattern.fullmatch(format_frame(context.unmatched.popleft())):
                return True
        return False


class Given(Step):
    """What the battery must do before the device can be judged. If it does not, that is no fault of the device."""

    def __init__(self, place: Document, within: Duration) -> None:
        self._formula, self._within = Formula(place), within
        self.longest_us, self.watches_the_bus = within.fixed_us, self._formula.watches_the_bus

    def check(self, node: Node) -> None:
        self._formula.check(node)
        self._within.check(node)

    def run(self, context: StepContext) -> Iterator[int]:
        node, formula = context.node, self._formula
        end_us = node.now_us + self._within.us(context)
        while not formula.number(context):
            if node.now_us >= end_us:
                needs = f"it needs {formula.text}, and {node.name} had: {formula.seen(context)}"
                raise NotApplicableError(f"{formula.place.where}: {needs}")
            yield min(end_us, tick_after_us(node.now_us))
