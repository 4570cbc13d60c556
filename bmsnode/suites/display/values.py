"""The test cases in which the device under test (DUT) must show the battery's measurements, limits and flags."""

from bmsnode.ad7280a.layout import ChipLayout, max_sensors
from bmsnode.errors import NotApplicableError
from bmsnode.pack.settings import MAX_CELLS
from bmsnode.suites.case import StepData
from bmsnode.suites.display.bench import DisplayBench, DisplayRow, wait_until
from bmsnode.suites.display.conditions import AT_REST, CHARGING, DISCHARGING, Condition

# These currents lie just beyond 127 A, 255 A and 327.67 A, which are the ends of the usual signed and 8-bit numbers.
_HIGH_CURRENTS_A = (137.3, -263.7, 341.9, -341.9)
# These currents lie beyond 655.35 A and 3,276.7 A, if the protocol goes that far.
_EXTREME_CURRENTS_A = (671.3, -671.3, 3341.7, -3341.7)
_SHARE_OF_RANGE = 0.97
_CHANGED_LIMITS_A = {"charge_limit_a": (12.6, 0.0, 143.7), "discharge_limit_a": (23.9, 0.0, 271.3)}
_VOLTAGE_LIMIT_FACTORS = {"charge_limit_v": 0.963, "discharge_limit_v": 1.047}
_SMALL_PACK_CELLS = 4
_LARGE_PACK_FACTOR = 2


def _at_rest(bench: DisplayBench) -> list[StepData]:
    if bench.testable("*") == ["online"]:
        bench.require_measurements()
    return [wait_until("up_to_date", for_s=2)]


def _while_charging(bench: DisplayBench) -> list[StepData]:
    bench.require_measurements()
    return bench.show_each(CHARGING, AT_REST)


def _while_discharging(bench: DisplayBench) -> list[StepData]:
    """A current between -1 A and 0 loses its sign in a program that prints the whole part and the rest separately."""
    bench.require_measurements()
    return bench.show_each(DISCHARGING, AT_REST._replace(current_a=-0.7))


def _at_currents(bench: DisplayBench, currents_a: tuple[float, ...], above_a: float) -> list[StepData]:
    """Send each current, or else nearly the most that the protocol holds, as long as that is above `above_a`."""
    bench.require("the current", "current_a", "power_w")
    span = bench.node.sent.span("current_a")
    if span:
        lowest_a = round(_SHARE_OF_RANGE * span.lowest, 1)
        highest_a = round(_SHARE_OF_RANGE * span.highest, 1)
        currents_a = tuple(min(max(current_a, lowest_a), highest_a) for current_a in currents_a)
    possible_a = [current_a for current_a in dict.fromkeys(currents_a) if abs(current_a) > above_a]
    if not possible_a:
        raise NotApplicableError(f"protocol {bench.protocol} carries no current above {above_a:g} A")
    return bench.show_each(*(AT_REST._replace(current_a=current_a) for current_a in possible_a))


def _at_high_current(bench: DisplayBench) -> list[StepData]:
    return _at_currents(bench, _HIGH_CURRENTS_A, above_a=abs(DISCHARGING.current_a))


def _at_extreme_current(bench: DisplayBench) -> list[StepData]:
    bench.is_advisory = True  # A good program may discard a value that no real battery of its kind can have.
    return _at_currents(bench, _EXTREME_CURRENTS_A, above_a=max(_HIGH_CURRENTS_A))


def _in_frost(bench: DisplayBench) -> list[StepData]:
    """First the coldest sensors are below 0 °C, and then all of them. Many programs discard less than -10 °C."""
    bench.require("a temperature", "temperature_*c", "temperature_c*")
    mild = bench.values(AT_REST._replace(warmest_c=2.6))
    hard = bench.values(AT_REST._replace(warmest_c=0, turn=1))
    # The sensors move closer together, so that they all lie between -4 °C and -10 °C.
    temperatures = [name for name in hard if name.startswith("temperature_") and not name.endswith("_n")]
    hard |= {name: round(0.4 * hard[name] - 4.3, 1) for name in temperatures}
    mild |= {name: round(0.8 * mild[name] - 0.4, 1) for name in temperatures}
    return [*bench.show(mild), *bench.show(hard)]


def _when_empty(bench: DisplayBench) -> list[StepData]:
    bench.require_measurements()
    return bench.show_each(Condition(soc_percent=3, level=0.34, turn=1), Condition(soc_percent=0, level=0.27))


