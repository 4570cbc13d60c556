"""The step `expect_device`, which waits for the device under test (DUT) to start, to run, to stop or to resume.

`RuleWatch` fails a DUT that gives too much current, at any time. This step adds the other half of a test. It fails a
DUT that gives no current when it should, and it makes sure that the DUT's reports cover the time that matters.

For a DUT that shows values and controls no current, `expect_outputs` holds the step's states.
"""

from collections.abc import Callable, Iterator

from bmsnode.errors import NotApplicableError, describe_unknown
from bmsnode.files.document import Document
from bmsnode.rules.monitor import Measurement
from bmsnode.rules.status import Direction
from bmsnode.rules.violation import CURRENT_VERBS
from bmsnode.scenario.context import DutPresence, StepContext
from bmsnode.scenario.dut_current import report_is_stale, stale_report_error
from bmsnode.scenario.evidence import unmapped_current
from bmsnode.scenario.expect_outputs import GATEWAY_STATES, OUTPUT_STATES, OutputsWaiter
from bmsnode.scenario.expectations import Expectation
from bmsnode.scenario.formula import Duration
from bmsnode.scenario.rule_watch import ROLE_DIRECTIONS
from bmsnode.sim.node import Node
from bmsnode.ticks import tick_after_us, time_text, to_us

# The DUT's current has reached its peak when it has made no new high for this long.
_PEAK_S = 2.0
# The slowest message of a battery must have told the DUT to stop within this time.
_LONGEST_TELLING_S = 15.0


class _NotMetError(Exception):
    """The DUT is not in the expected state. The message says so in whole sentences."""


