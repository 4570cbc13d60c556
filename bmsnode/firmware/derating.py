"""The limits that chargers and inverters are advised to keep. docs/firmware.md gives the curves."""

from functools import lru_cache

from bmsnode.firmware.monitor import Monitor
from bmsnode.firmware.settings import Settings
from bmsnode.pack.model import interpolate

CHARGE_TAPER_V = 0.13
DISCHARGE_TAPER_V = 0.15
CHARGE_IN_COLD = ([0.0, 2.0, 15.0], [0.0, 0.4, 1.0])  # °C above the under-temperature limit, and the share
DISCHARGE_IN_COLD = ([-30.0, 10.0], [0.0, 1.0])  # °C, and the share
HOT_TAPER_C = 10.0
# How far inside a protection the advice stays.
MARGIN_V = 0.05
MARGIN_C = 5.0


class Derating:
    def __init__(self, settings: Settings, cells: int) -> None:
        guard, self._limits = settings.protection, settings.limits
        highest_v = min(guard.cell_over_voltage.limit_v, guard.pack_over_voltage.limit_v_per_cell)
        lowest_v = max(guard.cell_under_voltage.limit_v, guard.pack_under_voltage.limit_v_per_cell)
        self.full_cell_v = min(self._limits.charge_v_per_cell, highest_v - MARGIN_V)
        self.empty_cell_v = max(self._limits.discharge_v_per_cell, lowest_v + MARGIN_V)
        self.charge_v = round(self.full_cell_v * cells, 6)
        self.discharge_v = round(self.empty_cell_v * cells, 6)
        # The current ends a little past each voltage limit, so that a charger can reach it.
        self._no_charge_v = self.full_cell_v + 0.03
        self.lowest_cell_v = max(self.empty_cell_v - 0.05, lowest_v + 0.02)
        self._cold_c = guard.under_temperature.limit_c
        self._hot_c = guard.over_temperature.limit_c - MARGIN_C
        self._most_a = guard.over_current.warning_a
        self._unhindered_a = lru_cache(maxsize=8)(self._work_out_unhindered_a)  # temperatures jitter by a step

    def currents_a(self, monitor: Monitor, capacity_ah: float, most_discharge_a: float) -> tuple[float, float]:
        """The charge and the discharge limit, both positive."""
        charge_a, discharge_a = self._unhindered_a(monitor.temperature_min_c, monitor.temperature_max_c, capacity_ah)
        if (room_v := self._no_charge_v - monitor.cell_max_v) < CHARGE_TAPER_V:
            charge_a *= max(0.0, room_v / CHARGE_TAPER_V)
        if (room_v := monitor.cell_min_v - self.lowest_cell_v) < DISCHARGE_TAPER_V:
            discharge_a *= max(0.0, room_v / DISCHARGE_TAPER_V)
        return charge_a, most_discharge_a if most_discharge_a < discharge_a else discharge_a

    def _work_out_unhindered_a(self, coldest_c: float, hottest_c: float, capacity_ah: float) -> tuple[float, float]:
        """Away from full and empty."""
        heat = (self._hot_c - hottest_c) / HOT_TAPER_C
        charge = min(heat, interpolate(coldest_c - self._cold_c, *CHARGE_IN_COLD))
        discharge = min(heat, interpolate(coldest_c, *DISCHARGE_IN_COLD))
        return (
            max(0.0, charge) * min(self._limits.charge_c_rate * capacity_ah, self._most_a),
            max(0.0, discharge) * min(self._limits.discharge_c_rate * capacity_ah, self._most_a),
        )
