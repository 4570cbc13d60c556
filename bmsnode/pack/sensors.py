"""This module simulates what lies between the pack and the electronics: sense wires, thermistors and the shunt.

The sensors turn the pack's true values into the values that the firmware can measure. They add noise, and they are
the place where sensor faults are injected.
"""

import math
from operator import add
from random import Random

from bmsnode.pack.model import KELVIN, REFERENCE_K

# A thermistor is an NTC of 10 kΩ at 25 °C. It is the lower half of a voltage divider, under a 10 kΩ resistor.
THERMISTOR_B_K = 3950.0
DIVIDER_V = 5.0
_RAIL_MARGIN_V = 0.001  # At either rail of the divider, the thermistor's equation has no solution.

OPEN_WIRE_SHIFT_V = 1.5  # An open sense wire lowers the cell below it by this much, and raises the cell above it.
HEALTHY_ISOLATION_KOHM = 10_000.0  # This is the isolation resistance from a healthy pack to the chassis.

# This is the noise of a voltage at `noise: 1`.
NOISE_RMS_V = 0.0008
NOISE_PEAK_V = 0.002
_NOISE_POOL_SIZE = 2048


def thermistor_v(temperature_c: float) -> float:
    """Return the voltage across a thermistor at this temperature."""
    resistance_ratio = math.exp(THERMISTOR_B_K * (1 / (temperature_c + KELVIN) - 1 / REFERENCE_K))
    return DIVIDER_V * resistance_ratio / (1 + resistance_ratio)


def thermistor_c(voltage_v: float) -> float:
    """Return the temperature of a thermistor that has this voltage across it."""
    voltage_v = max(_RAIL_MARGIN_V, min(DIVIDER_V - _RAIL_MARGIN_V, voltage_v))
    resistance_ratio = voltage_v / (DIVIDER_V - voltage_v)
    return 1 / (1 / REFERENCE_K + math.log(resistance_ratio) / THERMISTOR_B_K) - KELVIN


class Sensors:
    """This class holds the sensors of one pack, with their noise and their injected faults."""

    def __init__(self, noise: float, random: Random) -> None:
        # The keys of these four dictionaries are the indices of cells or thermistors, counted from 0.
        # A forced value replaces the true value.
        self.forced_v: dict[int, float] = {}
        self.forced_c: dict[int, float] = {}
        # A wire or a thermistor is open while its key is present.
        self.open_wires: dict[int, bool] = {}
        self.open_thermistors: dict[int, bool] = {}

        self.shunt_offset_a = 0.0
        self.shunt_gain = 1.0
        self.isolation_kohm = HEALTHY_ISOLATION_KOHM

        # The temperatures of the cells change only once a second, so their voltages are kept between ticks.
        self._last_temperatures_c: list[float] = []
        self._last_thermistors_v: list[float] = []

        # Taking a slice from a pool of noise is much faster than drawing a random number for each voltage.
        self._random = random.random
        samples_v = [random.gauss(0, NOISE_RMS_V) for _ in range(_NOISE_POOL_SIZE)]
        self._noise_pool_v = [noise * max(-NOISE_PEAK_V, min(NOISE_PEAK_V, sample_v)) for sample_v in samples_v]

    def shunt_a(self, current_a: float) -> float:
        """Return the current that the shunt reports for this true current."""
        return current_a * self.shunt_gain + self.shunt_offset_a

    def cell_inputs_v(self, voltages_v: list[float]) -> list[float]:
        """Return the voltages that reach the chips' cell inputs, given the true voltages of the cells."""
        if self.open_wires or self.forced_v:
            voltages_v = list(voltages_v)
            for index in self.open_wires:
                voltages_v[index] -= OPEN_WIRE_SHIFT_V
                if index + 1 < len(voltages_v):
                    voltages_v[index + 1] += OPEN_WIRE_SHIFT_V
            for index, forced_v in self.forced_v.items():
                voltages_v[index] = forced_v
        return self._with_noise(voltages_v)

    def thermistor_inputs_v(self, temperatures_c: list[float]) -> list[float]:
        """Return the voltages that reach the chips' aux inputs, given the true temperatures of the thermistors."""
        if temperatures_c != self._last_temperatures_c:
            self._last_temperatures_c = temperatures_c
            self._last_thermistors_v = [thermistor_v(temperature_c) for temperature_c in temperatures_c]
        voltages_v = self._last_thermistors_v
        if self.forced_c or self.open_thermistors:
            voltages_v = list(voltages_v)
            for index, forced_c in self.forced_c.items():
                voltages_v[index] = thermistor_v(forced_c)
            for index in self.open_thermistors:
                voltages_v[index] = DIVIDER_V
        return self._with_noise(voltages_v)

    def _with_noise(self, voltages_v: list[float]) -> list[float]:
        """Return the voltages with noise added, taken from a random place in the pool."""
        count = len(voltages_v)
        start = math.floor(self._random() * (_NOISE_POOL_SIZE - count))
        return list(map(add, voltages_v, self._noise_pool_v[start : start + count]))
