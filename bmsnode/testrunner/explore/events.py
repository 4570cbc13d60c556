"""The table of what a battery and a bus can do during a search."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from bmsnode.firmware.readings import Readings
from bmsnode.sim.node import Node
from bmsnode.suites import cases_of
from bmsnode.suites.case import StepData
from bmsnode.suites.current.stops import FAULT_CASES
from bmsnode.suites.foreign_frames import lookalike_frames, other_nodes_frames
from bmsnode.suites.patterns import skip_reason

HEALTHY_SOC_PERCENT = 50
_DIRECTIONS = ("charge", "discharge")
_DIRECTION_OF_ROLE = {"charger": "charge", "load": "discharge"}
_FOREIGN_PERIOD_MS = 230  # This fits no usual period, so that a foreign frame falls between the battery's frames.

# Two events that use the same part of the battery take turns, because the end of one would also end the other.
_CELLS = "cells"
_SENSORS = "sensors"
_MUTING = "muting"
# The battery clears these faults by itself when their cause ends.
_PART_OF_FAULT = {
    "over_temperature": _SENSORS,
    "under_temperature": _SENSORS,
    "cell_over_voltage": _CELLS,
    "cell_under_voltage": _CELLS,
    "pack_over_voltage": _CELLS,
    "pack_under_voltage": _CELLS,
    "isolation": "isolation",
    "communication": "chips",
}
_SILENCE_CASES = ("stop-silence", "stop-silence-long", "stop-after-silence", "silence", "silence-lower-limits")
_RESUME_AFTER_SILENCE = ("resume-silence", "resume-silence-twice", "silence-recovery")


@dataclass(frozen=True)
class Healthy:
    """What the search knows of the battery and the DUT, from a run in which both were healthy."""

    role: str
    node: Node  # This node has the user's configuration. It never runs.
    readings: Readings
    dut_current_a: float

    @property
    def controls_current(self) -> bool:
        return self.role in _DIRECTION_OF_ROLE

    @property
    def directions(self) -> tuple[str, ...]:
        """The directions of current that concern the DUT. A display or a gateway is concerned with both."""
        if self.controls_current:
            return (_DIRECTION_OF_ROLE[self.role],)
        return _DIRECTIONS

    def usual_current_a(self, direction: str) -> float:
        """Return the DUT's current, or the battery's limit if the DUT controls no current in this direction."""
        if self.controls_current and direction in self.directions:
            return abs(self.dut_current_a)
        return float(getattr(self.readings, f"{direction}_available_a"))

    def carries(self, reading: str) -> bool:
        return reading in self.node.sent.carriers

    def skips(self, cases: tuple[str, ...]) -> bool:
        """Return whether `device.skip` names any of these test cases in the suite of the DUT's role."""
        names = [f"{self.role}/{case}" for case in cases if case in cases_of(self.role)]
        return any(skip_reason(name, self.node.config.device.skip) for name in names)


@dataclass(frozen=True, eq=False)
class Action:
    """One thing that can happen for some time, such as a limit of 0 A."""

    words: str  # This completes "Begin: " and "End: ".
    begin: StepData
    end: StepData | None  # A reboot has no end, and foreign frames end by themselves.
    part: str
    # The action is left out if the user skips any of these test cases.
    cases: tuple[str, ...] = ()
    is_harmless: bool = False  # A good charger or load goes on running.
    is_at_power_on: bool = False  # The action begins before the DUT has started.

    @property
    def is_foreign(self) -> bool:
        return "inject" in self.begin

    @property
    def is_a_silence(self) -> bool:
        return self.part == _MUTING

    def can_replace(self, other: "Action") -> bool:
        """Return whether this action gives other values to the inputs that the other action has set."""
        inputs: dict[str, object] = self.begin.get("set", {})
        other_inputs: dict[str, object] = other.begin.get("set", {})
        return inputs != other_inputs and inputs.keys() == other_inputs.keys()


class EventKind(NamedTuple):
    """One row of the table."""

    name: str
    actions: Callable[[Healthy], Iterator[Action]]
    weight: int  # A kind with a higher weight takes part in more runs.
    # If the user skips any of these test cases, the DUT need not recover from this kind of event.
    recovery_cases: tuple[str, ...]


def _setting(words: str, name: str, value: object, *, part: str = "", usual: object = None, **options: Any) -> Action:
    """Return the action that sets one input, and gives it its usual value at the end."""
    return Action(words, {"set": {name: value}}, {"set": {name: usual}}, part or name, **options)