class _DutWatcher:
    """Follows the DUT on one node through one step. Each public method is a script for one expected state."""

    def __init__(self, context: StepContext, lasting_us: int) -> None:
        assert context.rule_monitor and context.rule_monitor.direction
        self._context = context
        self._node = context.node
        self._dut = context.node.config.device
        self._monitor = context.rule_monitor
        self._direction: Direction = context.rule_monitor.direction
        self._lasting_us = lasting_us

    def started(self) -> Iterator[int]:
        """Wait until the DUT's current flows and has reached its peak, so that a soft start cannot hide a slow stop."""
        allowed_s = self._dut.start_s
        key = "device.start_s"
        if self._context.dut_presence != DutPresence.FRESH:
            # The DUT may have been stopped by the last test's battery.
            allowed_s, key = self._recovery_time()
        # A DUT that is still running from an earlier test may yet stop, because this battery is only starting up.
        peak_s = _PEAK_S
        while not self._battery_allows_current() and self._node.now_us < to_us(allowed_s) and not self._has_current():
            yield from self._next_tick()
        if self._has_current():
            peak_s = max(peak_s, self._dut.react_s + 1)

        yield from self._wait_for_current("start", allowed_s, key, measures="start time")
        yield from self._wait_for_peak(peak_s)
        if not self._is_running():
            yield from self._wait_for_current("start again", *self._recovery_time())
            yield from self._wait_for_peak(_PEAK_S)
            yield from self._wait_for_current("start again", *self._recovery_time())
        yield from self.running()

    def running(self) -> Iterator[int]:
        """Watch the current for `for_s`, and allow pauses of up to `pause_s`."""
        if not self._lasting_us:
            return
        pause_us = to_us(self._dut.pause_s)
        # A DUT that pauses is watched for longer, so that the time is never filled by one pause.
        end_us = self._node.now_us + self._lasting_us + pause_us
        paused_us = None
        while self._node.now_us < end_us or paused_us is not None:
            yield from self._next_tick()
            if self._is_running():
                paused_us = None
                continue
            if paused_us is None:
                paused_us = self._known_until_us()
            if self._known_until_us() - paused_us >= pause_us:
                self._refuse_to_guess()
                raise _NotMetError(self._describe_pause(paused_us))

    def within_limits(self) -> Iterator[int]:
        """Give the DUT `react_s`, and then need its reports for `for_s`."""
        yield self._node.now_us + to_us(self._dut.react_s)
        yield from self._need_reports()

    def stopped(self) -> Iterator[int]:
        """Wait until a rule's time for stopping is over, and then need the DUT's reports for `for_s`."""
        longest_s = _LONGEST_TELLING_S + self._dut.react_s + self._dut.lost_s
        deadline_us = self._node.now_us + to_us(longest_s)
        yield from self._next_tick()
        while not self._monitor.must_have_stopped(self._direction):
            if self._node.now_us >= deadline_us:
                protocol = self._node.spec.protocol.name
                raise NotApplicableError(f"nothing that the battery sent in protocol {protocol} tells the DUT to stop")
            yield from self._next_tick()
        yield from self._need_reports()

    def resumed(self) -> Iterator[int]:
        """Wait until the battery allows current again, and give the DUT `resume_s`, or else `react_s`."""
        allowed_s = self._dut.react_s
        key = "device.react_s; device.resume_s sets this time alone"
        if self._dut.resume_s is not None:
            allowed_s = self._dut.resume_s
            key = "device.resume_s"
        yield from self._resume_within(allowed_s, key)

    def recovered(self) -> Iterator[int]:
        """Wait until the battery allows current again, and give the DUT the time of a fresh start."""
        yield from self._resume_within(*self._recovery_time())

    def _recovery_time(self) -> tuple[float, str]:
        """Return the longer of `start_s` and `resume_s`, with its key."""
        if self._dut.resume_s is not None and self._dut.resume_s > self._dut.start_s:
            return self._dut.resume_s, "device.resume_s"
        return self._dut.start_s, "device.start_s"

    def _resume_within(self, allowed_s: float, key: str) -> Iterator[int]:
        # Under some protocols, the battery allows current only after the DUT has asked it to close its contactor.
        deadline_us = self._node.now_us + to_us(max(allowed_s, self._dut.start_s))
        yield from self._next_tick()
        while not self._battery_allows_current() and self._node.now_us < deadline_us:
            yield from self._next_tick()
        yield from self._wait_for_current("start again", allowed_s, key, measures="resume time")
        yield from self.running()

    def _wait_for_current(self, action: str, allowed_s: float, key: str, measures: str = "") -> Iterator[int]:
        start_us = self._node.now_us
        deadline_us = start_us + to_us(allowed_s + self._dut.pause_s)
        while not self._is_running():
            if self._known_until_us() >= deadline_us:
                self._refuse_to_guess()
                since = f"The battery allowed {self._direction.value} current from {time_text(start_us)}."
                problem = f"The DUT did not {action} within {allowed_s:g} s ({key})."
                if self._battery_allows_current():
                    problem = f"{since} {problem}"
                raise _NotMetError(f"{problem} {self._describe_state()}")
            yield from self._next_tick()
        seconds = self._monitor.time_to_start_s()
        if measures and seconds is not None:
            self._monitor.measurements.append(Measurement(measures, seconds, allowed_s, key.partition(";")[0]))

    def _wait_for_peak(self, lasting_s: float) -> Iterator[int]:
        """Wait until the current has made no new high for some time, but at most for `start_s`."""
        deadline_us = self._node.now_us + to_us(max(self._dut.start_s, lasting_s))
        peak_a = self._monitor.current_a(self._direction)
        peak_us = self._node.now_us
        while self._known_until_us() - peak_us < to_us(lasting_s) and self._node.now_us < deadline_us:
            yield from self._next_tick()
            if self._monitor.current_a(self._direction) > peak_a:
                peak_a = self._monitor.current_a(self._direction)
                peak_us = self._node.now_us

    def _need_reports(self) -> Iterator[int]:
        """Let `for_s` pass, and raise UndecidedError unless the DUT reports its current throughout."""
        start_us = self._node.now_us
        # A DUT that pauses is watched for longer, so that a pause cannot pass for a stop.
        end_us = start_us + self._lasting_us + to_us(self._dut.pause_s)
        while True:
            yield from self._next_tick()
            sample = self._monitor.last_sample
            never_reported = sample is None and self._node.now_us >= end_us
            if never_reported or report_is_stale(self._context):
                raise stale_report_error(self._context)
            if sample and sample.time_us >= start_us and self._node.now_us >= end_us:
                return

    def _refuse_to_guess(self) -> None:
        """Raise UndecidedError if the DUT was running when it stopped reporting, because it may still be running."""
        was_running = self._monitor.current_a(self._direction) > self._dut.tolerance_a
        if was_running and report_is_stale(self._context):
            raise stale_report_error(self._context)

    def _next_tick(self) -> Iterator[int]:
        """Wait for a tick. While a violation is being timed, the scenario stands still."""
        yield tick_after_us(self._node.now_us)
        while self._context.is_timing_a_violation:
            yield tick_after_us(self._node.now_us)

    def _known_until_us(self) -> int:
        """Return the time of the DUT's last report. If no further report is coming, return the present time."""
        sample = self._monitor.last_sample
        if sample is None or report_is_stale(self._context):
            return self._node.now_us
        return sample.time_us

    def _has_current(self) -> bool:
        is_above_tolerance = self._monitor.current_a(self._direction) > self._dut.tolerance_a
        return is_above_tolerance and not report_is_stale(self._context)

    def _is_running(self) -> bool:
        return self._has_current() and self._fet_is_closed()

    def _fet_is_closed(self) -> bool:
        return bool(getattr(self._node.readings, f"{self._direction.value}_enabled"))

    def _battery_allows_current(self) -> bool:
        has_spoken = self._node.sent.last_frame_us is not None
        return has_spoken and self._fet_is_closed() and not self._monitor.reason_to_stop(self._direction)

    def _describe_pause(self, paused_us: int) -> str:
        problem = f"The DUT's current stopped at {time_text(paused_us)}"
        if self._battery_allows_current():
            problem += f", although the battery allowed {self._direction.value} current"
        return f"{problem}. A pause may last {self._dut.pause_s:g} s (device.pause_s). {self._describe_state()}"

    def _describe_state(self) -> str:
        """Return sentences that say what the DUT reports, and why the battery allows no current if it does not."""
        sample = self._monitor.last_sample
        current_a = round(self._monitor.current_a(self._direction), 2) + 0.0  # The sum removes the sign of -0.0.
        if sample is None:
            state = "The DUT has not reported its current."
        elif report_is_stale(self._context):
            state = f"The DUT has not reported its current since {time_text(sample.time_us)}."
        elif current_a < -self._dut.tolerance_a:
            state = (
                f"The DUT {CURRENT_VERBS[self._direction.opposite]} {-current_a:g} A instead. "
                "Check the sign in device.receive: a positive current charges the battery."
            )
        else:
            state = f"The DUT {CURRENT_VERBS[self._direction]} {current_a:g} A."

        reason = self._monitor.reason_to_stop(self._direction)
        if reason:
            return f"{state} {reason}."
        if not self._fet_is_closed():
            return f"{state} The battery had not enabled {self._direction.value} current."
        return state


