"""This module wires a pack to AD7280A chips.

`ChipLayout` says which chip measures each cell and each thermistor. The firmware knows the layout too.
`Board` is the emulated hardware with that layout. Every index in this module counts from 0.
"""

import math

from bmsnode.ad7280a.chain import Chain
from bmsnode.ad7280a.chip import Chip, ChipFault
from bmsnode.ad7280a.registers import AUX_INPUTS, AUX_WIRING, CELL_INPUTS, MAX_CHIPS, cell_wiring

_SINGLE_SENSOR_CELL = 2  # A chip's only thermistor lies on the chip's third cell, near the middle.


def _chips_needed(cells: int) -> int:
    return math.ceil(cells / CELL_INPUTS)


def max_sensors(cells: int) -> int:
    """Return how many thermistors the chips of a pack with this many cells can measure."""
    return AUX_INPUTS * _chips_needed(cells)


class ChipLayout:
    """The layout spreads the cells and the thermistors evenly over the fewest chips, with eight chips in a chain.

    If the cells do not divide evenly, the lowest chips take one cell more. By default, each chip has one thermistor.
    """

    def __init__(self, cells: int, sensors: int | None = None) -> None:
        self.cells = cells
        self.chips = _chips_needed(cells)
        self.sensors = sensors or self.chips

        cells_per_chip, extra_cells = divmod(cells, self.chips)
        self.cells_on_chip = [cells_per_chip] * self.chips
        for chip in range(extra_cells):
            self.cells_on_chip[chip] += 1

        self.first_cell: list[int] = []  # This holds the lowest cell of each chip.
        self.chip_of_cell: list[int] = []
        for chip, count in enumerate(self.cells_on_chip):
            self.first_cell.append(len(self.chip_of_cell))
            self.chip_of_cell += [chip] * count

        # The pack is cut into one equal section for each thermistor, and the chip at the section's middle measures it.
        self.sensors_on_chip = [0] * self.chips
        for sensor in range(self.sensors):
            chip = (2 * sensor + 1) * self.chips // (2 * self.sensors)
            self.sensors_on_chip[chip] += 1

        # These are `cells_on_chip` and `sensors_on_chip` again, cut into one list for each chain.
        self.chains = _split_into_chains(self.cells_on_chip)
        self.sensors_by_chain = _split_into_chains(self.sensors_on_chip)

    def sensed_cells(self) -> list[int]:
        """Return the cell on which each thermistor lies. The thermistors of a chip are spread over the chip's cells."""
        sensed_cells = []
        for first_cell, cells, sensors in zip(self.first_cell, self.cells_on_chip, self.sensors_on_chip, strict=True):
            if sensors == 1:
                sensed_cells.append(first_cell + min(_SINGLE_SENSOR_CELL, cells - 1))
            else:
                sensed_cells += [first_cell + sensor * cells // sensors for sensor in range(sensors)]
        return sensed_cells


def _split_into_chains(count_on_chip: list[int]) -> list[list[int]]:
    return [count_on_chip[first : first + MAX_CHIPS] for first in range(0, len(count_on_chip), MAX_CHIPS)]


class Board:
    """The board holds the emulated chains, and connects their inputs and balance switches to the cells of a pack."""

    def __init__(self, layout: ChipLayout) -> None:
        self.chains = [Chain(len(cells_on_chip)) for cells_on_chip in layout.chains]
        chips: list[Chip] = []
        for chain in self.chains:
            chips += chain.chips

        # Each entry is a chip, its lowest cell and its number of cells. Plain tuples are the fastest to unpack.
        self._cell_wiring = list(zip(chips, layout.first_cell, layout.cells_on_chip, strict=True))
        # Each entry is a thermistor, its chip and its aux input.
        self._sensor_wiring: list[tuple[int, Chip, int]] = []
        for chip, sensors in zip(chips, layout.sensors_on_chip, strict=True):
            for aux_input in AUX_WIRING[:sensors]:
                sensor = len(self._sensor_wiring)
                self._sensor_wiring.append((sensor, chip, aux_input))

    def apply_voltages(self, cell_v: list[float], thermistor_v: list[float]) -> None:
        """Apply the voltages of all cells and thermistors to the inputs of the chips."""
        for chip, first_cell, cells in self._cell_wiring:
            inputs_v = cell_v[first_cell : first_cell + cells]
            if cells < CELL_INPUTS:
                # The shorted inputs go in just below the top cell.
                inputs_v[-1:-1] = [0.0] * (CELL_INPUTS - cells)
            chip.cell_v = inputs_v
        for sensor, chip, aux_input in self._sensor_wiring:
            chip.aux_v[aux_input] = thermistor_v[sensor]

    def bleeding(self) -> list[int]:
        """Return the cells whose balance switches are closed."""
        bleeding_cells = []
        for chip, first_cell, cells in self._cell_wiring:
            switches = chip.balancing
            if not switches:
                continue
            for cell, cell_input in enumerate(cell_wiring(cells), start=first_cell):
                if switches & (1 << cell_input):
                    bleeding_cells.append(cell)
        return bleeding_cells

    def set_fault(self, chip: int, fault: ChipFault | None) -> None:
        """Inject a fault into a chip, or remove its fault. The chips are counted across all chains."""
        chain, device = divmod(chip, MAX_CHIPS)
        self.chains[chain].set_fault(device, fault)
