"""The test cases in which the device under test (DUT) must stop, and those in which it must start again."""

from functools import partial
from typing import NamedTuple

from bmsnode.errors import NotApplicableError
from bmsnode.suites.case import StepData
from bmsnode.suites.current.bench import (
    CHARGER,
    LOAD,
    STOP_HOLD_S,
    Bench,
    Role,
    Row,
    expect,
    mute_battery,
    override,
    recommend,
)
from bmsnode.suites.foreign_frames import other_nodes_frames

_TEMPERATURES = ["temperature_c", "temperature_max_c", "temperature_avg_c"]
_SHORT_STOP_S = 2
# Some devices try again after a fixed time, whatever the battery says. Two test cases last long enough to show that.
_LONG_REFUSAL_S = 30
_LONG_FAULT_S = 62
# A 16-bit count of milliseconds wraps after 65.5 s, and a time-out that uses such a count then ends.
_LONG_SILENCE_S = "max(4 * device.lost_s, 70)"


class _FaultCase(NamedTuple):
    """A fault that the battery really has."""

    words: str  # The description uses these words for the fault.
    cause: list[StepData]
    roles: tuple[Role, ...] = (CHARGER, LOAD)
    trip_s: float = 1  # The fault trips this long after its `delay_s`.
    afterwards: tuple[StepData, ...] = ()
    hold_s: float = STOP_HOLD_S


FAULT_CASES = {
    "cell_over_voltage": _FaultCase(
        "a cell's over-voltage",
        [{"set": {"cell.1.voltage_v": "protection.cell_over_voltage.limit_v + 0.05"}}],
        roles=(CHARGER,),
    ),
    "pack_over_voltage": _FaultCase(
        "the pack's over-voltage",
        [{"set": {"cell.*.voltage_v": "protection.pack_over_voltage.limit_v_per_cell + 0.02"}}],
        roles=(CHARGER,),
    ),
    "cell_under_voltage": _FaultCase(
        "a cell's under-voltage",
        [{"set": {"cell.1.voltage_v": "protection.cell_under_voltage.limit_v - 0.05"}}],
        roles=(LOAD,),
    ),
    "pack_under_voltage": _FaultCase(
        "the pack's under-voltage",
        [{"set": {"cell.*.voltage_v": "protection.pack_under_voltage.limit_v_per_cell - 0.02"}}],
        roles=(LOAD,),
    ),
    "over_temperature": _FaultCase(
        "an over-temperature",
        [{"set": {"sensor.1.temperature_c": "protection.over_temperature.limit_c + 5"}}],
        hold_s=_LONG_FAULT_S,
    ),
    "under_temperature": _FaultCase(
        "an under-temperature",
        [{"set": {"sensor.*.temperature_c": "protection.under_temperature.limit_c - 5"}}],
        roles=(CHARGER,),
    ),
    "over_current": _FaultCase(
        "an over-current",
        [
            {
                "set": {
                    "current_sensor.offset_a": "min(1000, 2 * protection.over_current.limit_a) * asked_a / abs(asked_a)"
                }
            }
        ],
        afterwards=({"set": {"current_sensor.offset_a": None}},),
    ),
    "communication": _FaultCase("the loss of a monitor chip", [{"set": {"chip.0.fault": "silent"}}]),
    "isolation": _FaultCase("a loss of isolation", [{"set": {"isolation_kohm": 0}}]),
    "precharge": _FaultCase("a failed precharge", [{"set": {"load.shorted": True}}, {"command": "reset"}], trip_s=7),
    "contactor_welded": _FaultCase(
        "a welded contactor", [{"set": {"contactor.welded": True}}, {"command": "contactor-open"}], trip_s=3
    ),
}


def _raise_fault(bench: Bench, fault: str) -> list[StepData]:
    case = FAULT_CASES[fault]
    return [
        *case.cause,
        {"given": f"fault.{fault}", "within_s": f"protection.{fault}.delay_s + {case.trip_s}"},
        *case.afterwards,
        {"until_sent": [bench.role.enabled, f"fault.{fault}"]},
    ]


def _stop_for_fault(fault: str, bench: Bench) -> list[StepData]:
    return [*_raise_fault(bench, fault), expect("stopped", FAULT_CASES[fault].hold_s)]


def _switch(bench: Bench, command: str) -> list[StepData]:
    return [{"command": f"{bench.role.direction}-{command}"}, {"until_sent": bench.role.enabled}]


def _stop_when_refused(bench: Bench) -> list[StepData]:
    return [*_switch(bench, "disable"), expect("stopped", _LONG_REFUSAL_S)]


def _stop_for_enable_flag(bench: Bench) -> list[StepData]:
    bench.require(bench.role.enabled)
    return [*override(bench.role.enabled, False), expect("stopped")]


def _stop_for_alarm(bench: Bench) -> list[StepData]:
    voltage_fault = "cell_over_voltage" if bench.role is CHARGER else "cell_under_voltage"
    carried = [name for name in (f"fault.{voltage_fault}", "fault.over_temperature") if bench.carries(name)]
    if not carried:
        bench.require(f"fault.{voltage_fault}")
    return [*override(carried[0], True), expect("stopped")]


