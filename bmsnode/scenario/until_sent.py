"""`until_sent`: whether a protocol can tell a device something, and when it has.

A protocol carries a reading if its frames differ when that reading does. This asks the frames, not the profile's
text, so it holds for any profile and any service.
"""

from collections.abc import Iterator
from typing import Any

from bmsnode.errors import NotApplicableError, describe_unknown
from bmsnode.files.document import Document
from bmsnode.firmware.faults import RULES, Flags
from bmsnode.firmware.readings import NUMBERED, OneBasedTuple, Readings
from bmsnode.firmware.state import State
from bmsnode.protocols.engine.dry_run import sample_readings
from bmsnode.scenario.context import Step, StepContext
from bmsnode.sim.node import Node
from bmsnode.ticks import TICK_US

_FAULTS = {f"fault.{rule.name}": rule for rule in RULES}
_NAMES = [*(name for name in Readings._fields if name not in ("fault", "warning")), *_FAULTS]


class UntilSent(Step):
    def __init__(self, place: Document) -> None:
        self._place = place
        self._names = place.data if isinstance(place.data, list) else [place.data]
        if not place.data:
            raise place.error("name a reading, as in charge_limit_a")
        for name in self._names:
            if name not in _NAMES:
                raise place.error(describe_unknown("reading", name, _NAMES))

    def check(self, node: Node) -> None:
        if not any(service.carries(*pair) for pair in self._pairs(node) for service in node.services):
            problem = f"protocol {node.spec.protocol.name} does not carry {' or '.join(self._names)}"
            raise NotApplicableError(self._place.describe(problem))

    def run(self, context: StepContext) -> Iterator[int]:
        node = context.node
        yield -(-node.now_us // TICK_US) * TICK_US  # until the next tick, frames still carry the last one's readings
        told_us = max(service.next_tx_time_us(*pair) for pair in self._pairs(node) for service in node.services)
        yield max(node.now_us, told_us + 1)

    def _pairs(self, node: Node) -> Iterator[tuple[Readings, Readings]]:
        """For each name, healthy readings and the same with that one changed."""
        healthy = sample_readings(node.readings.cells, node.readings.sensors, 1.0)._replace(
            state=State.IDLE, faulted=False, warned=False, fault_code=0
        )
        for name in self._names:
            yield healthy, _changed(healthy, name)


def _changed(readings: Readings, name: str) -> Readings:
    if rule := _FAULTS.get(name):
        directions = ("charge_over_current", "discharge_over_current") if rule.name == "over_current" else ()
        flags = Flags(**dict.fromkeys((rule.name, *directions), True))
        return readings._replace(fault=flags, faulted=True, fault_code=rule.code, state=rule.state or readings.state)
    value = getattr(readings, name)
    changes: dict[str, Any] = {name: OneBasedTuple(map(_other, value)) if name in NUMBERED else _other(value)}
    if name.endswith("_enabled"):  # a refusal is also a limit of 0
        changes[name.replace("_enabled", "_limit_a")] = 0.0
    for limit in {"charge_limit_a", "discharge_limit_a"} & changes.keys():
        changes[limit.replace("_limit_", "_available_")] = changes[limit]
    return readings._replace(**changes)


def _other(value: float) -> float:
    return value / 2 if isinstance(value, float) else not value
