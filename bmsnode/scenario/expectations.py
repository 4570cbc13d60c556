"""The steps that test a condition: `expect`, `always`, `expect_frame` and the precondition `given`.

A step that waits looks at its condition just before each tick. By then the frames of the previous tick have gone out.
"""

from collections.abc import Iterator, Sequence

from bmsnode.errors import DutDidNotStartError, ExpectationError, NotApplicableError, UndecidedError
from bmsnode.expression import EVALUATION_ERRORS, refuse_bare_state
from bmsnode.files.document import Document
from bmsnode.protocols.frame_text import format_frame, frame_pattern
from bmsnode.scenario.context import Step, StepContext
from bmsnode.scenario.dut_current import report_is_stale, stale_report_error
from bmsnode.scenario.evidence import evidence, unmapped_current
from bmsnode.scenario.formula import OUTPUT_PREFIXES, Duration, Formula
from bmsnode.scenario.results import Outcome
from bmsnode.sim.node import Node
from bmsnode.ticks import SECOND_US, tick_after_us


class Expectation(Step):
    """A step that gets an outcome. A subclass overrides `_test`."""

    place: Document  # This is the step's place in the scenario file.
    text: str  # This says what is expected, for messages and reports.
    is_advisory = False  # If the expectation is not met, the scenario goes on, and its verdict is a warning.
    concerns_dut = True  # This is false for an expectation about the battery alone.
    waits_for_start = False  # A failure means that the DUT has not started, so the test itself has not begun.

    def take_role(self, role: str | None) -> None:
        """Take the scenario's key `role`. Raise InputError if the step cannot serve that role."""

    def run(self, context: StepContext) -> Iterator[int]:
        try:
            yield from self._test(context)
        except UndecidedError:
            raise
        except ExpectationError as error:
            if not self.is_advisory:
                context.record_failure(self, str(error))
                raise
            context.record_warning(self, str(error))
        else:
            context.record_met(self)

    def _test(self, context: StepContext) -> Iterator[int]:
        """Let time pass as `run` does. Raise ExpectationError if the expectation is not met."""
        yield from ()

    def _failure(self, context: StepContext, headline: str, details: Sequence[str] = ()) -> ExpectationError:
        """Return the error for a failure, with the step's place in front and the evidence behind."""
        lines = [self._with_place(headline), *details, *evidence(context, self.concerns_dut)]
        if self.waits_for_start:
            return DutDidNotStartError("\n".join(lines))
        return ExpectationError("\n".join(lines))

    def _with_place(self, headline: str) -> str:
        """Put the file and the line in front of a message, if the scenario is from a file."""
        if self.place.where:
            return f"{self.place.where}: {headline}"
        return headline


class Invariant(Expectation):
    """An expectation that is watched beside the steps, until the run ends.

    Its outcome is "met" while it holds. It has no outcome while it is in doubt, and the scenario cannot end then.
    """

    def prepare(self, context: StepContext) -> None:
        """Set the context up for this expectation, before the scenario starts."""


class _FormulaExpectation(Expectation):
    """An expectation that a formula is true."""

    def __init__(self, place: Document, *durations: Duration) -> None:
        self.place = place
        self._formula = Formula(place)
        self._durations = durations
        self.text = self._formula.text
        self.watches_the_bus = self._formula.watches_the_bus
        self._reads_dut_current = "asked_a" in self._formula.names
        reads_outputs = any(name.startswith(OUTPUT_PREFIXES) for name in self._formula.names)
        self.concerns_dut = self._reads_dut_current or self.watches_the_bus or reads_outputs
        with place.error_context():
            refuse_bare_state(self.text)

    def check(self, node: Node) -> None:
        self._formula.check(node)
        for duration in self._durations:
            duration.check(node)

    def _holds(self, context: StepContext) -> bool:
        """Return whether the formula is true. A formula that cannot be evaluated fails the expectation."""
        try:
            return bool(self._formula.value(context))
        except EVALUATION_ERRORS as error:
            raise self._fail_with_values(context, f", which cannot be worked out: {error}") from None

    def _fail_with_values(self, context: StepContext, qualifier: str) -> ExpectationError:
        """Return the error for a failure, with the values that the formula saw. `qualifier` ends the first line."""
        node = context.node
        details = [f"  at {node.now_us / SECOND_US:.1f} s, {node.name} had: {self._formula.describe_values(context)}"]
        if self._reads_dut_current:
            details += unmapped_current(node)
        return self._failure(context, f"expected {self.text}{qualifier}", details)

    def _lacks_dut_current(self, context: StepContext) -> bool:
        """Return whether the formula reads the DUT's current, although the DUT has stopped reporting it."""
        if not self._reads_dut_current:
            return False
        context.relied_on_dut_current = True
        return report_is_stale(context)


