"""Least squares over every log at once."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from bmsnode.pack.model import CellModel, Dynamics
from bmsnode.tools.fit.curve import SOC, SlowTest, rest_curves
from bmsnode.tools.fit.logs import Floats
from bmsnode.tools.fit.response import FitRun, respond

MAX_STEPS = 40
_NEAR_CUT_OFF_V = 0.01
# A first guess, the least and the most for a 1 Ah cell, and the power of the capacity that scales them.
_PARAMETERS = {
    "series_ohm": (0.04, 0.001, 2, -1),
    "fast_charge_ohm": (0.01, 0.0005, 2, -1),
    "fast_discharge_ohm": (0.02, 0.0005, 2, -1),
    "fast_s": (10, 0.5, 60, 0),
    "slow_ohm": (0.02, 0.0005, 2, -1),
    "slow_s": (100, 20, 2000, 0),
    "full_knee_ohm": (0.5, 0.001, 20, -1),
    "full_knee_percent": (2, 0.5, 20, 0),
    "empty_knee_ohm": (0.2, 0.001, 20, -1),
    "empty_knee_percent": (5, 0.5, 20, 0),
    "depletion_percent_per_a": (3, 0.01, 50, -1),
    "depletion_s": (1000, 50, 5000, 0),
    "hysteresis_width_percent": (5, 0.5, 50, 0),
    "series_activation_k": (1500, 100, 7000, 0),
    "polarisation_activation_k": (3500, 100, 7000, 0),
    "empty_knee_activation_k": (6000, 100, 11_000, 0),
    "depletion_activation_k": (3000, 100, 9000, 0),
    "heat_capacity_j_per_k": (30, 3, 300, 1),
    "cooling_w_per_k": (0.05, 0.002, 2, 1),
    "transfer_ohm": (0.02, 0.0005, 2, -1),
    "transfer_activation_k": (6000, 100, 11_000, 0),
    "filling_percent_per_a": (3, 0.01, 50, -1),
    "knee_shift_percent_per_a": (1, 0.01, 50, -1),
    "surface_s": (30, 2, 3000, 0),
    "knee_warmest_c": (30, 20, 60, 0),  # the cold's steep law, carried on upward, would do away with the knee
    "knee_s": (10, 0.5, 300, 0),
    "hysteresis_share": (0.9, 0.05, 1.2, 0),  # of the gap between the slow curves
}
# What counts as much as 1 mV RMS between 10 and 90 % at room temperature.
_HEAT_K = 0.1
_GUESS_LOG_RATIO = 1.6  # keeps what the logs say nothing about near its guess
_KNEE_MV = 2.0
_HELD_MV = 12.0
_CUT_OFF_MV = 15.0
_ENDS_MV = 6.0
_OUTLIER_MV = 50.0  # outside 10 to 90 %, a little error in SOC is a large one in volts


def solve(test: SlowTest, trials: Sequence[FitRun], credit: str, progress: Callable[[int, float], None]) -> CellModel:
    table = np.array(list(_PARAMETERS.values()))
    guess, least, most = np.log(table[:, :3] * test.capacity_ah ** table[:, 3:]).T

    calls = count()

    def unpack(logarithms: Floats) -> tuple[dict[str, Any], Floats, Floats]:
        values = dict(zip(_PARAMETERS, np.exp(logarithms).tolist(), strict=True))
        return values, *rest_curves(test, values.pop("hysteresis_share"))

    def residuals(logarithms: Floats) -> Floats:
        values, open_v, gap_v = unpack(logarithms)
        dynamics = Dynamics.model_construct(**values)
        parts = [_misfit(trial, test, *respond(trial, dynamics, open_v, gap_v)) for trial in trials]
        misfit = np.concatenate([(logarithms - guess) / _GUESS_LOG_RATIO, *parts])
        step, within = divmod(next(calls), len(guess) + 1)  # a step tries each parameter once
        if not within:
            progress(step, float(np.linalg.norm(misfit)))
        return misfit

    found = least_squares(residuals, guess, bounds=(least, most), max_nfev=MAX_STEPS, ftol=1e-4)
    values, open_v, gap_v = unpack(found.x)
    return CellModel.model_validate(
        {
            "format": 2,
            "credit": credit,
            "capacity_ah": _short(test.capacity_ah, 5),
            "dynamics": {name: _short(value, 4) for name, value in values.items()},
            "curve": {
                "soc_percent": (SOC * 100).round(2).tolist(),
                "open_circuit_v": open_v.round(5).tolist(),
                "hysteresis_v": gap_v.round(4).tolist(),
            },
            "defaults": _defaults(test, open_v),
        }
    )


def knee_row(trial: FitRun, limit_v: float, rising: bool) -> int | None:
    """The first row at which a log that starts well inside a voltage limit reaches it."""
    beyond_v = (trial.log.voltage_v - limit_v) * (1 if rising else -1)
    return int(np.argmax(beyond_v >= 0)) if beyond_v[0] < -0.2 and beyond_v.max() >= 0 else None


def _misfit(trial: FitRun, test: SlowTest, voltage_v: Floats, temperature_c: Floats) -> Floats:
    error_mv = (voltage_v - trial.log.voltage_v) * 1000
    ends_mv = _OUTLIER_MV * np.arcsinh(error_mv / _OUTLIER_MV) / _ENDS_MV
    # Errors grow with resistance in the cold, and would otherwise drown out the rest.
    weight = np.interp(trial.ambient_c, [-15, -5, 5], [0.15, 0.5, 1])
    # Some drive cycles cover only the top, and are all that tells of short pulses.
    counted = trial.middle if trial.middle.mean() > 0.3 or trial.soc.min() < 0.5 else trial.soc < 0.99
    parts = [error_mv[counted], ends_mv[~counted]]
    if trial.log.measures_heat and trial.capacity_ah == test.capacity_ah:  # another cell sat in another rig
        parts.append((temperature_c - trial.log.temperature_c) / _HEAT_K)
    parts = [part * weight / np.sqrt(max(len(part), len(error_mv) / 10)) for part in parts]
    # Protection trips at the moment that a cell reaches its limit, so the model must get there too.
    if row := knee_row(trial, charge_limit_v(test), rising=True):
        parts.append(np.array([(error_mv[row] - 5 * _KNEE_MV) / _KNEE_MV]))
        held = error_mv[row:][trial.log.current_a[row:] > 0]  # at constant voltage
        parts.append(held / _HELD_MV / np.sqrt(len(held) or 1))
    if row := knee_row(trial, test.lowest_v + _NEAR_CUT_OFF_V, rising=False):
        parts.append(np.array([weight * (error_mv[row] + 2 * _CUT_OFF_MV) / _CUT_OFF_MV]))
    return np.concatenate(parts)


def charge_limit_v(test: SlowTest) -> float:
    return round(test.highest_v * 20) / 20


def _defaults(test: SlowTest, open_v: Floats) -> dict[str, Any]:
    """Limits that suit the chemistry, from the slow test's own cut-offs. The built-in ones suit LFP."""
    top_v, bottom_v = charge_limit_v(test), round(test.lowest_v, 1)
    if 3.5 <= top_v <= 3.7:
        return {}
    low_v, middle_v = np.interp([0.03, 0.3], SOC, open_v).tolist()

    def volts(**values: float) -> dict[str, float]:
        return {name: round(value, 2) for name, value in values.items()}

    return {
        "protection": {
            "cell_over_voltage": volts(limit_v=top_v + 0.08, hysteresis_v=0.05),
            "cell_under_voltage": volts(limit_v=max(1, bottom_v), hysteresis_v=0.3),
            "pack_over_voltage": volts(limit_v_per_cell=top_v + 0.05, hysteresis_v_per_cell=0.03),
            "pack_under_voltage": volts(limit_v_per_cell=max(1, bottom_v) + 0.1, hysteresis_v_per_cell=0.3),
        },
        "balancing": volts(start_v=0.02, stop_v=0.01, min_cell_v=middle_v),
        "limits": volts(charge_v_per_cell=top_v - 0.01, discharge_v_per_cell=min(low_v, bottom_v + 0.5)),
    }


def _short(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
