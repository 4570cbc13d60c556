"""This module gives a current or a power the sign that a cycler's state column calls for. A discharge is negative."""

import re
from array import array
from collections.abc import Iterable, Sequence
from itertools import pairwise

# If no value is negative, any mention of a discharge is enough to give a row its sign.
_MENTIONS_DISCHARGE = re.compile(r"d|dch|dis|.*(dchg|discharg).*", re.IGNORECASE)
# Only the name of a step can overrule a sign in the file. A status such as `Discharge disabled` cannot.
_CONTROL = r"(c[cvpr][ _-]?)*"  # This matches constant current, voltage, power or resistance.
_DISCHARGE_STEP = re.compile(rf"d|dch|dis|{_CONTROL}(dchg|discharg(e|ing))", re.IGNORECASE)
_CHARGE_STEP = re.compile(rf"{_CONTROL}(chg|charge)", re.IGNORECASE)
# The rest can be noise, or rows in which the current has not yet followed a new step.
_MIN_AGREEING_SHARE = 0.9


def sign_unsigned(values: "array[float]", states: Sequence[str]) -> bool:
    """If no value is negative, negate the values in the discharging rows. Return whether any value has changed."""
    rows = _rows_in(_MENTIONS_DISCHARGE, states)
    if min(values) < 0 or not any(values[row] for row in rows):
        return False
    _negate(values, rows)
    return True


def correct_signs(values: "array[float]", states: Sequence[str]) -> bool:
    """Correct values whose signs contradict the steps that the states name. Return whether any value has changed."""
    discharge_rows = _rows_in(_DISCHARGE_STEP, states)
    discharges = [values[row] for row in discharge_rows]
    if any(discharges):
        if not _is_mostly_positive(discharges):
            return False
        if sum(values) > sum(discharges):  # The charges are positive too, so the negative values are only noise.
            _negate(values, discharge_rows)
            return True
    elif not _is_mostly_positive([-values[row] for row in _rows_in(_CHARGE_STEP, states)]):
        return False
    _negate(values, range(len(values)))
    return True


def looks_reversed(currents: Iterable[float], voltages_v: Iterable[float]) -> bool:
    """Return whether a current or a power seems to have the wrong sign. A cell's voltage rises with its current."""
    steps = zip(pairwise(currents), pairwise(voltages_v), strict=True)
    falls = [(current - before) * (before_v - voltage_v) for (before, current), (before_v, voltage_v) in steps]
    return _is_mostly_positive(falls)


def _rows_in(state_pattern: re.Pattern[str], states: Sequence[str]) -> list[int]:
    matching = {state for state in set(states) if state_pattern.fullmatch(state)}
    return [row for row, state in enumerate(states) if state in matching]


def _is_mostly_positive(values: Sequence[float]) -> bool:
    return sum(value for value in values if value > 0) > _MIN_AGREEING_SHARE * sum(map(abs, values))


def _negate(values: "array[float]", rows: Sequence[int]) -> None:
    for row in rows:
        values[row] = -values[row]