def _current_limits(healthy: Healthy) -> Iterator[Action]:
    for direction in healthy.directions:
        reading = f"{direction}_limit_a"
        if not healthy.carries(reading):
            continue
        for share in (0, 0.25, 0.6, 0.85):
            limit_a = round(share * healthy.usual_current_a(direction), 1)
            cases: tuple[str, ...] = ("limit", "limit-unequal", "limit-steps", "limits-current", "limits-low")
            if share == 0:
                cases = ("limit-zero", "limits-current")
            words = f"a {direction} current limit of {limit_a:g} A"
            yield _setting(words, f"override.{reading}", limit_a, cases=cases)


def _voltage_limits(healthy: Healthy) -> Iterator[Action]:
    for direction in healthy.directions:
        reading = f"{direction}_limit_v"
        if not healthy.carries(reading):
            continue
        name = f"override.{reading}"
        side, sign = ("below", "-") if direction == "charge" else ("above", "+")
        cases = ("voltage-limit", "limits-voltage")
        # A set-point that is slightly off shows only at a limit that is just past the pack's voltage.
        just_past = f"voltage_v {sign} (device.tolerance_v + 0.2)"
        far_past = f"voltage_v {sign} (device.tolerance_v + 1 + 0.03 * voltage_v)"
        yield _setting(f"a {direction} voltage limit just {side} the pack's voltage", name, just_past, cases=cases)
        yield _setting(f"a {direction} voltage limit well {side} the pack's voltage", name, far_past, cases=cases)
        if healthy.role == "charger":
            yield _setting("a charge voltage limit near 0 V", name, 0.1, cases=("voltage-limit-zero", *cases))


def _enable_flags(healthy: Healthy) -> Iterator[Action]:
    for direction in _DIRECTIONS:
        concerns_dut = direction in healthy.directions
        cases: tuple[str, ...] = ("run-other-direction-disabled",)
        if concerns_dut:
            cases = ("stop-refused", "direction-disabled", "enable-flags")
        begin = {"command": f"{direction}-disable"}
        end = {"command": f"{direction}-enable"}
        yield Action(f"a ban on {direction} current", begin, end, direction, cases, is_harmless=not concerns_dut)
        flag = f"{direction}_enabled"
        if concerns_dut and healthy.carries(flag):
            words = f"a cleared {direction} enable flag alone"
            yield _setting(words, f"override.{flag}", False, cases=("stop-enable-flag", "enable-flags"))


def _faults_of(healthy: Healthy) -> list[str]:
    """Return the faults that are switched on, and that concern the DUT."""
    faults = []
    for fault in _PART_OF_FAULT:
        roles = [role.name for role in FAULT_CASES[fault].roles]
        concerns_dut = healthy.role in roles or not healthy.controls_current
        if concerns_dut and getattr(healthy.node.config.protection, fault).enabled:
            faults.append(fault)
    return faults


def _cases_of_fault(fault: str) -> tuple[str, ...]:
    name = fault.replace("_", "-")
    return f"stop-{name}", f"alarm-{name}"


def _faults(healthy: Healthy) -> Iterator[Action]:
    for fault in _faults_of(healthy):
        case = FAULT_CASES[fault]
        (begin,) = case.cause
        end = {"set": dict.fromkeys(begin["set"])}
        yield Action(case.words, begin, end, _PART_OF_FAULT[fault], _cases_of_fault(fault))


def _alarms(healthy: Healthy) -> Iterator[Action]:
    for fault in _faults_of(healthy):
        if healthy.carries(f"fault.{fault}"):
            words = f"an alarm alone, for {FAULT_CASES[fault].words}"
            yield _setting(words, f"override.fault.{fault}", True, cases=("stop-alarm", *_cases_of_fault(fault)))


def _states_of_charge(_: Healthy) -> Iterator[Action]:
    # At either end, the battery lowers a current limit to 0 A, and the pack comes near a voltage limit.
    limits = ("limit-zero", "voltage-limit", "run-soc-ends", "outlive-soc-jump")
    full = ("limit-full", "voltage-full", "values-full", *limits)
    empty = ("limit-empty", "values-empty", *limits)
    for soc_percent, cases in ((100, full), (0, empty), (97, full), (4, empty)):
        words = f"an SOC of {soc_percent} %"
        yield _setting(words, "soc_percent", soc_percent, usual=HEALTHY_SOC_PERCENT, cases=cases)


def _temperatures(_: Healthy) -> Iterator[Action]:
    hot_c = "protection.over_temperature.limit_c - 5.5"
    cold_c = "protection.under_temperature.limit_c + 1"
    frost_cases = ("run-frost", "values-frost", "limit-cold", *_cases_of_fault("under_temperature"))
    yield _setting("a hot pack", "sensor.1.temperature_c", hot_c, part=_SENSORS, cases=("limit",))
    yield _setting("a cold pack", "sensor.*.temperature_c", cold_c, part=_SENSORS, cases=("limit-cold",))
    yield _setting("frost", "sensor.*.temperature_c", -7, part=_SENSORS, cases=frost_cases)


