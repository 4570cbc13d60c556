"""The states of the step `expect_device` for a device under test (DUT) that shows values, and controls no current.

`OutputWatch` fails a DUT that shows a wrong value, or that is too late with the right one. The step only keeps the
scenario from moving on before that has been decided, and measures how long the DUT has taken.
"""

from collections.abc import Callable, Iterable, Iterator

from bmsnode.errors import ExpectationError, NotApplicableError
from bmsnode.rules.comparison import OutputComparison
from bmsnode.rules.monitor import Measurement
from bmsnode.scenario.context import StepContext
from bmsnode.scenario.gateway_watch import GatewayMonitor
from bmsnode.sim.output_names import ONLINE
from bmsnode.ticks import SECOND_US, tick_after_us, to_us

# A silence must have begun within this time.
_LONGEST_TELLING_S = 15.0


class OutputsWaiter:
    """Follows the outputs on one node through one step. Each public method is a script for one expected state."""

    def __init__(self, context: StepContext, lasting_us: int) -> None:
        assert context.output_monitor
        self._context = context
        self._node = context.node
        self._dut = context.node.config.device
        self._monitor = context.output_monitor
        self._lasting_us = lasting_us
        self._start_us = context.node.now_us
        self._earliest_change_us = self._start_us  # The DUT cannot have learnt of a change before this time.

    def started(self) -> Iterator[int]:
        """Wait until every output has shown what the battery sends."""
        yield from self._wait_for_agreement()
        while not (self._monitor.has_compared or self._context.failures or self._monitor.expected.link.is_impaired):
            yield from self._next_tick()
        self._measure("start time", self._longest_delay_s(self._monitor.comparisons), self._dut.start_s, "start_s")
        yield from self._hold()

    def up_to_date(self) -> Iterator[int]:
        """Wait until the battery has sent every change, and every output has followed."""
        yield from self._wait_for_agreement()
        # The time until a pushed value says more about the DUT's period than about its reaction, and has another limit.
        store = self._monitor.store
        held = [name for name, comparison in self._monitor.comparisons.items() if comparison.is_held]
        sampled = [name for name in self._monitor.comparisons if store.is_sampled(name) and name not in held]
        pushed = [name for name in self._monitor.comparisons if not store.is_sampled(name)]
        self._measure("reaction time", self._longest_delay_s(sampled), self._dut.react_s, "react_s")
        self._measure("time to publish", self._longest_delay_s(pushed), self._dut.start_s, "start_s")
        yield from self._hold()

    def recovered(self) -> Iterator[int]:
        """Wait until the battery speaks again, and every output has followed."""
        deadline_us = self._start_us + to_us(_LONGEST_TELLING_S)
        yield from self._next_tick()
        while self._monitor.expected.link.is_silent and self._node.now_us < deadline_us:
            yield from self._next_tick()
        self._earliest_change_us = self._node.now_us
        yield from self._wait_for_agreement()
        seconds = self._longest_delay_s(self._monitor.comparisons)
        if self._dut.resume_s is not None and self._dut.resume_s > self._dut.start_s:
            self._measure("resume time", seconds, self._dut.resume_s, "resume_s")
        else:
            self._measure("resume time", seconds, self._dut.start_s, "start_s")
        yield from self._hold()

    def offline(self) -> Iterator[int]:
        """Wait until the battery has been silent for `lost_s`, and the output `online` is false."""
        online = self._monitor.comparisons.get(ONLINE)
        if online is None:
            raise NotApplicableError("the DUT has no output named online")
        deadline_us = self._start_us + to_us(_LONGEST_TELLING_S + self._dut.react_s + self._dut.lost_s)
        offline_us = None
        while not (online.expected.is_due and (online.agrees or online.mismatch)):
            if not online.expected.is_due and self._node.now_us >= deadline_us:
                raise NotApplicableError("the battery did not fall silent")
            yield from self._next_tick()
            if online.last_shown and online.last_shown.value:
                offline_us = None
            elif offline_us is None:
                offline_us = self._node.now_us

        silent_since_us = self._monitor.expected.link.silent_since_us
        if offline_us is not None and silent_since_us is not None:
            self._measure("time-out", max(0, offline_us - silent_since_us) / SECOND_US, self._dut.lost_s, "lost_s")
        yield from self._hold()

    def exact(self) -> Iterator[int]:
        """Raise ExpectationError if a gateway has so far forwarded any limit or flag that was not the battery's."""
        monitor = self._monitor
        assert isinstance(monitor, GatewayMonitor)
        deadline_us = self._start_us + 2 * to_us(max(self._dut.start_s, self._dut.resume_s or 0))
        while any(limit.is_in_doubt for limit in monitor.limits) and self._node.now_us < deadline_us:
            yield from self._next_tick()
        yield from self._hold()
        if monitor.first_deviation():
            raise ExpectationError(monitor.first_deviation())

    def _wait_for_agreement(self) -> Iterator[int]:
        # The firmware takes a tick to measure a change.
        yield from self._next_tick()
        readings = self._monitor.expected.readings.values()
        while any(reading.is_on_its_way(self._start_us) for reading in readings):
            yield from self._next_tick()

        sent_us = self._node.now_us
        waiting = list(self._monitor.comparisons.values())
        while waiting := [comparison for comparison in waiting if not self._is_decided(comparison, sent_us)]:
            yield from self._next_tick()

    def _is_decided(self, comparison: OutputComparison, sent_us: int) -> bool:
        """Return whether there is nothing more to wait for in one output."""
        expected = comparison.expected
        if comparison.agrees or comparison.mismatch or self._context.failures:
            return True
        if expected.is_absent:
            return True
        now_us = self._node.now_us
        if now_us <= sent_us + comparison.react_us:
            return False
        # An output may never catch up with a value that keeps changing, or whose frames are lost.
        keeps_changing = comparison.since_us > sent_us and comparison.last_shown is not None
        waited_long = now_us > sent_us + comparison.react_us + to_us(max(self._dut.start_s, self._dut.resume_s or 0))
        return expected.is_disturbed or (keeps_changing and waited_long and not comparison.is_behind(now_us))

    def _longest_delay_s(self, names: Iterable[str]) -> float | None:
        """Return the longest time that one of these outputs took to follow a change during this step."""
        delays_us = []
        for name in names:
            comparison = self._monitor.comparisons[name]
            if comparison.agreed_us is not None and comparison.since_us >= self._start_us:
                delays_us.append(max(0, comparison.agreed_us - max(comparison.since_us, self._earliest_change_us)))
        if not delays_us:
            return None
        return max(delays_us) / SECOND_US

    def _measure(self, kind: str, seconds: float | None, allowed_s: float, key: str) -> None:
        if seconds is not None:
            self._monitor.measurements.append(Measurement(kind, seconds, allowed_s, f"device.{key}"))

    def _hold(self) -> Iterator[int]:
        self._monitor.list_values()
        end_us = self._node.now_us + self._lasting_us
        while self._node.now_us < end_us:
            yield from self._next_tick()

    def _next_tick(self) -> Iterator[int]:
        """Wait for a tick. While a wrong value is being watched, the scenario stands still."""
        yield tick_after_us(self._node.now_us)
        while self._context.is_timing_a_violation:
            yield tick_after_us(self._node.now_us)


OUTPUT_STATES: dict[str, Callable[[OutputsWaiter], Iterator[int]]] = {
    "started": OutputsWaiter.started,
    "up_to_date": OutputsWaiter.up_to_date,
    "offline": OutputsWaiter.offline,
    "recovered": OutputsWaiter.recovered,
}
GATEWAY_STATES = {**OUTPUT_STATES, "exact": OutputsWaiter.exact}
