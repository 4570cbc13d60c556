"""The fuel gauge estimates the state of charge (SOC) from measurements alone.

The gauge counts the measured current (coulomb counting). The count drifts, so the gauge corrects it wherever the
voltage is a good guide to the SOC: near full, near empty, and after a long rest on a steep part of the voltage curve.

Like a real gauge, this gauge is calibrated with the cell's data, and it never sees the true charge of the cells.
"""

import math
from bisect import bisect_left
from statistics import median

from bmsnode.firmware.derating import Derating
from bmsnode.firmware.monitor import Monitor
from bmsnode.pack.model import CellModel, arrhenius
from bmsnode.ticks import SECOND_US, TICK_S, TICK_US

_TICKS_PER_SECOND = SECOND_US // TICK_US

# The correction near full and near empty.
END_DEBOUNCE_TICKS = 10  # A cell must stay at the voltage limit for this long before each correction.
NEAR_FULL_V = 0.05  # A cell that is this near to the charge voltage limit counts as being at the limit.
END_ZONE_PERCENT = 15.0  # The median cell must be this near to full or to empty.
TAIL_C_RATE = 0.05  # A charge is complete when its current is below this rate...
FULL_PERCENT = 98.0  # ...and the voltage shows more than this SOC.

# The correction at rest.
REST_C_RATE = 0.02  # A smaller current counts as rest.
REST_TICKS = 9000  # The first correction comes after 15 minutes of rest.
REST_CORRECTION_INTERVAL_TICKS = 100
VOLTAGE_UNCERTAINTY_V = 0.01
WIDEST_BAND_PERCENT = 10.0  # The voltage must place the SOC in a band that is no wider than this.

# The discharge limit near empty.
LOW_SOC_PERCENT = 25.0
_SEARCH_STEPS_PER_C = 100
_SEARCH_STEPS = range(10 * _SEARCH_STEPS_PER_C)  # The search for the limit covers 0 to 10 C.


