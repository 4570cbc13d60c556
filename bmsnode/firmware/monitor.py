"""Measurement: every chain's driver, and the last good values that they gave."""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise

from bmsnode.ad7280a import ChainError, Driver, Scan
from bmsnode.ad7280a.driver import Port
from bmsnode.ad7280a.layout import ChipLayout
from bmsnode.ad7280a.registers import MAX_CHIPS, WRITABLE
from bmsnode.firmware.readings import OneBasedTuple
from bmsnode.firmware.settings import ProtectionSettings
from bmsnode.pack.sensors import thermistor_c, thermistor_v

_VOLTS = [mv / 1000 for mv in range(5001)]  # the converter reads to 5 V


class Monitor:
    def __init__(self, layout: ChipLayout, ports: Sequence[Port]) -> None:
        self.layout = layout
        self.drivers = list(map(Driver, ports, layout.chains, layout.sensors_by_chain))
        self._cells_of_chain = [slice(*ends) for ends in pairwise([*layout.first_cell[::MAX_CHIPS], layout.cells])]
        self.forget()

    def forget(self) -> None:
        """As at power-on, when nothing has been measured."""
        self.cell_mv = [0] * self.layout.cells
        self.cell_v = OneBasedTuple([0.0] * self.layout.cells)
        self.temperature_c: OneBasedTuple[float] = OneBasedTuple([0.0] * self.layout.sensors)
        self.voltage_v = self.cell_max_v = self.cell_min_v = 0.0
        self.temperature_max_c = self.temperature_min_c = self.temperature_avg_c = 0.0
        self.cell_max_n = self.cell_min_n = self.temperature_max_n = self.temperature_min_n = 1
        self.valid = False  # every cell has been read at least once
        self.failed_chip: int | None = None
        self.stuck_chip: int | None = None
        self._scans: dict[int, Scan] = {}
        self._failed_chains: list[int] = []

    def set_thresholds(self, protection: ProtectionSettings) -> None:
        cell_v = protection.cell_under_voltage.limit_v, protection.cell_over_voltage.limit_v
        hot, cold = protection.over_temperature, protection.under_temperature
        for driver in self.drivers:
            driver.set_thresholds(cell_v, (thermistor_v(hot.limit_c), thermistor_v(cold.limit_c)))

    def scan(self) -> None:
        self.failed_chip = None
        self._failed_chains = []
        for chain, driver in enumerate(self.drivers):
            try:
                self._scans[chain] = driver.scan()
            except ChainError as error:
                self._fail(chain, error)
        if len(self._scans) < len(self.drivers):
            return
        self.valid = True
        cell_mv, aux_v = self._scans[0]
        for chain in range(1, len(self.drivers)):
            cell_mv, aux_v = cell_mv + self._scans[chain].cell_mv, aux_v + self._scans[chain].aux_v
        self.cell_mv, self.cell_v = cell_mv, OneBasedTuple([_VOLTS[mv] for mv in cell_mv])
        self.voltage_v = sum(cell_mv) / 1000
        rising_mv = sorted(cell_mv)  # quicker than min and max
        self.cell_min_v, self.cell_min_n = rising_mv[0] / 1000, cell_mv.index(rising_mv[0]) + 1
        self.cell_max_v, self.cell_max_n = rising_mv[-1] / 1000, cell_mv.index(rising_mv[-1]) + 1
        self.temperature_c = sensed_c = OneBasedTuple(map(_temperature_c, aux_v))
        rising_c = sorted(sensed_c)
        self.temperature_min_c, self.temperature_min_n = rising_c[0], sensed_c.index(rising_c[0]) + 1
        self.temperature_max_c, self.temperature_max_n = rising_c[-1], sensed_c.index(rising_c[-1]) + 1
        self.temperature_avg_c = round(sum(sensed_c) * 100 / len(sensed_c)) / 100

    def balance(self, cells: Sequence[bool]) -> None:
        self.stuck_chip = None
        for chain, driver in enumerate(self.drivers):
            if chain in self._failed_chains:
                continue
            try:
                device = driver.balance(cells[self._cells_of_chain[chain]])
            except ChainError as error:
                self._fail(chain, error)
            else:
                if device is not None and self.stuck_chip is None:
                    self.stuck_chip = chain * MAX_CHIPS + device

    def registers(self, chip: int) -> bytes:
        """Registers 0D to 1D, or ChainError."""
        driver = self.drivers[chip // MAX_CHIPS]
        return bytes(driver.read_register(register)[chip % MAX_CHIPS] for register in WRITABLE)

    def _fail(self, chain: int, error: ChainError) -> None:
        self._failed_chains.append(chain)
        if self.failed_chip is None:
            self.failed_chip = chain * MAX_CHIPS + error.device


@cache  # the converter has 4,096 codes
def _temperature_c(aux_v: float) -> float:
    return round(thermistor_c(aux_v), 1) + 0.0
