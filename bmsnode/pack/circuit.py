"""This module simulates the circuit around the string of cells.

    string ── charge FET ── discharge FET ──┬───── contactor ──────┬── DC link ── charger or load
                                            └─ precharge resistor ─┘

The charger or load asks for a current or a power. A positive value charges the pack. A charger can also have a voltage
ceiling, at which it changes from constant current to constant voltage. The link has the load's input capacitance.
"""

import math
from random import Random

from bmsnode.pack.cells import Cell, String
from bmsnode.pack.model import CellModel
from bmsnode.pack.settings import PackSettings
from bmsnode.ticks import TICK_S

BLEED_OHM = 33.0  # This is the balance resistor of each cell.
PRECHARGE_OHM = 50.0
LINK_CAPACITANCE_F = 4700e-6
LINK_DECAY_S = 0.5  # The voltage of a disconnected link falls with this time constant.

# At `spread: 1`, a cell differs from the model by at most these amounts.
CAPACITY_SPREAD = 0.01
RESISTANCE_SPREAD = 0.05
VOLTAGE_SPREAD_V = 0.002
# Above this setting of `spread`, the resistances differ no further, so that every resistance stays well above zero.
_MAX_SPREAD_OF_RESISTANCE = 10


class Pack:
    """The pack holds the true state of the battery, and the demand of the charger or load."""

    def __init__(self, settings: PackSettings, model: CellModel, random: Random) -> None:
        self.rated_ah = settings.capacity_ah
        self.ambient_c = settings.ambient_c
        # This is the state of health. It is 1 for a new pack, and it scales the capacity of the cells.
        self.health = 1.0

        # The charger or load asks for this current, unless it asks for a power instead.
        self.asked_a = 0.0
        self.asked_w: float | None = None
        # If the demand is a mean over the tick, this is its peak within the tick, in the same unit (A or W).
        self.peak: float | None = None
        # The charger does not raise the pack above this voltage.
        self.ceiling_v: float | None = None

        # These are injected faults. A shorted load makes the precharge fail, and a welded contactor cannot open.
        self.load_shorted = False
        self.welded = False

        # The contactor conducts, because it is closed or welded.
        self.is_on_the_link = False
        # This is the voltage on the load's side of the contactor.
        self.link_v = 0.0

        self.cells = [_random_cell(settings, random) for _ in range(settings.cells)]
        # The cells had these values when they were new. Inputs change a cell relative to them.
        self._new_capacities_ah = [cell.capacity_ah for cell in self.cells]
        self._new_resistance_factors = [cell.resistance_factor for cell in self.cells]
        # An input has set the capacity of these cells, so the state of health does not apply to them.
        self._forced_capacities_ah: dict[int, float] = {}
        self.string = String(model, self.rated_ah, self.cells)
        self.set_soc(settings.soc_percent / 100)

    @property
    def soc(self) -> float:
        """This is the true mean SOC of the cells, from 0 to 1."""
        return sum(cell.soc for cell in self.cells) / len(self.cells)

    def set_soc(self, soc: float) -> None:
        """Set the mean SOC, from 0 to 1, and leave the cells at rest.

        The cells are balanced at the top, as in a pack that is in service: every cell lacks the same charge.
        """
        soc_per_ah = sum(1 / capacity_ah for capacity_ah in self._new_capacities_ah)
        missing_ah = (1 - soc) * len(self.cells) / soc_per_ah
        for cell, capacity_ah in zip(self.cells, self._new_capacities_ah, strict=True):
            cell.soc = max(0.0, 1 - missing_ah / capacity_ah)
        self.string.rest()

    def set_ambient(self, ambient_c: float, soaked: bool) -> None:
        """Set the ambient temperature. If `soaked` is true, the cells take that temperature at once."""
        self.ambient_c = ambient_c
        if soaked:
            for cell in self.cells:
                cell.temperature_c = ambient_c
            self.string.refresh()

    def set_health(self, health: float) -> None:
        """Scale the capacity of every cell, except the cells whose capacity has been forced."""
        self.health = health
        for index in range(len(self.cells)):
            self.set_capacity(index, self._forced_capacities_ah.get(index))

    def set_capacity(self, index: int, capacity_ah: float | None) -> None:
        """Force the capacity of one cell. None returns the cell to the capacity that its health gives."""
        if capacity_ah is None:
            self._forced_capacities_ah.pop(index, None)
        else:
            self._forced_capacities_ah[index] = capacity_ah
        self.cells[index].capacity_ah = capacity_ah or self._new_capacities_ah[index] * self.health

    def set_resistance(self, index: int, factor: float) -> None:
        """Set the resistance of one cell to a multiple of its resistance when new."""
        self.cells[index].resistance_factor = self._new_resistance_factors[index] * factor

    def would_flow_a(self, charge_fet: bool, discharge_fet: bool, peak: float | None = None) -> float:
        """Return the current that would flow in the next step. A FET that is off blocks only its own direction.

        If `peak` is given, it replaces the demand, and has the same unit as the demand.
        """
        if self.asked_w is not None:
            power_w = self.asked_w
            if peak is not None:
                power_w = peak
            current_a = self._current_for_power_a(power_w)
        elif peak is not None:
            current_a = peak
        else:
            current_a = self.asked_a

        if current_a <= 0:
            if discharge_fet:
                return current_a
            return 0.0
        if not charge_fet:
            return 0.0
        if self.ceiling_v is None:
            return current_a
        headroom_v = self.ceiling_v - sum(self.string.voltages_v)
        # Below the ceiling, only a rising current can be held back. The resistance is slow to calculate.
        if headroom_v >= 0 and current_a <= self.string.current_a:
            return current_a
        current_at_ceiling_a = self.string.current_a + headroom_v / self.string.stiffest_ohm(TICK_S)
        return max(0.0, min(current_a, current_at_ceiling_a))

    def step(
        self, current_a: float, bleeding: list[int], precharging: bool, connected: bool, held_v: float | None
    ) -> None:
        """Advance the cells and the link voltage by one tick.

        `bleeding` lists the cells whose balance switches are closed. `held_v` is the link's voltage if another pack
        holds the link up, and None otherwise.
        """
        string = self.string
        for index in bleeding:
            cell = self.cells[index]
            bleed_a = string.voltages_v[index] / BLEED_OHM
            cell.soc -= bleed_a * TICK_S / 3600 / cell.capacity_ah
        string.step(current_a, TICK_S, self.ambient_c)

        self.is_on_the_link = connected or self.welded
        if self.is_on_the_link:
            self.link_v = sum(string.voltages_v)
        elif self.load_shorted:
            self.link_v = 0.0
        elif precharging:
            gain = -math.expm1(-TICK_S / (PRECHARGE_OHM * LINK_CAPACITANCE_F))
            self.link_v += (sum(string.voltages_v) - self.link_v) * gain
        elif held_v:
            self.link_v = held_v
        else:
            self.link_v *= math.exp(-TICK_S / LINK_DECAY_S)

    def _current_for_power_a(self, power_w: float) -> float:
        ohm = self.string.series_ohm()
        source_v = sum(self.string.voltages_v) - self.string.current_a * ohm
        return current_for_power_a(power_w, source_v, ohm)


