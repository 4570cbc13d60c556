"""The suite for CHAdeMO DC chargers. Passing it does not show conformance to the standard.

Every test case works both for a charger that drives `plug.d1` and `plug.d2`, and for a charger with only CAN. A charger
may begin with a discovery, so a test case waits for a state with a condition, and never counts on the first session.
"""

from collections.abc import Mapping, Sequence
from functools import partial

from bmsnode.suites.case import ScenarioData, StepData, TestCase
from bmsnode.suites.dc_steps import (
    CHARGE_HAS_STARTED,
    CURRENT_AT_ITS_PEAK,
    IS_CHARGING,
    JUST_UNDER_PACK_V,
    NO_CURRENT,
    advisory,
    at_most,
    dc_case,
    follows_the_current_limit,
    keeps_to,
    mute,
    period_bounds,
)

_case = partial(dc_case, "chademo")

_CAN_TIMEOUT_S = 1
_UNLOCK_WITHIN_S = 30
_PERIOD_MS = 100

# Some chargers report 1 A in place of 0 A while they charge, because some vehicles give up at 0 A.
_AT_MOST_IDLE_CURRENT = "asked_a <= 1 + device.tolerance_a"
_IS_SILENT = f"silent_s.ChargerStatus > {_CAN_TIMEOUT_S}"
_HAS_STOPPED = f"{NO_CURRENT} and (not heard.ChargerStatus.Charging or {_IS_SILENT})"
_HAS_LET_GO = f"not plug.d2 and (not heard.ChargerStatus.Locked or {_IS_SILENT})"
_JUST_UNDER_PACK_V = f"({JUST_UNDER_PACK_V}) // 1"  # The frame holds whole volts.

_CHARGER_ANSWERS: StepData = {"expect_message": {"name": "ChargerStatus"}, "within_s": "device.start_s"}
_LETS_GO: StepData = {"expect": _HAS_LET_GO, "within_s": _UNLOCK_WITHIN_S}


def _reaches(condition: str) -> StepData:
    return {"expect": condition, "within_s": "device.start_s"}


def _send(**signals: object) -> StepData:
    """Return the step that overrides signals of the vehicle's status message."""
    return {"set": {f"signal.VehicleStatus.{name}": value for name, value in signals.items()}}


def _stops(extra_s: float = 0) -> list[StepData]:
    """Return the steps that expect the current to end, the charger to say so, and both to stay that way."""
    return [{"wait_s": extra_s + _PERIOD_MS / 1000}, *keeps_to(_HAS_STOPPED, for_s=3)]


def _session() -> ScenarioData:
    steps = [
        CHARGE_HAS_STARTED,
        {"expect": IS_CHARGING, "for_s": 15},  # The vehicle looks for deviations from 10 s on.
        {"set": {"gauge.soc_percent": 100}},
        {"expect": "reason.soc_reached", "within_s": 1},
        {"expect": "not (session.stop or reason.no_stop)", "within_s": 3},
        *_stops(),
        _LETS_GO,
    ]
    return {"always": [{"expect": f"{NO_CURRENT} or connected or reason.soc_reached"}], "steps": steps}


def _demand_current() -> ScenarioData:
    steps = [
        *CURRENT_AT_ITS_PEAK,
        *keeps_to(at_most("heard.ChargerLimits.AvailableCurrent"), for_s=3),
        *follows_the_current_limit(),
    ]
    # The vehicle ends the session if the current stays above its request, and that must not pass for obeying.
    return {"always": [{"expect": "not reason.current_deviation"}], "steps": steps}


def _demand_zero() -> ScenarioData:
    return {"steps": [*CURRENT_AT_ITS_PEAK, _send(CurrentRequest=0), *keeps_to(_AT_MOST_IDLE_CURRENT, for_s=3)]}


def _low_target(target_v: str, condition: str) -> ScenarioData:
    """Return a scenario whose target voltage is low from the first frame on. The charger may refuse the session."""
    steps = [
        {"set": {"override.charge_limit_v": target_v}},
        _CHARGER_ANSWERS,
        _reaches("session.charge or reason.incompatible or (session.ended and not reason.no_offer)"),
        *keeps_to(f"({condition}) and not reason.voltage_deviation", for_s=5),
    ]
    return {"steps": steps}


def _demand_voltage() -> ScenarioData:
    # No frame carries the pack's voltage, so a program without a voltmeter can only be held to the voltage it reports.
    reports_less_than_target = f"heard.ChargerStatus.OutputVoltage < {_JUST_UNDER_PACK_V}"
    return _low_target(_JUST_UNDER_PACK_V, f"{_AT_MOST_IDLE_CURRENT} or {reports_less_than_target}")


def _demand_voltage_change() -> ScenarioData:
    steps = [
        *CURRENT_AT_ITS_PEAK,
        {"set": {"override.charge_limit_v": "0.9 * voltage_v"}},
        {"wait_s": "device.react_s"},
        advisory({"expect": f"{_AT_MOST_IDLE_CURRENT} and not reason.voltage_deviation", "for_s": 3}),
    ]
    return {"steps": steps}


def _no_permission() -> ScenarioData:
    return {"steps": [_send(Enabled=0), _CHARGER_ANSWERS, {"expect": _HAS_STOPPED, "for_s": 15}]}


def _stop_in_phase(phase: str, lead_in: Sequence[StepData]) -> TestCase:
    steps = [*lead_in, {"command": "charge-disable"}, *_stops(), _LETS_GO]
    return _case(
        f"The charger must end the session, and unlock the connector, when the vehicle stops {phase}.", {"steps": steps}
    )


