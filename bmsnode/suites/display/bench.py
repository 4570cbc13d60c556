"""What a test case knows about the outputs of the device under test (DUT) and the battery, and its usual steps."""

import fnmatch
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from bmsnode.ad7280a.layout import ChipLayout
from bmsnode.errors import NotApplicableError
from bmsnode.scenario.expected_outputs import why_untestable
from bmsnode.sim.node import Node
from bmsnode.suites.case import StepData
from bmsnode.suites.display.conditions import AT_REST, Condition, readings_in
from bmsnode.ticks import SECOND_US

HOLD_S = 1  # The DUT must go on showing a value for this long.
_DIGITS = 4  # A value is sent with at most this many decimal places, which keeps the list of events readable.


class DisplayBench:
    """The setting of one test case. The test case may change `config` and the attributes after it."""

    role = "monitor"

    def __init__(self, node: Node) -> None:
        self.node = node  # This node has the user's configuration. It never runs.
        node.power_on()
        self._rated = node.readings
        self.max_cells = node.spec.protocol.profile.max_cells
        self.config: dict[str, Any] = {"pack": {"soc_percent": 50, "ambient_c": 25, "noise": 0}}
        self.layout = ChipLayout(node.config.pack.cells, node.config.pack.sensors)
        self.start = AT_REST  # The battery is in this condition until the DUT has started.
        self.is_advisory = False  # Even a wrong value gives only a warning.
        self.starts_silent = False  # The battery sends nothing at first, so the DUT is not expected to start.

    @property
    def outputs(self) -> Collection[str]:
        """The names of all the DUT's outputs."""
        return self.node.outputs.names

    @property
    def protocol(self) -> str:
        return self.node.spec.protocol.name

    def testable(self, *patterns: str) -> list[str]:
        """Return the outputs that match one of these patterns, and that can be compared with the frames."""
        matching = [name for name in self.outputs if any(fnmatch.fnmatchcase(name, each) for each in patterns)]
        return [name for name in matching if not why_untestable(self.node, name)]

    def require(self, description: str, *patterns: str) -> list[str]:
        """Return the testable outputs that match. Skip the test case if there is none."""
        names = self.testable(*patterns)
        if names:
            return names
        is_carried = any(fnmatch.filter(self.node.sent.carriers, pattern) for pattern in patterns)
        if is_carried or "online" in patterns:
            raise NotApplicableError(f"no output of the DUT shows {description}")
        raise NotApplicableError(f"protocol {self.protocol} does not carry {description}")

    def require_a_carried_output(self) -> None:
        if not self.testable("*"):
            raise NotApplicableError(f"protocol {self.protocol} carries none of the DUT's outputs")

    def require_measurements(self) -> list[str]:
        """Return the testable outputs that differ between two conditions. Skip the test case if there is none."""
        patterns = ["soc_percent", "voltage_v", "current_a", "power_w", "remaining_*", "time_to_*", "*charging"]
        return self.require("a measured value", *patterns, "cell_v*", "cell_m*", "temperature_*")

    def values(self, condition: Condition) -> dict[str, float]:
        """Return every reading of the battery in a condition."""
        return readings_in(condition, self._rated, self.layout)

    def send(self, values: Mapping[str, float | None]) -> StepData:
        """Return the step that sends these readings from now on. None gives a reading back to the firmware."""
        inputs: dict[str, float | None] = {}
        for name, value in values.items():
            field, bracket, _ = name.partition("[")
            if bracket and f"{field}[1]" not in self.node.sent.carriers:
                continue
            if isinstance(value, float):
                value = round(value, _DIGITS)
            inputs[f"override.{name}"] = value
        return {"set": inputs}

    def show(self, values: Mapping[str, float | None]) -> list[StepData]:
        """Return the steps that send these readings, and wait until the DUT shows them."""
        return [self.send(values), wait_until("up_to_date")]

    def show_flag(self, name: str, value: bool | None) -> list[StepData]:
        """Return the steps that change one flag. If no output shows it, the other outputs get time to go wrong."""
        if self.testable(name):
            return self.show({name: value})
        periods_us = [carrier.period_us or 0 for carrier in self.node.sent.carriers.get(name, ())]
        for_s = max(periods_us, default=0) / SECOND_US + self.node.config.device.react_s
        return [self.send({name: value}), wait_until("up_to_date", for_s)]

    def show_each(self, *conditions: Condition) -> list[StepData]:
        """Return the steps that take the battery through these conditions."""
        return [step for condition in conditions for step in self.show(self.values(condition))]


class DisplayRow(NamedTuple):
    """One test case."""

    name: str
    description: str
    steps: Callable[[DisplayBench], list[StepData]]


def wait_until(state: str, for_s: float | str = HOLD_S) -> StepData:
    """Return the step that waits until the DUT is in a state, and then goes on watching."""
    return {"expect_device": state, "for_s": for_s}
