"""Replaces readings on their way from the firmware to the frames, for the inputs `override.READING`.

Theory of operation
-------------------

The firmware's readings stay true. Whatever builds a frame uses the *reported* readings instead, which are the
firmware's readings with the overrides applied. Whatever makes a decision, such as a charging session or a profile's
`commands`, keeps using the firmware's readings.

Protocols tell one fact in different ways. One sends a flag for a fault, and another sends only a state or a code. So
an override also sets the readings that merely repeat it, unless those have an override of their own:

    fault.NAME          faulted, state, fault_code
    warning.NAME        warned
    charge_limit_a      charge_available_a, and likewise for discharging
    over_current        the flag of each direction; and the flag of one direction sets over_current

A fault, a current limit and an enable flag never set one another, so that a test can send each of them alone.

Some messages are sent only when a fault changes. While a fault is overridden, those messages follow the changes of
the reported faults, and not the changes in the firmware.
"""

from typing import Any

from bmsnode.expression import Expression
from bmsnode.firmware.faults import BY_CODE, Fault, FaultRule, Flags, raised
from bmsnode.firmware.protection import RULES_BY_SEVERITY, FaultChange
from bmsnode.firmware.readings import OneBasedTuple, Readings, with_fault
from bmsnode.firmware.state import State

_AVAILABLE_CURRENTS = {"charge_limit_a": "charge_available_a", "discharge_limit_a": "discharge_available_a"}
_DIRECTION_FLAGS = ("charge_over_current", "discharge_over_current")


class ReadingOverrides:
    """The overrides of one node."""

    def __init__(self) -> None:
        # These are the overridden values, by a name such as `voltage_v`, `cell_v[3]` or `fault.isolation`.
        self.values: dict[str, Any] = {}
        # This is true from the first override of a fault until the end of the last override has been announced.
        self.affect_faults = False
        # The services have been told of these faults.
        self._announced_faults = Flags()
        # All the frames of one tick use the same readings, so the last result is kept.
        self._last_true: Readings | None = None
        self._last_reported: Readings

    def set(self, name: str, value: object) -> None:
        """Override one reading, or remove its override if the value is None."""
        if value is None:
            self.values.pop(name, None)
        else:
            self.values[name] = value
        self._last_true = None
        if self._flags_of("fault"):
            self.affect_faults = True

    def apply(self, readings: Readings) -> Readings:
        """Return the readings as the frames report them. Without an override, return the same object."""
        if not self.values:
            return readings
        if readings is not self._last_true:
            self._last_true = readings
            self._last_reported = self._with_plain_values(self._with_implied_values(readings))
        return self._last_reported

    def describing(self, reported: Readings, fault: Fault) -> Readings:
        """Return the reported readings with this fault in the `fault_*` fields, except in overridden fields."""
        return self._with_plain_values(with_fault(reported, fault))

    def affect(self, expression: Expression) -> bool:
        """Return whether the expression uses a reading that is overridden."""
        names = {*expression.names, *(f"{reading}[{number}]" for reading, number in expression.numbered)}
        names.update(limit for limit, available in _AVAILABLE_CURRENTS.items() if available in expression.names)
        return not names.isdisjoint(self.values)

    def forget_announced_faults(self) -> None:
        """Note that the services have started afresh, so that an overridden fault is announced again."""
        self._announced_faults = Flags()

    def fault_changes_to_announce(self, readings: Readings, true_changes: list[FaultChange]) -> list[FaultChange]:
        """Return the changes of the reported faults, given the firmware's readings and changes of this tick."""
        reported = self.apply(readings)
        rules_before = _active_rules(self._announced_faults)
        self._announced_faults = reported.fault
        if not self.affect_faults:
            return true_changes
        self.affect_faults = bool(self._flags_of("fault"))

        rules_now = _active_rules(reported.fault)
        true_faults = [_most_severe_fault(readings), *(change.fault for change in true_changes)]
        changes = [FaultChange(_fault_of(rule, true_faults)) for rule in rules_now if rule not in rules_before]
        cleared = tuple(rule.name for rule in rules_before if rule not in rules_now)
        if cleared:
            changes.append(FaultChange(self.most_severe_fault(readings), cleared))
        return changes

    def most_severe_fault(self, readings: Readings) -> Fault:
        """Return the most severe of the reported faults, given the firmware's readings."""
        rules = _active_rules(_with_flags(readings.fault, self._flags_of("fault")))
        if not rules:
            return Fault()
        return _fault_of(rules[0], [_most_severe_fault(readings)])

    def _flags_of(self, group: str) -> dict[str, bool]:
        """Return the overridden flags of the group `fault` or `warning`, by their names within the group."""
        prefix = f"{group}."
        return {name.removeprefix(prefix): value for name, value in self.values.items() if name.startswith(prefix)}

    def _with_implied_values(self, readings: Readings) -> Readings:
        """Return the readings with the overridden flags, and with every value that an override implies."""
        changes: dict[str, Any] = {}
        for limit, available in _AVAILABLE_CURRENTS.items():
            if limit in self.values:
                changes[available] = self.values[limit]

        warnings = _with_flags(readings.warning, self._flags_of("warning"))
        if warnings != readings.warning:
            changes["warning"] = warnings
            changes["warned"] = any(warnings)

        faults = _with_flags(readings.fault, self._flags_of("fault"))
        if faults != readings.fault:
            changes["fault"] = faults
            changes["faulted"] = any(faults)
            changes["state"] = _state_with(readings, faults)
            readings = with_fault(readings, self.most_severe_fault(readings))
        return readings._replace(**changes)

    def _with_plain_values(self, readings: Readings) -> Readings:
        """Return the readings with every override that is not a flag of a fault or a warning."""
        changes = {name: value for name, value in self.values.items() if name in Readings._fields}
        overridden_lists = {name.partition("[")[0] for name in self.values if name.endswith("]")}
        for name in overridden_lists:
            numbered_values = enumerate(getattr(readings, name), start=1)
            changes[name] = OneBasedTuple(self.values.get(f"{name}[{n}]", value) for n, value in numbered_values)
        return readings._replace(**changes)


