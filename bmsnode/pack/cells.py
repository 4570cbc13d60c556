"""This module steps a string of cells in series through time. docs/cells.md has the equations.

Each cell is an equivalent circuit. Its terminal voltage is a rest voltage plus an overpotential.

- The rest voltage comes from the cell's curve. The curve is read at the SOC of the electrode's surface, which runs
  ahead of the bulk under load. Hysteresis raises the voltage after a charge, and lowers it after a discharge.
- The overpotential is the sum of four parts: the series resistance, the charge transfer, two RC pairs (a fast and a
  slow polarisation), and a "knee", which is a resistance that grows steeply near full and near empty.

Every delayed effect follows the current through a first-order filter. The filters are stepped with their exact
solution, so a step of any length is stable. All cells carry the same current and have the same time constants, so the
filtered currents and the hysteresis are kept only once, for the string. Each cell scales them by its own resistance and
temperature.

The model describes one measured cell. A cell of the pack behaves as several measured cells in parallel, so the filtered
currents, the resistances and the heat in this module are those of one measured cell.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from math import floor

from bmsnode.pack.model import CEILING_V, CURVE_STEPS, FLOOR_V, CellModel, arrhenius, charge_transfer_v

# Temperatures move slowly, and their exponentials are the most expensive part of a step, so they are updated once a
# second. The value is just below 1 s, because ten steps of 0.1 s add up to slightly less than 1.0.
HEAT_STEP_S = 0.999
# A cell that is charged or discharged far past its ends is held within this range.
MIN_SOC = -0.5
MAX_SOC = 1.5
_SEGMENTS_AHEAD = 3  # The bound on a cell's resistance takes the steepest of this many segments of the curve.


@dataclass(slots=True)
class Cell:
    """This is the state of one cell of the pack."""

    soc: float  # 0 is empty, and 1 is full.
    capacity_ah: float
    temperature_c: float
    resistance_factor: float = 1.0  # This multiplies every resistance of the model.
    offset_v: float = 0.0  # This is added to the terminal voltage.
    leak_a: float = 0.0  # This current discharges the cell from inside.
    heat_j: float = 0.0  # The cell has made this heat since its temperature was last updated.

    # The string works these out from the temperature and the resistance factor.
    series_ohm: float = 0.0
    polarisation_factor: float = 0.0
    empty_knee_factor: float = 0.0
    depletion_per_a: float = 0.0


class String:
    """A string is a number of cells in series. A positive current charges the cells."""

    def __init__(self, model: CellModel, capacity_ah: float, cells: list[Cell]) -> None:
        self.cells = cells
        # These are the terminal voltages after the last step.
        self.voltages_v: list[float] = []
        self._model = model
        self._dynamics = model.dynamics
        self._lines = model.curve.lines
        # One measured cell carries this share of the string's current.
        self._measured_cell_share = model.capacity_ah / capacity_ah
        self._since_heat_step_s = 0.0
        # Each filter moves this fraction of the way to the current in one step. The gains depend on the step's length.
        self._filter_gains: list[float] = []
        self._filter_gains_step_s: float | None = None
        self.rest()

    def rest(self) -> None:
        """Put the string into the state that follows a charge and a long rest."""
        self.current_a = 0.0
        # These are the filtered currents.
        self._fast_a = 0.0
        self._slow_a = 0.0
        self._knee_a = 0.0
        self._surface_a = 0.0
        self._depletion_a = 0.0
        # The hysteresis runs from -1 after a discharge to 1 after a charge.
        self._hysteresis = 1.0
        self.refresh()

    def refresh(self) -> None:
        """Update the voltages after the cells have been changed from outside. No time passes."""
        self._leaking_cells = [cell for cell in self.cells if cell.leak_a]
        self._apply_temperatures()
        self.step(self.current_a, step_s=0.0, ambient_c=0.0)

    def series_ohm(self) -> float:
        """Return the string's instantaneous resistance to a small current."""
        measured_cell_ohm = sum(cell.series_ohm + self._transfer_ohm * cell.resistance_factor for cell in self.cells)
        return measured_cell_ohm * self._measured_cell_share

    def stiffest_ohm(self, step_s: float) -> float:
        """Return an upper bound on how far the voltage rises in one step for each further amp of charge current.

        A charger that regulates its voltage with this resistance cannot overshoot, and so stays stable.
        """
        dynamics = self._dynamics
        if dynamics.knee_s:
            return self.step_ohm(step_s)
        # A cell file without `knee_s` has its knee in the fast RC pair, and the knee is taken at its steepest.
        fast_ohm = (dynamics.fast_charge_ohm + dynamics.full_knee_ohm) * min(1, step_s / dynamics.fast_s)
        slow_ohm = dynamics.slow_ohm * min(1, step_s / dynamics.slow_s)
        polarisation_factors = sum(cell.polarisation_factor for cell in self.cells)
        return self.series_ohm() + (fast_ohm + slow_ohm) * polarisation_factors * self._measured_cell_share

    @cached_property
    def _steepest_slopes_v(self) -> list[float]:
        """This holds, for each segment of the curve, the steepest slope from that segment to a little way ahead."""
        rises_v = [segment.open_rise_v for segment in self._model.curve.segments]
        return [CURVE_STEPS * max(rises_v[index : index + _SEGMENTS_AHEAD]) for index in range(CURVE_STEPS)]

    def step_ohm(self, step_s: float) -> float:
        """Return an upper bound on how far the voltage moves in one step for each further amp, in either direction.

        The bound takes the knees and the curve as steep as they are at the present SOC.
        """
        dynamics = self._dynamics
        steepest_slopes_v = self._steepest_slopes_v
        # In one step, a first-order filter moves at most `step_s / time constant` of the way to its input.
        fast_ohm = max(dynamics.fast_charge_ohm, dynamics.fast_discharge_ohm) * min(1, step_s / dynamics.fast_s)
        slow_ohm = dynamics.slow_ohm * min(1, step_s / dynamics.slow_s)
        rc_pairs_ohm = fast_ohm + slow_ohm
        knee_gain = min(1, step_s / (dynamics.knee_s or dynamics.fast_s))
        surface_soc_per_a = dynamics.filling_percent_per_a / 100 * min(1, step_s / dynamics.surface_s)
        surface_lead_soc = self._surface_lead_soc()
        empty_knee_soc = self._empty_knee_soc()

        total_ohm = 0.0
        for cell in self.cells:
            total_ohm += cell.polarisation_factor * rc_pairs_ohm

            full_distance = 1 + max(0, 1 - cell.soc) * 100 / dynamics.full_knee_percent
            empty_distance = 1 + max(0, cell.soc - empty_knee_soc) * 100 / dynamics.empty_knee_percent
            full_knee_ohm = dynamics.full_knee_ohm / full_distance**2 * cell.polarisation_factor
            empty_knee_ohm = dynamics.empty_knee_ohm / empty_distance**2 * cell.empty_knee_factor
            total_ohm += knee_gain * max(full_knee_ohm, empty_knee_ohm)

            # The current also moves the SOC, and with it the rest voltage.
            index = max(0, min(CURVE_STEPS - 1, int((cell.soc + surface_lead_soc) * CURVE_STEPS)))
            slope_v = steepest_slopes_v[index]
            bulk_soc_per_a = step_s / 3600 / cell.capacity_ah / self._measured_cell_share
            total_ohm += slope_v * (bulk_soc_per_a + surface_soc_per_a)
        return self.series_ohm() + total_ohm * self._measured_cell_share

    def step(self, current_a: float, step_s: float, ambient_c: float) -> None:
        """Pass a constant current for `step_s`, and update the charge, the voltage and the heat of every cell.

        This is the simulator's innermost loop. It is one long function, because a call for each cell would be slow.
        """
        dynamics = self._dynamics
        self.current_a = current_a
        cell_a = current_a * self._measured_cell_share
        step_h = step_s / 3600

        # 1. Advance the filtered currents and the hysteresis.
        if step_s != self._filter_gains_step_s:
            self._set_filter_gains(step_s)
        fast_gain, slow_gain, knee_gain, surface_gain, depletion_gain = self._filter_gains
        self._fast_a += (cell_a - self._fast_a) * fast_gain
        self._slow_a += (cell_a - self._slow_a) * slow_gain
        self._knee_a += (cell_a - self._knee_a) * knee_gain
        self._surface_a += (cell_a - self._surface_a) * surface_gain
        self._depletion_a += (cell_a - self._depletion_a) * depletion_gain

        # The hysteresis moves by 2, from one end to the other, over `hysteresis_width_percent` of charge.
        hysteresis = self._hysteresis
        hysteresis += 200 * cell_a * step_h / self._model.capacity_ah / dynamics.hysteresis_width_percent
        if hysteresis < -1.0:
            hysteresis = -1.0
        elif hysteresis > 1.0:
            hysteresis = 1.0
        self._hysteresis = hysteresis

        # 2. Work out the terms that all cells share.
        if self._fast_a > 0:
            fast_v = dynamics.fast_charge_ohm * self._fast_a
        else:
            fast_v = dynamics.fast_discharge_ohm * self._fast_a
        rc_pairs_v = fast_v + dynamics.slow_ohm * self._slow_a
        transfer_v = charge_transfer_v(self._transfer_ohm, cell_a)

        # Only the knee towards which the current is heading acts. The knee's voltage is divided by the square of a
        # distance, which is 1 at the knee and grows in a straight line as the SOC moves away from the knee.
        towards_full = self._knee_a > 0
        if towards_full:
            knee_v = dynamics.full_knee_ohm * self._knee_a
            knee_soc = 1.0
            distance_per_soc = -100 / dynamics.full_knee_percent
        else:
            knee_v = dynamics.empty_knee_ohm * self._knee_a
            knee_soc = self._empty_knee_soc()
            distance_per_soc = 100 / dynamics.empty_knee_percent
        distance_at_zero_soc = 1.0 - knee_soc * distance_per_soc

        surface_lead_soc = self._surface_lead_soc()
        depletion_a = self._depletion_a
        if depletion_a > 0:
            depletion_a = 0.0  # Only a discharge depletes the surface.
        charge_ah = current_a * step_h
        cell_charge_as = cell_a * step_s

        # 3. Update each cell.
        for cell in self._leaking_cells:
            cell.soc -= cell.leak_a * step_h / cell.capacity_ah

        lines = self._lines
        lines_per_soc = float(CURVE_STEPS)
        voltages_v = []
        for cell in self.cells:
            soc = cell.soc + charge_ah / cell.capacity_ah
            cell.soc = soc

            knee_factor = cell.polarisation_factor if towards_full else cell.empty_knee_factor
            overpotential_v = knee_v * knee_factor
            distance = distance_at_zero_soc + soc * distance_per_soc
            if distance > 1.0:
                overpotential_v /= distance * distance
            overpotential_v += (
                cell.series_ohm * cell_a + cell.polarisation_factor * rc_pairs_v + cell.resistance_factor * transfer_v
            )

            surface_soc = soc + cell.depletion_per_a * depletion_a + surface_lead_soc
            if surface_soc >= 0.0 and surface_soc < 1.0:
                open_v, open_slope_v, hysteresis_v, hysteresis_slope_v = lines[floor(surface_soc * lines_per_soc)]
                rest_v = (
                    open_v + surface_soc * open_slope_v + hysteresis * (hysteresis_v + surface_soc * hysteresis_slope_v)
                )
            else:
                rest_v = self._model.curve.extrapolated_v(surface_soc, hysteresis)

            voltage_v = rest_v + overpotential_v + cell.offset_v
            if voltage_v < FLOOR_V or voltage_v > CEILING_V:
                voltage_v = max(FLOOR_V, min(CEILING_V, voltage_v))
                overpotential_v = voltage_v - rest_v
            cell.heat_j += cell_charge_as * overpotential_v
            voltages_v.append(voltage_v)
        self.voltages_v = voltages_v

        # 4. Update the temperatures, once a second.
        self._since_heat_step_s += step_s
        if self._since_heat_step_s >= HEAT_STEP_S:
            self._step_heat(ambient_c)

    def _set_filter_gains(self, step_s: float) -> None:
        dynamics = self._dynamics
        time_constants_s = (
            dynamics.fast_s,
            dynamics.slow_s,
            dynamics.knee_s or dynamics.fast_s,
            dynamics.surface_s,
            dynamics.depletion_s,
        )
        self._filter_gains = [-math.expm1(-step_s / time_constant_s) for time_constant_s in time_constants_s]
        self._filter_gains_step_s = step_s

    def _surface_lead_soc(self) -> float:
        """Return how much fuller the electrode's surface is than its bulk. Only a charge causes such a lead."""
        if self._surface_a > 0:
            return self._surface_a * self._dynamics.filling_percent_per_a / 100
        return 0.0

    def _empty_knee_soc(self) -> float:
        """Return the SOC at which the empty knee is steepest. A discharge current moves that point up from zero."""
        if self._surface_a < 0:
            return -self._dynamics.knee_shift_percent_per_a / 100 * self._surface_a
        return 0.0

    def _step_heat(self, ambient_c: float) -> None:
        """Move each cell towards the temperature at which its cooling would balance its recent heating."""
        dynamics = self._dynamics
        elapsed_s = self._since_heat_step_s
        steady_rise_k_per_j = 1 / (elapsed_s * dynamics.cooling_w_per_k)
        gain = -math.expm1(-elapsed_s * dynamics.cooling_w_per_k / dynamics.heat_capacity_j_per_k)
        for cell in self.cells:
            steady_c = ambient_c
            if cell.heat_j > 0:
                steady_c += cell.heat_j * steady_rise_k_per_j
            cell.temperature_c += (steady_c - cell.temperature_c) * gain
            cell.heat_j = 0.0
            # The SOC is limited here, because a check in every step would cost more.
            if not MIN_SOC <= cell.soc <= MAX_SOC:
                cell.soc = max(MIN_SOC, min(MAX_SOC, cell.soc))
        self._apply_temperatures()
        self._since_heat_step_s = 0.0

    def _apply_temperatures(self) -> None:
        """Work out every resistance and factor that depends on the temperature."""
        dynamics = self._dynamics
        mean_c = sum(cell.temperature_c for cell in self.cells) / len(self.cells)
        self._transfer_ohm = dynamics.transfer_ohm_at(mean_c)
        for cell in self.cells:
            series, polarisation, empty_knee, depletion = arrhenius(dynamics, cell.temperature_c)
            cell.series_ohm = dynamics.series_ohm * series * cell.resistance_factor
            cell.polarisation_factor = polarisation * cell.resistance_factor
            cell.empty_knee_factor = empty_knee * cell.resistance_factor
            cell.depletion_per_a = dynamics.depletion_percent_per_a / 100 * depletion