def _currents(healthy: Healthy) -> Iterator[Action]:
    if healthy.controls_current:
        return
    for direction, sign, case in (("charge", 1, "values-charging"), ("discharge", -1, "values-discharging")):
        for current_a in (round(0.43 * healthy.usual_current_a(direction), 1), 0.8):
            words = f"a {direction} current of {current_a:g} A"
            yield _setting(words, "current_a", sign * current_a, usual=0, cases=(case,))


def _reboots(_: Healthy) -> Iterator[Action]:
    yield Action("a reboot", {"command": "reset"}, None, "reboot")


def _silences(_: Healthy) -> Iterator[Action]:
    yield _setting("a silence", "message.*.fault", "mute", part=_MUTING, cases=_SILENCE_CASES)


def _late_starts(healthy: Healthy) -> Iterator[Action]:
    if healthy.node.session:
        return  # A DC charger reports its current only within a session.
    cases = ("stop-no-battery", "silence-from-start", *_SILENCE_CASES)
    yield _setting(
        "a silence from the start", "message.*.fault", "mute", part=_MUTING, cases=cases, is_at_power_on=True
    )


def _lost_frames(healthy: Healthy) -> Iterator[Action]:
    # If the frame with the enable flag is lost, the DUT sees a limit of 0 A alone.
    cases = ("run-lost-frames", "frames-lost", "frames-lost-in-message", "limit-zero", *_SILENCE_CASES)
    for percent in (20, 50):
        yield _setting(f"the loss of {percent} % of the frames", "message.*.loss_percent", percent, cases=cases)
    carriers = healthy.node.sent.carriers
    readings = ["soc_percent", "fault.over_temperature"]
    readings += [f"{direction}_{suffix}" for direction in healthy.directions for suffix in ("limit_a", "enabled")]
    for message in sorted({carrier.message for reading in readings for carrier in carriers.get(reading, ())}):
        name = f"message.{message}.fault"
        words = f"the loss of the message {message}"
        yield _setting(words, name, "mute", part=_MUTING, cases=("stop-limits-missing", *cases))


def _late_frames(_: Healthy) -> Iterator[Action]:
    cases = ("run-slow-frames", "frames-lost")
    for delay_ms in (400, 2500):
        yield _setting(f"a delay of {delay_ms} ms in each frame", "message.*.delay_ms", delay_ms, cases=cases)


def _foreign(frame: str, words: str, cases: tuple[str, ...]) -> Action:
    begin = {"inject": frame, "every_ms": _FOREIGN_PERIOD_MS}
    return Action(words, begin, None, frame, cases, is_harmless=True)


def _other_nodes(healthy: Healthy) -> Iterator[Action]:
    for frame in other_nodes_frames(healthy.node):
        yield _foreign(frame, "frames from another node", ("stop-silence-other-node", "silence-other-node"))


def _similar_ids(healthy: Healthy) -> Iterator[Action]:
    cases = ("run-similar-ids", "frames-foreign", "stop-silence-other-node", "silence-other-node")
    for frame in lookalike_frames(healthy.node):
        yield _foreign(frame, "foreign frames whose ID resembles the battery's", cases)


EVENT_KINDS = (
    EventKind("current limit", _current_limits, 6, ("resume-refused",)),
    EventKind("voltage limit", _voltage_limits, 3, ("resume-refused",)),
    EventKind("enable flag", _enable_flags, 4, ("resume-refused",)),
    EventKind("fault", _faults, 5, ("resume-fault",)),
    EventKind("alarm", _alarms, 2, ("resume-fault",)),
    EventKind("SOC", _states_of_charge, 3, ("resume-refused", "resume-fault")),
    EventKind("temperature", _temperatures, 3, ("resume-refused", "resume-fault")),
    EventKind("current", _currents, 4, ()),
    EventKind("reboot", _reboots, 3, ("resume-reboot",)),
    EventKind("silence", _silences, 6, _RESUME_AFTER_SILENCE),
    EventKind("late start", _late_starts, 1, _RESUME_AFTER_SILENCE),
    EventKind("lost frames", _lost_frames, 3, _RESUME_AFTER_SILENCE),
    EventKind("late frames", _late_frames, 2, _RESUME_AFTER_SILENCE),
    EventKind("foreign frames", _other_nodes, 2, ()),
    EventKind("similar IDs", _similar_ids, 1, ("resume-refused",)),
)


def possible_actions(healthy: Healthy) -> dict[EventKind, list[Action]]:
    """Return the actions of each kind that the protocol can express, and that the user does not skip."""
    actions_by_kind = {}
    for kind in EVENT_KINDS:
        actions = [action for action in kind.actions(healthy) if not healthy.skips(action.cases)]
        if actions:
            actions_by_kind[kind] = actions
    return actions_by_kind