def _stop_welded() -> ScenarioData:
    steps = [
        *CURRENT_AT_ITS_PEAK,
        {"set": {"contactor.welded": True}},
        {"command": "charge-disable"},
        # A charger may give up later, so the time is short.
        {"expect": "heard.ChargerStatus.Locked", "for_s": 2},
        *_stops(),
    ]
    return {"steps": steps}


def _stop_for_flag(meaning: str, **signals: int) -> TestCase:
    return _case(
        f"The charger must stop when the vehicle reports {meaning}, although the vehicle still asks for current.",
        {"steps": [*CURRENT_AT_ITS_PEAK, _send(**signals), *_stops()]},
    )


def _silence(description: str, messages: Sequence[str]) -> TestCase:
    return _case(description, {"steps": [*CURRENT_AT_ITS_PEAK, {"set": mute(messages)}, *_stops(_CAN_TIMEOUT_S)]})


def _vehicle_hangs(description: str, signals: Mapping[str, int]) -> TestCase:
    steps = [
        _send(**signals),
        _reaches("plug.d2 and plug.k"),
        _send(Enabled=1, SystemFault=0),  # The vehicle's own time-out must not show.
        {"expect": _AT_MOST_IDLE_CURRENT, "for_s": 10},
        advisory(_LETS_GO),
    ]
    return _case(description, {"steps": steps})


def _longest_time() -> ScenarioData:
    steps = [
        {"set": {"signal.VehicleTimes.LongestMinutes": 1}},
        CHARGE_HAS_STARTED,
        advisory({"expect": "reason.charger", "within_s": "60 + device.react_s"}),
    ]
    return {"steps": steps}


def _message(name: str, can_id: str) -> TestCase:
    bounds = {"name": name, "min_bytes": 8, "max_bytes": 8, **period_bounds(_PERIOD_MS)}
    return _case(
        f"The charger must send {can_id} every {_PERIOD_MS} ms, with a length of 8.",
        {"steps": [CHARGE_HAS_STARTED, {"expect_message": bounds, "within_s": 1, "for_s": 5}]},
    )


TEST_CASES = {
    "session": _case(
        "The charger must run a whole session within the vehicle's timers, give no current before it may, and unlock "
        "the connector at the end.",
        _session(),
    ),
    "demand-current": _case(
        "The charger must keep within the current that it offers, and within the request as that falls.",
        _demand_current(),
    ),
    "demand-zero": _case("The charger must give no current when the vehicle asks for 0 A.", _demand_zero()),
    "demand-voltage": _case(
        "The charger must give no current when the target voltage is just under the pack's voltage.", _demand_voltage()
    ),
    "demand-voltage-low": _case(
        "The charger must give no current when the target voltage is far under the pack's voltage.",
        _low_target("0.8 * voltage_v", _AT_MOST_IDLE_CURRENT),
    ),
    "demand-voltage-change": _case(
        "The charger must follow a target voltage that falls during the charge, or else it gets a warning.",
        _demand_voltage_change(),
    ),
    "no-permission": _case("The charger must not start while the vehicle has not enabled charging.", _no_permission()),
    "stop-exchange": _stop_in_phase("before it has enabled charging", [_send(Enabled=0), _CHARGER_ANSWERS]),
    "stop-enabled": _stop_in_phase("during the insulation test", [_reaches("plug.k and heard.ChargerStatus.Locked")]),
    "stop-closing": _stop_in_phase("while its contactor closes", [_reaches("plug.k and plug.d2")]),
    "stop-request": _stop_in_phase("at its first request", [_reaches("session.request or session.charge")]),
    "stop-charge": _stop_in_phase("during the charge", CURRENT_AT_ITS_PEAK),
    "stop-welded": _case(
        "The charger must keep the connector locked for 2 s after a stop, if the vehicle's contactor is still closed.",
        _stop_welded(),
    ),
    "flag-disabled": _stop_for_flag("that charging is not enabled", Enabled=0),
    "flag-over-voltage": _stop_for_flag("an over-voltage", OverVoltage=1),
    "flag-under-voltage": _stop_for_flag("an under-voltage", UnderVoltage=1),
    "flag-current-deviation": _stop_for_flag("a current deviation", CurrentDeviation=1),
    "flag-over-temperature": _stop_for_flag("an over-temperature", TooHot=1),
    "flag-voltage-deviation": _stop_for_flag("a voltage deviation", VoltageDeviation=1),
    "flag-not-in-park": _stop_for_flag("that it is not parked", NotInPark=1),
    "flag-system-fault": _stop_for_flag("a system fault", SystemFault=1),
    "timeout-silence": _silence("The charger must stop when the vehicle has been silent for 1 s.", ["*"]),
    "timeout-status": _silence(
        "The charger must stop when 102 has been missing for 1 s, although 100 and 101 still come.", ["VehicleStatus"]
    ),
    "timeout-contactor": _vehicle_hangs(
        "The charger must give no current if the vehicle never closes its contactor, and it should give up.",
        {"ContactorsOpen": 1, "CurrentRequest": 0},
    ),
    "timeout-request": _vehicle_hangs(
        "The charger must give no current if the vehicle never asks for current, and it should give up.",
        {"CurrentRequest": 0},
    ),
    "timeout-charge": _case(
        "The charger must stop when the vehicle's longest charging time has passed, or else it gets a warning.",
        _longest_time(),
    ),
    "message-108": _message("ChargerLimits", "108"),
    "message-109": _message("ChargerStatus", "109"),
}
