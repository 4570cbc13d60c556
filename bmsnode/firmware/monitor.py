"""The cell monitor reads the cell voltages and the temperatures through the AD7280A drivers.

Each daisy chain has its own driver. When the scan of a chain fails, the last good values of that chain stay in use,
and the other chains are still read.
"""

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

_FULL_SCALE_MV = 5000
_VOLTS_OF_MV = [mv / 1000 for mv in range(_FULL_SCALE_MV + 1)]


class Monitor:
    """The monitor holds the driver of every chain, and the last good values that the drivers gave.

    An attribute that ends in `_n` is the number of a cell or a sensor, counted from 1. Chips count from 0, across all
    chains.
    """

    def __init__(self, layout: ChipLayout, ports: Sequence[Port]) -> None:
        self.layout = layout
        self.drivers = [
            Driver(port, cells, sensors)
            for port, cells, sensors in zip(ports, layout.chains, layout.sensors_by_chain, strict=True)
        ]
        first_cell_of_chain = layout.first_cell[::MAX_CHIPS]
        self._cells_of_chain = [slice(start, end) for start, end in pairwise([*first_cell_of_chain, layout.cells])]
        self.forget()

    def forget(self) -> None:
        """Discard every measurement, so that the monitor is as it was at power-on."""
        # The values below mean nothing until every cell has been read at least once.
        self.valid = False

        self.voltage_v = 0.0
        self.cell_mv = [0] * self.layout.cells
        self.cell_v = OneBasedTuple([0.0] * self.layout.cells)
        self.cell_max_v = 0.0
        self.cell_max_n = 1
        self.cell_min_v = 0.0
        self.cell_min_n = 1

        self.temperature_c = OneBasedTuple([0.0] * self.layout.sensors)
        self.temperature_max_c = 0.0
        self.temperature_max_n = 1
        self.temperature_min_c = 0.0
        self.temperature_min_n = 1
        self.temperature_avg_c = 0.0

        # This is the first chip that gave no valid answer in this tick.
        self.failed_chip: int | None = None
        # This is the first chip whose balance switches read back wrong in this tick.
        self.stuck_chip: int | None = None
        self._last_good_scans: dict[int, Scan] = {}  # The key is the index of the chain.
        self._failed_chains: list[int] = []

    def set_thresholds(self, protection: ProtectionSettings) -> None:
        """Give the chips the voltage and temperature thresholds for their ALERT line."""
        cell_range_v = (protection.cell_under_voltage.limit_v, protection.cell_over_voltage.limit_v)
        # The voltage of a thermistor falls as its temperature rises.
        lowest_aux_v = thermistor_v(protection.over_temperature.limit_c)
        highest_aux_v = thermistor_v(protection.under_temperature.limit_c)
        for driver in self.drivers:
            driver.set_thresholds(cell_range_v, (lowest_aux_v, highest_aux_v))

    def scan(self) -> None:
        """Read every chain, and update the voltages, the temperatures and `failed_chip`."""
        scans = self._last_good_scans
        self.failed_chip = None
        self._failed_chains = []
        for chain, driver in enumerate(self.drivers):
            try:
                scans[chain] = driver.scan()
            except ChainError as error:
                self._record_failure(chain, error)
        if len(scans) < len(self.drivers):
            return  # A chain has never answered.
        self.valid = True

        cell_mv, aux_v = scans[0]
        for chain in range(1, len(self.drivers)):
            # `+=` would change the lists of the stored scan.
            cell_mv = cell_mv + scans[chain].cell_mv
            aux_v = aux_v + scans[chain].aux_v

        sorted_mv = sorted(cell_mv)  # One sort is faster than min() and max().
        self.cell_mv = cell_mv
        self.cell_v = OneBasedTuple([_VOLTS_OF_MV[mv] for mv in cell_mv])
        self.voltage_v = sum(cell_mv) / 1000
        self.cell_min_v = sorted_mv[0] / 1000
        self.cell_min_n = cell_mv.index(sorted_mv[0]) + 1
        self.cell_max_v = sorted_mv[-1] / 1000
        self.cell_max_n = cell_mv.index(sorted_mv[-1]) + 1

        temperature_c = OneBasedTuple(map(_temperature_c, aux_v))
        sorted_c = sorted(temperature_c)
        self.temperature_c = temperature_c
        self.temperature_min_c = sorted_c[0]
        self.temperature_min_n = temperature_c.index(sorted_c[0]) + 1
        self.temperature_max_c = sorted_c[-1]
        self.temperature_max_n = temperature_c.index(sorted_c[-1]) + 1
        self.temperature_avg_c = round(sum(temperature_c) * 100 / len(temperature_c)) / 100

    def balance(self, bleeding: Sequence[bool]) -> None:
        """Set the balance switch of each cell, and update `stuck_chip`. A chain whose scan failed is skipped."""
        self.stuck_chip = None
        for chain, driver in enumerate(self.drivers):
            if chain in self._failed_chains:
                continue
            try:
                stuck_device = driver.balance(bleeding[self._cells_of_chain[chain]])
            except ChainError as error:
                self._record_failure(chain, error)
                continue
            if stuck_device is not None and self.stuck_chip is None:
                self.stuck_chip = chain * MAX_CHIPS + stuck_device

    def registers(self, chip: int) -> bytes:
        """Read the registers 0x0D to 0x1D of one chip, or raise ChainError."""
        chain, device = divmod(chip, MAX_CHIPS)
        driver = self.drivers[chain]
        return bytes(driver.read_register(register)[device] for register in WRITABLE)

    def _record_failure(self, chain: int, error: ChainError) -> None:
        self._failed_chains.append(chain)
        if self.failed_chip is None:
            self.failed_chip = chain * MAX_CHIPS + error.device


@cache  # The cache stays small, because the converter has only 4,096 codes.
def _temperature_c(aux_v: float) -> float:
    """Convert the voltage of a thermistor to a temperature in steps of 0.1 °C."""
    return round(thermistor_c(aux_v), 1) + 0.0  # Adding zero turns -0.0 into 0.0.
