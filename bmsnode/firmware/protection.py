"""The protection runs every row of `faults.RULES` through the same small state machine.

A rule has two levels: the trip level, which is the configured threshold, and the release level, which lies inside the
trip level by the hysteresis. For a rule that trips above its threshold, the value is in one of three zones:

    above the trip level        The warning is on. The fault trips after `trip_ticks` plus the configured delay.
    between the two levels      The warning is on. An active fault stays active, but `clear-fault` can clear it.
    below the release level     The warning is off. The fault is released after `release_ticks`.

The ticks must be consecutive (debouncing). A rule whose `release_ticks` is None latches until `clear-fault`.
Faults are independent: no rule looks at the state of another rule.
"""

import math
from typing import NamedTuple

from bmsnode.firmware.faults import BY_CODE, RULES, Blocks, Fault, FaultRule, Flags, Stage
from bmsnode.firmware.measurements import Measurements
from bmsnode.firmware.settings import ProtectionSettings
from bmsnode.firmware.state import State
from bmsnode.firmware.thresholds import Threshold
from bmsnode.ticks import TICK_S

# The most severe fault has the highest state, and then the lowest code.
RULES_BY_SEVERITY = sorted(RULES, key=lambda rule: (-rule.state, rule.code))


class FaultChange(NamedTuple):
    """A change says that one fault has tripped, or that some faults have been cleared."""

    # This is the fault that tripped. If faults were cleared, this is the most severe fault that is still active.
    fault: Fault
    # These are the names of the faults that were cleared.
    cleared: tuple[str, ...] = ()

    def __str__(self) -> str:
        """Return a line for the log, such as "fault cell_over_voltage: cell 8 at 3.8 V, limit 3.7 V"."""
        if self.cleared:
            return f"cleared {', '.join(self.cleared)}"
        fault = self.fault
        rule = BY_CODE[fault.code]
        detail = rule.locator.log_template.format(cell=fault.cell, device=fault.device, sensor=fault.device + 1)
        unit = rule.threshold.unit
        if unit:
            value = fault.value / rule.threshold.steps_per_unit
            threshold = fault.threshold / rule.threshold.steps_per_unit
            detail += f"{value:g} {unit}, limit {threshold:g} {unit}"
        if detail:
            return f"fault {rule.name}: {detail}"
        return f"fault {rule.name}"


class _FaultDebouncer:
    """This class holds the state of one rule.

    The levels are stored multiplied by the rule's sign. A higher level is then always worse, so the same comparisons
    serve the rules that trip above a threshold and the rules that trip below one.
    """

    __slots__ = (
        "bad_ticks",
        "fault",
        "good_ticks",
        "release_level",
        "rule",
        "sign",
        "ticks_to_trip",
        "trip_level",
        "warning",
    )

    def __init__(self, rule: FaultRule) -> None:
        self.rule = rule
        self.sign = float(rule.direction)
        self.fault: Fault | None = None  # This is None unless the fault is active.
        self.warning = False
        self.bad_ticks = 0  # This counts the consecutive ticks beyond the trip level.
        self.good_ticks = 0  # This counts the consecutive ticks inside the release level.

    def configure(self, threshold: Threshold, cells: int) -> None:
        """Set the two levels and the debounce time. A rule that is switched off gets levels that no value reaches."""
        levels = threshold.levels(cells)
        # The levels are rounded, so that 3.7 - 0.1 equals a reading of 3.6 exactly.
        if threshold.enabled:
            self.trip_level = round(self.sign * levels.threshold, 6)
        else:
            self.trip_level = math.inf
        self.release_level = round(self.trip_level - levels.hysteresis, 6)
        delay_ticks = math.ceil(round(threshold.delay_s / TICK_S, 6))
        self.ticks_to_trip = self.rule.trip_ticks + delay_ticks