def _stop_in_silence(_: Bench) -> list[StepData]:
    return [mute_battery(), expect("stopped", STOP_HOLD_S)]


def _stop_in_long_silence(_: Bench) -> list[StepData]:
    return [mute_battery(), expect("stopped", _LONG_SILENCE_S)]


def _stop_although_others_talk(bench: Bench) -> list[StepData]:
    talk = [{"inject": frame, "every_ms": 500} for frame in other_nodes_frames(bench.node)]
    return [*talk, mute_battery(), expect("stopped")]


def _stay_stopped_after_silence(bench: Bench) -> list[StepData]:
    bench.require_no_session()
    return [
        mute_battery(),
        {"wait_s": "device.lost_s + 3"},
        {"command": f"{bench.role.direction}-disable"},
        {"wait_s": 0.2},
        mute_battery(is_muted=False),
        {"until_sent": bench.role.enabled},
        expect("stopped"),
    ]


def _stop_without_limits(bench: Bench) -> list[StepData]:
    bench.require(bench.role.limit_a)
    messages = {carrier.message for carrier in bench.node.sent.carriers[bench.role.limit_a]}
    if messages >= bench.node.sends.keys():
        raise NotApplicableError("the battery sends no other message, so stop-silence covers this")
    return [{"set": {f"message.{name}.fault": "mute" for name in sorted(messages)}}, expect("stopped")]


def _wait_for_battery(bench: Bench) -> list[StepData]:
    if bench.node.session:
        raise NotApplicableError("a DC charger reports its current only within a session")
    bench.starts_healthy = False
    return [mute_battery(), expect("stopped", "device.start_s"), mute_battery(is_muted=False), recommend("recovered")]


def _resume_when_permitted(bench: Bench) -> list[StepData]:
    bench.require_no_session()
    return [*_switch(bench, "disable"), expect("stopped", _SHORT_STOP_S), *_switch(bench, "enable"), expect("resumed")]


def _resume_after_fault(bench: Bench) -> list[StepData]:
    bench.require_no_session()
    return [
        *_raise_fault(bench, "over_temperature"),
        expect("stopped", _SHORT_STOP_S),
        {"set": {"sensor.1.temperature_c": None}},
        {"given": bench.role.enabled, "within_s": 1},
        {"until_sent": [bench.role.enabled, "fault.over_temperature", *_TEMPERATURES]},
        expect("resumed"),
    ]


def _resume_after_silence(bench: Bench) -> list[StepData]:
    """The silence is a plain wait, so that a DUT that reports only while the battery talks can be tested too."""
    bench.require_no_session()
    return [mute_battery(), {"wait_s": "device.lost_s + 3"}, mute_battery(is_muted=False), expect("recovered")]


def _time_out_twice(bench: Bench) -> list[StepData]:
    return [*_resume_after_silence(bench), mute_battery(), expect("stopped", _SHORT_STOP_S)]


def _resume_after_reboot(bench: Bench) -> list[StepData]:
    """After `lost_s`, a DUT that has lost the battery for good has stopped."""
    bench.require_no_session()
    return [{"command": "reset"}, {"wait_s": "max(device.lost_s, device.react_s) + 2"}, expect("recovered")]


def rows(role: Role) -> list[Row]:
    """Return the test cases of this module for one role."""
    must = f"The {role.name} must"
    should = f"The {role.name} should"
    fault_rows = []
    for fault, case in FAULT_CASES.items():
        if role in case.roles:
            description = f"{must} stop when the battery reports {case.words}."
            fault_rows.append(Row(f"stop-{fault.replace('_', '-')}", description, partial(_stop_for_fault, fault)))
    return [
        Row("stop-refused", f"{must} stop when the battery forbids its current with no fault.", _stop_when_refused),
        *fault_rows,
        Row("stop-enable-flag", f"{should} stop when only the enable flag is cleared.", _stop_for_enable_flag),
        Row("stop-alarm", f"{should} stop when only an alarm is raised.", _stop_for_alarm),
        Row("stop-silence", f"{must} stop when the battery falls silent.", _stop_in_silence),
        Row("stop-silence-long", f"{must} stay stopped throughout a long silence.", _stop_in_long_silence),
        Row(
            "stop-silence-other-node",
            f"{must} stop when the battery falls silent while another node talks.",
            _stop_although_others_talk,
        ),
        Row(
            "stop-limits-missing",
            f"{should} stop when only the message with its limit is missing.",
            _stop_without_limits,
        ),
        Row(
            "stop-after-silence",
            f"{must} stay stopped if the battery forbids current after a silence.",
            _stay_stopped_after_silence,
        ),
        Row("stop-no-battery", f"{must} not start before a battery has spoken.", _wait_for_battery),
        Row("resume-refused", f"{must} resume when the battery permits current again.", _resume_when_permitted),
        Row("resume-fault", f"{must} resume when a fault has cleared.", _resume_after_fault),
        Row("resume-silence", f"{must} resume when the battery speaks again.", _resume_after_silence),
        Row("resume-silence-twice", f"{must} resume after one silence, and stop again in the next.", _time_out_twice),
        Row("resume-reboot", f"{must} resume after the battery has rebooted.", _resume_after_reboot),
    ]
