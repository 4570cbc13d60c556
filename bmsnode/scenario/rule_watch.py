"""Holds the device under test (DUT) to the rules of `bmsnode.rules` while a scenario with the key `role` runs."""

from collections.abc import Iterator

from bmsnode.errors import ExpectationError
from bmsnode.files.document import Document
from bmsnode.rules.monitor import RuleMonitor, Sample
from bmsnode.rules.status import Direction, Status, StatusReader
from bmsnode.rules.violation import Violation
from bmsnode.scenario.context import DutPresence, StepContext
from bmsnode.scenario.dut_current import report_is_stale, session_forbids_current
from bmsnode.scenario.evidence import evidence
from bmsnode.scenario.expectations import Invariant
from bmsnode.scenario.results import Outcome
from bmsnode.ticks import SECOND_US, tick_after_us, to_us

ROLE_DIRECTIONS = {"charger": Direction.CHARGE, "load": Direction.DISCHARGE}

# A violation is watched this much longer, so that the message can give the time that the DUT really takes.
_EXTRA_WATCH_US = 15 * SECOND_US
_EXTRA_WATCH_OF_TIMEOUT_US = 65 * SECOND_US  # Many inverters wait for a minute.
# A DUT that has just started may report a current for this long before it has seen a battery.
_START_UP_US = SECOND_US
_SETPOINT = "charger_voltage_v"


class _LiveStatusReader(StatusReader):
    """Reads the status from a running node, which knows a few things that the frames alone do not show."""

    def __init__(self, context: StepContext) -> None:
        node = context.node
        super().__init__(node.sent, start_us=node.now_us, poll_period_us=to_us(node.config.device.react_s))
        self._node = node
        self._dut_is_fresh = context.dut_presence == DutPresence.FRESH
        self._has_setpoint = False  # The DUT has reported a set-point.

    def read(self, direction: Direction, now_us: int) -> Status:
        node = self._node
        status = super().read(direction, now_us)
        if _SETPOINT in node.inputs:
            self._has_setpoint = True
        status.has_setpoint = self._has_setpoint
        status.session_forbids_current = session_forbids_current(node)
        has_never_spoken = self._decoder.last_frame_us is None and status.silent_since_us is not None
        status.battery_is_absent = self._dut_is_fresh and has_never_spoken and now_us > _START_UP_US

        # A DUT may regulate on its own terminals or on the battery's frames, so both must be beyond a limit.
        voltages_v = [sum(node.pack.string.voltages_v)]
        if status.voltage_v is not None:
            voltages_v.append(status.voltage_v)
        if direction is Direction.CHARGE:
            status.voltage_v = min(voltages_v)
        else:
            status.voltage_v = max(voltages_v)
        return status

    def _value(self, reading: str, now_us: int) -> float | None:
        """Return the sent value. For a reading that the DUT must ask for, return what the answer would be.

        Otherwise a DUT could pass every test by never asking.
        """
        sent_value = super()._value(reading, now_us)
        if sent_value is None or not self._is_only_polled(reading):
            return sent_value
        reported = self._node.reported_readings
        if reading.startswith("fault."):
            return float(getattr(reported.fault, reading.removeprefix("fault.")))
        # Some protocols send the limit that will apply once the contactor has closed. That limit is never lower.
        answer = float(getattr(reported, reading.replace("_limit_a", "_available_a")))
        sent = self._decoder.latest(reading, now_us)
        if sent and abs(answer - sent_value) <= sent.resolution:
            return sent_value
        return answer

    def _is_only_polled(self, reading: str) -> bool:
        for carrier in self._decoder.carriers[reading]:
            if carrier.period_us or self._node.is_impaired(carrier.message):
                return False
        return True

    def _alarm(self, direction: Direction, now_us: int) -> str:
        """Return a fault that the battery means to signal, and that its frames show."""
        faults = self._node.reported_readings.fault
        if not any(faults):
            return ""
        for name in self._alarms[direction]:
            if getattr(faults, name) and self._value(f"fault.{name}", now_us):
                return name
        return ""


