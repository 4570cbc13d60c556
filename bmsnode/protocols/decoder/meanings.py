"""This module works out what a set of rows of a truth table says about the flags, the faults and the warnings.

Several readings describe the same faults: the single flags, `faulted`, `state` and `fault_code`. Each value of these
readings can rule some faults out, and can say that one fault of a group is active. The fault table gives those sets.
Warnings work in the same way, with the single flags and `warned`.
"""

from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, NamedTuple

from bmsnode.firmware.faults import BY_CODE, FLAG_NAMES, RULES, FaultRule
from bmsnode.firmware.state import State
from bmsnode.protocols.decoder.terms import FAULT, WARNING

# A group holds full names, such as "fault.isolation".
Group = frozenset[str]

ALL_FAULTS = frozenset(FAULT + name for name in FLAG_NAMES)
ALL_WARNINGS = frozenset(WARNING + name for name in FLAG_NAMES)
_SUMMARIES = {"faulted": ALL_FAULTS, "warned": ALL_WARNINGS}
_NOTHING: Group = frozenset()

# An over-current also sets the flag of its direction.
DIRECTIONS = {
    f"{prefix}over_current": frozenset((f"{prefix}charge_over_current", f"{prefix}discharge_over_current"))
    for prefix in (FAULT, WARNING)
}


class Meaning(NamedTuple):
    """A meaning is all that is certain when a signal has one raw value."""

    # These discrete readings have a known value. The flags of faults and warnings are not among them.
    values: Mapping[str, Any]
    # These faults and warnings are not active.
    ruled_out: Group
    # If the raw value is an alarm, one of these faults or warnings is active. Otherwise the group is empty.
    group: Group
    # This is the part of the group that the signal names. The rest is known only from `faulted` or `warned`.
    named: Group


class _Implication(NamedTuple):
    """This is what one value of one reading says about the faults or the warnings."""

    ruled_out: Group = _NOTHING
    group: Group = _NOTHING


class _Cause(NamedTuple):
    """These are the faults or warnings that can explain one row."""

    group: Group
    named: Group


def meaning_of(rows: Iterable[Mapping[str, Any]], *, reports_changes: bool) -> Meaning | None:
    """Return what all the rows have in common, or None if no battery can be in the state of any row.

    With `reports_changes`, `fault_code` is that of a fault that has just tripped, and need not be the most severe.
    """
    values: dict[str, Any] | None = None
    ruled_out = ALL_FAULTS | ALL_WARNINGS
    causes: set[_Cause] = set()
    for row in rows:
        implications = [_implication_of(name, value, reports_changes) for name, value in row.items()]
        row_ruled_out = _ruled_out_by(implications)
        is_impossible = any(group and group <= row_ruled_out for _, group in implications)
        if is_impossible or (row.get("charging") and row.get("discharging")):
            continue

        cause = _cause_of(implications, row_ruled_out)
        causes.add(cause)
        ruled_out &= row_ruled_out
        row_values = _values_of(row, row_ruled_out, cause)
        if values is None:
            values = row_values
        else:
            values = {name: value for name, value in values.items() if row_values.get(name) == value}

    if values is None:
        return None
    cause = _common_cause(causes)
    return Meaning(values, ruled_out, cause.group, cause.named)


@cache
def _implication_of(name: str, value: Any, reports_changes: bool) -> _Implication:
    if name == "state":
        higher_rules = [rule for rule in RULES if rule.state > value and rule.state != State.INIT]
        own_rules = [rule for rule in RULES if rule.state == value and rule.state != State.INIT]
        return _Implication(_flags_of(higher_rules), _flags_of(own_rules))

    if name == "fault_code":
        if not value:
            return _Implication(ruled_out=ALL_FAULTS)
        active = BY_CODE[value]
        if reports_changes:
            return _Implication(group=_flags_of([active]))
        more_severe = [rule for rule in RULES if (rule.state, -rule.code) > (active.state, -active.code)]
        return _Implication(_flags_of(more_severe), _flags_of([active]))

    if name in _SUMMARIES:
        covered = _SUMMARIES[name]
    elif name.startswith((FAULT, WARNING)):
        covered = DIRECTIONS.get(name, _NOTHING) | {name}
    else:
        return _Implication()
    if not value:
        return _Implication(ruled_out=covered)
    whole_faults = {whole for whole, directions in DIRECTIONS.items() if name in directions}
    return _Implication(group=covered | whole_faults)


def _flags_of(rules: Iterable[FaultRule]) -> Group:
    """Return the full name of every flag that the faults of these rules can set."""
    flags = _NOTHING
    for rule in rules:
        name = FAULT + rule.name
        flags |= DIRECTIONS.get(name, _NOTHING) | {name}
    return flags


def _ruled_out_by(implications: list[_Implication]) -> Group:
    ruled_out = _NOTHING.union(*(implication.ruled_out for implication in implications))
    return ruled_out | {whole for whole, directions in DIRECTIONS.items() if directions <= ruled_out}


def _cause_of(implications: list[_Implication], ruled_out: Group) -> _Cause:
    """Return the faults that can explain a row. Warnings count only if the row has no fault."""
    groups = [group for _, group in implications if group]
    groups = [group for group in groups if group <= ALL_FAULTS] or groups
    # If `fault.isolation` and `faulted` are both true, the first explains the second.
    narrowest = [group for group in groups if not any(other < group for other in groups)]
    named = [group for group in narrowest if group not in _SUMMARIES.values()]
    return _Cause(_NOTHING.union(*narrowest) - ruled_out, _NOTHING.union(*named) - ruled_out)


def _common_cause(causes: set[_Cause]) -> _Cause:
    """Return the faults that can explain any of several rows. The result is empty if a row needs no fault.

    In `1 if fault.a else 2 if fault.b else 0`, the result 1 has a row in which both faults are active. That row adds
    nothing to the row in which only `fault.a` is active, so `fault.b` is not a cause of the result 1.
    """
    sufficient: list[_Cause] = []
    for cause in sorted(causes, key=lambda cause: len(cause.group)):
        if not any(smaller.group < cause.group for smaller in sufficient):
            sufficient.append(cause)
    group = _NOTHING.union(*(cause.group for cause in sufficient))
    named = _NOTHING.union(*(cause.named for cause in sufficient))
    if group & ALL_FAULTS and group & ALL_WARNINGS:
        named = _NOTHING  # The signal does not even say whether a fault is active, or only a warning.
    for directions in DIRECTIONS.values():
        if directions <= group:
            # An alarm for an over-current in either direction says nothing about the direction.
            group -= directions
            named -= directions
    return _Cause(group, named)


def _values_of(row: Mapping[str, Any], ruled_out: Group, cause: _Cause) -> dict[str, Any]:
    """Return the row without the flags of faults and warnings, and with `faulted` and `warned` where they follow."""
    values = {name: value for name, value in row.items() if not name.startswith((FAULT, WARNING))}
    for summary, covered in _SUMMARIES.items():
        if cause.group & covered:
            values[summary] = True
        elif covered <= ruled_out:
            values[summary] = False
    return values
