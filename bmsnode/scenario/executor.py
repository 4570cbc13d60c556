"""One playing of a scenario on a network, and how it ended.

Each node goes through the steps at its own pace. A step with a `node` waits for all of them, and all wait for it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from heapq import heappop, heappush
from itertools import groupby

from bmsnode.errors import ExpectationError, InputError, describe_unknown
from bmsnode.scenario.context import Step, StepContext
from bmsnode.scenario.expectations import Always, Expectation, ExpectFrame
from bmsnode.scenario.results import ExpectationResult, Outcome
from bmsnode.scenario.steps import Repeat
from bmsnode.sim.network import Network, Script
from bmsnode.ticks import SECOND_US, TICK_US, tick_after_us

MAX_WAKES_AT_ONE_INSTANT = 200_000  # for each node


class ScenarioExecutor:
    def __init__(self, network: Network, steps: Sequence[Step] = (), always: Sequence[Always] = ()) -> None:
        """Raises InputError if a step does not fit a node."""
        self.started = self.over = False
        self.finished = False  # every step has run, and every `always` has held since
        self.error: ExpectationError | InputError | None = None
        self._network, self._steps, self._always = network, Repeat(1, steps), always
        self._contexts = [StepContext(network, node) for node in network.nodes]
        self._every_step = [*always, *self._steps.walk(unrun_too=False)]
        self._stopped = False
        names = [node.name for node in network.nodes]
        for step in [*always, *self._steps.walk()]:
            if step.only and step.only.data not in names:
                raise step.only.error(describe_unknown("node", step.only.data, names))
            for context in self._contexts_of(step):
                step.check(context.node)

    @property
    def watches_the_bus(self) -> bool:
        return any(step.watches_the_bus for step in self._every_step)

    def start(self, ended: Callable[[], None]) -> None:
        """`ended` is called when it has finished, and at the first error. `always` goes on until `stop`."""
        self.started, self._tell_ended = True, ended
        if any(isinstance(step, ExpectFrame) for step in self._every_step):
            for context in self._contexts:
                context.rx_cache.watchers.append(context.collect_frame)
        # At one instant these go first, so that they see the last tick and not the steps that follow it.
        for watch in self._always:
            for context in self._contexts_of(watch):
                self._network.start(self._guarded(context.script(watch.run(context))))
        self._network.start(self._guarded(self._play()))

    def stop(self) -> None:
        self._stopped = True
        for context in self._contexts:
            if context.collect_frame in context.rx_cache.watchers:
                context.rx_cache.watchers.remove(context.collect_frame)

    def raise_error(self) -> None:
        __tracebackhide__ = True
        if self.error:
            raise self.error

    def verdicts(self) -> list[ExpectationResult]:
        return [
            self._verdict(context, step)
            for context in self._contexts
            for step in self._every_step
            if isinstance(step, Expectation) and step.applies_to(context.node)
        ]

    def _verdict(self, context: StepContext, step: Expectation) -> ExpectationResult:
        if failure := context.verdicts.get(step):
            outcome = Outcome.FAILED
        elif step in context.verdicts and (self.finished or not isinstance(step, Always)):
            outcome = Outcome.MET
        else:
            outcome = Outcome.NOT_REACHED
        return ExpectationResult(context.node.name, step.place.where, step.text, outcome, failure or "")

    def _contexts_of(self, step: Step) -> list[StepContext]:
        return [context for context in self._contexts if step.applies_to(context.node)]

    def _ended(self) -> None:
        self.over = True
        self._tell_ended()

    def _guarded(self, script: Script) -> Script:
        """Keeps the first error, and lets nothing run after it."""
        try:
            while not self._stopped and (wake_us := next(script, None)) is not None:
                yield wake_us
        except (ExpectationError, InputError) as error:
            self.error = error.with_traceback(None)
            self.stop()
            self._ended()

    def _play(self) -> Script:
        network, wakes, start_us = self._network, 0, self._network.now_us
        for wake_us in self._script(self._steps):
            wakes = wakes + 1 if wake_us <= network.now_us else 0
            if wakes > MAX_WAKES_AT_ONE_INSTANT * len(self._contexts):
                raise InputError(
                    f"the scenario loops at {network.now_us / SECOND_US:g} s without time passing; "
                    "put a `wait_s` inside the `repeat`"
                )
            yield wake_us
        if self._always and network.now_us == start_us:
            self._ended()  # they have had nothing to watch, so they stay undecided
            return
        closing = (
            context.script(_until_it_holds(context, watch))
            for watch in self._always
            for context in self._contexts_of(watch)
        )
        yield from _side_by_side(network, closing)
        self.finished = True
        self._ended()

    def _script(self, step: Step) -> Script:
        if step.only or not isinstance(step, Repeat) or not _names_a_node(step):
            yield from _side_by_side(
                self._network, (context.script(step.run(context)) for context in self._contexts_of(step))
            )
            return
        for _ in step.rounds(self._contexts):
            for named, steps in groupby(step.steps, _names_a_node):
                for part in steps if named else [Repeat(1, list(steps))]:
                    yield from self._script(part)
            yield self._network.now_us


def _names_a_node(step: Step) -> bool:
    return any(inner.only for inner in step.walk())


def _until_it_holds(context: StepContext, watch: Always) -> Iterator[int]:
    """The steps may end in mid-tick or in mid-grace, when it is too soon to say."""
    if context.node.now_us % TICK_US:
        yield tick_after_us(context.node.now_us)
    while watch not in context.verdicts:
        yield tick_after_us(context.node.now_us)


def _side_by_side(network: Network, scripts: Iterable[Script]) -> Script:
    """One script that ends when all of these have."""
    waiting = [(network.now_us, order, script) for order, script in enumerate(scripts)]
    while waiting:
        _, order, script = heappop(waiting)
        if (wake_us := next(script, None)) is not None:
            heappush(waiting, (wake_us, order, script))
        if waiting:
            yield waiting[0][0]
