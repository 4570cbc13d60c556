"""State of charge, from measurements alone.

The gauge counts the measured current, and corrects the count where the voltage really tells: at full,
at empty, and after a rest on a steep part of the curve. Like a real gauge it is calibrated with the
cell's data, and it never sees the cells' true charge.
"""

from statistics import median

from bmsnode.firmware.limits import Limits
from bmsnode.firmware.monitor import Monitor
from bmsnode.pack.model import CellModel, arrhenius
from bmsnode.ticks import TICK_S

REST_C_RATE = 0.02
REST_TICKS = 9000
TAPERED_C_RATE = 0.05
END_TICKS = 10
NEAR_FULL_V = 0.05
VOLTAGE_DOUBT_V = 0.01
STEEP_PERCENT = 8.0  # the voltage must place the SOC in a band this narrow
END_PERCENT = 15.0


class Gauge:
    def __init__(self, model: CellModel, rated_ah: float, soc_percent: float) -> None:
        self.rated_ah = rated_ah
        self.soc_percent = float(soc_percent)
        self.soh_percent = 100.0
        self.cycles = 0.0
        self.nominal_cell_v = model.curve.nominal_v
        self._model = model
        self._hysteresis_v = max(model.curve.hysteresis_v)
        self._rest_ticks = self._end_ticks = 0

    @property
    def capacity_ah(self) -> float:
        return self.rated_ah * self.soh_percent / 100

    def update(self, current_a: float, monitor: Monitor, limits: Limits) -> None:
        charge_ah = current_a * TICK_S / 3600
        c_rate = current_a / self.rated_ah
        self.soc_percent += 100 * charge_ah / self.capacity_ah
        if current_a < 0:
            self.cycles -= charge_ah / self.rated_ah
        if monitor.failed_chip is None:
            resting = abs(c_rate) < REST_C_RATE
            self._rest_ticks = self._rest_ticks + 1 if resting else 0
            at_top = c_rate > 0 and monitor.cell_max_v >= limits.full_cell_v - NEAR_FULL_V
            at_bottom = c_rate < 0 and monitor.cell_min_v <= limits.empty_cell_v
            self._end_ticks = self._end_ticks + 1 if at_top or at_bottom else 0
            if self._end_ticks >= END_TICKS:
                self._correct_at_end(c_rate, monitor)
            elif self._rest_ticks >= REST_TICKS and self._rest_ticks % 100 == 0:
                self._correct_at_rest(monitor)
        self.soc_percent = max(0.0, min(100.0, self.soc_percent))

    def _correct_at_end(self, c_rate: float, monitor: Monitor) -> None:
        """Takes the worst that the current can add from the voltage; what is left bounds the SOC."""
        model, dynamics = self._model, self._model.dynamics
        series, polarisation, depletion = arrhenius(dynamics, monitor.temperature_min_c)
        own_a = c_rate * model.capacity_ah
        pairs_ohm = dynamics.fast_ohm + dynamics.slow_ohm
        over_v = own_a * (dynamics.series_ohm * series + pairs_ohm * polarisation)
        # The median cell must agree, or one broken sense wire would fill or empty the pack.
        typical_percent = model.curve.soc_at_percent(median(monitor.cell_mv) / 1000 - over_v)
        if c_rate > 0 and typical_percent > 100 - END_PERCENT:
            least = model.curve.soc_at_percent(monitor.cell_max_v - over_v - self._hysteresis_v)
            knee = _knee_percent(own_a * polarisation * dynamics.full_knee_ohm, dynamics.full_knee_percent)
            least -= knee
            self.soc_percent = 100.0 if c_rate < TAPERED_C_RATE and least > 97 else max(self.soc_percent, least)
        elif c_rate < 0 and typical_percent < END_PERCENT:
            over_v += own_a * polarisation * dynamics.empty_knee_ohm
            most = model.curve.soc_at_percent(monitor.cell_min_v - over_v + self._hysteresis_v)
            self.soc_percent = min(self.soc_percent, most - own_a * dynamics.depletion_percent_per_a * depletion)

    def _correct_at_rest(self, monitor: Monitor) -> None:
        voltage_v = median(monitor.cell_mv) / 1000
        doubt_v = self._hysteresis_v + VOLTAGE_DOUBT_V
        least, most = (self._model.curve.soc_at_percent(voltage_v + v) for v in (-doubt_v, doubt_v))
        if most - least <= STEEP_PERCENT:
            self.soc_percent = max(least, min(most, self.soc_percent))


def _knee_percent(knee_v: float, width_percent: float) -> float:
    """How far from full the knee still adds as much as the plateau's whole rise, about 50 mV."""
    return float(width_percent * max(0.0, (knee_v / 0.05) ** 0.5 - 1))
