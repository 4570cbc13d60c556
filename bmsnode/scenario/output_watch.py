"""Holds the outputs of the device under test (DUT) to the sent values while a scenario with `role: monitor` runs."""

from collections.abc import Iterator
from textwrap import shorten

from bmsnode.errors import DutDidNotStartError, ExpectationError, InputError, NotApplicableError
from bmsnode.files.document import Document
from bmsnode.protocols.decoder.terms import FAULT, WARNING, is_count
from bmsnode.protocols.dut import DutSettings
from bmsnode.rules.comparison import Expected, Flaw, Mismatch, OutputComparison, Shown
from bmsnode.rules.monitor import Measurement
from bmsnode.scenario.context import StepContext
from bmsnode.scenario.evidence import EVENTS_SHOWN
from bmsnode.scenario.expectations import Invariant
from bmsnode.scenario.expected_outputs import ExpectedOutputs, why_untestable
from bmsnode.scenario.mismatch_text import MismatchText, is_stale
from bmsnode.scenario.output_coverage import ComparedValue, OutputCoverage, list_names
from bmsnode.scenario.results import Outcome
from bmsnode.sim.node import Node
from bmsnode.sim.output_names import ONLINE, is_alarm
from bmsnode.sim.output_store import OutputStore
from bmsnode.sim.startup_checks import awaited_requests
from bmsnode.ticks import SECOND_US, TICK_US, tick_after_us, to_us

NO_OUTPUTS = (
    "nothing says where the DUT shows its values; list them under device.outputs in the file that you give to "
    "--config, as in `soc_percent: {stdout: 'SOC=(\\d+)'}`, or set them in `sim.outputs`"
)
# A stale value is watched this much longer, so that the message can give the time that the DUT really takes.
_EXTRA_WATCH_US = 15 * SECOND_US
_EXTRA_WATCH_OF_TIMEOUT_US = 65 * SECOND_US  # Many programs wait for a minute.
# The other outputs are watched this much longer after a wrong value, because they may show its cause.
_EXTRA_WATCH_OF_OTHERS_US = 5 * TICK_US
_MAX_COMPARED_VALUES = 400
_MAX_EVENT_WIDTH = 160


