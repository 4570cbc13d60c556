"""The ten faults: one row of RULES each, and one small state machine that runs every row.

A fault trips once its quantity has been beyond the limit for `trip_ticks` and the configured delay.
It releases once the quantity has been back past the release level for `release_ticks`; with None
there, only clear-fault releases it. Faults never look at one another.
"""

import math
from collections.abc import Callable, Mapping
from enum import IntFlag
from typing import NamedTuple

from bmsnode.firmware.readings import Fault, Flags, State
from bmsnode.firmware.settings import Guard, ProtectionSettings
from bmsnode.ticks import TICK_S


class Blocks(IntFlag):
    CHARGE = 1
    DISCHARGE = 2
    BOTH = 3
    BALANCING = 4
    ALL = 7


class Rule(NamedTuple):
    name: str
    code: int
    state: State  # INIT: the state is left as it is
    blocks: Blocks
    sign: int = 1  # 1 trips above the limit, -1 below
    unit: str = ""
    steps_per_unit: int = 0  # of the value and threshold that a fault reports
    trip_ticks: int = 1
    release_ticks: int | None = 1


RULES = (
    Rule("cell_over_voltage", 0x0001, State.FAULT_OV, Blocks.CHARGE, 1, "V", 1000),
    Rule("cell_under_voltage", 0x0002, State.FAULT_UV, Blocks.DISCHARGE, -1, "V", 1000),
    Rule("pack_over_voltage", 0x0003, State.FAULT_OV, Blocks.CHARGE, 1, "V", 10),
    Rule("pack_under_voltage", 0x0004, State.FAULT_UV, Blocks.DISCHARGE, -1, "V", 10),
    Rule("over_temperature", 0x0010, State.FAULT_TEMP, Blocks.ALL, 1, "°C", 10),
    Rule("under_temperature", 0x0011, State.FAULT_TEMP, Blocks.CHARGE, -1, "°C", 10),
    Rule("over_current", 0x0020, State.FAULT_OC, Blocks.BOTH, 1, "A", 10, release_ticks=None),
    Rule("communication", 0x0100, State.SHUTDOWN, Blocks.ALL, trip_ticks=3, release_ticks=10),
    Rule("balancing", 0x0200, State.INIT, Blocks.BALANCING, trip_ticks=3, release_ticks=None),
    Rule("precharge", 0x0400, State.SHUTDOWN, Blocks.BOTH, release_ticks=None),
)
BY_CODE = {rule.code: rule for rule in RULES}
_BY_SEVERITY = sorted(RULES, key=lambda rule: (-rule.state, rule.code))


class Change(NamedTuple):
    """A fault was raised, or some were cleared and `fault` is the most severe that is left."""

    fault: Fault
    cleared: tuple[str, ...] = ()

    def __str__(self) -> str:
        if self.cleared:
            return f"cleared {', '.join(self.cleared)}"
        code, cell, device, value, threshold = self.fault
        rule = BY_CODE[code]
        if not rule.unit:
            return f"fault {rule.name}" + ("" if rule.name == "precharge" else f": chip {device}")
        where = f"cell {cell} at " if cell else f"sensor {device + 1} at " if rule.unit == "°C" else ""
        seen, limit = (f"{steps / rule.steps_per_unit:g} {rule.unit}" for steps in (value, threshold))
        return f"fault {rule.name}: {where}{seen}, limit {limit}"


class _Watch:
    """Levels are stored times the rule's sign, so that more is always worse."""

    __slots__ = ("bad_ticks", "fault", "good_ticks", "limit", "release", "rule", "sign", "ticks", "warning")

    def __init__(self, rule: Rule) -> None:
        self.rule = rule
        self.sign = rule.sign
        self.fault: Fault | None = None
        self.warning = False
        self.bad_ticks = self.good_ticks = 0

    def configure(self, guard: Guard, cells: int) -> None:
        limit, hysteresis = guard.levels(cells)
        # Rounded, so that 3.7 - 0.1 is the very 3.6 that a reading can be.
        self.limit = round(self.sign * limit, 6) if guard.enabled else math.inf
        self.release = round(self.limit - hysteresis, 6)
        self.ticks = self.rule.trip_ticks + math.ceil(round(guard.delay_s / TICK_S, 6))


