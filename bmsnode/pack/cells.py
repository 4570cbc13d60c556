"""A series string of equivalent circuits, stepped exactly.

Every cell carries the same current and has the same time constants, so the filtered currents behind
the RC pairs, the depletion and the hysteresis are kept once for the string. Each cell scales them by
its own resistance and temperature. A pack cell behaves as several measured cells in parallel, so
currents here are those of one measured cell.
"""

import math
from dataclasses import dataclass
from math import floor

from bmsnode.pack.model import CEILING_V, CURVE_STEPS, FLOOR_V, CellModel, arrhenius, transfer

HEAT_STEP_S = 0.999  # temperature moves slowly, and its exponentials are the dearest part of a step
SOC_RANGE = (-0.5, 1.5)


@dataclass(slots=True)
class Cell:
    soc: float  # 0 empty, 1 full
    capacity_ah: float
    temperature_c: float
    resistance_factor: float = 1.0
    offset_v: float = 0.0
    leak_a: float = 0.0
    heat_j: float = 0.0
    # These follow the temperature.
    series_ohm: float = 0.0
    polarisation_factor: float = 0.0
    empty_knee_factor: float = 0.0
    depletion_per_a: float = 0.0


class String:
    def __init__(self, model: CellModel, capacity_ah: float, cells: list[Cell]) -> None:
        self.cells = cells
        self.voltages_v: list[float] = []
        self._model, self._dynamics, self._lines = model, model.dynamics, model.curve.lines
        self._scale = model.capacity_ah / capacity_ah
        self._heat_s, self._step_s = 0.0, -1.0
        self.rest()

    def rest(self) -> None:
        """As after a charge and a long wait."""
        self.current_a = self._fast_a = self._slow_a = self._knee_a = self._depleting_a = self._surface_a = 0.0
        self._hysteresis = 1.0
        self.refresh()

    def refresh(self) -> None:
        """Takes in changes made to the cells from outside."""
        self._leaking = [cell for cell in self.cells if cell.leak_a]
        self._follow_temperatures()
        self.step(self.current_a, 0.0, 0.0)

    def series_ohm(self) -> float:
        """What acts at once, for a small current."""
        return sum(cell.series_ohm + self._transfer_ohm * cell.resistance_factor for cell in self.cells) * self._scale

    def stiffest_ohm(self, step_s: float) -> float:
        """An upper bound on volts gained in one step for each further amp: what keeps a charger stable."""
        dynamics = self._dynamics
        if dynamics.knee_s:
            return self.step_ohm(step_s)
        fast_ohm = (dynamics.fast_charge_ohm + dynamics.full_knee_ohm) * min(1, step_s / dynamics.fast_s)
        slow_ohm = dynamics.slow_ohm * min(1, step_s / dynamics.slow_s)
        factors = sum(cell.polarisation_factor for cell in self.cells)
        return self.series_ohm() + (fast_ohm + slow_ohm) * factors * self._scale

    def step_ohm(self, step_s: float) -> float:
        """The same for either direction, with the knees as steep as they are at the present charge."""
        d, ohm = self._dynamics, 0.0
        pairs_ohm = max(d.fast_charge_ohm, d.fast_discharge_ohm) * min(1, step_s / d.fast_s)
        pairs_ohm += d.slow_ohm * min(1, step_s / d.slow_s)
        knee_share, segments = min(1, step_s / (d.knee_s or d.fast_s)), self._model.curve.segments
        filled, empty_soc = self._filled_soc(), self._empty_soc()
        fills_per_a = d.filling_percent_per_a / 100 * min(1, step_s / d.surface_s)
        for cell in self.cells:
            full_ohm = d.full_knee_ohm / (1 + max(0, 1 - cell.soc) * 100 / d.full_knee_percent) ** 2
            empty_ohm = d.empty_knee_ohm / (1 + max(0, cell.soc - empty_soc) * 100 / d.empty_knee_percent) ** 2
            ohm += cell.polarisation_factor * pairs_ohm
            ohm += knee_share * max(full_ohm * cell.polarisation_factor, empty_ohm * cell.empty_knee_factor)
            index = max(0, min(CURVE_STEPS - 1, int((cell.soc + filled) * CURVE_STEPS)))
            rise_v = CURVE_STEPS * max(segment[1] for segment in segments[index : index + 3])
            ohm += rise_v * (step_s / 3600 / cell.capacity_ah / self._scale + fills_per_a)
        return self.series_ohm() + ohm * self._scale

    def step(self, current_a: float, step_s: float, ambient_c: float) -> None:
        dynamics, lines, steps = self._dynamics, self._lines, float(CURVE_STEPS)
        self.current_a, own_a = current_a, current_a * self._scale
        step_h = step_s / 3600
        if step_s != self._step_s:
            lags_s = (
                dynamics.fast_s,
                dynamics.slow_s,
                dynamics.knee_s or dynamics.fast_s,
                dynamics.surface_s,
                dynamics.depletion_s,
            )
            self._step_s, self._shares = step_s, [-math.expm1(-step_s / lag_s) for lag_s in lags_s]
        fast, slow, knee, surface, depleting = self._shares
        self._fast_a += (own_a - self._fast_a) * fast
        self._slow_a += (own_a - self._slow_a) * slow
        self._knee_a += (own_a - self._knee_a) * knee
        self._surface_a += (own_a - self._surface_a) * surface
        self._depleting_a += (own_a - self._depleting_a) * depleting
        swing = 200 * own_a * step_h / self._model.capacity_ah / dynamics.hysteresis_width_percent
        hysteresis = self._hysteresis + swing
        hysteresis = self._hysteresis = -1.0 if hysteresis < -1.0 else 1.0 if hysteresis > 1.0 else hysteresis

        if filling := self._knee_a > 0:
            knee_ohm, end, sharpness = dynamics.full_knee_ohm, 1.0, -100 / dynamics.full_knee_percent
        else:
            knee_ohm, end, sharpness = dynamics.empty_knee_ohm, self._empty_soc(), 100 / dynamics.empty_knee_percent
        fast_ohm = dynamics.fast_charge_ohm if self._fast_a > 0 else dynamics.fast_discharge_ohm
        pairs_v = fast_ohm * self._fast_a + dynamics.slow_ohm * self._slow_a
        knee_v, transfer_v = knee_ohm * self._knee_a, transfer(self._transfer_ohm, own_a)
        depleting_a, filled = self._depleting_a if self._depleting_a < 0 else 0.0, self._filled_soc()
        charge_ah, charge_as, distance_at_empty = current_a * step_h, own_a * step_s, 1.0 - end * sharpness
        for cell in self._leaking:
            cell.soc -= cell.leak_a * step_h / cell.capacity_ah

        self.voltages_v = voltages_v = []
        for cell in self.cells:
            soc = cell.soc = cell.soc + charge_ah / cell.capacity_ah
            distance = distance_at_empty + soc * sharpness
            over_v = knee_v * (cell.polarisation_factor if filling else cell.empty_knee_factor)
            over_v = over_v / (distance * distance) if distance > 1.0 else over_v
            over_v += cell.series_ohm * own_a + cell.polarisation_factor * pairs_v + cell.resistance_factor * transfer_v
            surface = soc + cell.depletion_per_a * depleting_a + filled
            if surface >= 0.0 and surface < 1.0:
                open_v, open_slope_v, gap_v, gap_slope_v = lines[floor(surface * steps)]
                rest_v = open_v + surface * open_slope_v + hysteresis * (gap_v + surface * gap_slope_v)
            else:
                rest_v = self._model.curve.beyond_v(surface, hysteresis)
            voltage_v = rest_v + over_v + cell.offset_v
            if voltage_v < FLOOR_V or voltage_v > CEILING_V:
                voltage_v = FLOOR_V if voltage_v < FLOOR_V else CEILING_V
                over_v = voltage_v - rest_v
            cell.heat_j += charge_as * over_v
            voltages_v.append(voltage_v)

        self._heat_s += step_s
        if self._heat_s >= HEAT_STEP_S:
            self._exchange_heat(ambient_c)

    def _filled_soc(self) -> float:
        """How far the surface is ahead of the bulk, in a charge."""
        return self._surface_a * self._dynamics.filling_percent_per_a / 100 if self._surface_a > 0 else 0.0

    def _empty_soc(self) -> float:
        """Where the empty knee is at its steepest, which is earlier under load."""
        return -self._dynamics.knee_shift_percent_per_a / 100 * self._surface_a if self._surface_a < 0 else 0.0

    def _exchange_heat(self, ambient_c: float) -> None:
        dynamics = self._dynamics
        kelvin_per_j = 1 / (self._heat_s * dynamics.cooling_w_per_k)
        share = -math.expm1(-self._heat_s * dynamics.cooling_w_per_k / dynamics.heat_capacity_j_per_k)
        lowest, highest = SOC_RANGE
        for cell in self.cells:
            heat_j, cell.heat_j = cell.heat_j, 0.0
            rise_c = heat_j * kelvin_per_j if heat_j > 0 else 0.0
            cell.temperature_c += (ambient_c + rise_c - cell.temperature_c) * share
            if not lowest <= cell.soc <= highest:
                cell.soc = max(lowest, min(highest, cell.soc))
        self._follow_temperatures()
        self._heat_s = 0.0

    def _follow_temperatures(self) -> None:
        dynamics = self._dynamics
        self._transfer_ohm = dynamics.transfer_ohm_at(sum(cell.temperature_c for cell in self.cells) / len(self.cells))
        for cell in self.cells:
            series, polarisation, empty_knee, depletion = arrhenius(dynamics, cell.temperature_c)
            cell.series_ohm = dynamics.series_ohm * series * cell.resistance_factor
            cell.polarisation_factor = polarisation * cell.resistance_factor
            cell.empty_knee_factor = empty_knee * cell.resistance_factor
            cell.depletion_per_a = dynamics.depletion_percent_per_a / 100 * depletion