class OutputMonitor:
    """Compares every output of one store with the frames of one node, and keeps the results for the reports."""

    def __init__(self, context: StepContext, store: OutputStore) -> None:
        node = context.node
        self.store = store
        self.untestable = {name: why_untestable(node, name) for name in store.names if why_untestable(node, name)}
        names = [name for name in store.names if name not in self.untestable]
        self.expected = ExpectedOutputs(context, names)
        self._node = node
        self.comparisons = {name: self._new_comparison(name, node.config.device) for name in names}
        self.text = MismatchText(node, self.expected, self.comparisons)
        self.measurements: list[Measurement] = []
        self._compared_names: dict[str, None] = {}  # The DUT has shown these outputs while their readings were sent.
        self._values: list[ComparedValue] = []
        self._listed_since_us: dict[str, int] = {}  # This identifies the sent value that was last put in the table.
        self._previous_us = node.now_us

    @property
    def has_compared(self) -> bool:
        """Whether the DUT has shown any output while the battery was sending that output's reading."""
        return bool(self._compared_names)

    def tick(self) -> None:
        """Compare the values that the DUT has shown since the last tick."""
        now_us = self._node.now_us
        expected = self._read_expected()
        for name, comparison in self.comparisons.items():
            comparison.update(expected[name], now_us, self._changed_us(name))

        self.store.refresh()
        for name, shown in self.store.take_new():
            if name in self.comparisons:
                self.comparisons[name].observe(Shown(float(shown.value), shown.time_us, shown.resolution))

        for name, comparison in self.comparisons.items():
            comparison.end_tick(now_us, shows_a_value=self.store.latest(name) is not None)
            if comparison.last_shown and self.is_testing(comparison):
                self._compared_names[name] = None
        self._previous_us = now_us

    def is_testing(self, comparison: OutputComparison) -> bool:
        """Return whether the battery puts an output to the test. A battery that waits to be woken tests nothing."""
        waits_to_be_woken = self._node.sent.last_frame_us is None and not self.expected.link.is_impaired
        return not comparison.expected.is_absent and not (comparison.expected.is_due and waits_to_be_woken)

    def mismatches(self) -> list[Mismatch]:
        """Return the first breach of each output, with the earliest first."""
        mismatches = [comparison.mismatch for comparison in self.comparisons.values() if comparison.mismatch]
        return sorted(mismatches, key=lambda mismatch: mismatch.time_us)

    def list_values(self) -> None:
        """Add each output that agrees with a new sent value to the table of sent against shown values."""
        for name, comparison in self.comparisons.items():
            shown = comparison.last_shown
            is_new = self._listed_since_us.get(name) != comparison.since_us and not comparison.expected.is_absent
            if shown and is_new and comparison.agrees and len(self._values) < _MAX_COMPARED_VALUES:
                self._listed_since_us[name] = comparison.since_us
                sent_text = self.text.expected_value(name, comparison.expected)
                shown_text = self.text.value(name, shown.value)
                self._values.append(ComparedValue(self._node.now_us / SECOND_US, name, sent_text, shown_text, True))

    def findings(self) -> OutputCoverage:
        """Return what was compared, with the wrong values first, and what was not tested."""
        self.list_values()
        untested = dict(self.untestable)
        for name, comparison in self.comparisons.items():
            untested[name] = "the DUT never showed them"
            if comparison.has_been_shown:
                untested[name] = "the battery sent no value for them"
        carried = [name for name in self._node.sent.carriers if not why_untestable(self._node, name)]
        return OutputCoverage(
            values=[*map(self._row_of, self.mismatches()), *self._values],
            tested=list(self._compared_names),
            untested={name: reason for name, reason in untested.items() if name not in self._compared_names},
            unmapped=_shorten_groups([name for name in carried if name not in self.store.names], carried),
        )

    def _read_expected(self) -> dict[str, Expected]:
        return self.expected.read()

    def _new_comparison(self, name: str, dut: DutSettings) -> OutputComparison:
        node = self._node
        reading = self.expected.readings.get(name)
        if reading is None:
            return OutputComparison(name, dut, node.now_us, is_exact=True, default=0)
        return OutputComparison(
            name,
            dut,
            node.now_us,
            is_exact=reading.span is None or is_count(name),
            tolerance=self.store.tolerance(name),
            extra_delay_us=reading.extra_delay_us,
            extra_hold_us=reading.extra_hold_us,
            default=0 if is_alarm(name) else None,
        )

    def _changed_us(self, name: str) -> int:
        """Return the time of the frame that carried the reading since the last tick, or else the present time."""
        reading = self.expected.readings.get(name)
        if reading and reading.sent and reading.sent.time_us > self._previous_us:
            return reading.sent.time_us
        return self._node.now_us

    def _row_of(self, mismatch: Mismatch) -> ComparedValue:
        name = mismatch.name
        shown_value = None
        if mismatch.shown:
            shown_value = mismatch.shown.value
        sent_text = self.text.expected_value(name, mismatch.expected)
        shown_text = self.text.value(name, shown_value)
        return ComparedValue(mismatch.time_us / SECOND_US, name, sent_text, shown_text, agrees=False)