class Protection:
    """The protection checks the fault rules, and keeps a summary of the active faults and warnings."""

    # `_summarise` updates these attributes whenever a fault or a warning changes.
    faults: Flags
    warnings: Flags
    faulted: bool
    warned: bool
    most_severe: Fault
    fault_state: State | None  # This is None unless an active fault sets the firmware's state.
    blocks_charge: bool
    blocks_discharge: bool
    blocks_balancing: bool

    def __init__(self, settings: ProtectionSettings, measurements: Measurements) -> None:
        self._measurements = measurements
        # The most severe rule comes first.
        self._debouncers = {rule.name: _FaultDebouncer(rule) for rule in RULES_BY_SEVERITY}
        self._debouncers_of_stage: dict[Stage, list[_FaultDebouncer]] = {stage: [] for stage in Stage}
        for rule in RULES:
            self._debouncers_of_stage[rule.stage].append(self._debouncers[rule.name])

        # Trips and releases are collected in a batch, so that those of one tick are reported in order of severity.
        self._batch_tripped: list[Fault] = []
        self._batch_cleared: list[str] = []
        # These are the changes of the closed batches, which wait for `take_changes`.
        self._changes: list[FaultChange] = []
        # This is the current that tripped the over-current fault. Its sign gives the direction of the fault.
        self._trip_current_a = 0.0

        self.configure(settings)
        self._summarise()

    def configure(self, settings: ProtectionSettings) -> None:
        """Apply new thresholds. They take effect when each rule is next checked."""
        cells = len(self._measurements.chip_of_cell)
        for name, debouncer in self._debouncers.items():
            debouncer.configure(getattr(settings, name), cells)

    def compare_current(self, current_a: float) -> None:
        """Run the hardware over-current comparator on the current that is about to flow."""
        over_current = self._debouncers["over_current"]
        direction_changed = (current_a > 0) != (self._measurements.comparator_current_a > 0)
        self._measurements.comparator_current_a = current_a
        if over_current.fault is None:
            self._trip_current_a = current_a
        self.check(Stage.COMPARATOR)
        if direction_changed and over_current.warning:
            self._summarise()  # The warning has a flag for each direction.

    def check(self, stage: Stage) -> None:
        """Advance every rule of this stage by one tick."""
        measurements = self._measurements
        changed = False
        for debouncer in self._debouncers_of_stage[stage]:
            value = debouncer.rule.quantity(measurements)
            # Nearly always a rule has no fault, no warning and a good value. Skipping such a rule saves time.
            if value * debouncer.sign > debouncer.release_level or debouncer.warning or debouncer.fault:
                changed |= self._debounce(debouncer, value)
        if changed:
            self._summarise()

    def clear(self, code: int | None = None) -> None:
        """Clear every fault, or only the fault with this code. A fault that is still beyond its threshold stays."""
        self._close_batch()
        for debouncer in self._debouncers.values():
            is_selected = code is None or code == debouncer.rule.code
            cause_is_gone = debouncer.bad_ticks == 0 or debouncer.rule.removes_its_cause
            if debouncer.fault and is_selected and cause_is_gone:
                self._release(debouncer)
        self._summarise()
        self._close_batch()

    def take_changes(self) -> list[FaultChange]:
        """Return the changes since the last call, in the order in which they are to be reported."""
        self._close_batch()
        changes = self._changes
        self._changes = []
        return changes

    def _close_batch(self) -> None:
        """Turn the batch into one change for each trip, the most severe first, and one change for all releases."""
        if self._batch_tripped:
            self._batch_tripped.sort(key=_severity_rank)
            self._changes += [FaultChange(fault) for fault in self._batch_tripped]
            self._batch_tripped.clear()
        if self._batch_cleared:
            self._changes.append(FaultChange(self.most_severe, cleared=tuple(self._batch_cleared)))
            self._batch_cleared.clear()

    def _debounce(self, debouncer: _FaultDebouncer, value: float) -> bool:
        """Advance one rule by one tick. Return whether its fault or its warning has changed."""
        level = value * debouncer.sign
        had_warning = debouncer.warning
        debouncer.warning = level > debouncer.release_level
        if level > debouncer.trip_level:
            debouncer.bad_ticks += 1
        else:
            debouncer.bad_ticks = 0
        if level < debouncer.release_level:
            debouncer.good_ticks += 1
        else:
            debouncer.good_ticks = 0

        if debouncer.fault is None and debouncer.bad_ticks >= debouncer.ticks_to_trip:
            self._trip(debouncer, value)
            return True
        release_ticks = debouncer.rule.release_ticks
        if debouncer.fault and release_ticks is not None and debouncer.good_ticks >= release_ticks:
            self._release(debouncer)
            return True
        return debouncer.warning != had_warning

    def _trip(self, debouncer: _FaultDebouncer, value: float) -> None:
        """Make a fault active, and record the place and the value that tripped it."""
        rule = debouncer.rule
        location = rule.locator.locate(self._measurements, value)
        threshold = debouncer.trip_level * debouncer.sign
        debouncer.fault = Fault(
            code=rule.code,
            cell=location.cell,
            device=location.device,
            value=round(value * rule.threshold.steps_per_unit),
            threshold=round(threshold * rule.threshold.steps_per_unit),
        )
        self._batch_tripped.append(debouncer.fault)

    def _release(self, debouncer: _FaultDebouncer) -> None:
        debouncer.fault = None
        debouncer.bad_ticks = 0
        self._batch_cleared.append(debouncer.rule.name)

    def _summarise(self) -> None:
        """Work out the public attributes from the state of every rule."""
        debouncers = self._debouncers.values()
        active_faults = [debouncer.fault for debouncer in debouncers if debouncer.fault]
        active_rules = [debouncer.rule for debouncer in debouncers if debouncer.fault]
        warning_rules = [debouncer.rule for debouncer in debouncers if debouncer.warning]

        self.faults = _flags_of(active_rules, self._trip_current_a)
        self.warnings = _flags_of(warning_rules, self._measurements.comparator_current_a)
        self.faulted = bool(active_rules)
        self.warned = bool(warning_rules)
        self.blocks_charge = any(Blocks.CHARGE in rule.blocks for rule in active_rules)
        self.blocks_discharge = any(Blocks.DISCHARGE in rule.blocks for rule in active_rules)
        self.blocks_balancing = any(Blocks.BALANCING in rule.blocks for rule in active_rules)

        self.most_severe = Fault()
        self.fault_state = None
        if active_faults:
            self.most_severe = active_faults[0]
            if active_rules[0].state != State.INIT:
                self.fault_state = active_rules[0].state


def _severity_rank(fault: Fault) -> int:
    """Return a sort key that puts the most severe fault first."""
    return RULES_BY_SEVERITY.index(BY_CODE[fault.code])


def _flags_of(rules: list[FaultRule], current_a: float) -> Flags:
    """Return flags in which these rules are set. An over-current also sets the flag for the current's direction."""
    flags = {rule.name: True for rule in rules}
    if "over_current" in flags:
        flags["charge_over_current"] = current_a > 0
        flags["discharge_over_current"] = current_a <= 0
    return Flags(**flags)
