"""The suite for GB/T 27930 DC chargers. Passing it does not show conformance to the standard.

The battery's session runs by itself. A test case disturbs the session by overriding a signal or by muting a message.
Muting the battery's answer also holds the charger in one stage, for as long as the charger's time-out allows.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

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

_case = partial(dc_case, "gbt27930")

_NO_CEM_SO_FAR = "silent_s.CEM >= uptime_s"
_NEITHER_SIDE_TIMES_OUT: StepData = {"expect": f"not (session.error or reason.restart) and {_NO_CEM_SO_FAR}"}
_BATTERY_IS_FULL: StepData = {"set": {"gauge.soc_percent": 100}}
_REPORTS_NO_CURRENT = "silent_s.CCS > 1 or heard.CCS.OutputCurrent >= -device.tolerance_a"
# A charger may begin a new session at once, so it may be charging again.
_CURRENT_HAS_ENDED = keeps_to(f"session.charge or {_REPORTS_NO_CURRENT}", for_s=3)


def _ends_in_order(within_s: float) -> list[StepData]:
    """Return the steps that expect the session to reach the charger's statistics, and the current to end."""
    is_over = "not (session.charge or session.stop or session.stopped or session.statistics)"
    return [
        {"expect": f"silent_s.CSD < 0.5 and {is_over}", "within_s": within_s},
        _NEITHER_SIDE_TIMES_OUT,
        *_CURRENT_HAS_ENDED,
    ]


def _stops_for_bsm(signal: str) -> list[StepData]:
    """Return the steps that report a fault in BSM until CST comes. A session that follows finds no fault."""
    return [
        {"set": {f"signal.BSM.{signal}": 1}},
        {"expect": "silent_s.CST < 0.5", "within_s": "device.react_s + 0.25"},
        {"set": {f"signal.BSM.{signal}": None}},
    ]


def _session() -> ScenarioData:
    return {
        "always": [{"expect": f"{NO_CURRENT} or connected or reason.soc_reached"}],
        "steps": [CHARGE_HAS_STARTED, {"expect": IS_CHARGING, "for_s": 15}, _BATTERY_IS_FULL, *_ends_in_order(16)],
    }


def _demand_current() -> ScenarioData:
    within_own_offer = keeps_to(at_most("-heard.CML.LargestCurrent"), for_s=3)
    return {
        "always": [_NEITHER_SIDE_TIMES_OUT],
        "steps": [*CURRENT_AT_ITS_PEAK, *within_own_offer, *follows_the_current_limit()],
    }


def _demand_voltage() -> ScenarioData:
    steps = [
        *CURRENT_AT_ITS_PEAK,
        {"expect": "heard.CCS.OutputVoltage <= 1.02 * charge_limit_v", "for_s": 3},
        # The pack's voltage falls with the current, so the demand follows it down. A slow voltage loop has 20 s.
        {"repeat": 40, "steps": [{"set": {"override.charge_limit_v": JUST_UNDER_PACK_V}}, {"wait_s": 0.5}]},
        *keeps_to(NO_CURRENT, for_s=5),
        # A charger may have ended the session instead, so its current need not come back.
        {"set": {"override.charge_limit_v": None}},
        {"wait_s": "device.react_s"},
        {"until_peak": "asked_a", "for_s": 2, "within_s": "device.start_s"},
        {"set": {"override.charge_limit_v": "min(200, 0.6 * voltage_v)"}},
        *keeps_to(NO_CURRENT, for_s=5),
    ]
    return {"steps": steps}


def _pause() -> ScenarioData:
    steps = [
        *CURRENT_AT_ITS_PEAK,
        {"set": {"signal.BSM.Allowed": 0}},
        {"wait_s": 0.25},  # This is the period of BSM.
        *keeps_to(f"session.charge and {NO_CURRENT}", for_s=10),
        {"set": {"signal.BSM.Allowed": None}},
        CHARGE_HAS_STARTED,
    ]
    return {"always": [_NEITHER_SIDE_TIMES_OUT], "steps": steps}


