"""What lies between the pack and the electronics: sense wires, thermistors and the shunt."""

import math
from operator import add
from random import Random

from bmsnode.pack.model import KELVIN, REFERENCE_K

THERMISTOR_B_K = 3950.0  # 10 kΩ at 25 °C, under a 10 kΩ resistor
DIVIDER_V = 5.0
OPEN_WIRE_SHIFT_V = 1.5
HEALTHY_KOHM = 10_000.0  # from the pack to the chassis
NOISE_V = 0.0008
NOISE_PEAK_V = 0.002
_NOISE_SAMPLES = 2048


def thermistor_v(temperature_c: float) -> float:
    ratio = math.exp(THERMISTOR_B_K * (1 / (temperature_c + KELVIN) - 1 / REFERENCE_K))
    return DIVIDER_V * ratio / (1 + ratio)


def thermistor_c(voltage_v: float) -> float:
    voltage_v = max(0.001, min(DIVIDER_V - 0.001, voltage_v))
    return 1 / (1 / REFERENCE_K + math.log(voltage_v / (DIVIDER_V - voltage_v)) / THERMISTOR_B_K) - KELVIN


class Sensors:
    def __init__(self, noise: float, random: Random) -> None:
        self.forced_v: dict[int, float] = {}
        self.forced_c: dict[int, float] = {}
        self.open_wires: dict[int, bool] = {}
        self.open_thermistors: dict[int, bool] = {}
        self.shunt_offset_a = 0.0
        self.shunt_gain = 1.0
        self.isolation_kohm = HEALTHY_KOHM
        self._sensed_c, self._sensed_v = list[float](), list[float]()
        self._random = random.random
        # Drawing a run from a pool costs a fraction of drawing each sample.
        samples_v = (random.gauss(0, NOISE_V) for _ in range(_NOISE_SAMPLES))
        self._noise_v = [noise * max(-NOISE_PEAK_V, min(NOISE_PEAK_V, sample)) for sample in samples_v]

    def shunt_a(self, current_a: float) -> float:
        return current_a * self.shunt_gain + self.shunt_offset_a

    def cell_inputs_v(self, voltages_v: list[float]) -> list[float]:
        if self.open_wires or self.forced_v:
            voltages_v = list(voltages_v)
            for index in self.open_wires:
                voltages_v[index] -= OPEN_WIRE_SHIFT_V
                if index + 1 < len(voltages_v):
                    voltages_v[index + 1] += OPEN_WIRE_SHIFT_V
            for index, forced_v in self.forced_v.items():
                voltages_v[index] = forced_v
        return self._noisy(voltages_v)

    def thermistor_inputs_v(self, temperatures_c: list[float]) -> list[float]:
        if temperatures_c != self._sensed_c:  # the cells' heat moves once a second
            self._sensed_c, self._sensed_v = temperatures_c, list(map(thermistor_v, temperatures_c))
        voltages_v = self._sensed_v
        if self.forced_c or self.open_thermistors:
            voltages_v = list(voltages_v)
            for index, forced_c in self.forced_c.items():
                voltages_v[index] = thermistor_v(forced_c)
            for index in self.open_thermistors:
                voltages_v[index] = DIVIDER_V
        return self._noisy(voltages_v)

    def _noisy(self, voltages_v: list[float]) -> list[float]:
        start = math.floor(self._random() * (_NOISE_SAMPLES - len(voltages_v)))
        return list(map(add, voltages_v, self._noise_v[start : start + len(voltages_v)]))
