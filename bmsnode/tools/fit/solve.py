"""This module finds the parameters of the cell model, by least squares over all the logs at once.

Theory of operation
-------------------

The solver works on the logarithms of the parameters. So every parameter stays positive, and ohms and seconds move in
steps of the same relative size.

For each guess, the solver gets one long vector of residuals, and it minimises the sum of their squares. The vector has
these parts:

- the distance of each parameter from its first guess, which holds a parameter in place if no log says anything about it
- the voltage error and the temperature error at each row of each log
- the voltage error at the rows where a log reaches its charge voltage or its cut-off voltage

Each residual is divided by a scale. An error as large as its scale costs as much as a voltage error of 1 mV RMS between
10 and 90 % SOC at room temperature.
"""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from bmsnode.pack.model import CellModel, Dynamics
from bmsnode.tools.fit.curve import SOC, RestCurves, SlowTest, rest_curves
from bmsnode.tools.fit.logs import Floats
from bmsnode.tools.fit.response import FitRun, Response, respond


class _Parameter(NamedTuple):
    """This is the first guess and the range of one parameter, for a cell of 1 Ah."""

    guess: float
    minimum: float
    maximum: float
    # For another cell, the three values are multiplied by the capacity in Ah raised to this power.
    capacity_exponent: int = 0


_PARAMETERS = {
    "series_ohm": _Parameter(0.04, 0.001, 2, capacity_exponent=-1),
    "fast_charge_ohm": _Parameter(0.01, 0.0005, 2, capacity_exponent=-1),
    "fast_discharge_ohm": _Parameter(0.02, 0.0005, 2, capacity_exponent=-1),
    "fast_s": _Parameter(10, 0.5, 60),
    "slow_ohm": _Parameter(0.02, 0.0005, 2, capacity_exponent=-1),
    "slow_s": _Parameter(100, 20, 2000),
    "full_knee_ohm": _Parameter(0.5, 0.001, 20, capacity_exponent=-1),
    "full_knee_percent": _Parameter(2, 0.5, 20),
    "empty_knee_ohm": _Parameter(0.2, 0.001, 20, capacity_exponent=-1),
    "empty_knee_percent": _Parameter(5, 0.5, 20),
    "depletion_percent_per_a": _Parameter(3, 0.01, 50, capacity_exponent=-1),
    "depletion_s": _Parameter(1000, 50, 5000),
    "hysteresis_width_percent": _Parameter(5, 0.5, 50),
    "series_activation_k": _Parameter(1500, 100, 7000),
    "polarisation_activation_k": _Parameter(3500, 100, 7000),
    "empty_knee_activation_k": _Parameter(6000, 100, 11_000),
    "depletion_activation_k": _Parameter(3000, 100, 9000),
    "heat_capacity_j_per_k": _Parameter(30, 3, 300, capacity_exponent=1),
    "cooling_w_per_k": _Parameter(0.05, 0.002, 2, capacity_exponent=1),
    "transfer_ohm": _Parameter(0.02, 0.0005, 2, capacity_exponent=-1),
    "transfer_activation_k": _Parameter(6000, 100, 11_000),
    "filling_percent_per_a": _Parameter(3, 0.01, 50, capacity_exponent=-1),
    "knee_shift_percent_per_a": _Parameter(1, 0.01, 50, capacity_exponent=-1),
    "surface_s": _Parameter(30, 2, 3000),
    # The knee grows steeply in the cold. Without this temperature, the same law would remove the knee of a warm cell.
    "knee_warmest_c": _Parameter(30, 20, 60),
    "knee_s": _Parameter(10, 0.5, 300),
    # This is the share of the slow test's half gap that is hysteresis. It goes into the curve, not into the dynamics.
    "hysteresis_share": _Parameter(0.9, 0.05, 1.2),
}
_MAX_STEPS = 40

# These are the scales of the residuals.
_GUESS_SCALE = 1.6  # This is the natural logarithm of the ratio of a parameter to its first guess.
_TEMPERATURE_SCALE_K = 0.1
_SOC_ENDS_SCALE_MV = 6.0
_CHARGE_KNEE_SCALE_MV = 2.0
_CONSTANT_VOLTAGE_SCALE_MV = 12.0
_CUT_OFF_SCALE_MV = 15.0

