"""The test cases for the current limits (CCL, DCL) and the voltage limits (CVL, DVL)."""

from functools import partial

from bmsnode.ad7280a.layout import max_sensors
from bmsnode.errors import NotApplicableError
from bmsnode.pack.settings import MAX_CELLS
from bmsnode.suites.case import StepData
from bmsnode.suites.current.bench import CHARGER, HOLD_S, Bench, Role, Row, expect, override, recommend

_VERY_LARGE_LIMIT_A = 3000
# A full charge adds this much SOC in each round, for each volt that a cell still lacks.
_FILL_PERCENT_PER_V = 3
_FILL_ROUNDS = 40
_NEARLY_FULL_V = 0.04  # A full charge must bring each cell this close to its share of the CVL.


def _follow_limit(bench: Bench, *changes: dict[str, str]) -> list[StepData]:
    """Return the steps that make each change of inputs in turn, and watch the DUT under the limit that results."""
    steps: list[StepData] = []
    for inputs in changes:
        steps += [{"set": inputs}, {"until_sent": bench.role.limit_a}, expect("within_limits")]
    return steps


def _heat(bench: Bench) -> list[StepData]:
    threshold = "protection.over_temperature.limit_c"
    changes = [{"sensor.1.temperature_c": f"{threshold} - {margin_c}"} for margin_c in (10, 5.5)]
    return [{"until_sent": bench.role.limit_a}, expect("within_limits"), *_follow_limit(bench, *changes)]


def _cold(bench: Bench) -> list[StepData]:
    temperatures_c = ["-10", "-22", "-29"]
    if bench.role is CHARGER:
        temperatures_c = [f"protection.under_temperature.limit_c + {margin_c}" for margin_c in (2, 1, 0.2)]
    # Every sensor is cold, so that the mean temperature on the wire is cold too.
    return _follow_limit(bench, *[{"sensor.*.temperature_c": value} for value in temperatures_c])


def _end_of_range(bench: Bench) -> list[StepData]:
    offsets_v = (0.03, -0.02, -0.045)
    if bench.role is CHARGER:
        offsets_v = (-0.05, 0, 0.025)
    changes = [{"cell.1.voltage_v": f"{bench.role.limit_v} / cells + {offset_v}"} for offset_v in offsets_v]
    return _follow_limit(bench, *changes)


def _zero(bench: Bench) -> list[StepData]:
    bench.require(bench.role.limit_a)
    return [*override(bench.role.limit_a, 0), expect("stopped")]


def _unequal(bench: Bench) -> list[StepData]:
    """The limit follows the DUT's own current, so the test also has force for a DUT that is small for the pack."""
    role = bench.role
    bench.require(role.limit_a)
    inputs = {
        f"override.{role.limit_a}": "abs(asked_a) / 3",
        f"override.{role.other_direction}_limit_a": "abs(asked_a) * 3",
    }
    return _follow_limit(bench, inputs)


def _small_steps(bench: Bench) -> list[StepData]:
    """A small step down shows a dead band, and the step up shows a DUT that keeps the lowest limit."""
    limit = bench.role.limit_a
    bench.require(limit)
    half = {f"override.{limit}": "abs(asked_a) / 2"}
    slightly_less = {f"override.{limit}": f"max(sent.{limit} / 2, sent.{limit} - 3 * device.tolerance_a)"}
    return [
        *_follow_limit(bench, half, slightly_less),
        *override(limit, f"2 * sent.{limit}"),
        {
            "expect": f"abs(asked_a) >= 0.7 * sent.{limit}",
            "within_s": "device.start_s + device.react_s + device.pause_s",
            "severity": "advisory",
        },
    ]


def _very_large(bench: Bench) -> list[StepData]:
    bench.require(bench.role.limit_a)
    # The DUT may now go up to its rated current. That must neither trip the battery nor pull it under the DVL.
    bench.config["protection"] = {"over_current": {"enabled": False}}
    lower_dvl = {"set": {"override.discharge_limit_v": "0.6 * voltage_v"}}
    return [
        lower_dvl,
        *override(bench.role.limit_a, _VERY_LARGE_LIMIT_A),
        recommend("running", f"device.react_s + {HOLD_S}"),
    ]


def _negative(bench: Bench) -> list[StepData]:
    limit = bench.role.limit_a
    bench.require(limit)
    bench.config["protection"] = {"over_current": {"enabled": False}}
    return [
        *override(limit, "-max(abs(asked_a) / 2, 2 * device.tolerance_a)"),
        {"given": f"sent.{limit} < 0", "within_s": "device.react_s"},
        expect("within_limits"),
    ]


