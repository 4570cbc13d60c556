"""Implements the step `expect_message`, which tests the length and the period of a message from the DUT.

The step waits for a frame of the message, and then counts the frames that follow for a set time. So it tests the mean
period and not single gaps, which a busy host stretches and shortens. A message that stops early has too few frames.
"""

from collections.abc import Iterator
from math import inf

from bmsnode.errors import ExpectationError
from bmsnode.files.document import Document
from bmsnode.protocols.frame_text import format_frame
from bmsnode.scenario.context import StepContext
from bmsnode.scenario.expectations import Expectation
from bmsnode.scenario.formula import Duration, Formula, check_watchable
from bmsnode.schema import Section
from bmsnode.sim.node import Node
from bmsnode.sim.rx_cache import RxFrame
from bmsnode.ticks import MS_US, SECOND_US, tick_after_us

_PERIOD_KEYS = ("min_period_ms", "max_period_ms")
_BOUND_KEYS = ("min_bytes", "max_bytes", *_PERIOD_KEYS)


class MessageKeys(Section):
    """A message, with the bounds of its length and of its mean period. Each bound is a number or an expression."""

    name: str
    min_bytes: int | str = 0
    max_bytes: int | str = 0
    min_period_ms: float | str = 0.0
    max_period_ms: float | str = 0.0


class ExpectMessage(Expectation):
    """The `expect_message` step: a message must come within one duration, and keep to its bounds for another."""

    watches_the_bus = True

    def __init__(self, place: Document, step: Document) -> None:
        if any(place.has(key) for key in _PERIOD_KEYS) and not step.at("for_s").data:
            raise step.error("say with `for_s` for how long the frames are counted")
        if not step.at("within_s").data:
            raise step.error("the first frame must come after this step begins, so give it time with `within_s`")
        self.place = place
        self._name = place.at("name").data
        self._bounds = {key: Formula(place.at(key)) for key in _BOUND_KEYS if place.has(key)}
        self._within = Duration(step.at("within_s"))
        self._lasting = Duration(step.at("for_s"))
        self.longest_us = self._within.fixed_us + self._lasting.fixed_us
        self.text = ", ".join([f"the message {self._name}", *(f"{key} {place.at(key).data}" for key in self._bounds)])

    def check(self, node: Node) -> None:
        with self.place.at("name").error_context():
            check_watchable(node, self._name)
        for bound in self._bounds.values():
            bound.check(node)
        self._within.check(node)
        self._lasting.check(node)

    def _test(self, context: StepContext) -> Iterator[int]:
        node = context.node
        frames: list[RxFrame] = []

        def collect(received: RxFrame) -> None:
            message = context.rx_cache.message_of(received.frame)
            if message and message.name == self._name and received.sender is not node:
                frames.append(received)

        context.rx_cache.watchers.append(collect)
        try:
            within_us = self._within.us(context)
            deadline_us = node.now_us + within_us
            while not frames:
                if node.now_us >= deadline_us:
                    raise self._missed(context, f"no frame of it came within {within_us / SECOND_US:g} s")
                yield min(deadline_us, tick_after_us(node.now_us))

            lasting_us = self._lasting.us(context)
            end_us = frames[0].time_us + lasting_us
            # The frames have the network's time. At one instant a step runs before a frame, so it waits 1 µs longer.
            yield max(node.now_us, end_us - context.network.phase_us(node) + 1)
        finally:
            context.rx_cache.watchers.remove(collect)

        counted = [received for received in frames if received.time_us <= end_us]
        self._check_lengths(context, counted)
        self._check_period(context, len(counted) - 1, lasting_us)

    def _bound(self, context: StepContext, key: str, default: float) -> float:
        if key not in self._bounds:
            return default
        return float(self._bounds[key].number(context))

    def _check_lengths(self, context: StepContext, frames: list[RxFrame]) -> None:
        min_bytes = self._bound(context, "min_bytes", 0)
        max_bytes = self._bound(context, "max_bytes", inf)
        for received in frames:
            length = len(received.frame.data)
            if not min_bytes <= length <= max_bytes:
                raise self._missed(context, f"the frame {format_frame(received.frame)} had {length} bytes")

    def _check_period(self, context: StepContext, gaps: int, lasting_us: int) -> None:
        """Fail unless some period within the bounds gives this number of whole gaps in the time that was watched."""
        lasting_ms = lasting_us / MS_US
        is_too_fast = gaps * self._bound(context, "min_period_ms", 0) > lasting_ms
        is_too_slow = (gaps + 1) * self._bound(context, "max_period_ms", inf) <= lasting_ms
        if not (is_too_fast or is_too_slow):
            return
        measured = f"in the {lasting_us / SECOND_US:g} s after its first frame, {gaps} more came"
        if gaps:
            measured += f", which is a mean period of about {lasting_ms / gaps:.0f} ms"
        raise self._missed(context, measured)

    def _missed(self, context: StepContext, measured: str) -> ExpectationError:
        return self._failure(context, f"expected {self.text}", [f"  {measured}"])