class Expect(_FormulaExpectation):
    """The `expect` step: a formula must become true within one duration, and then stay true for another."""

    def __init__(self, place: Document, within: Duration, lasting: Duration) -> None:
        super().__init__(place, within, lasting)
        self._within = within
        self._lasting = lasting
        self.longest_us = within.fixed_us + lasting.fixed_us

    def _test(self, context: StepContext) -> Iterator[int]:
        node = context.node
        within_us = self._within.us(context)
        lasting_us = self._lasting.us(context)

        deadline_us = node.now_us + within_us
        while not self._holds(context) or self._lacks_dut_current(context):
            if node.now_us >= deadline_us:
                if self._holds(context):
                    raise stale_report_error(context, self.place)
                qualifier = ""
                if within_us:
                    qualifier = f" within {_format_seconds(within_us)}"
                raise self._fail_with_values(context, qualifier)
            yield min(deadline_us, tick_after_us(node.now_us))

        end_us = node.now_us + lasting_us
        while node.now_us < end_us:
            yield min(end_us, tick_after_us(node.now_us))
            if not self._holds(context):
                raise self._fail_with_values(context, f" for {_format_seconds(lasting_us)}")
            if self._lacks_dut_current(context):
                raise stale_report_error(context, self.place)


class Always(_FormulaExpectation, Invariant):
    """An entry of `always`: a formula must be true on every tick, but may be false for a grace period."""

    def __init__(self, place: Document, grace: Duration) -> None:
        super().__init__(place, grace)
        self._grace = grace

    def _test(self, context: StepContext) -> Iterator[int]:
        """Watch the formula for ever. The outcome is "met" while the formula holds, and open in a grace period."""
        node = context.node
        grace_us = self._grace.us(context)
        met = Outcome.MET  # A local name is faster in the loop.
        false_since_us = None
        while True:
            yield tick_after_us(node.now_us)
            if self._holds(context):
                if self._lacks_dut_current(context):
                    context.outcomes.pop(self, None)
                    raise stale_report_error(context, self.place)
                false_since_us = None
                context.outcomes[self] = met
                continue
            context.outcomes.pop(self, None)
            if false_since_us is None:
                false_since_us = node.now_us
            if node.now_us - false_since_us >= grace_us:
                qualifier = " always"
                if grace_us:
                    qualifier += f", but it was false for over {_format_seconds(grace_us)}"
                raise self._fail_with_values(context, qualifier)


class ExpectFrame(Expectation):
    """The `expect_frame` step: another sender must put a matching frame on the bus within a duration."""

    watches_the_bus = True

    def __init__(self, place: Document, within: Duration) -> None:
        self.place = place
        self.text = f"the frame {place.data}"
        self.longest_us = within.fixed_us
        self._within = within
        with place.error_context():
            self._pattern = frame_pattern(place.data)

    def check(self, node: Node) -> None:
        self._within.check(node)

    def _test(self, context: StepContext) -> Iterator[int]:
        node = context.node
        within_us = self._within.us(context)
        deadline_us = node.now_us + within_us
        # Two frames of a sequence can arrive within one tick. So directly after another `expect_frame`, the search
        # starts at that step's frame. Otherwise only the frames from now on count.
        follows_a_match = context.matched_us == node.now_us
        if not follows_a_match:
            context.unmatched_frames.clear()
        while not self._consume_until_match(context):
            if node.now_us >= deadline_us:
                raise self._failure(context, f"expected {self.text} within {_format_seconds(within_us)}")
            yield min(deadline_us, tick_after_us(node.now_us))
        context.matched_us = node.now_us

    def _consume_until_match(self, context: StepContext) -> bool:
        """Remove the collected frames up to the first that matches the pattern. Return whether a frame matched."""
        while context.unmatched_frames:
            frame = context.unmatched_frames.popleft()
            if self._pattern.fullmatch(format_frame(frame)):
                return True
        return False


class Given(Step):
    """The `given` step: a precondition that the battery must meet before the DUT can be tested.

    The DUT is not to blame for a precondition that is not met, so the scenario is skipped instead of failed.
    """

    def __init__(self, place: Document, within: Duration) -> None:
        self._formula = Formula(place)
        self._within = within
        self.longest_us = within.fixed_us
        self.watches_the_bus = self._formula.watches_the_bus

    def check(self, node: Node) -> None:
        self._formula.check(node)
        self._within.check(node)

    def run(self, context: StepContext) -> Iterator[int]:
        node = context.node
        formula = self._formula
        deadline_us = node.now_us + self._within.us(context)
        while not formula.number(context):
            if node.now_us >= deadline_us:
                values = formula.describe_values(context)
                problem = f"the precondition `{formula.text}` is not met; {node.name} had: {values}"
                if formula.place.where:
                    problem = f"{formula.place.where}: {problem}"
                raise NotApplicableError(problem)
            yield min(deadline_us, tick_after_us(node.now_us))


def _format_seconds(time_us: int) -> str:
    return f"{time_us / SECOND_US:g} s"
