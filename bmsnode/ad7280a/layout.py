"""Which cell is wired to which input of which chip of which chain."""

from bmsnode.ad7280a.chain import Chain, ChipFault
from bmsnode.ad7280a.registers import AUX_WIRING, MAX_CHIPS, cell_wiring


def most_sensors(cells: int) -> int:
    return len(AUX_WIRING) * -(-cells // 6)


class ChipLayout:
    """The fewest chips, evenly filled, the lowest taking any extra cell. All indices count from 0."""

    def __init__(self, cells: int, sensors: int | None = None) -> None:
        self.cells = cells
        self.chips = -(-cells // 6)
        each, extra = divmod(cells, self.chips)
        self.cells_on_chip = [each + (chip < extra) for chip in range(self.chips)]
        self.chip_of_cell = [chip for chip, count in enumerate(self.cells_on_chip) for _ in range(count)]
        self.first_cell = [self.chip_of_cell.index(chip) for chip in range(self.chips)]
        self.chains = _by_chain(self.cells_on_chip)
        self.sensors = sensors or self.chips
        chip_of_sensor = [(2 * n + 1) * self.chips // (2 * self.sensors) for n in range(self.sensors)]
        self.sensors_on_chip = [chip_of_sensor.count(chip) for chip in range(self.chips)]
        self.sensors_by_chain = _by_chain(self.sensors_on_chip)

    def sensed_cells(self) -> list[int]:
        """The cell that each thermistor lies on. A chip's are spread over its cells."""
        return [
            first + (min(2, cells - 1) if count == 1 else n * cells // count)
            for first, cells, count in zip(self.first_cell, self.cells_on_chip, self.sensors_on_chip, strict=True)
            for n in range(count)
        ]


def _by_chain(of_chips: list[int]) -> list[list[int]]:
    return [of_chips[chip : chip + MAX_CHIPS] for chip in range(0, len(of_chips), MAX_CHIPS)]


class Board:
    """The emulated chains, wired to a pack."""

    def __init__(self, layout: ChipLayout) -> None:
        self.chains = [Chain(len(cells)) for cells in layout.chains]
        chips = [chip for chain in self.chains for chip in chain.chips]
        self._wiring = list(zip(chips, layout.first_cell, layout.cells_on_chip, strict=True))
        aux = ((chip, n) for chip, count in zip(chips, layout.sensors_on_chip, strict=True) for n in AUX_WIRING[:count])
        self._aux = list(enumerate(aux))

    def present(self, cell_v: list[float], thermistor_v: list[float]) -> None:
        for chip, first, count in self._wiring:
            chip.cell_v = inputs_v = cell_v[first : first + count]
            if count < 6:
                inputs_v[-1:-1] = [0.0] * (6 - count)
        for sensor, (chip, aux) in self._aux:
            chip.aux_v[aux] = thermistor_v[sensor]

    def bleeding(self) -> list[int]:
        """The cells whose balance switch is closed."""
        return [
            first + cell
            for chip, first, count in self._wiring
            if (switches := chip.balancing)
            for cell, channel in enumerate(cell_wiring(count))
            if switches >> channel & 1
        ]

    def set_fault(self, chip: int, fault: ChipFault | None) -> None:
        self.chains[chip // MAX_CHIPS].set_fault(chip % MAX_CHIPS, fault)