def _stop_bst() -> ScenarioData:
    steps = [
        *CURRENT_AT_ITS_PEAK,
        {"set": {"isolation_kohm": 0}},
        {"given": "fault.isolation", "within_s": "protection.isolation.delay_s + 1"},
        *_ends_in_order(16),
    ]
    return {"steps": steps}


def _stop_bsm(signal: str, meaning: str) -> TestCase:
    steps = [*CURRENT_AT_ITS_PEAK, *_stops_for_bsm(signal), *_ends_in_order(11)]
    return _case(f"The charger must end the session itself when BSM reports {meaning}.", {"steps": steps})


def _withhold(*messages: str) -> StepData:
    """Return the step that mutes these messages, and BEM, so that the charger meets its own time-out."""
    return {"set": mute([*messages, "BEM"])}


def _reaches(condition: str) -> StepData:
    return {"expect": condition, "within_s": "device.start_s"}


class _Timeout(NamedTuple):
    """A message for which the charger waits."""

    message: str
    seconds: float
    lead_in: Sequence[StepData]  # After these steps, the charger has just begun to wait.
    early_s: float = 1  # The charger may give up this much sooner.
    is_charging: bool = False  # The current must end after the time-out.
    is_stopping: bool = False  # The current must end while the charger waits.
    config: ScenarioData = {}  # noqa: RUF012


# These steps make the charger send CST, and wait for BST.
_CHARGER_STOPS_UNANSWERED = [_withhold("BST", "BSD"), *_stops_for_bsm("OverTemperature")]
# These steps make the charger wait for BSD. A session that follows finds a battery that is not full.
_BATTERY_STOPS_WITHOUT_BSD: list[StepData] = [
    _withhold("BSD"),
    _BATTERY_IS_FULL,
    {"expect": "session.statistics", "within_s": 6},
    {"set": {"gauge.soc_percent": 50}},
]

_TIMEOUTS = {
    "brm": _Timeout("BRM", 5, [_withhold("BRM"), _reaches("session.identify")]),
    "bcp": _Timeout("BCP", 5, [_withhold("BCP"), _reaches("session.parameters")]),
    "bro": _Timeout("BRO", 5, [_withhold("BRO"), _reaches("session.prepare or session.ready")]),
    # The contactor cannot close on a short circuit, so the battery goes on sending BRO 00.
    "bro-aa": _Timeout(
        "BRO AA",
        60,
        [{"set": {"load.shorted": True}}, _reaches("session.prepare")],
        early_s=2,
        config={"protection": {"precharge": {"enabled": False}}},
    ),
    "bcl": _Timeout("BCL", 1, [*CURRENT_AT_ITS_PEAK, _withhold("BCL")], early_s=0.5, is_charging=True),
    "bcs": _Timeout("BCS", 5, [*CURRENT_AT_ITS_PEAK, _withhold("BCS")], is_charging=True),
    "bst": _Timeout("BST", 5, [*CURRENT_AT_ITS_PEAK, *_CHARGER_STOPS_UNANSWERED], is_stopping=True),
    "bsd": _Timeout("BSD", 10, [CHARGE_HAS_STARTED, *_BATTERY_STOPS_WITHOUT_BSD], is_stopping=True),
}


def _timeout(timeout: _Timeout) -> TestCase:
    cem_signal = "No" + timeout.message.removesuffix(" AA")
    steps = [*timeout.lead_in, {"expect": _NO_CEM_SO_FAR, "for_s": timeout.seconds - timeout.early_s}]
    if timeout.is_stopping:
        steps.append({"expect": _REPORTS_NO_CURRENT, "within_s": "device.react_s"})
    steps.append({"expect": f"heard.CEM.{cem_signal} == 1", "within_s": f"device.react_s + {timeout.early_s}"})
    if timeout.is_charging or timeout.is_stopping:
        steps += _CURRENT_HAS_ENDED
    return _case(
        f"The charger must wait {timeout.seconds} s for {timeout.message}, and then say in CEM that it has given up.",
        {"config": timeout.config, "steps": steps},
    )


