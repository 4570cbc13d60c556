"""This module calculates the voltage and the temperature with which the cell model responds to the current of a log.

There are two ways to do so:

- `replay` steps `pack.cells`, the code that a node runs, through the log row by row. The errors that `bmsnode fit`
  reports come from `replay`.
- `respond` has the same equations, but works on whole arrays. It is fast enough for the solver, which needs the
  response to about a thousand guesses.

A test checks that the two agree. `pack.cells` explains the parts of the model, and docs/cells.md has the equations.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs

from bmsnode.pack.cells import Cell, String
from bmsnode.pack.model import (
    CEILING_V,
    COLDEST_C,
    FLOOR_V,
    HOTTEST_C,
    KELVIN,
    REFERENCE_K,
    THERMAL_V,
    CellModel,
    Dynamics,
    coldness,
)
from bmsnode.tools.fit.curve import SOC, RestCurves, SlowTest
from bmsnode.tools.fit.logs import Floats, Log

# A cell counts as full if its voltage is within this share of the slow test's range from the top.
_FULL_VOLTAGE_SHARE = 0.06
# A charge has ended when its current has tapered to this C-rate.
_TAPERED_C_RATE = 0.05
_MAX_SOC = 1.002
# Voltage and temperature depend on each other, so they are calculated in turn, this many times.
_PASSES_WITH_CELL_TEMPERATURE = 3
_PASSES_WITHOUT_CELL_TEMPERATURE = 2
# The heat is calculated from at most this overpotential, so that a wild guess of the solver stays finite.
_MAX_HEATING_V = 3


class Response(NamedTuple):
    """A response holds the model's voltage and temperature at each row of a log."""

    voltage_v: Floats
    temperature_c: Floats


class FitRun:
    """A run is a log together with the values that no guess of the solver changes, such as the SOC at each row."""

    def __init__(
        self, log: Log, test: SlowTest, capacity_ah: float | None = None, ambient_c: float | None = None
    ) -> None:
        """Prepare a log. By default the cell has the slow test's capacity, and starts at the ambient temperature."""
        self.log = log
        self.capacity_ah = capacity_ah or test.capacity_ah
        self.step_s = log.step_s
        # The model describes the cell of the slow test. For a cell of another capacity, it gets the same C-rate.
        self.current_a = log.current_a * test.capacity_ah / self.capacity_ah

        # A cycler counts more charge in than out, so a log of several cycles would climb past full. The excess is
        # taken off that row and off all the later rows.
        counted_soc = self._start_soc(test) + log.charge_ah / self.capacity_ah
        excess_soc = np.maximum.accumulate(np.maximum(counted_soc - _MAX_SOC, 0))
        self.soc: Floats = counted_soc - excess_soc
        self.is_mid_soc = (self.soc >= 0.1) & (self.soc <= 0.9)

        self.start_c = float(log.temperature_c[0])
        self.ambient_c = self.start_c
        if ambient_c is not None:
            self.ambient_c = ambient_c
        # The hysteresis needs a slow loop in Python. Most guesses have the same width as the guess before them.
        self.hysteresis_states = lru_cache(maxsize=4)(self._hysteresis_states)

    def _start_soc(self, test: SlowTest) -> float:
        """Estimate the SOC at the first row."""
        log = self.log
        full_v = test.highest_v - _FULL_VOLTAGE_SHARE * (test.highest_v - test.lowest_v)
        if log.voltage_v[0] >= full_v:
            return 1.0
        has_tapered = abs(log.current_a[-1]) < _TAPERED_C_RATE * self.capacity_ah
        if log.voltage_v[-1] >= full_v and has_tapered:
            # The log ends with a full cell, so the SOC is counted back from the end.
            return float(1 - log.charge_ah[-1] / self.capacity_ah)
        open_circuit_v = np.maximum.accumulate(test.discharge_v + test.half_gap_v)
        return float(np.interp(log.voltage_v[0], open_circuit_v, SOC))

    def _hysteresis_states(self, width_percent: float) -> Floats:
        """Return the state of the hysteresis at each row: 1 on the charge curve, and -1 on the discharge curve."""
        # A change of SOC by the whole width moves the state by 2.
        changes = np.diff(self.soc, prepend=self.soc[0]) * 200 / width_percent
        state = 1.0  # A log is taken to start after a charge.
        states = []
        for change in changes.tolist():
            state = max(-1.0, min(1.0, state + change))
            states.append(state)
        return np.array(states)