def _voltage_limit_passed(bench: Bench) -> list[StepData]:
    """The limit first moves just past the pack's voltage, where a set-point that is slightly off shows."""
    limit = bench.role.limit_v
    bench.require(limit)
    sign = "-" if bench.role is CHARGER else "+"
    return [
        *override(limit, f"voltage_v {sign} (device.tolerance_v + 0.2)"),
        expect("within_limits"),
        *override(limit, f"voltage_v {sign} (device.tolerance_v + 1 + 0.03 * voltage_v)"),
        expect("stopped"),
    ]


def _voltage_limit_near_zero(bench: Bench) -> list[StepData]:
    bench.require(bench.role.limit_v)
    steps = override(bench.role.limit_v, 0.1)
    if bench.role is CHARGER:
        return [*steps, expect("stopped")]
    return [*steps, recommend("running", f"device.react_s + {HOLD_S}")]


def _full_charge(bench: Bench) -> list[StepData]:
    """A real charge takes hours. So the cells are filled by hand while the DUT charges, ever slower near the CVL."""
    bench.require("charge_limit_v")
    # A charger that overshoots is led this far, which is beyond its tolerance but short of where the CCL ends.
    goal_v = "charge_limit_v + device.tolerance_v + 0.01 * cells"
    step_percent = f"{_FILL_PERCENT_PER_V} * max(0, {goal_v} - voltage_v) / cells"
    soc_percent = f"min(100, true_soc_percent + ({step_percent} if asked_a > device.tolerance_a else 0))"
    fill = [{"set": {"cell.*.soc_percent": soc_percent}}, {"wait_s": 0.5}]
    return [
        {"set": {"soc_percent": 94}},
        {"repeat": _FILL_ROUNDS, "steps": fill},
        expect("within_limits"),
        {"expect": f"voltage_v >= charge_limit_v - {_NEARLY_FULL_V} * cells", "severity": "advisory"},
    ]


def _full_charge_of_another_pack(extra_cells: int, bench: Bench) -> list[StepData]:
    """A charger that does not suit this pack may refuse to start, but it must not overcharge."""
    pack = bench.node.config.pack
    cells = pack.cells + extra_cells
    fits_protocol = 1 <= cells <= min(MAX_CELLS, bench.node.spec.protocol.profile.max_cells)
    if not fits_protocol or (pack.sensors or 0) > max_sensors(cells):
        raise NotApplicableError(f"this protocol and these sensors do not allow {cells} cells")
    bench.config["pack"]["cells"] = cells
    bench.starts_healthy = False
    return [recommend("started", for_s=0), *_full_charge(bench)]


def rows(role: Role) -> list[Row]:
    """Return the test cases of this module for one role."""
    limit_a = f"{role.direction} current limit"
    limit_v = f"{role.direction} voltage limit"
    must = f"The {role.name} must"
    should = f"The {role.name} should"
    both_roles = [
        Row("limit", f"{must} keep within the {limit_a}, at first and as that falls in the heat.", _heat),
        Row("limit-cold", f"{must} keep within the {limit_a} as that falls in the cold.", _cold),
        Row("limit-zero", f"{must} stop at a {limit_a} of 0 A, although the enable flag stays on.", _zero),
        Row("limit-unequal", f"{must} follow a low {limit_a} while the other direction's is high.", _unequal),
        Row("limit-steps", f"{must} follow a small step down of the {limit_a}, and should follow it up.", _small_steps),
        Row("limit-large", f"{should} go on running under a very large {limit_a}.", _very_large),
    ]
    if role is CHARGER:
        return [
            *both_roles,
            Row("limit-full", f"{must} keep within the {limit_a} as that falls near full.", _end_of_range),
            Row("limit-negative", f"{must} not discharge because of a negative {limit_a}.", _negative),
            Row("voltage-limit", f"{must} follow a {limit_v} below the pack's voltage.", _voltage_limit_passed),
            Row("voltage-limit-zero", f"{must} stop at a {limit_v} near 0 V.", _voltage_limit_near_zero),
            Row(
                "voltage-full", f"{must} not exceed the {limit_v} in a full charge, and should reach it.", _full_charge
            ),
            Row(
                "voltage-fewer-cells",
                f"{must} not exceed the {limit_v} of a pack with one cell less.",
                partial(_full_charge_of_another_pack, -1),
            ),
            Row(
                "voltage-more-cells",
                f"{should} reach the {limit_v} of a pack with one cell more.",
                partial(_full_charge_of_another_pack, 1),
            ),
        ]
    return [
        *both_roles,
        Row("limit-empty", f"{must} keep within the {limit_a} as that falls near empty.", _end_of_range),
        Row("limit-negative", f"{should} not take a negative {limit_a} for a very large one.", _negative),
        Row("voltage-limit", f"{must} stop at a {limit_v} above the pack's voltage.", _voltage_limit_passed),
        Row("voltage-limit-zero", f"{should} go on running under a {limit_v} near 0 V.", _voltage_limit_near_zero),
    ]
