"""State of charge, from measurements alone.

The gauge counts the measured current, and corrects the count where the voltage really tells: at full,
at empty, and after a rest on a steep part of the curve. Like a real gauge it is calibrated with the
cell's data, and it never sees the cells' true charge.
"""

import math
from bisect import bisect_left
from statistics import median

from bmsnode.firmware.derating import Derating
from bmsnode.firmware.monitor import Monitor
from bmsnode.pack.model import CellModel, arrhenius
from bmsnode.ticks import TICK_S

REST_C_RATE = 0.02
REST_TICKS = 9000
TAPERED_C_RATE = 0.05
END_TICKS = 10
NEAR_FULL_V = 0.05
VOLTAGE_DOUBT_V = 0.01
STEEP_PERCENT = 10.0  # the voltage must place the SOC in a band this narrow
END_PERCENT = 15.0
FULL_PERCENT = 98.0
LOW_PERCENT = 25.0


class Gauge:
    def __init__(self, model: CellModel, rated_ah: float, soc_percent: float) -> None:
        self.rated_ah = rated_ah
        self.soc_percent = float(soc_percent)
        self.soh_percent = 100.0
        self.cycles = self.charged_wh = self.discharged_wh = 0.0
        self.nominal_cell_v = model.curve.nominal_v
        self._model = model
        self.most_discharge_c_rate = math.inf
        self._ticks = self._rest_ticks = self._end_ticks = 0
        self._slow_c_rate = self._depleting_c_rate = 0.0  # what the cells have yet to recover from

    @property
    def capacity_ah(self) -> float:
        return self.rated_ah * self.soh_percent / 100

    def update(self, current_a: float, monitor: Monitor, limits: Derating) -> None:
        charge_ah = current_a * TICK_S / 3600
        c_rate = current_a / self.rated_ah
        self.soc_percent += 100 * charge_ah / self.capacity_ah
        if current_a < 0:
            self.cycles -= charge_ah / self.rated_ah
            self.discharged_wh -= charge_ah * monitor.voltage_v
        else:
            self.charged_wh += charge_ah * monitor.voltage_v
        self._ticks += 1
        if self._ticks % END_TICKS == 1:
            self._each_second(c_rate, monitor, limits)
        if monitor.failed_chip is None:
            resting = abs(c_rate) < REST_C_RATE
            self._rest_ticks = self._rest_ticks + 1 if resting else 0
            at_top = c_rate > 0 and monitor.cell_max_v >= limits.full_cell_v - NEAR_FULL_V
            at_bottom = c_rate < 0 and monitor.cell_min_v <= limits.empty_cell_v
            self._end_ticks = self._end_ticks + 1 if at_top or at_bottom else 0
            if self._end_ticks and self._end_ticks % END_TICKS == 0:
                self._correct_at_end(c_rate, monitor)
            elif self._rest_ticks >= REST_TICKS and self._rest_ticks % 100 == 0:
                self._correct_at_rest(monitor)
        if not 0.0 <= self.soc_percent <= 100.0:
            self.soc_percent = max(0.0, min(100.0, self.soc_percent))

    def _each_second(self, c_rate: float, monitor: Monitor, limits: Derating) -> None:
        model, dynamics = self._model, self._model.dynamics
        self._slow_c_rate += (c_rate - self._slow_c_rate) * -math.expm1(-1 / dynamics.slow_s)
        self._depleting_c_rate += (c_rate - self._depleting_c_rate) * -math.expm1(-1 / dynamics.depletion_s)
        self.most_discharge_c_rate = math.inf
        if self.soc_percent < LOW_PERCENT:
            # Near empty the voltage at rest looks healthy, and then falls through the knee under load.
            coldest_c = monitor.temperature_min_c
            percent = model.settled_soc_percent(monitor.cell_min_v, c_rate, coldest_c, after_charge=c_rate > 0)
            steps = bisect_left(
                range(1000),
                True,
                key=lambda step: model.settled_v(-step / 100, coldest_c, False)(percent) < limits.lowest_cell_v,
            )
            self.most_discharge_c_rate = max(0, steps - 1) / 100

    def _correct_at_end(self, c_rate: float, monitor: Monitor) -> None:
        """A current that has settled adds the most to the voltage, so what is left bounds the SOC."""
        charging = c_rate > 0
        extreme, typical = (
            self._model.settled_soc_percent(voltage_v, c_rate, monitor.temperature_min_c, after_charge=charging)
            for voltage_v in (monitor.cell_max_v if charging else monitor.cell_min_v, median(monitor.cell_v))
        )
        # The median cell must agree, or one broken sense wire would fill or empty the pack.
        if charging and typical > 100 - END_PERCENT:
            if c_rate >= TAPERED_C_RATE:
                self.soc_percent = max(self.soc_percent, extreme)
            elif extreme > FULL_PERCENT:
                self.soc_percent = 100.0
        elif not charging and typical < END_PERCENT:
            self.soc_percent = min(self.soc_percent, extreme)

    def _correct_at_rest(self, monitor: Monitor) -> None:
        """The band allows for a recovery that is not over yet."""
        model, coldest_c = self._model, monitor.temperature_min_c
        _, polarisation, _, depletion = arrhenius(model.dynamics, coldest_c)
        lag_v = self._slow_c_rate * model.capacity_ah * model.dynamics.slow_ohm * polarisation
        least, most = (
            model.settled_soc_percent(median(monitor.cell_v) + doubt_v, 0, coldest_c, doubt_v < 0)
            for doubt_v in (-VOLTAGE_DOUBT_V - max(0, lag_v), VOLTAGE_DOUBT_V - min(0, lag_v))
        )
        if most - least <= STEEP_PERCENT:
            most -= (
                min(0, self._depleting_c_rate) * model.capacity_ah * model.dynamics.depletion_percent_per_a * depletion
            )
            self.soc_percent = max(least, min(most, self.soc_percent))
