"""The cell model's answer to a whole log at once.

These are the equations of `pack.cells`, turned to run along time in arrays, which a fit needs to be
quick. A test holds the two together, and the errors that `fit` reports come from `pack.cells` itself.
"""

from functools import lru_cache
from itertools import accumulate

import numpy as np
from scipy.linalg.lapack import dtbtrs

from bmsnode.fit.curve import SOC, SlowTest
from bmsnode.fit.logs import Floats, Log
from bmsnode.pack import model as cell
from bmsnode.pack.cells import Cell, String
from bmsnode.pack.model import CellModel, Dynamics

NEAR_TOP = 0.06  # of the voltage range
TAPERED_C_RATE = 0.05
HEAT_PASSES = 3


class Trial:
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
        self.soc: Floats = start + moved
        self.middle = (self.soc >= 0.1) & (self.soc <= 0.9)
        self.start_c = float(log.temperature_c[0])
        self.ambient_c = self.start_c if ambient_c is None else ambient_c
        self.hysteresis = lru_cache(maxsize=4)(self._hysteresis)

    def _hysteresis(self, width_percent: float) -> Floats:
        swings = np.diff(self.soc, prepend=self.soc[0]) * 200 / width_percent
        states = accumulate(swings.tolist(), lambda state, swing: max(-1, min(1, state + swing)), initial=1.0)
        return np.fromiter(states, float)[1:]


def respond(trial: Trial, dynamics: Dynamics, open_v: Floats, gap_v: Floats) -> tuple[Floats, Floats]:
    """Voltage and temperature. The two depend on each other, which a few passes settle."""
    d, current_a, soc = dynamics, trial.current_a, trial.soc
    fast_a, slow_a, depleting_a = (_lag(trial, s, current_a) for s in (d.fast_s, d.slow_s, d.depletion_s))
    filling_a, emptying_a = np.maximum(fast_a, 0), np.minimum(fast_a, 0)
    full_knee_ohm = d.full_knee_ohm / (1 + np.maximum(1 - soc, 0) * 100 / d.full_knee_percent) ** 2
    empty_knee_v = emptying_a * d.empty_knee_ohm / (1 + np.maximum(soc, 0) * 100 / d.empty_knee_percent) ** 2
    polarisation_v = (d.fast_charge_ohm + full_knee_ohm) * filling_a + d.fast_discharge_ohm * emptying_a
    polarisation_v += d.slow_ohm * slow_a
    temperature_c = trial.log.temperature_c
    for _ in range(HEAT_PASSES if trial.log.measures_heat else 2):
        held_k = np.clip(temperature_c, cell.COLDEST_C, cell.HOTTEST_C) + cell.KELVIN
        coldness = 1 / held_k - 1 / cell.REFERENCE_K
        over_v = d.series_ohm * np.exp(d.series_activation_k * coldness) * current_a
        over_v += np.exp(d.polarisation_activation_k * coldness) * polarisation_v
        over_v += np.exp(d.empty_knee_activation_k * coldness) * empty_knee_v
        rise_c = np.maximum(current_a * np.clip(over_v, -3, 3), 0) / d.cooling_w_per_k
        target_c = trial.ambient_c - trial.start_c + rise_c
        temperature_c = trial.start_c + _lag(trial, d.heat_capacity_j_per_k / d.cooling_w_per_k, target_c)
    depletion = d.depletion_percent_per_a / 100 * np.exp(d.depletion_activation_k * coldness)
    surface = soc + depletion * np.minimum(depleting_a, 0)
    below, above = np.diff(open_v)[[0, -1]] / np.diff(SOC)[[0, -1]]
    rest_v = np.interp(surface, SOC, open_v) + below * np.minimum(surface, 0) + above * np.maximum(surface - 1, 0)
    rest_v += trial.hysteresis(d.hysteresis_width_percent) * np.interp(surface, SOC, gap_v)
    return np.clip(rest_v + over_v, cell.FLOOR_V, cell.CEILING_V), temperature_c


def replay(trial: Trial, model: CellModel) -> tuple[Floats, Floats]:
    """The same, by the code that a node runs."""
    one = Cell(float(trial.soc[0]), trial.capacity_ah, trial.start_c)
    string = String(model, trial.capacity_ah, [one])
    rows = []
    for current_a, step_s in zip(trial.log.current_a.tolist(), trial.step_s.tolist(), strict=True):
        string.step(current_a, step_s, trial.ambient_c)
        rows.append((string.voltages_v[0], one.temperature_c))
    voltage_v, temperature_c = np.array(rows).T
    return voltage_v, temperature_c


def _lag(trial: Trial, time_constant_s: float, target: Floats) -> Floats:
    """A first-order lag over uneven steps, solved as a two-banded system."""
    kept = np.exp(-trial.step_s / time_constant_s)
    bands = np.ones((2, len(kept)), order="F")
    bands[1, :-1] = -kept[1:]
    lagged: Floats = dtbtrs(bands, (1 - kept) * target, uplo="L", diag="U")[0]
    return lagged