def respond(run: FitRun, dynamics: Dynamics, curves: RestCurves) -> Response:
    """Calculate the response to the whole log at once."""
    current_a = run.current_a
    knee_a = _low_pass(run, current_a, dynamics.knee_s or dynamics.fast_s)
    surface_a = _low_pass(run, current_a, dynamics.surface_s)
    # These two voltages hold at 25 °C. The loop below scales them for the temperature.
    polarisation_v = _polarisation_v(run, dynamics, knee_a)
    empty_knee_v = _empty_knee_v(run, dynamics, knee_a, surface_a)

    passes = _PASSES_WITHOUT_CELL_TEMPERATURE
    if run.log.has_cell_temperature:
        passes = _PASSES_WITH_CELL_TEMPERATURE
    temperature_c = run.log.temperature_c
    for _ in range(passes):
        # The coldness is the term of the Arrhenius law that depends on the temperature. It is 0 at 25 °C.
        temperature_k = np.clip(temperature_c, COLDEST_C, HOTTEST_C) + KELVIN
        cell_coldness = 1 / temperature_k - 1 / REFERENCE_K
        knee_coldness = np.maximum(cell_coldness, coldness(dynamics.knee_warmest_c))

        overpotential_v = dynamics.series_ohm * np.exp(dynamics.series_activation_k * cell_coldness) * current_a
        overpotential_v += np.exp(dynamics.polarisation_activation_k * cell_coldness) * polarisation_v
        overpotential_v += np.exp(dynamics.empty_knee_activation_k * knee_coldness) * empty_knee_v
        transfer_ohm = dynamics.transfer_ohm * np.exp(dynamics.transfer_activation_k * cell_coldness)
        overpotential_v += THERMAL_V * np.arcsinh(transfer_ohm * current_a / THERMAL_V)
        temperature_c = _temperature_c(run, dynamics, overpotential_v)

    surface_soc = _surface_soc(run, dynamics, surface_a, knee_coldness)
    rest_v = _open_circuit_v(curves, surface_soc)
    hysteresis_states = run.hysteresis_states(dynamics.hysteresis_width_percent)
    rest_v += hysteresis_states * np.interp(surface_soc, SOC, curves.hysteresis_v)
    return Response(np.clip(rest_v + overpotential_v, FLOOR_V, CEILING_V), temperature_c)


def replay(run: FitRun, model: CellModel) -> Response:
    """Calculate the response row by row, with the code that a node runs."""
    cell = Cell(float(run.soc[0]), run.capacity_ah, run.start_c)
    string = String(model, run.capacity_ah, [cell])
    voltages_v = []
    temperatures_c = []
    for current_a, step_s, soc in zip(run.log.current_a.tolist(), run.step_s.tolist(), run.soc.tolist(), strict=True):
        # The step must end at the run's SOC, which is corrected for the cycler's counting error.
        cell.soc = soc - current_a * step_s / 3600 / run.capacity_ah
        string.step(current_a, step_s, run.ambient_c)
        voltages_v.append(string.voltages_v[0])
        temperatures_c.append(cell.temperature_c)
    return Response(np.array(voltages_v), np.array(temperatures_c))


