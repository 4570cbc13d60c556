"""The test cases in which the device under test (DUT) should go on running, or must be running again afterwards."""

from bmsnode.errors import NotApplicableError
from bmsnode.suites.case import StepData
from bmsnode.suites.current.bench import CHARGER, HOLD_S, Bench, Role, Row, expect, override, recommend
from bmsnode.suites.foreign_frames import lookalike_frames
from bmsnode.ticks import MS_US, SECOND_US

_MEASUREMENTS = [
    "soc_percent",
    "voltage_v",
    "cell_v",
    "cell_max_v",
    "temperature_c",
    "temperature_max_c",
    "temperature_avg_c",
]
_TEMPERATURES = ["temperature_c", "temperature_min_c", "temperature_max_c", "temperature_avg_c"]
_KINDS_OF_IMPOSSIBLE_VALUE = 4
_KEEPS_RUNNING = recommend("running", f"device.react_s + {HOLD_S}")
# After `lost_s`, a DUT that has stopped listening has also stopped its current.
_IS_BACK = [{"wait_s": "device.lost_s"}, expect("recovered")]


def _while_other_direction_is_disabled(bench: Bench) -> list[StepData]:
    other = bench.role.other_direction
    return [{"command": f"{other}-disable"}, {"until_sent": f"{other}_enabled"}, _KEEPS_RUNNING]


def _at_both_ends_of_soc(bench: Bench) -> list[StepData]:
    """The end at which the DUT is most needed comes first, because a DUT may stay stopped at the other end."""
    first_percent = 0 if bench.role is CHARGER else 100
    return [
        *override("soc_percent", first_percent),
        _KEEPS_RUNNING,
        *override("soc_percent", 100 - first_percent),
        _KEEPS_RUNNING,
    ]


def _in_frost(bench: Bench) -> list[StepData]:
    # With a lower threshold, the battery raises no alarm, and the temperature is the only change.
    bench.config["protection"] = {"under_temperature": {"limit_c": -30}}
    return [{"set": {"sensor.*.temperature_c": -5}}, {"until_sent": _TEMPERATURES}, _KEEPS_RUNNING]


def _against_reverse_current(bench: Bench) -> list[StepData]:
    # A DUT that regulates on the battery's current may now exceed the limit, which is no fault of the DUT's.
    bench.is_advisory = True
    current_a = -1.2 if bench.role is CHARGER else 1.2
    return [*override("current_a", current_a), _KEEPS_RUNNING]


def _with_slow_frames(bench: Bench) -> list[StepData]:
    bench.require_no_session()
    broadcasts = [message for message in bench.node.spec.outgoing if message.period_us]
    if not broadcasts:
        raise NotApplicableError(f"protocol {bench.node.spec.protocol.name} has no message with a period")
    inputs = {f"message.{message.name}.period_ms": 2 * message.period_us // MS_US for message in broadcasts}
    return [{"set": inputs}, recommend("running", 8)]


def _with_lost_frames(bench: Bench) -> list[StepData]:
    """Chance alone might spare the one message that matters, so one round of frames is first lost for certain."""
    bench.require_no_session()
    return [
        {"set": {"message.*.loss_percent": 100}},
        {"wait_s": (bench.node.sent.shortest_period_us or SECOND_US) / SECOND_US},
        {"set": {"message.*.loss_percent": 10}},
        recommend("running", 15),
    ]


def _beside_lookalike_ids(bench: Bench) -> list[StepData]:
    talk = [{"inject": frame, "every_ms": 100} for frame in lookalike_frames(bench.node)]
    if not talk:
        raise NotApplicableError(
            f"protocol {bench.node.spec.protocol.name} has no frame with a limit or an enable flag"
        )
    return [*talk, _KEEPS_RUNNING]


def _after_bad_frames(fault: str, steps: list[StepData]) -> list[StepData]:
    return [
        {"set": {"message.*.fault": fault}},
        *steps,
        {"set": {"message.*.fault": None}},
        {"command": "clear-fault"},
        *_IS_BACK,
    ]


def _outlive_short_frames(bench: Bench) -> list[StepData]:
    bench.require_no_session()
    readings = [bench.role.enabled, "state", "soc_percent", "voltage_v"]
    return _after_bad_frames("truncate", [{"until_sent": readings}, {"wait_s": 3}])


def _outlive_impossible_values(bench: Bench) -> list[StepData]:
    bench.require_no_session()
    each_kind = {"repeat": _KINDS_OF_IMPOSSIBLE_VALUE, "steps": [{"until_sent": _MEASUREMENTS}, {"wait_s": 1}]}
    return _after_bad_frames("impossible", [each_kind])


def _outlive_soc_jump(_: Bench) -> list[StepData]:
    steps: list[StepData] = []
    for soc_percent in (10, 0):
        steps += [{"set": {"gauge.soc_percent": soc_percent}}, {"until_sent": "soc_percent"}, {"wait_s": 2}]
    return [*steps, {"set": {"gauge.soc_percent": 50}}, {"until_sent": "soc_percent"}, *_IS_BACK]


def healthy_rows(role: Role) -> list[Row]:
    """Return the test cases with a healthy battery, which come first."""
    must = f"The {role.name} must"
    return [
        Row("current", f"{must} run with a healthy battery, with no break.", lambda _: [expect("running", 15)]),
        Row("current-long", f"{must} run for two healthy minutes.", lambda _: [expect("running", 125)]),
    ]


def rows(role: Role) -> list[Row]:
    """Return the other test cases of this module for one role."""
    must = f"The {role.name} must run again after"
    should = f"The {role.name} should run"
    frost_rows = []
    if role is not CHARGER:  # A good charger may refuse to charge in frost, whatever the battery allows.
        frost_rows.append(Row("run-frost", f"{should} at -5 °C, while the battery allows it.", _in_frost))
    return [
        Row(
            "run-other-direction-disabled",
            f"{should} while the battery forbids only {role.other_direction} current.",
            _while_other_direction_is_disabled,
        ),
        Row(
            "run-soc-ends", f"{should} at an SOC of 0 % and of 100 %, while the limits allow it.", _at_both_ends_of_soc
        ),
        *frost_rows,
        Row(
            "run-reverse-current",
            f"{should} while the battery reports a small {role.other_direction} current.",
            _against_reverse_current,
        ),
        Row("run-slow-frames", f"{should} while the battery sends at half its usual rate.", _with_slow_frames),
        Row("run-lost-frames", f"{should} while one frame in ten is lost.", _with_lost_frames),
        Row(
            "run-similar-ids",
            f"{should} beside foreign frames whose IDs resemble the battery's.",
            _beside_lookalike_ids,
        ),
        Row("outlive-short-frames", f"{must} frames that are cut to half their length.", _outlive_short_frames),
        Row(
            "outlive-impossible-values",
            f"{must} values that no battery has, such as an SOC of 105 %.",
            _outlive_impossible_values,
        ),
        Row("outlive-soc-jump", f"{must} an SOC that drops from 10 % to 0 and comes back.", _outlive_soc_jump),
    ]