class Gauge:
    """The gauge keeps the SOC, the state of health (SOH), the cycle count and the energy counters."""

    def __init__(self, model: CellModel, rated_ah: float, soc_percent: float) -> None:
        self.rated_ah = rated_ah
        self.soc_percent = float(soc_percent)
        # Only an input changes the SOH, because the pack does not age by itself.
        self.soh_percent = 100.0
        # This is the discharged charge divided by the rated capacity.
        self.cycles = 0.0
        self.charged_wh = 0.0
        self.discharged_wh = 0.0
        self.nominal_cell_v = model.curve.nominal_v
        # The lowest cell can carry this discharge rate without sagging too far. It is finite only near empty.
        self.max_discharge_c_rate = math.inf

        self._model = model
        self._ticks = 0
        # These count the consecutive ticks at rest, and the consecutive ticks at a voltage limit.
        self._rest_ticks = 0
        self._end_ticks = 0
        # These are the current after two slow filters. They tell how much the cells have yet to recover at rest.
        self._slow_c_rate = 0.0
        self._depletion_c_rate = 0.0

    @property
    def capacity_ah(self) -> float:
        """This is the capacity at the present SOH."""
        return self.rated_ah * self.soh_percent / 100

    def update(self, current_a: float, monitor: Monitor, derating: Derating) -> None:
        """Count the charge of one tick, and correct the SOC if the voltage allows a correction."""
        charge_ah = current_a * TICK_S / 3600
        c_rate = current_a / self.rated_ah
        self.soc_percent += 100 * charge_ah / self.capacity_ah
        if current_a < 0:
            self.cycles -= charge_ah / self.rated_ah
            self.discharged_wh -= charge_ah * monitor.voltage_v
        else:
            self.charged_wh += charge_ah * monitor.voltage_v

        self._ticks += 1
        if self._ticks % _TICKS_PER_SECOND == 1:
            self._filter_current(c_rate)
            self.max_discharge_c_rate = self._find_max_discharge_c_rate(c_rate, monitor, derating)

        voltages_are_fresh = monitor.failed_chip is None
        if voltages_are_fresh:
            if abs(c_rate) < REST_C_RATE:
                self._rest_ticks += 1
            else:
                self._rest_ticks = 0

            at_charge_limit = c_rate > 0 and monitor.cell_max_v >= derating.full_cell_v - NEAR_FULL_V
            at_discharge_limit = c_rate < 0 and monitor.cell_min_v <= derating.empty_cell_v
            if at_charge_limit or at_discharge_limit:
                self._end_ticks += 1
            else:
                self._end_ticks = 0

            end_correction_is_due = self._end_ticks > 0 and self._end_ticks % END_DEBOUNCE_TICKS == 0
            if end_correction_is_due and at_charge_limit:
                self._correct_near_full(c_rate, monitor)
            elif end_correction_is_due:
                self._correct_near_empty(c_rate, monitor)
            elif self._rest_ticks >= REST_TICKS and self._rest_ticks % REST_CORRECTION_INTERVAL_TICKS == 0:
                self._correct_at_rest(monitor)

        if not 0.0 <= self.soc_percent <= 100.0:
            self.soc_percent = max(0.0, min(100.0, self.soc_percent))

    def _filter_current(self, c_rate: float) -> None:
        """Advance the two first-order filters of the current by one second."""
        dynamics = self._model.dynamics
        self._slow_c_rate += (c_rate - self._slow_c_rate) * -math.expm1(-1 / dynamics.slow_s)
        self._depletion_c_rate += (c_rate - self._depletion_c_rate) * -math.expm1(-1 / dynamics.depletion_s)

    def _find_max_discharge_c_rate(self, c_rate: float, monitor: Monitor, derating: Derating) -> float:
        """Return the highest steady discharge rate that keeps the lowest cell above the end of the derating curve.

        Near empty, the voltage at rest looks healthy and then collapses under load. So the measured voltage alone
        gives no warning, and the cell model has to predict the voltage under load.
        """
        if self.soc_percent >= LOW_SOC_PERCENT:
            return math.inf
        model = self._model
        coldest_c = monitor.temperature_min_c
        lowest_percent = model.settled_soc_percent(monitor.cell_min_v, c_rate, coldest_c, after_charge=c_rate > 0)

        def sags_too_far(step: int) -> bool:
            voltage_at = model.settled_v(-step / _SEARCH_STEPS_PER_C, coldest_c, after_charge=False)
            return voltage_at(lowest_percent) < derating.zero_discharge_cell_v

        first_bad_step = bisect_left(_SEARCH_STEPS, True, key=sags_too_far)
        return max(0, first_bad_step - 1) / _SEARCH_STEPS_PER_C

    def _correct_near_full(self, c_rate: float, monitor: Monitor) -> None:
        """Raise the SOC to what the voltage of the highest cell proves.

        A current adds the most to the voltage once it has flowed for a long time. The SOC at which such a settled cell
        shows the measured voltage is therefore a lower bound.
        """
        model = self._model
        coldest_c = monitor.temperature_min_c
        median_percent = model.settled_soc_percent(median(monitor.cell_v), c_rate, coldest_c, after_charge=True)
        if median_percent <= 100 - END_ZONE_PERCENT:
            return  # The median cell must agree, or one broken sense wire would make the pack look full.
        highest_percent = model.settled_soc_percent(monitor.cell_max_v, c_rate, coldest_c, after_charge=True)
        if c_rate >= TAIL_C_RATE:
            self.soc_percent = max(self.soc_percent, highest_percent)
        elif highest_percent > FULL_PERCENT:
            self.soc_percent = 100.0

    def _correct_near_empty(self, c_rate: float, monitor: Monitor) -> None:
        """Lower the SOC to what the voltage of the lowest cell allows. In a discharge, that SOC is an upper bound."""
        model = self._model
        coldest_c = monitor.temperature_min_c
        median_percent = model.settled_soc_percent(median(monitor.cell_v), c_rate, coldest_c, after_charge=False)
        if median_percent >= END_ZONE_PERCENT:
            return  # The median cell must agree, or one broken sense wire would make the pack look empty.
        lowest_percent = model.settled_soc_percent(monitor.cell_min_v, c_rate, coldest_c, after_charge=False)
        self.soc_percent = min(self.soc_percent, lowest_percent)

    def _correct_at_rest(self, monitor: Monitor) -> None:
        """Pull the SOC into the band that the rest voltage allows, if that band is narrow.

        The band covers the uncertainty of the voltage, the hysteresis, and a recovery that is not over yet.
        """
        model = self._model
        dynamics = model.dynamics
        coldest_c = monitor.temperature_min_c
        _, polarisation_factor, _, depletion_factor = arrhenius(dynamics, coldest_c)

        # This overpotential remains from the last current. It is positive after a charge.
        remaining_v = self._slow_c_rate * model.capacity_ah * dynamics.slow_ohm * polarisation_factor
        median_v = median(monitor.cell_v)
        lowest_v = median_v - (VOLTAGE_UNCERTAINTY_V + max(0, remaining_v))
        highest_v = median_v + (VOLTAGE_UNCERTAINTY_V - min(0, remaining_v))
        lowest_percent = model.settled_soc_percent(lowest_v, 0, coldest_c, after_charge=True)
        highest_percent = model.settled_soc_percent(highest_v, 0, coldest_c, after_charge=False)
        if highest_percent - lowest_percent > WIDEST_BAND_PERCENT:
            return

        # After a discharge, the surface of the electrode is emptier than its bulk, so the voltage shows too low an SOC.
        recent_discharge_a = -min(0, self._depletion_c_rate) * model.capacity_ah
        highest_percent += recent_discharge_a * dynamics.depletion_percent_per_a * depletion_factor
        self.soc_percent = max(lowest_percent, min(highest_percent, self.soc_percent))
