"""The steps that the suites for DC chargers, `gbt27930` and `chademo`, have in common."""

from collections.abc import Sequence

from bmsnode.suites.case import ScenarioData, StepData, TestCase

NO_CURRENT = "asked_a <= device.tolerance_a"
IS_CHARGING = "session.charge and asked_a > device.tolerance_a"
CHARGE_HAS_STARTED: StepData = {"expect": IS_CHARGING, "within_s": "device.start_s"}
# The last step makes sure that a charger which has quit by itself does not pass for having obeyed.
CURRENT_AT_ITS_PEAK: list[StepData] = [
    CHARGE_HAS_STARTED,
    {"until_peak": "asked_a", "for_s": 2, "within_s": "device.start_s"},
    {"expect": IS_CHARGING},
]

# This voltage is 0.8 % under the pack's, which is 3 V at 370 V. A charger that is accurate to 0.5 % gives no current
# there, and a charger that adds 5 V does. The margin of a small pack must still exceed the resolution of the frames.
JUST_UNDER_PACK_V = "min(0.992 * voltage_v, voltage_v - 0.3) - device.tolerance_v"

# A busy host and a timer with a coarse tick both stretch a period, so the bounds catch only a period that is wrong.
_SHORTEST_PERIOD_RATIO = 0.6
_LONGEST_PERIOD_RATIO = 1.5
_TIMER_TICK_MS = 10


def dc_case(protocol: str, description: str, scenario: ScenarioData) -> TestCase:
    """Return a test case that runs the scenario under the protocol, on a half-full pack at 25 °C."""
    config = {"protocol": protocol, "pack": {"soc_percent": 50, "ambient_c": 25, "noise": 0}}
    config |= scenario.get("config", {})
    return TestCase(description, lambda _: scenario | {"config": config})


def advisory(step: StepData) -> StepData:
    return step | {"severity": "advisory"}


def mute(messages: Sequence[str]) -> dict[str, object]:
    """Return the inputs that keep the battery from sending these messages."""
    return {f"message.{message}.fault": "mute" for message in messages}


def at_most(limit_a: str) -> str:
    """Return the condition that the charger's current is within a limit, give or take the user's tolerances."""
    return f"asked_a <= {limit_a} * (1 + device.tolerance_percent / 100) + device.tolerance_a"


def keeps_to(condition: str, for_s: float) -> list[StepData]:
    """Return the steps that give the charger its time to react, and then expect a condition to last."""
    return [{"wait_s": "device.react_s"}, {"expect": condition, "for_s": for_s}]


def follows_the_current_limit() -> list[StepData]:
    """Return the steps that test the current against the battery's limit, while heat lowers that limit twice."""
    within_limit = [{"until_sent": "charge_limit_a"}, *keeps_to(at_most("charge_limit_a"), for_s=3)]
    steps: list[StepData] = [*within_limit]
    for margin_c in (10, 5.5):
        steps.append({"set": {"sensor.1.temperature_c": f"protection.over_temperature.limit_c - {margin_c}"}})
        steps += within_limit
    return steps


def period_bounds(period_ms: int) -> dict[str, float]:
    """Return the keys of `expect_message` for a message with this nominal period."""
    return {
        "min_period_ms": _SHORTEST_PERIOD_RATIO * period_ms,
        "max_period_ms": _LONGEST_PERIOD_RATIO * period_ms + _TIMER_TICK_MS,
    }