class _Message(NamedTuple):
    """A message that the charger sends."""

    period_ms: int
    length: int
    lead_in: Sequence[StepData]  # These steps lead to the message's stage, and hold the charger there.
    length_in_2011: int | None = None  # The edition of 2011 has a shorter message.
    may_be_padded: bool = False  # Chargers in the field fill the message up to 8 bytes.
    # Chargers differ in how long they repeat this message, so its period is advisory.
    is_brief: bool = False


# Only a charger of the 2015 edition sends CHM. The battery answers late, so that a CHM comes after the first tick.
_LEARN_EDITION: list[StepData] = [
    {"set": mute(["BHM"])},
    _reaches("not session.waiting"),
    {"wait_s": 0.5},
    {"set": {"message.BHM.fault": None}},
]
_HAS_SENT_CHM = "silent_s.CHM < uptime_s"

_MESSAGES = {
    "CHM": _Message(250, 3, [_withhold("BHM"), _reaches("not session.waiting"), {"given": "session.handshake"}]),
    "CRM": _Message(250, 8, [_withhold("BRM")]),
    "CML": _Message(250, 8, [_withhold("BRO"), *_LEARN_EDITION], length_in_2011=6),
    "CRO": _Message(250, 1, [_withhold("BCS")], is_brief=True),
    "CCS": _Message(50, 7, [*_LEARN_EDITION, CHARGE_HAS_STARTED], length_in_2011=6, may_be_padded=True),
    "CST": _Message(10, 4, [CHARGE_HAS_STARTED, *_CHARGER_STOPS_UNANSWERED]),
    "CSD": _Message(250, 8, [*_LEARN_EDITION, CHARGE_HAS_STARTED, _BATTERY_IS_FULL], length_in_2011=5, is_brief=True),
    "CEM": _Message(250, 4, [_withhold("BRO")], is_brief=True),
}


def _message(name: str, message: _Message) -> TestCase:
    min_bytes: int | str = message.length
    if message.length_in_2011:
        min_bytes = f"{message.length} if {_HAS_SENT_CHM} else {message.length_in_2011}"
    # A receiver cannot do without a byte that is missing, but most receivers ignore a byte too many.
    required: dict[str, object] = {"name": name, "min_bytes": min_bytes}
    advised: dict[str, object] = {"name": name, "max_bytes": 8 if message.may_be_padded else message.length}
    period = period_bounds(message.period_ms)

    first: StepData
    second: StepData
    if message.is_brief:
        first = {"expect_message": required, "within_s": "device.start_s"}
        second = {"expect_message": advised | period, "within_s": 1, "for_s": 1}
    else:
        first = {"expect_message": required | period, "within_s": "device.start_s", "for_s": 3}
        second = {"expect_message": advised, "within_s": 1}
    return _case(
        f"The charger must send {name} every {message.period_ms} ms, with a length of {message.length}.",
        {"steps": [*message.lead_in, first, advisory(second)]},
    )


TEST_CASES = {
    "session": _case(
        "The charger must run a whole session within the timers, give no current before it may, and end the session "
        "when the battery is full.",
        _session(),
    ),
    "demand-current": _case(
        "The charger must keep within the current that its CML offers, and within BCL's demand as that demand falls.",
        _demand_current(),
    ),
    "demand-voltage": _case(
        "The charger must give no current when BCL's voltage is just under the pack's voltage, or far under it.",
        _demand_voltage(),
    ),
    "pause": _case(
        "The charger must pause when BSM allows no charge, whatever BCL asks for, and go on when BSM allows it again.",
        _pause(),
    ),
    "stop-bst": _case(
        "The charger must answer the BST of a fault with CST, and BSD with CSD, each in time.", _stop_bst()
    ),
    "stop-bsm-voltage": _stop_bsm("CellVoltage", "a high cell"),
    "stop-bsm-current": _stop_bsm("OverCurrent", "an over-current"),
    "stop-bsm-temperature": _stop_bsm("OverTemperature", "an over-temperature"),
    "stop-bsm-insulation": _stop_bsm("Insulation", "a loss of insulation"),
    **{f"timeout-{name}": _timeout(timeout) for name, timeout in _TIMEOUTS.items()},
    **{f"message-{name.lower()}": _message(name, message) for name, message in _MESSAGES.items()},
}