# The model aims to be this far beyond the charge voltage and the cut-off voltage when the real cell reaches them.
_CHARGE_OVERSHOOT_MV = 10.0
_CUT_OFF_OVERSHOOT_MV = 30.0
# Near empty and near full, a small error in SOC is a large error in voltage. Errors above this size are compressed.
_OUTLIER_MV = 50.0
# A log has reached the cut-off when its voltage is this close to the lowest voltage of the slow test.
_NEAR_CUT_OFF_V = 0.01
# A log shows the approach to a voltage only if the log starts at least this far away from that voltage.
_MIN_APPROACH_V = 0.2


def solve(test: SlowTest, runs: Sequence[FitRun], credit: str, on_step: Callable[[int, float], None]) -> CellModel:
    """Return the model that follows the runs best. `on_step` gets the number and the misfit of each solver step."""
    guess, minimum, maximum = _scaled_logarithms(test.capacity_ah)
    call_numbers = count()
    # A step calls `residuals` once for its own guess, and once more for the gradient of each parameter.
    calls_per_step = len(_PARAMETERS) + 1

    def residuals(logarithms: Floats) -> Floats:
        values, curves = _from_logarithms(logarithms, test)
        dynamics = Dynamics.model_construct(**values)  # This skips the validation, for speed.
        parts = [(logarithms - guess) / _GUESS_SCALE]
        for run in runs:
            response = respond(run, dynamics, curves)
            parts.append(_run_residuals(run, test, response))
        misfit = np.concatenate(parts)

        step, call_in_step = divmod(next(call_numbers), calls_per_step)
        if call_in_step == 0:
            on_step(step, float(np.linalg.norm(misfit)))
        return misfit

    solution = least_squares(residuals, guess, bounds=(minimum, maximum), max_nfev=_MAX_STEPS, ftol=1e-4)
    values, curves = _from_logarithms(solution.x, test)
    return CellModel.model_validate(
        {
            "format": 2,
            "credit": credit,
            "capacity_ah": _round_to_digits(test.capacity_ah, 5),
            "dynamics": {name: _round_to_digits(value, 4) for name, value in values.items()},
            "curve": {
                "soc_percent": (SOC * 100).round(2).tolist(),
                "open_circuit_v": curves.open_circuit_v.round(5).tolist(),
                "hysteresis_v": curves.hysteresis_v.round(4).tolist(),
            },
            "defaults": _config_defaults(test, curves.open_circuit_v),
        }
    )


def _scaled_logarithms(capacity_ah: float) -> tuple[Floats, Floats, Floats]:
    """Return the logarithms of the first guesses, of the minimums and of the maximums, for a cell of this capacity."""
    guess, minimum, maximum, capacity_exponent = np.array(list(_PARAMETERS.values())).T
    scale = capacity_ah**capacity_exponent
    return np.log(guess * scale), np.log(minimum * scale), np.log(maximum * scale)


def _from_logarithms(logarithms: Floats, test: SlowTest) -> tuple[dict[str, Any], RestCurves]:
    """Convert the solver's vector to the values of the dynamics and to the rest curves."""
    values = dict(zip(_PARAMETERS, np.exp(logarithms).tolist(), strict=True))
    hysteresis_share = values.pop("hysteresis_share")
    return values, rest_curves(test, hysteresis_share)


def _run_residuals(run: FitRun, test: SlowTest, response: Response) -> Floats:
    """Return the scaled differences between the model's response and the measurements of one run."""
    error_mv = (response.voltage_v - run.log.voltage_v) * 1000
    # The errors grow with the resistance in the cold. Without this weight, a cold log would outweigh all the others.
    weight = float(np.interp(run.ambient_c, [-15, -5, 5], [0.15, 0.5, 1]))

    has_full_weight = _full_weight_rows(run)
    compressed_mv = _OUTLIER_MV * np.arcsinh(error_mv / _OUTLIER_MV)
    row_errors = [error_mv[has_full_weight], compressed_mv[~has_full_weight] / _SOC_ENDS_SCALE_MV]
    # A cell of another capacity was measured in another rig, which cooled it differently.
    is_same_cell = run.capacity_ah == test.capacity_ah
    if run.log.has_cell_temperature and is_same_cell:
        row_errors.append((response.temperature_c - run.log.temperature_c) / _TEMPERATURE_SCALE_K)

    # Each part counts by its RMS, so that a long log counts no more than a short log. A part with less than a tenth
    # of the rows counts less.
    parts = [errors * weight / np.sqrt(max(len(errors), len(error_mv) / 10)) for errors in row_errors]
    parts += _end_point_residuals(run, test, error_mv, weight)
    return np.concatenate(parts)