_STATES: dict[str, Callable[[_DutWatcher], Iterator[int]]] = {
    "started": _DutWatcher.started,
    "running": _DutWatcher.running,
    "within_limits": _DutWatcher.within_limits,
    "stopped": _DutWatcher.stopped,
    "resumed": _DutWatcher.resumed,
    "recovered": _DutWatcher.recovered,
}


class ExpectDevice(Expectation):
    """The step `expect_device`. It needs the scenario's key `role`."""

    watches_the_bus = True

    def __init__(self, place: Document, lasting: Duration) -> None:
        self.place = place
        self.text = f"the DUT to be {place.data.replace('_', ' ')}"
        self.longest_us = lasting.fixed_us
        self.waits_for_start = place.data == "started"
        self._state = place.data
        self._lasting = lasting
        self._is_about_outputs = False

    def take_role(self, role: str | None) -> None:
        if role is None:
            raise self.place.error("add `role: charger` or `role: load` or `role: monitor` at the top of the scenario")
        self._is_about_outputs = role not in ROLE_DIRECTIONS
        states = list(_STATES)
        if self._is_about_outputs:
            states = list(OUTPUT_STATES)
        if role == "gateway":
            states = list(GATEWAY_STATES)
        if self._state not in states:
            raise self.place.error(describe_unknown("state", self._state, states))

    def check(self, node: Node) -> None:
        self._lasting.check(node)

    def _test(self, context: StepContext) -> Iterator[int]:
        if self._is_about_outputs:
            yield from GATEWAY_STATES[self._state](OutputsWaiter(context, self._lasting.us(context)))
            return
        try:
            yield from _STATES[self._state](_DutWatcher(context, self._lasting.us(context)))
        except _NotMetError as problem:
            raise self._failure(context, str(problem), unmapped_current(context.node)) from None