class RuleWatch(Invariant):
    """The expectation that the DUT keeps to the rules from the first tick to the last."""

    text = "the DUT to keep to the battery's limits"
    watches_the_bus = True

    def __init__(self, place: Document) -> None:
        self.place = place
        self._direction = ROLE_DIRECTIONS[place.data]

    def prepare(self, context: StepContext) -> None:
        context.rule_monitor = RuleMonitor(context.node.config.device, self._direction)

    def _test(self, context: StepContext) -> Iterator[int]:
        node = context.node
        monitor = context.rule_monitor
        assert monitor
        context.relied_on_dut_current = True
        reader = _LiveStatusReader(context)
        previous_us = node.now_us
        # The evidence for each violation is taken when the violation begins.
        evidence_lines: list[list[str]] = []
        while True:
            now_us = node.now_us
            # A change came with one of the frames since the last tick. Without such a frame, it came just now.
            changed_us = node.sent.last_frame_us or 0
            if changed_us <= previous_us:
                changed_us = now_us
            monitor.update({direction: reader.read(direction, now_us) for direction in Direction}, now_us, changed_us)
            sample = _new_sample(context, monitor.last_sample)
            if sample:
                monitor.observe(sample)
            while len(evidence_lines) < len(monitor.violations):
                evidence_lines.append(evidence(context, about_the_device=True))
            self._update_outcome(context, monitor, evidence_lines)
            previous_us = now_us
            yield tick_after_us(now_us)

    def _update_outcome(self, context: StepContext, monitor: RuleMonitor, evidence_lines: list[list[str]]) -> None:
        """Raise ExpectationError for a required rule, and record a warning for the first advisory rule."""
        violation = None
        if not self.is_advisory:
            violation = next((each for each in monitor.violations if not each.restriction.is_advisory), None)
        if not violation and monitor.violations and self not in context.failures:
            violation = monitor.violations[0]

        context.is_timing_a_violation = violation is not None and _is_worth_watching(context, violation)
        if violation is None:
            context.outcomes.setdefault(self, Outcome.MET)
        elif context.is_timing_a_violation:
            context.outcomes.pop(self, None)
        else:
            message = self._explain(context, violation, evidence_lines[monitor.violations.index(violation)])
            if not (violation.restriction.is_advisory or self.is_advisory):
                raise ExpectationError(message)
            context.record_warning(self, message)

    def _explain(self, context: StepContext, violation: Violation, evidence_lines: list[str]) -> str:
        lines = [self._with_place(violation.describe(context.node.config.device))]
        if "voltage" in violation.rule.name and violation.restriction.is_advisory:
            lines.append(f"  This is only a warning, because the DUT's set-point is not mapped to {_SETPOINT}.")
        return "\n".join([*lines, *evidence_lines])


def _new_sample(context: StepContext, last_sample: Sample | None) -> Sample | None:
    """Return the DUT's current if there is news of it since the last sample."""
    node = context.node
    report = node.current_report
    if report.time_us is None or report_is_stale(context):
        return None
    # The set-point can hold the current below the reported one. The FETs are left out, as they are not the DUT's doing.
    current_a = node.pack.would_flow_a(charge_fet=True, discharge_fet=True)
    value_holds = not report.is_periodic or report.is_stale(node.now_us)
    if value_holds:
        return Sample(node.now_us, current_a)
    if last_sample is None or report.time_us > last_sample.time_us:
        return Sample(report.time_us, current_a)
    return None


def _is_worth_watching(context: StepContext, violation: Violation) -> bool:
    """Return whether waiting may yet show how long the DUT really takes."""
    if violation.is_over or report_is_stale(context):
        return False
    extra_us = _EXTRA_WATCH_US
    if violation.rule.delay_key == "lost_s":
        extra_us = _EXTRA_WATCH_OF_TIMEOUT_US
    return context.node.now_us < violation.start_us + extra_us
