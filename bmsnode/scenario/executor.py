"""One playing of a scenario on a network, and how it ended.

Each node goes through the steps at its own pace. A step with a `node` waits for all of them, and all wait for it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from heapq import heappop, heappush
from itertools import groupby

from bmsnode.errors import ExpectationError, InputError, unknown
from bmsnode.scenario.context import Rig, Step
from bmsnode.scenario.expectations import Always, Expectation, ExpectFrame
from bmsnode.scenario.results import Outcome, Verdict
from bmsnode.scenario.steps import Repeat
from bmsnode.sim.network import Network, Script
from bmsnode.ticks import SECOND_US, TICK_US, tick_after_us

MAX_WAKES_AT_ONE_INSTANT = 200_000  # for each node


class Playback:
    def __init__(self, network: Network, steps: Sequence[Step] = (), always: Sequence[Always] = ()) -> None:
        """Raises InputError if a step does not fit a node."""
        self.started = self.over = False
        self.finished = False  # every step has run, and every `always` has held since
        self.error: ExpectationError | InputError | None = None
        self._network, self._steps, self._always = network, Repeat(1, steps), always
        self._rigs = [Rig(network, node) for node in network.nodes]
        self._every_step = [*always, *self._steps.walk(unrun_too=False)]
        self._stopped = False
        names = [node.name for node in network.nodes]
        for step in [*always, *self._steps.walk()]:
            if step.only and step.only.data not in names:
                raise step.only.error(unknown("node", step.only.data, names))
            for rig in self._rigs_of(step):
                step.check(rig.node)

    @property
    def watches_the_bus(self) -> bool:
        return any(step.watches_the_bus for step in self._every_step)

    def start(self, ended: Callable[[], None]) -> None:
        """`ended` is called when it has finished, and at the first error. `always` goes on until `stop`."""
        self.started, self._tell_ended = True, ended
        if any(isinstance(step, ExpectFrame) for step in self._every_step):
            for rig in self._rigs:
                rig.heard.watchers.append(rig.overhear)
        # At one instant these go first, so that they see the last tick and not the steps that follow it.
        for watch in self._always:
            for rig in self._rigs_of(watch):
                self._network.start(self._guarded(rig.script(watch.run(rig))))
        self._network.start(self._guarded(self._play()))

    def stop(self) -> None:
        self._stopped = True
        for rig in self._rigs:
            if rig.overhear in rig.heard.watchers:
                rig.heard.watchers.remove(rig.overhear)

    def raise_error(self) -> None:
        __tracebackhide__ = True
        if self.error:
            raise self.error

    def verdicts(self) -> list[Verdict]:
        return [
            self._verdict(rig, step)
            for rig in self._rigs
            for step in self._every_step
            if isinstance(step, Expectation) and step.applies_to(rig.node)
        ]

    def _verdict(self, rig: Rig, step: Expectation) -> Verdict:
        if failure := rig.verdicts.get(step):
            outcome = Outcome.FAILED
        elif step in rig.verdicts and (self.finished or not isinstance(step, Always)):
            outcome = Outcome.MET
        else:
            outcome = Outcome.NOT_REACHED
        return Verdict(rig.node.name, step.place.where, step.text, outcome, failure or "")

    def _rigs_of(self, step: Step) -> list[Rig]:
        return [rig for rig in self._rigs if step.applies_to(rig.node)]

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
            if wakes > MAX_WAKES_AT_ONE_INSTANT * len(self._rigs):
                raise InputError(
                    f"the scenario loops at {network.now_us / SECOND_US:g} s without time passing; "
                    "put a `wait_s` inside the `repeat`"
                )
            yield wake_us
        if self._always and network.now_us == start_us:
            self._ended()  # they have had nothing to watch, so they stay undecided
            return
        closing = (rig.script(_until_it_holds(rig, watch)) for watch in self._always for rig in self._rigs_of(watch))
        yield from _side_by_side(network, closing)
        self.finished = True
        self._ended()

    def _script(self, step: Step) -> Script:
        if step.only or not isinstance(step, Repeat) or not _names_a_node(step):
            yield from _side_by_side(self._network, (rig.script(step.run(rig)) for rig in self._rigs_of(step)))
            return
        for _ in step.rounds(self._rigs):
            for named, steps in groupby(step.steps, _names_a_node):
                for part in steps if named else [Repeat(1, list(steps))]:
                    yield from self._script(part)
            yield self._network.now_us


def _names_a_node(step: Step) -> bool:
    return any(inner.only for inner in step.walk())


def _until_it_holds(rig: Rig, watch: Always) -> Iterator[int]:
    """The steps may end in mid-tick or in mid-grace, when it is too soon to say."""
    if rig.node.now_us % TICK_US:
        yield tick_after_us(rig.node.now_us)
    while watch not in rig.verdicts:
        yield tick_after_us(rig.node.now_us)


def _side_by_side(network: Network, scripts: Iterable[Script]) -> Script:
    """One script that ends when all of these have."""
    waiting = [(network.now_us, order, script) for order, script in enumerate(scripts)]
    while waiting:
        _, order, script = heappop(waiting)
        if (wake_us := next(script, None)) is not None:
            heappush(waiting, (wake_us, order, script))
        if waiting:
            yield waiting[0][0]
