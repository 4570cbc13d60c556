"""The cell model's answer to a whole log at once.

These are the equations of `pack.cells`, turned to run along time in arrays, which a fit needs to be
quick. A test holds the two together, and the errors that `fit` reports come from `pack.cells` itself.
"""

from functools import lru_cache
from itertools import accumulate

import numpy as np
from scipy.linalg.lapack import dtbtrs

from bmsnode.pack import model as cell
from bmsnode.pack.cells import Cell, String
from bmsnode.pack.model import CellModel, Dynamics
from bmsnode.tools.fit.curve import SOC, SlowTest
from bmsnode.tools.fit.logs import Floats, Log

NEAR_TOP = 0.06  # of the voltage range
TAPERED_C_RATE = 0.05
HEAT_PASSES = 3
OVERFULL = 1.002


class FitRun:
    """A log, with the state of charge at each of its rows."""

    def __init__(
        self, log: Log, test: SlowTest, capacity_ah: float | None = None, ambient_c: float | None = None
    ) -> None:
        self.log = log
        self.capacity_ah = capacity_ah or test.capacity_ah
        self.step_s = log.step_s
        # Another cell of the same kind is driven at the same C-rate, as a pack's cell is.
        self.current_a = log.current_a * test.capacity_ah / self.capacity_ah
        moved = log.charge_ah / self.capacity_ah
        top_v = test.highest_v - NEAR_TOP * (test.highest_v - test.lowest_v)
        tapered = abs(log.current_a[-1]) < TAPERED_C_RATE * self.capacity_ah
        if log.voltage_v[0] >= top_v:
            start = 1.0
        elif log.voltage_v[-1] >= top_v and tapered:
            start = 1 - moved[-1]
        else:
            start = np.interp(log.voltage_v[0], np.maximum.accumulate(test.discharge_v + test.gap_v), SOC)
        # A cycler counts more in than out, so a log of several cycles would climb past full.
        self.soc: Floats = start + moved - np.maximum.accumulate(np.maximum(start + moved - OVERFULL, 0))
        self.middle = (self.soc >= 0.1) & (self.soc <= 0.9)
        self.start_c = float(log.temperature_c[0])
        self.ambient_c = self.start_c if ambient_c is None else ambient_c
        self.hysteresis = lru_cache(maxsize=4)(self._hysteresis)

    def _hysteresis(self, width_percent: float) -> Floats:
        swings = np.diff(self.soc, prepend=self.soc[0]) * 200 / width_percent
        states = accumulate(swings.tolist(), lambda state, swing: max(-1, min(1, state + swing)), initial=1.0)
        return np.fromiter(states, float)[1:]


def respond(trial: FitRun, dynamics: Dynamics, open_v: Floats, gap_v: Floats) -> tuple[Floats, Floats]:
    """Voltage and temperature. The two depend on each other, which a few passes settle."""
    d, current_a, soc = dynamics, trial.current_a, trial.soc
    lags_s = (d.fast_s, d.slow_s, d.knee_s or d.fast_s, d.surface_s, d.depletion_s)
    fast_a, slow_a, knee_a, surface_a, depleting_a = (_lag(trial, lag_s, current_a) for lag_s in lags_s)
    full_knee_ohm = d.full_knee_ohm / (1 + np.maximum(1 - soc, 0) * 100 / d.full_knee_percent) ** 2
    left_percent = np.maximum(100 * soc + d.knee_shift_percent_per_a * np.minimum(surface_a, 0), 0)
    empty_knee_v = np.minimum(knee_a, 0) * d.empty_knee_ohm / (1 + left_percent / d.empty_knee_percent) ** 2
    polarisation_v = np.where(fast_a > 0, d.fast_charge_ohm, d.fast_discharge_ohm) * fast_a
    polarisation_v += full_knee_ohm * np.maximum(knee_a, 0) + d.slow_ohm * slow_a
    temperature_c = trial.log.temperature_c
    for _ in range(HEAT_PASSES if trial.log.measures_heat else 2):
        held_k = np.clip(temperature_c, cell.COLDEST_C, cell.HOTTEST_C) + cell.KELVIN
        coldness = 1 / held_k - 1 / cell.REFERENCE_K
        knee_coldness = np.maximum(coldness, cell.coldness(d.knee_warmest_c))
        over_v = d.series_ohm * np.exp(d.series_activation_k * coldness) * current_a
        over_v += np.exp(d.polarisation_activation_k * coldness) * polarisation_v
        over_v += np.exp(d.empty_knee_activation_k * knee_coldness) * empty_knee_v
        transfer_ohm = d.transfer_ohm * np.exp(d.transfer_activation_k * coldness)
        over_v += cell.THERMAL_V * np.arcsinh(transfer_ohm * current_a / cell.THERMAL_V)
        rise_c = np.maximum(current_a * np.clip(over_v, -3, 3), 0) / d.cooling_w_per_k
        target_c = trial.ambient_c - trial.start_c + rise_c
        temperature_c = trial.start_c + _lag(trial, d.heat_capacity_j_per_k / d.cooling_w_per_k, target_c)
    depletion = d.depletion_percent_per_a * np.exp(d.depletion_activation_k * knee_coldness)
    filled = d.filling_percent_per_a * np.maximum(surface_a, 0)
    surface = soc + (depletion * np.minimum(depleting_a, 0) + filled) / 100
    below, above = np.diff(open_v)[[0, -1]] / np.diff(SOC)[[0, -1]]
    rest_v = np.interp(surface, SOC, open_v) + below * np.minimum(surface, 0) + above * np.maximum(surface - 1, 0)
    rest_v += trial.hysteresis(d.hysteresis_width_percent) * np.interp(surface, SOC, gap_v)
    return np.clip(rest_v + over_v, cell.FLOOR_V, cell.CEILING_V), temperature_c


def replay(trial: FitRun, model: CellModel) -> tuple[Floats, Floats]:
    """The same, by the code that a node runs."""
    one = Cell(float(trial.soc[0]), trial.capacity_ah, trial.start_c)
    string = String(model, trial.capacity_ah, [one])
    rows = []
    for current_a, step_s, soc in np.c_[trial.log.current_a, trial.step_s, trial.soc].tolist():
        one.soc = soc - current_a * step_s / 3600 / trial.capacity_ah
        string.step(current_a, step_s, trial.ambient_c)
        rows.append((string.voltages_v[0], one.temperature_c))
    voltage_v, temperature_c = np.array(rows).T
    return voltage_v, temperature_c


def _lag(trial: FitRun, time_constant_s: float, target: Floats) -> Floats:
    """A first-order lag over uneven steps, solved as a two-banded system."""
    kept = np.exp(-trial.step_s / time_constant_s)
    bands = np.ones((2, len(kept)), order="F")
    bands[1, :-1] = -kept[1:]
    lagged: Floats = dtbtrs(bands, (1 - kept) * target, uplo="L", diag="U")[0]
    return lagged
