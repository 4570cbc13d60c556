"""This module reads the battery's state out of a log, and compares the log with the guesses.

A log is often taken on a bench, from a battery whose contactor is open or that has a fault. It may also be of another
bus. So no value is believed before it has passed a check. A value that no battery has makes its guess doubtful. If half
of the readings are such values, the log does not fit the DBC, and is not used.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median

from bmsnode.errors import InputError
from bmsnode.expression import EVALUATION_ERRORS, Expression
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.engine.dry_run import sample_readings
from bmsnode.tools.draft.evidence import Evidence, ValueRange
from bmsnode.tools.draft.guess import CELL_V, SENSOR_C, Guess, Guesses, SignalKey
from bmsnode.tools.draft.recording import Recording
from bmsnode.tools.draft.sizing import HIGHEST_PACK_V, PackSize

CELL_ROLES = (CELL_V, "cell_max_v", "cell_min_v", "voltage_v / cells")
TEMPERATURE_ROLES = (SENSOR_C, "temperature_max_c", "temperature_min_c", "temperature_avg_c")
_PACK_VOLTAGE_ROLES = ("voltage_v", "charge_limit_v", "discharge_limit_v")

_POSSIBLE_VALUES = {
    **dict.fromkeys(CELL_ROLES, ValueRange(1.5, 4.6)),
    **dict.fromkeys(TEMPERATURE_ROLES, ValueRange(-39, 90)),
    **dict.fromkeys(_PACK_VOLTAGE_ROLES, ValueRange(0, HIGHEST_PACK_V)),
    **dict.fromkeys(("soc_percent", "soh_percent"), ValueRange(0, 105)),
    **dict.fromkeys(("charge_limit_a", "discharge_limit_a"), ValueRange(0, 3000)),
    **dict.fromkeys(("capacity_ah", "remaining_ah"), ValueRange(0, 10_000)),
    "cells": ValueRange(1, 512),
}
_LOWEST_PACK_V = 2
# The pack's voltage and its limits lie within these multiples of the typical voltage.
_AROUND_PACK_VOLTAGE = ValueRange(0.55, 1.4)
_MIN_BITS_WITH_NOT_AVAILABLE = 6


@dataclass
class LoggedPack:
    """The typical value of each reading in a log, in bmsnode's unit."""

    values: dict[str, dict[SignalKey, float]] = field(default_factory=lambda: defaultdict(dict))  # by role
    impossible: dict[SignalKey, float] = field(default_factory=dict)
    unscaled: set[SignalKey] = field(default_factory=set)  # These signals have neither a unit nor a scale.
    last_fitted_cell: int = 0
    last_unfitted_cell: int = 0  # The log holds this cell's signal, but the signal shows no cell.
    fits_dbc: bool = True
    has_voltage_signal: bool = False
    says_contactor_is_open: bool = False

    def of(self, *roles: str) -> list[float]:
        """Return the value of each signal that has one of the roles."""
        return [value for role in roles for value in self.values[role].values()]

    def typical(self, *roles: str) -> float | None:
        """Return the median of the signals that have one of the roles, or None if the log has no such signal."""
        values = self.of(*roles)
        if not values:
            return None
        return median(values)


def measure_pack(log: Recording, signals: Sequence[Evidence], guesses: Guesses) -> LoggedPack:
    """Return what the log shows of the signals that have a sure guess."""
    pack = LoggedPack()
    impossible_roles = set()
    contactor_states = []
    for evidence in signals:
        guess = guesses.get(evidence.key)
        if not guess or not guess.sure or not log.values(evidence):
            continue
        if guess.role == "connected":
            contactor_states.append(_healthy_value(evidence, guess) in log.values(evidence))
        if guess.role == "voltage_v":
            pack.has_voltage_signal = True
        if guess.role not in _POSSIBLE_VALUES:
            continue

        value = typical_reading(log, evidence, guess)
        is_possible = value is not None and _POSSIBLE_VALUES[guess.role].includes(value)
        if guess.role == CELL_V and isinstance(guess.number, int):
            if is_possible:
                pack.last_fitted_cell = max(pack.last_fitted_cell, guess.number)
            else:
                pack.last_unfitted_cell = max(pack.last_unfitted_cell, guess.number)
        if value is None:
            continue
        if is_possible:
            pack.values[guess.role][evidence.key] = value
        else:
            pack.impossible[evidence.key] = value
            impossible_roles.add(guess.role)
        if not evidence.has_known_scale:
            pack.unscaled.add(evidence.key)

    # The inputs for cells and sensors that are not fitted may show anything.
    for role in (CELL_V, SENSOR_C):
        if pack.values[role]:
            impossible_roles.discard(role)
            pack.impossible = {key: value for key, value in pack.impossible.items() if guesses[key].role != role}

    possible_roles = {role for role in pack.values if any(abs(value) >= _LOWEST_PACK_V for value in pack.of(role))}
    pack.fits_dbc = not impossible_roles or len(impossible_roles) < len(possible_roles)
    pack.says_contactor_is_open = bool(contactor_states) and not any(contactor_states)
    return pack


