"""One small state machine that runs every row of `faults.RULES`.

A fault trips once its quantity has been beyond the limit for `trip_ticks` and the configured delay.
It releases once the quantity has been back past the release level for `release_ticks`; with None
there, only clear-fault releases it. Faults never look at one another.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

from bmsnode.firmware.faults import BY_CODE, RULES, Blocks, Fault, FaultRule, Flags, Stage
from bmsnode.firmware.settings import ProtectionSettings
from bmsnode.firmware.state import State
from bmsnode.firmware.thresholds import Threshold
from bmsnode.ticks import TICK_S

if TYPE_CHECKING:
    from bmsnode.firmware.controller import Firmware

_BY_SEVERITY = sorted(RULES, key=lambda rule: (-rule.state, rule.code))


class FaultChange(NamedTuple):
    """A fault was raised, or some were cleared and `fault` is the most severe that is left."""

    fault: Fault
    cleared: tuple[str, ...] = ()

    def __str__(self) -> str:
        if self.cleared:
            return f"cleared {', '.join(self.cleared)}"
        code, cell, device, value, threshold = self.fault
        rule = BY_CODE[code]
        detail = rule.blame.wording.format(cell=cell, device=device, sensor=device + 1)
        if unit := rule.guard.unit:
            seen, limit = value / rule.guard.steps_per_unit, threshold / rule.guard.steps_per_unit
            detail += f"{seen:g} {unit}, limit {limit:g} {unit}"
        return f"fault {rule.name}: {detail}" if detail else f"fault {rule.name}"


class _FaultDebouncer:
    """Levels are stored times the rule's sign, so that more is always worse."""

    __slots__ = ("bad_ticks", "fault", "good_ticks", "limit", "release", "rule", "sign", "ticks", "warning")

    def __init__(self, rule: FaultRule) -> None:
        self.rule = rule
        self.sign = float(rule.trips)
        self.fault: Fault | None = None
        self.warning = False
        self.bad_ticks = self.good_ticks = 0

    def configure(self, guard: Threshold, cells: int) -> None:
        limit, hysteresis = guard.levels(cells)
        # Rounded, so that 3.7 - 0.1 is the very 3.6 that a reading can be.
        self.limit = round(self.sign * limit, 6) if guard.enabled else math.inf
        self.release = round(self.limit - hysteresis, 6)
        self.ticks = self.rule.trip_ticks + math.ceil(round(guard.delay_s / TICK_S, 6))


class Protection:
    def __init__(self, settings: ProtectionSettings, firmware: "Firmware") -> None:
        self.compared_a: float = 0.0  # what the over-current comparator last saw
        self._firmware = firmware
        self._watches = {rule.name: _FaultDebouncer(rule) for rule in _BY_SEVERITY}
        self._stages = {stage: [self._watches[rule.name] for rule in RULES if rule.stage == stage] for stage in Stage}
        self._changes: list[FaultChange] = []
        self._raised: list[Fault] = []
        self._cleared: list[str] = []
        self._tripped_a = 0.0
        self.configure(settings)
        self._summarise()

    def configure(self, settings: ProtectionSettings) -> None:
        for name, watch in self._watches.items():
            watch.configure(getattr(settings, name), self._firmware.monitor.layout.cells)

    def compare_current(self, current_a: float) -> None:
        """The hardware comparator, which acts before the current flows."""
        watch = self._watches["over_current"]
        turned = (current_a > 0) != (self.compared_a > 0)
        self.compared_a = current_a
        if watch.fault is None:
            self._tripped_a = current_a
        self.check(Stage.COMPARATOR)
        if turned and watch.warning:
            self._summarise()

    def check(self, stage: Stage) -> None:
        """One tick for each rule of this stage."""
        moved, firmware = False, self._firmware
        for watch in self._stages[stage]:
            quantity = watch.rule.quantity(firmware)
            if quantity * watch.sign > watch.release or watch.warning or watch.fault:
                moved |= self._step(watch, quantity)
        if moved:
            self._summarise()

    def clear(self, code: int | None = None) -> None:
        """Clears every fault, or the one with this code, if its trip condition no longer holds."""
        self._close_batch()
        for watch in self._watches.values():
            gone = not watch.bad_ticks or watch.rule.ends_its_cause
            if watch.fault and gone and code in (None, watch.rule.code):
                self._release(watch)
        self._summarise()
        self._close_batch()

    def take_changes(self) -> list[FaultChange]:
        self._close_batch()
        changes, self._changes = self._changes, []
        return changes

    def _close_batch(self) -> None:
        if self._raised:
            self._raised.sort(key=lambda fault: _BY_SEVERITY.index(BY_CODE[fault.code]))
            self._changes += map(FaultChange, self._raised)
            self._raised.clear()
        if self._cleared:
            self._changes.append(FaultChange(self.most_severe, tuple(self._cleared)))
            self._cleared.clear()

    def _step(self, watch: _FaultDebouncer, quantity: float) -> bool:
        before = (watch.fault, watch.warning)
        rule, level = watch.rule, quantity * watch.sign
        watch.warning = level > watch.release
        watch.bad_ticks = watch.bad_ticks + 1 if level > watch.limit else 0
        watch.good_ticks = watch.good_ticks + 1 if level < watch.release else 0
        if watch.fault is None and watch.bad_ticks >= watch.ticks:
            cell, device = rule.blame.locate(self._firmware, quantity)
            steps = rule.guard.steps_per_unit
            value, threshold = round(quantity * steps), round(watch.limit * watch.sign * steps)
            watch.fault = Fault(rule.code, cell, device, value, threshold)
            self._raised.append(watch.fault)
        elif watch.fault and rule.release_ticks and watch.good_ticks >= rule.release_ticks:
            self._release(watch)
        return before != (watch.fault, watch.warning)

    def _release(self, watch: _FaultDebouncer) -> None:
        watch.fault, watch.bad_ticks = None, 0
        self._cleared.append(watch.rule.name)

    def _summarise(self) -> None:
        active = [watch for watch in self._watches.values() if watch.fault]
        self.faults = _flags([watch.rule.name for watch in active], self._tripped_a)
        warned = [name for name, watch in self._watches.items() if watch.warning]
        self.warnings = _flags(warned, self.compared_a)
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
