"""This module works out the limits that the BMS sends to chargers and inverters.

The charge and discharge voltage limits (CVL, DVL) follow from the settings alone. The charge and discharge current
limits (CCL, DCL) are derated: they fall in straight lines as a cell nears full or empty, and in the cold or the heat.
Every limit stays inside the protection's thresholds. docs/firmware.md gives the curves.
"""

from functools import lru_cache
from typing import NamedTuple

from bmsnode.firmware.monitor import Monitor
from bmsnode.firmware.settings import Settings
from bmsnode.pack.model import interpolate


class DeratingCurve(NamedTuple):
    """The curve gives the share of the full current that is allowed at each temperature."""

    temperatures_c: list[float]
    shares: list[float]

    def share_at(self, temperature_c: float) -> float:
        return interpolate(temperature_c, self.temperatures_c, self.shares)


# The temperatures of the charge curve count from the under-temperature threshold. The others are absolute.
COLD_CHARGE_CURVE = DeratingCurve(temperatures_c=[0.0, 2.0, 15.0], shares=[0.0, 0.4, 1.0])
COLD_DISCHARGE_CURVE = DeratingCurve(temperatures_c=[-30.0, 10.0], shares=[0.0, 1.0])

# A current limit falls from its full value to zero over these spans of cell voltage and of temperature.
CHARGE_TAPER_V = 0.13
DISCHARGE_TAPER_V = 0.15
HOT_TAPER_C = 10.0

# A current limit reaches zero a little past the voltage limit, so that a charger or a load can reach the voltage limit.
CHARGE_OVERSHOOT_V = 0.03
DISCHARGE_OVERSHOOT_V = 0.05

# The limits stay this far inside the protection's thresholds.
VOLTAGE_LIMIT_MARGIN_V = 0.05
ZERO_DISCHARGE_MARGIN_V = 0.02
HOT_MARGIN_C = 5.0


class Derating:
    """This class holds the voltage limits and the derating curves that follow from one set of settings."""

    def __init__(self, settings: Settings, cells: int) -> None:
        protection = settings.protection
        self._limits = settings.limits
        over_voltage_v = min(protection.cell_over_voltage.limit_v, protection.pack_over_voltage.limit_v_per_cell)
        under_voltage_v = max(protection.cell_under_voltage.limit_v, protection.pack_under_voltage.limit_v_per_cell)

        # These are the CVL and the DVL of one cell, and then of the pack.
        self.full_cell_v = min(self._limits.charge_v_per_cell, over_voltage_v - VOLTAGE_LIMIT_MARGIN_V)
        self.empty_cell_v = max(self._limits.discharge_v_per_cell, under_voltage_v + VOLTAGE_LIMIT_MARGIN_V)
        self.charge_limit_v = round(self.full_cell_v * cells, 6)
        self.discharge_limit_v = round(self.empty_cell_v * cells, 6)

        # The CCL and the DCL reach zero at these cell voltages.
        self._zero_charge_cell_v = self.full_cell_v + CHARGE_OVERSHOOT_V
        self.zero_discharge_cell_v = max(
            self.empty_cell_v - DISCHARGE_OVERSHOOT_V, under_voltage_v + ZERO_DISCHARGE_MARGIN_V
        )

        self._under_temperature_c = protection.under_temperature.limit_c
        self._zero_current_hot_c = protection.over_temperature.limit_c - HOT_MARGIN_C
        self._max_current_a = protection.over_current.warning_a
        # A measured temperature jitters between neighbouring steps, so the cache holds more than one result.
        self._cached_thermal_limits_a = lru_cache(maxsize=8)(self._thermal_limits_a)

    def current_limits_a(self, monitor: Monitor, capacity_ah: float, max_discharge_a: float) -> tuple[float, float]:
        """Return the CCL and the DCL, both as positive numbers. The DCL is at most `max_discharge_a`."""
        charge_a, discharge_a = self._cached_thermal_limits_a(
            monitor.temperature_min_c, monitor.temperature_max_c, capacity_ah
        )

        charge_headroom_v = self._zero_charge_cell_v - monitor.cell_max_v
        if charge_headroom_v < CHARGE_TAPER_V:
            charge_a *= max(0.0, charge_headroom_v / CHARGE_TAPER_V)

        discharge_headroom_v = monitor.cell_min_v - self.zero_discharge_cell_v
        if discharge_headroom_v < DISCHARGE_TAPER_V:
            discharge_a *= max(0.0, discharge_headroom_v / DISCHARGE_TAPER_V)
        if discharge_a > max_discharge_a:
            discharge_a = max_discharge_a

        return charge_a, discharge_a

    def _thermal_limits_a(self, coldest_c: float, hottest_c: float, capacity_ah: float) -> tuple[float, float]:
        """Return the CCL and the DCL at these temperatures, for a pack that is far from full and from empty."""
        hot_share = (self._zero_current_hot_c - hottest_c) / HOT_TAPER_C
        charge_share = min(hot_share, COLD_CHARGE_CURVE.share_at(coldest_c - self._under_temperature_c))
        discharge_share = min(hot_share, COLD_DISCHARGE_CURVE.share_at(coldest_c))
        full_charge_a = min(self._limits.charge_c_rate * capacity_ah, self._max_current_a)
        full_discharge_a = min(self._limits.discharge_c_rate * capacity_ah, self._max_current_a)
        return max(0.0, charge_share) * full_charge_a, max(0.0, discharge_share) * full_discharge_a