def _full_weight_rows(run: FitRun) -> NDArray[np.bool_]:
    """Return the mask of the rows whose voltage error counts in full. Usually these are from 10 to 90 % SOC."""
    covers_the_middle = run.is_mid_soc.mean() > 0.3 or run.soc.min() < 0.5
    if covers_the_middle:
        return run.is_mid_soc
    # Some drive cycles cover only the top of the range, and yet they are the only logs with short pulses.
    return run.soc < 0.99


def _end_point_residuals(run: FitRun, test: SlowTest, error_mv: Floats, weight: float) -> list[Floats]:
    """Return the residuals at the end of a charge and at the end of a discharge.

    A protection trips at the moment when a cell reaches its threshold, so the model must get there at the same time.
    """
    parts = []
    full_row = _first_row_at(run, _charge_voltage_v(test), rising=True)
    if full_row is not None:
        parts.append(np.array([(error_mv[full_row] - _CHARGE_OVERSHOOT_MV) / _CHARGE_KNEE_SCALE_MV]))
        # The charge continues at a constant voltage from that row on.
        still_charging = run.log.current_a[full_row:] > 0
        constant_voltage_error_mv = error_mv[full_row:][still_charging]
        row_count = max(len(constant_voltage_error_mv), 1)
        parts.append(constant_voltage_error_mv / _CONSTANT_VOLTAGE_SCALE_MV / np.sqrt(row_count))

    empty_row = _first_row_at(run, test.lowest_v + _NEAR_CUT_OFF_V, rising=False)
    if empty_row is not None:
        parts.append(np.array([weight * (error_mv[empty_row] + _CUT_OFF_OVERSHOOT_MV) / _CUT_OFF_SCALE_MV]))
    return parts


def _first_row_at(run: FitRun, voltage_v: float, *, rising: bool) -> int | None:
    """Return the first row at which a log reaches a voltage, or None if the log does not show that approach."""
    if rising:
        beyond_v = run.log.voltage_v - voltage_v
    else:
        beyond_v = voltage_v - run.log.voltage_v
    if beyond_v[0] < -_MIN_APPROACH_V and beyond_v.max() >= 0:
        return int(np.argmax(beyond_v >= 0))
    return None


def _charge_voltage_v(test: SlowTest) -> float:
    """Return the cycler's charge voltage, which is the highest voltage of the slow test rounded to 50 mV."""
    return round(test.highest_v * 20) / 20


def _config_defaults(test: SlowTest, open_circuit_v: Floats) -> dict[str, Any]:
    """Return thresholds and limits that suit the cell's chemistry. They follow from the slow test's cut-offs."""
    charge_v = _charge_voltage_v(test)
    is_lfp = 3.5 <= charge_v <= 3.7
    if is_lfp:
        return {}  # The built-in defaults are those for LFP.

    cut_off_v = round(test.lowest_v, 1)
    under_voltage_v = max(1, cut_off_v)  # The configuration accepts no threshold below 1 V.
    at_3_percent_v = float(np.interp(0.03, SOC, open_circuit_v))
    at_30_percent_v = float(np.interp(0.3, SOC, open_circuit_v))
    discharge_v = min(at_3_percent_v, cut_off_v + 0.5)
    return {
        "protection": {
            "cell_over_voltage": _rounded_volts(limit_v=charge_v + 0.08, hysteresis_v=0.05),
            "cell_under_voltage": _rounded_volts(limit_v=under_voltage_v, hysteresis_v=0.3),
            "pack_over_voltage": _rounded_volts(limit_v_per_cell=charge_v + 0.05, hysteresis_v_per_cell=0.03),
            "pack_under_voltage": _rounded_volts(limit_v_per_cell=under_voltage_v + 0.1, hysteresis_v_per_cell=0.3),
        },
        "balancing": _rounded_volts(start_v=0.02, stop_v=0.01, min_cell_v=at_30_percent_v),
        "limits": _rounded_volts(charge_v_per_cell=charge_v - 0.01, discharge_v_per_cell=discharge_v),
    }


def _rounded_volts(**values: float) -> dict[str, float]:
    return {name: round(value, 2) for name, value in values.items()}


def _round_to_digits(value: float, significant_digits: int) -> float:
    return float(f"{value:.{significant_digits}g}")