def _random_cell(settings: PackSettings, random: Random) -> Cell:
    """Return a full cell whose capacity, resistance and voltage differ a little from the model."""
    # The order of the three draws decides which pack a seed gives.
    capacity_error = random.uniform(-CAPACITY_SPREAD, CAPACITY_SPREAD) * settings.spread
    resistance_error = random.uniform(-RESISTANCE_SPREAD, RESISTANCE_SPREAD) * settings.spread
    offset_v = random.uniform(-VOLTAGE_SPREAD_V, VOLTAGE_SPREAD_V) * settings.spread
    resistance_error /= max(1, settings.spread / _MAX_SPREAD_OF_RESISTANCE)
    return Cell(
        soc=1.0,
        capacity_ah=settings.capacity_ah * (1 + capacity_error),
        temperature_c=settings.ambient_c,
        resistance_factor=1 + resistance_error,
        offset_v=offset_v,
    )


def current_for_power_a(power_w: float, source_v: float, ohm: float) -> float:
    """Return the current at which a voltage source behind a resistance takes in this power.

    The current solves P = I × (E + I × R). A load that asks for more than the source's maximum power gets that maximum.
    """
    source_v = max(0.0, source_v)
    discriminant = max(0.0, source_v * source_v + 4 * ohm * power_w)
    return (math.sqrt(discriminant) - source_v) / (2 * ohm)