def typical_reading(log: Recording, evidence: Evidence, guess: Guess) -> float | None:
    """Return the median of a signal in bmsnode's unit, without the values that stand for "not available"."""
    values = [value for value in log.values(evidence) if _is_available(evidence, value)]
    if guess.role not in TEMPERATURE_ROLES:
        values = [value for value in values if value]
    if not values:
        return None
    if guess.role == "voltage_v":
        # The voltage may be measured behind a contactor, which is open for most of the log.
        upper_value = sorted(values)[len(values) * 19 // 20]
        values = [value for value in values if value >= upper_value / 2] or values
    return _to_reading(guess, median(values))


def doubt_contradicted_guesses(logged: LoggedPack, guesses: Guesses, size: PackSize) -> list[SignalKey]:
    """Doubt each guess whose signal has a value in the log that this pack cannot have, and return those signals."""
    contradicted = dict(logged.impossible)
    for role in _PACK_VOLTAGE_ROLES:
        wrong = {key: value for key, value in logged.values[role].items() if not is_around(value, size)}
        # If no signal shows the pack's voltage, the contactor was open.
        if role != "voltage_v" or len(wrong) < len(logged.values[role]):
            contradicted |= {key: value for key, value in wrong.items() if value >= _LOWEST_PACK_V}
    contradicted = {key: value for key, value in contradicted.items() if key in guesses}
    for key, value in contradicted.items():
        guesses[key].doubt(f"by the log, that would be {value:.4g}")
    return list(contradicted)


def is_around(voltage_v: float, size: PackSize) -> bool:
    """Return whether a voltage can be the voltage of a pack, or one of its limits."""
    return _AROUND_PACK_VOLTAGE.includes(voltage_v / size.resting_v)


def active_faults(log: Recording, signals: Sequence[Evidence], guesses: Guesses) -> list[str]:
    """Return the names of the fault flags that mostly differ in the log from what a healthy battery would send."""
    names = []
    for evidence in signals:
        guess = guesses.get(evidence.key)
        if not guess or not guess.sure or not guess.role.startswith("fault") or not log.values(evidence):
            continue
        commonest, _ = Counter(log.values(evidence)).most_common(1)[0]
        if _healthy_value(evidence, guess) not in (None, commonest):
            names.append(evidence.signal.name)
    return names


def _is_available(evidence: Evidence, value: float) -> bool:
    """Return whether a value is a measurement, and neither a named value nor one of the signal's highest codes."""
    signal = evidence.signal
    if not queries.is_real_quantity(signal, value):
        return False
    if signal.is_float or signal.length < _MIN_BITS_WITH_NOT_AVAILABLE:
        return True
    _, highest_raw = queries.bit_range(signal)
    return round((value - signal.offset) / signal.scale) < highest_raw - 2


def _to_reading(guess: Guess, value: float) -> float | None:
    """Convert a value from the signal's unit to bmsnode's unit, by inverting the guess's source."""
    try:
        source = Expression(guess.source.replace(guess.role, "reading"), variables=["reading"])
        at_one, at_two = (source.evaluate(None, {"reading": reading}) for reading in (1, 2))
        return float(1 + (value - at_one) / (at_two - at_one))
    except (InputError, *EVALUATION_ERRORS):
        return None


def _healthy_value(evidence: Evidence, guess: Guess) -> float | None:
    """Return what the draft sends in a flag while the battery is connected and has no fault."""
    readings = sample_readings(cells=1, sensors=1, sign=1.0)._replace(faulted=False, warned=False, precharging=False)
    try:
        return float(Expression(guess.source, queries.named_values(evidence.signal)).evaluate(readings))
    except (InputError, *EVALUATION_ERRORS):
        return None