def _polarisation_v(run: FitRun, dynamics: Dynamics, knee_a: Floats) -> Floats:
    """Return the voltage across the two RC pairs and the full knee, at 25 °C."""
    fast_a = _low_pass(run, run.current_a, dynamics.fast_s)
    slow_a = _low_pass(run, run.current_a, dynamics.slow_s)
    fast_ohm = np.where(fast_a > 0, dynamics.fast_charge_ohm, dynamics.fast_discharge_ohm)
    to_full_percent = np.maximum(1 - run.soc, 0) * 100
    full_knee_ohm = dynamics.full_knee_ohm / (1 + to_full_percent / dynamics.full_knee_percent) ** 2

    voltage_v: Floats = fast_ohm * fast_a
    voltage_v += full_knee_ohm * np.maximum(knee_a, 0) + dynamics.slow_ohm * slow_a
    return voltage_v


def _empty_knee_v(run: FitRun, dynamics: Dynamics, knee_a: Floats, surface_a: Floats) -> Floats:
    """Return the voltage across the empty knee, at 25 °C. Only a discharge causes this voltage."""
    shift_percent = dynamics.knee_shift_percent_per_a * np.minimum(surface_a, 0)
    to_empty_percent = np.maximum(100 * run.soc + shift_percent, 0)
    when_empty_v = np.minimum(knee_a, 0) * dynamics.empty_knee_ohm
    voltage_v: Floats = when_empty_v / (1 + to_empty_percent / dynamics.empty_knee_percent) ** 2
    return voltage_v


def _temperature_c(run: FitRun, dynamics: Dynamics, overpotential_v: Floats) -> Floats:
    """Return the temperature of a cell that is heated by this overpotential, and cooled by the ambient air."""
    heat_w = np.maximum(run.current_a * np.clip(overpotential_v, -_MAX_HEATING_V, _MAX_HEATING_V), 0)
    steady_rise_k = run.ambient_c - run.start_c + heat_w / dynamics.cooling_w_per_k
    time_constant_s = dynamics.heat_capacity_j_per_k / dynamics.cooling_w_per_k
    return run.start_c + _low_pass(run, steady_rise_k, time_constant_s)


def _surface_soc(run: FitRun, dynamics: Dynamics, surface_a: Floats, knee_coldness: Floats) -> Floats:
    """Return the SOC of the electrode's surface, which runs ahead of the bulk under load."""
    depletion_a = _low_pass(run, run.current_a, dynamics.depletion_s)
    percent_per_a = dynamics.depletion_percent_per_a * np.exp(dynamics.depletion_activation_k * knee_coldness)
    depletion_percent = percent_per_a * np.minimum(depletion_a, 0)
    filling_percent = dynamics.filling_percent_per_a * np.maximum(surface_a, 0)
    surface_soc: Floats = run.soc + (depletion_percent + filling_percent) / 100
    return surface_soc


def _open_circuit_v(curves: RestCurves, soc: Floats) -> Floats:
    """Look up the open-circuit voltage. Beyond either end, the curve continues with the slope at that end."""
    slopes_v = np.diff(curves.open_circuit_v) / np.diff(SOC)
    below_empty_v = slopes_v[0] * np.minimum(soc, 0)
    above_full_v = slopes_v[-1] * np.maximum(soc - 1, 0)
    voltage_v: Floats = np.interp(soc, SOC, curves.open_circuit_v) + below_empty_v + above_full_v
    return voltage_v


def _low_pass(run: FitRun, values: Floats, time_constant_s: float) -> Floats:
    """Pass the values through a first-order filter that starts at 0. The steps of the log may be uneven.

    The filter is `out[n] - decay[n] * out[n - 1] = (1 - decay[n]) * values[n]`. That is a triangular system of
    equations with two bands, which LAPACK's `dtbtrs` solves much faster than a loop in Python can.
    """
    decay = np.exp(-run.step_s / time_constant_s)
    bands = np.ones((2, len(decay)), order="F")
    bands[1, :-1] = -decay[1:]
    filtered: Floats
    filtered, _ = dtbtrs(bands, (1 - decay) * values, uplo="L", diag="U")
    return filtered