class OutputWatch(Invariant):
    """The expectation that the DUT's outputs agree with the sent values from the first tick to the last."""

    text = "the DUT to show what the battery has sent"

    def __init__(self, place: Document) -> None:
        self.place = place

    def prepare(self, context: StepContext) -> None:
        context.output_monitor = OutputMonitor(context, context.node.outputs)

    def _test(self, context: StepContext) -> Iterator[int]:
        node = context.node
        monitor = context.output_monitor
        assert monitor
        if not monitor.store.names:
            raise InputError(NO_OUTPUTS)
        dut = node.config.device
        start_us = node.now_us
        settled_us = start_us  # No output was in doubt at this time.
        cause = ""  # The first mismatch is described while the other outputs still show its cause.
        while self not in context.failures:
            monitor.tick()
            mismatches = monitor.mismatches()
            context.outcomes.pop(self, None)
            if mismatches:
                first = mismatches[0]
                if not cause or node.now_us <= first.time_us + _EXTRA_WATCH_OF_OTHERS_US:
                    cause = monitor.text.describe(first)
                context.is_timing_a_violation = _is_worth_watching(monitor.comparisons[first.name], node.now_us)
                if not context.is_timing_a_violation:
                    self._complain(context, monitor, cause)
            elif not monitor.has_compared:
                if node.now_us > start_us + to_us(dut.start_s + dut.react_s) + SECOND_US:
                    self._refuse_to_pass(context, monitor)
            else:
                if all(each.agrees or each.expected.is_absent for each in monitor.comparisons.values()):
                    settled_us = node.now_us
                # The scenario cannot end before the DUT has followed the last change, unless the values never rest.
                never_rests = node.now_us > settled_us + 2 * to_us(dut.start_s + dut.react_s)
                if node.now_us == settled_us or never_rests:
                    context.outcomes[self] = Outcome.MET
            yield tick_after_us(node.now_us)

        # After a warning, the steps still need to know what the DUT shows.
        while True:
            monitor.tick()
            yield tick_after_us(node.now_us)

    def _refuse_to_pass(self, context: StepContext, monitor: OutputMonitor) -> None:
        """End a scenario in which nothing has been compared, although the DUT has had its time to start."""
        node = context.node
        if not monitor.comparisons:
            raise NotApplicableError(f"protocol {node.spec.protocol.name} carries none of the DUT's outputs")
        if any(map(monitor.is_testing, monitor.comparisons.values())):
            names = list_names(monitor.comparisons)
            problem = f"The DUT had shown none of its outputs by {node.now_us / SECOND_US:.1f} s: {names}."
            self._complain(context, monitor, f"{problem} It has {node.config.device.start_s:g} s (device.start_s).")
        elif monitor.expected.link.is_impaired:
            context.outcomes[self] = Outcome.NOT_REACHED  # The scenario may yet let the battery speak.
        else:
            problem = "the battery has sent none of the readings that the DUT shows"
            requests = awaited_requests(node)
            if requests:
                problem += f"; it is waiting for {', '.join(requests)}"
            raise NotApplicableError(problem)

    def _complain(self, context: StepContext, monitor: OutputMonitor, cause: str) -> None:
        """Raise ExpectationError, or record a warning if the scenario is advisory."""
        mismatches = monitor.mismatches()
        if mismatches:
            cause += _describe_end(mismatches[0], monitor.comparisons[mismatches[0].name], context.node)
        lines = [self._with_place(cause)]
        if len(mismatches) > 1:
            lines.append(f"  These outputs were also wrong: {list_names(each.name for each in mismatches[1:])}.")
        events = [str(event) for event in context.node.events.history][-EVENTS_SHOWN:]
        lines.append("  last events:")
        lines += [f"  {_shortened(event)}" for event in events]

        message = "\n".join(lines)
        if self.is_advisory:
            context.record_warning(self, message)
        elif not any(comparison.has_been_shown for comparison in monitor.comparisons.values()):
            raise DutDidNotStartError(message)
        else:
            raise ExpectationError(message)


def _shorten_groups(unmapped: list[str], carried: list[str]) -> list[str]:
    """Write `fault.*` or `warning.*` in place of the single names, if no flag of that group is mapped."""
    for prefix in (FAULT, WARNING):
        group = [name for name in carried if name.startswith(prefix)]
        if group and set(group) <= set(unmapped):
            unmapped = [*(name for name in unmapped if name not in group), f"{prefix}*"]
    return unmapped


def _is_late_reaction(mismatch: Mismatch) -> bool:
    return mismatch.flaw in (Flaw.WRONG, Flaw.NOT_UPDATED) and is_stale(mismatch)


def _is_worth_watching(comparison: OutputComparison, now_us: int) -> bool:
    """Return whether waiting may yet show how long the DUT really takes, or why the value is wrong."""
    mismatch = comparison.mismatch
    assert mismatch
    extra_us = _EXTRA_WATCH_OF_OTHERS_US
    is_still_behind = comparison.agreed_us is None and comparison.since_us == mismatch.since_us
    if _is_late_reaction(mismatch) and is_still_behind:
        extra_us = _EXTRA_WATCH_US
        if mismatch.name == ONLINE:
            extra_us = _EXTRA_WATCH_OF_TIMEOUT_US
    return now_us < mismatch.time_us + extra_us


def _describe_end(mismatch: Mismatch, comparison: OutputComparison, node: Node) -> str:
    """Return a sentence that says how long a late reaction has taken, or else an empty string."""
    if not _is_late_reaction(mismatch) or comparison.since_us != mismatch.since_us:
        return ""
    since_us = mismatch.since_us
    if mismatch.expected.is_due:
        since_us -= to_us(node.config.device.lost_s)
    if comparison.agreed_us is None:
        return f" The DUT had not followed after {(node.now_us - since_us) / SECOND_US:.1f} s."
    if comparison.agreed_us < mismatch.time_us:
        return ""
    return f" The DUT had followed after {(comparison.agreed_us - since_us) / SECOND_US:.1f} s."


def _shortened(event: str) -> str:
    """Cut the line of an event short, because a test case sets many inputs at once."""
    text = event.lstrip()
    return event.removesuffix(text) + shorten(text, _MAX_EVENT_WIDTH, placeholder=" …")
