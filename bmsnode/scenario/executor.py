"""Runs the steps of a scenario on a network, and records how the run ended.

Theory of operation:

The executor has no clock. It turns the scenario into scripts, which the network runs. A script is a generator that does
some work and then yields the time at which it wants to continue. So the same scenario runs in virtual time and in real
time.

There is one main script for the steps, and one more script for each `always` entry on each node. Within the main
script, each node goes through the steps at its own pace. A step with a `node` key is a barrier: it starts when every
node has reached it, and every node waits until it has ended.

The first error stops all the scripts. The executor keeps the error instead of raising it, because the error would
otherwise come out of whichever call happened to advance the network.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from heapq import heappop, heappush
from itertools import groupby
from typing import TYPE_CHECKING

from bmsnode.errors import ExpectationError, InputError, describe_unknown
from bmsnode.scenario.context import DutPresence, Step, StepContext
from bmsnode.scenario.dut_current import stale_report_error
from bmsnode.scenario.expectations import Expectation, ExpectFrame, Invariant
from bmsnode.scenario.results import ExpectationResult, Outcome
from bmsnode.scenario.steps import Repeat
from bmsnode.scenario.verdict import Observations
from bmsnode.sim.network import Network, Script
from bmsnode.sim.node import Node
from bmsnode.ticks import SECOND_US, TICK_US, tick_after_us

if TYPE_CHECKING:
    from bmsnode.rules.monitor import RuleMonitor
    from bmsnode.scenario.output_watch import OutputMonitor

# A scenario that continues this often for each node, while no time passes, is in an endless loop.
MAX_WAKES_AT_ONE_INSTANT = 200_000


class ScenarioExecutor:
    """One run of a scenario on a network."""

    def __init__(
        self,
        network: Network,
        steps: Sequence[Step] = (),
        always: Sequence[Invariant] = (),
        dut_presence: DutPresence = DutPresence.UNKNOWN,
    ) -> None:
        """Check every step against its nodes. Raise InputError if a node cannot run a step."""
        self.started = False
        self.ended = False  # The scenario has come to its end, or to an error.
        self.error: ExpectationError | InputError | None = None  # This error stopped the scenario.
        self._completed = False  # Every step has run, and every `always` entry has held after the last step.
        self._stopped = False
        self._network = network
        self._root_step = Repeat(1, steps)
        self._invariants = always
        self._contexts = [StepContext(network, node, dut_presence) for node in network.nodes]
        self._reachable_steps = [*always, *self._root_step.walk(unrun_too=False)]
        self._check_steps()
        for invariant in always:
            for context in self._contexts_of(invariant):
                invariant.prepare(context)

    @property
    def watches_the_bus(self) -> bool:
        """Whether a step needs frames that the nodes themselves do not listen to."""
        return any(step.watches_the_bus for step in self._reachable_steps)

    def start(self, on_end: Callable[[], None]) -> None:
        """Give the scripts to the network, which runs them as it advances.

        `on_end` is called after the last step, and at the first error. The `always` entries are watched until `stop`,
        so an error can follow the last step.
        """
        self.started = True
        self._on_end = on_end
        if any(isinstance(step, ExpectFrame) for step in self._reachable_steps):
            for context in self._contexts:
                context.rx_cache.watchers.append(context.collect_frame)
        # Scripts that are due at the same instant run in this order. The `always` entries go first, so that they see
        # the state after the last tick, and not the changes of the steps that follow the tick.
        for invariant in self._invariants:
            for context in self._contexts_of(invariant):
                self._start_script(context.script(invariant.run(context)))
        self._start_script(self._main_script())

    def stop(self) -> None:
        """Stop all the scripts, and stop collecting frames."""
        self._stopped = True
        for context in self._contexts:
            context.background_steps.clear()
            if context.collect_frame in context.rx_cache.watchers:
                context.rx_cache.watchers.remove(context.collect_frame)

    def raise_error(self) -> None:
        """Raise the error that stopped the scenario, if there was an error."""
        __tracebackhide__ = True
        if self.error:
            raise self.error

    def results(self) -> list[ExpectationResult]:
        """Return the result of each expectation on each node, grouped by node."""
        expectations = [step for step in self._reachable_steps if isinstance(step, Expectation)]
        results = []
        for context in self._contexts:
            for expectation in expectations:
                if expectation.applies_to(context.node):
                    results.append(self._result_of(expectation, context))
        return results

    def observations(self) -> Observations:
        """Return the facts that the scenario contributes to the verdict."""
        illegal_frames = (bus.illegal_frame for bus in self._network.all_buses if bus.illegal_frame)
        return Observations(expectations=self.results(), error=self.error, dut_illegal_frame=next(illegal_frames, ""))

    def rule_monitor(self, node: Node) -> "RuleMonitor | None":
        """Return the monitor that holds the DUT to the rules on a node, if the scenario has the key `role`."""
        return next(context.rule_monitor for context in self._contexts if context.node is node)

    def output_monitors(self) -> "list[OutputMonitor]":
        """Return the monitor of the DUT's outputs on each node, if the scenario has `role: monitor`."""
        return [context.output_monitor for context in self._contexts if context.output_monitor]

    def _check_steps(self) -> None:
        node_names = [node.name for node in self._network.nodes]
        for step in [*self._invariants, *self._root_step.walk()]:
            if step.node_key and step.node_key.data not in node_names:
                raise step.node_key.error(describe_unknown("node", step.node_key.data, node_names))
            for context in self._contexts_of(step):
                step.check(context.node)

    def _result_of(self, expectation: Expectation, context: StepContext) -> ExpectationResult:
        outcome = context.outcomes.get(expectation, Outcome.NOT_REACHED)
        # An `always` entry that has held so far could still have failed in the part of the scenario that did not run.
        if isinstance(expectation, Invariant) and outcome == Outcome.MET and not self._completed:
            outcome = Outcome.NOT_REACHED
        return ExpectationResult(
            node=context.node.name,
            where=expectation.place.where,
            text=expectation.text,
            outcome=outcome,
            failure=context.failures.get(expectation, ""),
            concerns_dut=expectation.concerns_dut,
        )

    def _contexts_of(self, step: Step) -> list[StepContext]:
        """Return the contexts of the nodes that run the step."""
        return [context for context in self._contexts if step.applies_to(context.node)]

    def _end(self) -> None:
        self.ended = True
        for context in self._contexts:
            context.background_steps.clear()
        self._on_end()

    def _start_script(self, script: Script) -> None:
        self._network.start(self._until_stopped(script))

    def _until_stopped(self, script: Script) -> Script:
        """Run a script until the executor stops. An error in the script is kept, and stops the executor."""
        try:
            while not self._stopped:
                wake_us = next(script, None)
                if wake_us is None:
                    return
                yield wake_us
        except (ExpectationError, InputError) as error:
            self.error = error.with_traceback(None)
            self.stop()
            self._end()

    def _main_script(self) -> Script:
        """Run the steps, wait until every `always` entry is decided, and end the scenario."""
        self._refuse_unread_outputs()
        network = self._network
        start_us = network.now_us
        max_wakes = MAX_WAKES_AT_ONE_INSTANT * len(self._contexts)
        wakes_at_this_instant = 0
        for wake_us in self._script_of(self._root_step):
            if wake_us <= network.now_us:
                wakes_at_this_instant += 1
            else:
                wakes_at_this_instant = 0
            if wakes_at_this_instant > max_wakes:
                raise InputError(
                    f"the scenario loops at {network.now_us / SECOND_US:g} s without time passing; "
                    "put a `wait_s` inside the `repeat`"
                )
            yield wake_us

        if self._invariants and network.now_us == start_us:
            # No time has passed, so the `always` entries have watched nothing. They stay "not reached".
            self._end()
            return
        final_waits = []
        for invariant in self._invariants:
            for context in self._contexts_of(invariant):
                final_waits.append(context.script(_wait_until_decided(context, invariant)))
        yield from _run_concurrently(network, final_waits)
        self._require_reports()
        self._completed = True
        self._end()

    def _refuse_unread_outputs(self) -> None:
        """Raise InputError if the DUT is to be tested, but nothing in this run reads one of its outputs."""
        if not any(isinstance(step, Expectation) and step.concerns_dut for step in self._reachable_steps):
            return
        for context in self._contexts:
            if context.dut_presence != DutPresence.UNKNOWN:
                continue
            for output in context.node.outputs.by_name.values():
                if output.keys.source and output.sample is None:
                    raise InputError(
                        f"device.outputs.{output.entry}: only `bmsnode test` reads `{output.keys.source}`; use that "
                        f"command, or remove the output, or in Python give a callable to outputs[{output.entry!r}]"
                    )

    def _require_reports(self) -> None:
        """Raise UndecidedError if an expectation took the current of a DUT that never reported to be 0 A."""
        for context in self._contexts:
            has_dut = context.dut_presence != DutPresence.UNKNOWN
            if has_dut and context.relied_on_dut_current and not context.node.current_report.count:
                raise stale_report_error(context)

    def _script_of(self, step: Step) -> Script:
        """Run a step on all its nodes, and end when the step has ended on each of them."""
        if isinstance(step, Repeat) and not step.node_key and _has_barrier(step):
            return self._repeat_with_barriers(step)
        scripts = (context.script(step.run(context)) for context in self._contexts_of(step))
        return _run_concurrently(self._network, scripts)

    def _repeat_with_barriers(self, repeat: Repeat) -> Script:
        """Run a `repeat` that contains steps for single nodes. All nodes wait for each other at those steps."""
        for _ in repeat.rounds(self._contexts):
            for has_barrier, steps in groupby(repeat.steps, _has_barrier):
                if has_barrier:
                    for step in steps:
                        yield from self._script_of(step)
                else:
                    # Between two barriers, each node goes at its own pace.
                    yield from self._script_of(Repeat(1, list(steps)))
            yield self._network.now_us  # This lets the main script detect a loop that takes no time.


def _has_barrier(step: Step) -> bool:
    """Return whether the step, or a step inside it, has a `node` key."""
    return any(inner.node_key for inner in step.walk())


def _wait_until_decided(context: StepContext, invariant: Invariant) -> Iterator[int]:
    """Wait until an `always` entry has an outcome. The steps may have ended between two ticks, or in a grace period."""
    if context.node.now_us % TICK_US:
        yield tick_after_us(context.node.now_us)
    while invariant not in context.outcomes:
        yield tick_after_us(context.node.now_us)


def _run_concurrently(network: Network, scripts: Iterable[Script]) -> Script:
    """Merge several scripts into one script, which ends when all of them have ended."""
    # This is a heap of (wake time, position, script). The position keeps the order of scripts with equal times.
    waiting = [(network.now_us, position, script) for position, script in enumerate(scripts)]
    while waiting:
        _, position, script = heappop(waiting)
        wake_us = next(script, None)
        if wake_us is not None:
            heappush(waiting, (wake_us, position, script))
        if waiting:
            earliest_us, _, _ = waiting[0]
            yield earliest_us
