"""Which cell is wired to which input of which chip of which chain."""

from bmsnode.ad7280a.chain import Chain, ChipFault
from bmsnode.ad7280a.registers import INPUTS_IN_USE, MAX_CHIPS


class Layout:
    """The fewest chips, evenly filled, the lowest taking any extra cell. All indices count from 0."""

    def __init__(self, cells: int) -> None:
        self.cells = cells
        self.chips = -(-cells // 6)
        each, extra = divmod(cells, self.chips)
        self.cells_on_chip = [each + (chip < extra) for chip in range(self.chips)]
        self.chip_of_cell = [chip for chip, count in enumerate(self.cells_on_chip) for _ in range(count)]
        self.first_cell = [self.chip_of_cell.index(chip) for chip in range(self.chips)]
        self.chains = [self.cells_on_chip[chip : chip + MAX_CHIPS] for chip in range(0, self.chips, MAX_CHIPS)]


class Board:
    """The emulated chains, wired to a pack."""

    def __init__(self, layout: Layout) -> None:
        self.chains = [Chain(len(cells)) for cells in layout.chains]
        chips = [chip for chain in self.chains for chip in chain.chips]
        self._wiring = list(zip(chips, layout.first_cell, layout.cells_on_chip, strict=True))

    def present(self, cell_v: list[float], thermistor_v: list[float]) -> None:
        for (chip, first, count), aux_v in zip(self._wiring, thermistor_v, strict=True):
            chip.cell_v = inputs_v = cell_v[first : first + count]
            if count < 6:
                inputs_v[-1:-1] = [0.0] * (6 - count)
            chip.aux_v[0] = aux_v

    def bleeding(self) -> list[int]:
        """The cells whose balance switch is closed."""
        return [
            first + cell
            for chip, first, count in self._wiring
            if (switches := chip.balancing)
            for cell, channel in enumerate(INPUTS_IN_USE[6 - count])
            if switches >> channel & 1
        ]

    def set_fault(self, chip: int, fault: ChipFault | None) -> None:
        self.chains[chip // MAX_CHIPS].set_fault(chip % MAX_CHIPS, fault)
