"""The suite `gateway`: the test cases of `monitor`, and some that matter because an inverter obeys the gateway."""

from collections.abc import Collection
from functools import partial

from bmsnode.errors import InputError, NotApplicableError
from bmsnode.scenario.gateway_outputs import DIRECTIONS, GatewayOutputs
from bmsnode.scenario.gateway_watch import NO_SECOND_BUS
from bmsnode.sim.node import Node
from bmsnode.suites.case import StepData
from bmsnode.suites.current.bench import mute_battery
from bmsnode.suites.display import ROWS, cases_of_rows
from bmsnode.suites.display.bench import DisplayBench, DisplayRow, wait_until

# Only these test cases warn of a more cautious limit. Otherwise one margin would put a warning on every test case.
_WARN_OF_CAUTION = ("limits-current", "limits-voltage", "enable-flags", "healthy-long", "silence-recovery")
_SILENCE_DESCRIPTIONS = {
    "silence": "The DUT must go silent or send limits of 0 when the battery has fallen silent.",
    "silence-other-node": "The DUT must go silent or send limits of 0 in a silence, while other nodes talk.",
}
_LOW_LIMITS_A = (4.3, 1.2)
_SIMULTANEOUS_FAULTS = ("fault.cell_over_voltage", "fault.over_temperature", "fault.discharge_over_current")


class GatewayBench(DisplayBench):
    """The setting of one test case for a gateway."""

    role = "gateway"

    def __init__(self, node: Node) -> None:
        if node.forwarded is None:
            raise InputError(NO_SECOND_BUS)
        super().__init__(node)
        self._names = GatewayOutputs(node).names
        self.max_cells = min(self.max_cells, node.forwarded.spec.protocol.profile.max_cells)

    @property
    def outputs(self) -> Collection[str]:
        return self._names


def _as_for_a_monitor(row: DisplayRow, bench: DisplayBench) -> list[StepData]:
    steps = row.steps(bench)
    if row.name.startswith("alarm-"):
        fault = "fault." + row.name.removeprefix("alarm-").replace("-", "_")
        if not bench.testable(fault, "faulted"):
            raise NotApplicableError(f"the second protocol cannot express {fault}")
    if row.name in _WARN_OF_CAUTION:
        steps.append({"expect_device": "exact", "severity": "advisory"})
    return steps


def _with_low_limits(bench: DisplayBench) -> list[StepData]:
    names = bench.require("a current limit", *(direction.limit_a for direction in DIRECTIONS))
    return [step for limit_a in _LOW_LIMITS_A for step in bench.show(dict.fromkeys(names, limit_a))]


def _each_direction_disabled(bench: DisplayBench) -> list[StepData]:
    """A real battery clears the flag and sends a limit of 0 at the same time."""
    usual = bench.values(bench.start)
    bench.require("an enable flag or a current limit", "*charge_enabled", "*charge_limit_a")
    steps = []
    for flag, limit_a, _ in DIRECTIONS:
        steps += bench.show({flag: False, limit_a: 0.0})
        steps += bench.show({flag: True, limit_a: usual[limit_a]})
    return steps


def _with_several_faults(bench: DisplayBench) -> list[StepData]:
    """The faults come one after the other, and then clear in the same order."""
    names = bench.testable(*_SIMULTANEOUS_FAULTS)
    if len(names) < 2:
        raise NotApplicableError("the two protocols have too few alarms in common")
    return [step for value in (True, None) for name in names for step in bench.show({name: value})]


def _before_any_battery(bench: DisplayBench) -> list[StepData]:
    bench.starts_silent = True
    return [wait_until("offline", for_s="device.lost_s"), mute_battery(is_muted=False), wait_until("recovered")]


def _with_lower_limits_after_silence(bench: DisplayBench) -> list[StepData]:
    names = bench.require("a current limit", *(direction.limit_a for direction in DIRECTIONS))
    return [
        mute_battery(),
        wait_until("offline"),
        bench.send(dict.fromkeys(names, _LOW_LIMITS_A[0])),
        mute_battery(is_muted=False),
        wait_until("recovered", for_s="device.react_s + 2"),
    ]


def _row_for_a_gateway(row: DisplayRow) -> DisplayRow:
    description = _SILENCE_DESCRIPTIONS.get(row.name, row.description.replace(" show ", " forward "))
    return DisplayRow(row.name, description, partial(_as_for_a_monitor, row))


_OWN_ROWS = [
    DisplayRow("limits-low", "The DUT must not raise a current limit of a few amperes.", _with_low_limits),
    DisplayRow(
        "direction-disabled", "The DUT must disable each direction that the battery disables.", _each_direction_disabled
    ),
    DisplayRow("alarms-together", "The DUT must forward several alarms at once.", _with_several_faults),
    DisplayRow(
        "silence-from-start",
        "The DUT must stay silent or send limits of 0 until a battery has spoken.",
        _before_any_battery,
    ),
    DisplayRow(
        "silence-lower-limits",
        "The DUT must not go back to its earlier limits after a silence.",
        _with_lower_limits_after_silence,
    ),
]

TEST_CASES = cases_of_rows([*map(_row_for_a_gateway, ROWS), *_OWN_ROWS], GatewayBench)
