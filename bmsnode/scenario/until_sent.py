"""Implements the step `until_sent`, which waits until the battery has broadcast the present value of a reading.

A test case uses this step so that the reaction time of the device under test (DUT) counts from the frame that told
the DUT of a change. If the protocol does not carry the reading at all, the test case is skipped.

A protocol carries a reading if its frames change when that reading changes. So the step makes two sets of readings
that differ in that reading, and asks each service whether it would send different frames, and when. This method does
not look at the text of the profile, so it works for any profile and any service.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from bmsnode.errors import NotApplicableError, describe_unknown
from bmsnode.files.document import Document
from bmsnode.firmware.faults import RULES, Flags
from bmsnode.firmware.readings import NUMBERED, OneBasedTuple, Readings
from bmsnode.firmware.state import State
from bmsnode.protocols.engine.dry_run import sample_readings
from bmsnode.scenario.context import Step, StepContext
from bmsnode.sim.node import Node
from bmsnode.ticks import TICK_US, tick_after_us

_FAULT_RULES = {f"fault.{rule.name}": rule for rule in RULES}
_READING_NAMES = [name for name in Readings._fields if name not in ("fault", "warning")]
_VALID_NAMES = [*_READING_NAMES, *_FAULT_RULES]


class _ReadingsPair(NamedTuple):
    """The readings of a healthy battery, and the same readings with one reading changed."""

    healthy: Readings
    changed: Readings


class UntilSent(Step):
    """The step `until_sent` names one reading or a list of readings. The protocol must carry at least one of them."""

    def __init__(self, place: Document) -> None:
        if not place.data:
            raise place.error("name a reading, as in charge_limit_a")
        self._place = place
        self._names = place.data
        if not isinstance(self._names, list):
            self._names = [self._names]
        for name in self._names:
            if name not in _VALID_NAMES:
                raise place.error(describe_unknown("reading", name, _VALID_NAMES))

    def check(self, node: Node) -> None:
        """Raise NotApplicableError if the node's protocol carries none of the readings."""
        for pair in self._readings_pairs(node):
            if any(service.distinguishes(pair.healthy, pair.changed) for service in node.services):
                return
        problem = f"protocol {node.spec.protocol.name} does not carry {' or '.join(self._names)}"
        raise NotApplicableError(self._place.describe(problem))

    def run(self, context: StepContext) -> Iterator[int]:
        node = context.node
        # Until the next tick, the frames still carry the readings of the last tick.
        if node.now_us % TICK_US == 0:
            yield node.now_us
        else:
            yield tick_after_us(node.now_us)

        tx_times_us = []
        for pair in self._readings_pairs(node):
            tx_times_us += [service.next_tx_time_us(pair.healthy, pair.changed) for service in node.services]
        # At one instant a step runs before a frame, so the step continues 1 µs after the last frame.
        yield max(node.now_us, max(tx_times_us) + 1)

    def _readings_pairs(self, node: Node) -> list[_ReadingsPair]:
        """Return one pair of readings for each name in the step."""
        sample = sample_readings(node.readings.cells, node.readings.sensors, 1.0)
        healthy = sample._replace(state=State.IDLE, faulted=False, warned=False, fault_code=0)
        pairs = []
        for name in self._names:
            if name in _FAULT_RULES:
                pairs.append(_ReadingsPair(healthy, _with_fault(healthy, name)))
            else:
                pairs.append(_ReadingsPair(healthy, _with_changed_reading(healthy, name)))
        return pairs


def _with_fault(readings: Readings, name: str) -> Readings:
    """Return the readings as the firmware would report them with one fault, such as `fault.over_current`."""
    rule = _FAULT_RULES[name]
    flags = {rule.name: True}
    if rule.name == "over_current":
        flags["charge_over_current"] = True
        flags["discharge_over_current"] = True
    state = rule.state or readings.state
    return readings._replace(fault=Flags(**flags), faulted=True, fault_code=rule.code, state=state)


def _with_changed_reading(readings: Readings, name: str) -> Readings:
    """Return the readings with a different value for one name, and for the readings that follow from that name."""
    value = getattr(readings, name)
    changes: dict[str, Any] = {}
    if name in NUMBERED:
        changes[name] = OneBasedTuple(map(_different_value, value))
    else:
        changes[name] = _different_value(value)

    for direction in ("charge", "discharge"):
        limit = f"{direction}_limit_a"
        # When charging or discharging is disabled, its current limit (CCL or DCL) is 0.
        if name == f"{direction}_enabled":
            changes[limit] = 0.0
        if limit in changes:
            changes[f"{direction}_available_a"] = changes[limit]
    return readings._replace(**changes)


def _different_value(value: float) -> float:
    """Return half of a float. For a flag or a whole number, return its logical opposite."""
    if isinstance(value, float):
        return value / 2
    return not value