def _with_flags(flags: Flags, overridden: dict[str, bool]) -> Flags:
    """Return the flags with these overrides. The over-current flag and its two directions follow each other."""
    if not overridden:
        return flags
    implied = {}
    if "over_current" in overridden:
        implied = dict.fromkeys(_DIRECTION_FLAGS, overridden["over_current"])
    elif any(overridden.get(name) for name in _DIRECTION_FLAGS):
        implied = {"over_current": True}
    return Flags(**(dict.fromkeys(raised(flags), True) | implied | overridden))


def _active_rules(faults: Flags) -> list[FaultRule]:
    """Return the rule of each fault that is set, with the most severe first."""
    return [rule for rule in RULES_BY_SEVERITY if getattr(faults, rule.name)]


def _most_severe_fault(readings: Readings) -> Fault:
    return Fault(
        code=readings.fault_code,
        cell=readings.fault_cell,
        device=readings.fault_device,
        value=readings.fault_value,
        threshold=readings.fault_threshold,
    )


def _fault_of(rule: FaultRule, true_faults: list[Fault]) -> Fault:
    """Return the firmware's record of the rule's fault. A fault that is only overridden has nothing but its code."""
    return next((fault for fault in true_faults if fault.code == rule.code), Fault(rule.code))


def _state_with(readings: Readings, faults: Flags) -> State:
    """Return the state that the firmware would be in, if these were its faults."""
    rules = _active_rules(faults)
    if rules and rules[0].state != State.INIT:
        return rules[0].state
    shows_a_true_fault = readings.faulted and BY_CODE[readings.fault_code].state != State.INIT
    if not shows_a_true_fault:
        return readings.state
    if readings.charging:
        return State.CHARGING
    if readings.discharging:
        return State.DISCHARGING
    if readings.balancing:
        return State.BALANCING
    return State.IDLE