def _when_full(bench: DisplayBench) -> list[StepData]:
    bench.require_measurements()
    return bench.show_each(Condition(soc_percent=100, level=0.99, turn=2))


def _with_cells(bench: DisplayBench, cells: int) -> list[StepData]:
    bench.require("a voltage", "voltage_v", "cell_v*", "cell_m*", "cells", "*_limit_v")
    bench.is_advisory = True  # A good program may be made for one size of pack.
    sensors = bench.node.config.pack.sensors
    if sensors:
        sensors = min(sensors, max_sensors(cells))
    bench.config["pack"] |= {"cells": cells, "sensors": sensors}
    bench.layout = ChipLayout(cells, sensors)
    return bench.show_each(CHARGING)


def _with_a_small_pack(bench: DisplayBench) -> list[StepData]:
    cells = bench.layout.cells
    if cells == 1:
        raise NotApplicableError("the pack has only one cell")
    return _with_cells(bench, min(cells - 1, max(_SMALL_PACK_CELLS, cells // 4)))


def _with_a_large_pack(bench: DisplayBench) -> list[StepData]:
    most_cells = min(MAX_CELLS, bench.max_cells)
    if bench.layout.cells >= most_cells:
        raise NotApplicableError(f"protocol {bench.protocol} carries at most {most_cells} cells")
    return _with_cells(bench, min(most_cells, _LARGE_PACK_FACTOR * bench.layout.cells))


def _while_balancing(bench: DisplayBench) -> list[StepData]:
    bench.require("which cells are being balanced", "balancing", "cell_balancing*")
    numbers = range(1, bench.layout.cells + 1)
    steps = []
    for bleeding in (numbers[::3], numbers[1::2], ()):
        cells = {f"cell_balancing[{number}]": number in bleeding for number in numbers}
        steps += bench.show({"balancing": bool(bleeding), **cells})
    return steps


def _each_current_limit(bench: DisplayBench) -> list[StepData]:
    steps = []
    for name in bench.require("a current limit", *_CHANGED_LIMITS_A):
        for limit_a in _CHANGED_LIMITS_A[name]:
            steps += bench.show({name: limit_a})
    return steps


def _each_voltage_limit(bench: DisplayBench) -> list[StepData]:
    steps = []
    for name in bench.require("a voltage limit", *_VOLTAGE_LIMIT_FACTORS):
        limit_v = getattr(bench.node.readings, name) * _VOLTAGE_LIMIT_FACTORS[name]
        steps += [*bench.show({name: limit_v}), *bench.show({name: None})]
    return steps


def _each_enable_flag(bench: DisplayBench) -> list[StepData]:
    """A flag that no output shows is also cleared, because it must not clear the other flag's output."""
    names = ("charge_enabled", "discharge_enabled")
    bench.require("an enable flag", *names)
    steps = []
    for name in names:
        steps += [*bench.show_flag(name, False), *bench.show({name: True})]
    return steps


_MUST = "The DUT must show"
_SHOULD = "The DUT should show"
ROWS = [
    DisplayRow("values-rest", f"{_MUST} the values of a battery at rest.", _at_rest),
    DisplayRow("values-charging", f"{_MUST} the values during a charge, and after it.", _while_charging),
    DisplayRow("values-discharging", f"{_MUST} the values during a discharge.", _while_discharging),
    DisplayRow("values-high-current", f"{_MUST} up to 342 A in both directions.", _at_high_current),
    DisplayRow("values-extreme-current", f"{_SHOULD} thousands of amperes.", _at_extreme_current),
    DisplayRow("values-frost", f"{_MUST} temperatures below 0 °C.", _in_frost),
    DisplayRow("values-empty", f"{_MUST} an empty battery, with an SOC of 0 %.", _when_empty),
    DisplayRow("values-full", f"{_MUST} a full battery, with an SOC of 100 %.", _when_full),
    DisplayRow("values-small-pack", f"{_SHOULD} a pack with fewer cells.", _with_a_small_pack),
    DisplayRow("values-large-pack", f"{_SHOULD} a pack with more cells.", _with_a_large_pack),
    DisplayRow("values-balancing", f"{_MUST} which cells are being balanced.", _while_balancing),
    DisplayRow("limits-current", f"{_MUST} each current limit as it changes alone.", _each_current_limit),
    DisplayRow("limits-voltage", f"{_MUST} each voltage limit as it changes alone.", _each_voltage_limit),
    DisplayRow("enable-flags", f"{_MUST} each enable flag as it changes alone.", _each_enable_flag),
]