class Protection:
    def __init__(self, settings: ProtectionSettings, cells: int, locate: Callable[[str], tuple[int, int]]) -> None:
        """`locate` gives the cell and the device to blame for a fault that is tripping."""
        self._cells = cells
        self._locate = locate
        self._watches = {rule.name: _Watch(rule) for rule in _BY_SEVERITY}
        self._changes: list[Change] = []
        self._raised: list[Fault] = []
        self._cleared: list[str] = []
        self._current_a = self._tripped_a = 0.0
        self.configure(settings)
        self._summarise()

    def configure(self, settings: ProtectionSettings) -> None:
        for name, watch in self._watches.items():
            watch.configure(getattr(settings, name), self._cells)

    def compare_current(self, current_a: float) -> None:
        """The hardware comparator, which acts before the current flows."""
        watch = self._watches["over_current"]
        turned = (current_a > 0) != (self._current_a > 0)
        self._current_a = current_a
        if watch.fault is None:
            self._tripped_a = current_a
        self.check({"over_current": abs(current_a)})
        if turned and watch.warning:
            self._summarise()

    def check(self, quantities: Mapping[str, float]) -> None:
        """One tick for each of the named rules."""
        moved = False
        watches = self._watches
        for name, quantity in quantities.items():
            watch = watches[name]
            if quantity * watch.sign > watch.release or watch.warning or watch.fault:
                moved |= self._step(watch, quantity)
        if moved:
            self._summarise()

    def clear(self, code: int | None = None) -> None:
        """Clears every fault, or the one with this code, if its trip condition no longer holds."""
        self._close_batch()
        for watch in self._watches.values():
            # These two end their own cause by opening a switch.
            gone = not watch.bad_ticks or watch.rule.name in ("over_current", "precharge")
            if watch.fault and gone and code in (None, watch.rule.code):
                self._release(watch)
        self._summarise()
        self._close_batch()

    def take_changes(self) -> list[Change]:
        self._close_batch()
        changes, self._changes = self._changes, []
        return changes

    def _close_batch(self) -> None:
        if self._raised:
            self._raised.sort(key=lambda fault: _BY_SEVERITY.index(BY_CODE[fault.code]))
            self._changes += map(Change, self._raised)
            self._raised.clear()
        if self._cleared:
            self._changes.append(Change(self.most_severe, tuple(self._cleared)))
            self._cleared.clear()

    def _step(self, watch: _Watch, quantity: float) -> bool:
        before = (watch.fault, watch.warning)
        rule, level = watch.rule, quantity * watch.sign
        watch.warning = level > watch.release
        watch.bad_ticks = watch.bad_ticks + 1 if level > watch.limit else 0
        watch.good_ticks = watch.good_ticks + 1 if level < watch.release else 0
        if watch.fault is None and watch.bad_ticks >= watch.ticks:
            value, threshold = (round(x * rule.steps_per_unit) for x in (quantity, watch.limit * watch.sign))
            watch.fault = Fault(rule.code, *self._locate(rule.name), value, threshold)
            self._raised.append(watch.fault)
        elif watch.fault and rule.release_ticks and watch.good_ticks >= rule.release_ticks:
            self._release(watch)
        return before != (watch.fault, watch.warning)

    def _release(self, watch: _Watch) -> None:
        watch.fault, watch.bad_ticks = None, 0
        self._cleared.append(watch.rule.name)

    def _summarise(self) -> None:
        active = [watch for watch in self._watches.values() if watch.fault]
        self.faults = _flags([watch.rule.name for watch in active], self._tripped_a)
        warned = [name for name, watch in self._watches.items() if watch.warning]
        self.warnings = _flags(warned, self._current_a)
        self.faulted, self.warned = bool(active), bool(warned)
        self.most_severe = next((watch.fault for watch in active if watch.fault), Fault())
        self.state = active[0].rule.state if active else State.INIT
        self.blocks_charge = any(Blocks.CHARGE in watch.rule.blocks for watch in active)
        self.blocks_discharge = any(Blocks.DISCHARGE in watch.rule.blocks for watch in active)
        self.blocks_balancing = any(Blocks.BALANCING in watch.rule.blocks for watch in active)


def _flags(names: list[str], current_a: float) -> Flags:
    if "over_current" in names:
        names.append("charge_over_current" if current_a > 0 else "discharge_over_current")
    return Flags(**dict.fromkeys(names, True))
