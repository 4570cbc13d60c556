"""The limits that chargers and inverters are advised to keep. docs/firmware.md gives the curves."""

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


class Limits:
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

    def currents_a(self, monitor: Monitor, capacity_ah: float, most_discharge_a: float) -> tuple[float, float]:
        """The charge and the discharge limit, both positive."""
        heat = (self._hot_c - monitor.temperature_max_c) / HOT_TAPER_C
        charge = min(heat, interpolate(monitor.temperature_min_c - self._cold_c, *CHARGE_IN_COLD))
        charge *= min(1.0, max(0.0, (self._no_charge_v - monitor.cell_max_v) / CHARGE_TAPER_V))
        discharge = min(heat, interpolate(monitor.temperature_min_c, *DISCHARGE_IN_COLD))
        discharge *= min(1.0, max(0.0, (monitor.cell_min_v - self.lowest_cell_v) / DISCHARGE_TAPER_V))
        return (
            max(0.0, charge) * min(self._limits.charge_c_rate * capacity_ah, self._most_a),
            min(max(0.0, discharge) * min(self._limits.discharge_c_rate * capacity_ah, self._most_a), most_discharge_a),
        )
