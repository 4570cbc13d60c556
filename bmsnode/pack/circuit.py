"""The pack as wired: the string, two FETs, the contactor with its precharge path, and the charger or load outside."""

import math
from random import Random

from bmsnode.pack.cells import Cell, String
from bmsnode.pack.model import CellModel
from bmsnode.pack.settings import PackSettings
from bmsnode.ticks import TICK_S

BLEED_OHM = 33.0
PRECHARGE_OHM = 50.0
LOAD_F = 4700e-6
LINK_DECAY_S = 0.5
# How far a cell may differ from the model, at `spread: 1`.
CAPACITY_SPREAD = 0.01
RESISTANCE_SPREAD = 0.05
VOLTAGE_SPREAD_V = 0.002


class Pack:
    def __init__(self, settings: PackSettings, model: CellModel, random: Random) -> None:
        def spread(amount: float) -> float:
            return random.uniform(-amount, amount) * settings.spread

        self.rated_ah = settings.capacity_ah
        self.ambient_c = settings.ambient_c
        self.health = 1.0
        self.asked_a = 0.0
        self.asked_w: float | None = None
        self.peak: float | None = None  # within this tick, in the unit of what is asked, which is the tick's mean
        self.ceiling_v: float | None = None
        self.load_shorted = self.welded = self.is_on_the_link = False
        self.link_v = 0.0  # on the load's side of the contactor
        self.cells = [
            Cell(
                soc=1.0,
                capacity_ah=self.rated_ah * (1 + spread(CAPACITY_SPREAD)),
                temperature_c=self.ambient_c,
                resistance_factor=1 + spread(RESISTANCE_SPREAD) / max(1, settings.spread / 10),
                offset_v=spread(VOLTAGE_SPREAD_V),
            )
            for _ in range(settings.cells)
        ]
        self._as_built = [(cell.capacity_ah, cell.resistance_factor) for cell in self.cells]
        self._capacities_ah: dict[int, float] = {}
        self.string = String(model, self.rated_ah, self.cells)
        self.set_soc(settings.soc_percent / 100)

    @property
    def soc(self) -> float:
        return sum(cell.soc for cell in self.cells) / len(self.cells)

    def set_soc(self, soc: float) -> None:
        """Balanced at the top, as a pack in service is: every cell lacks the same charge."""
        lacking_ah = (1 - soc) * len(self.cells) / sum(1 / ah for ah, _ in self._as_built)
        for cell, (capacity_ah, _) in zip(self.cells, self._as_built, strict=True):
            cell.soc = max(0.0, 1 - lacking_ah / capacity_ah)
        self.string.rest()

    def set_ambient(self, ambient_c: float, soaked: bool) -> None:
        self.ambient_c = ambient_c
        if soaked:
            for cell in self.cells:
                cell.temperature_c = ambient_c
            self.string.refresh()

    def set_health(self, health: float) -> None:
        self.health = health
        for index in range(len(self.cells)):
            self.set_capacity(index, self._capacities_ah.get(index))

    def set_capacity(self, index: int, capacity_ah: float | None) -> None:
        self._capacities_ah.pop(index, None)
        if capacity_ah is not None:
            self._capacities_ah[index] = capacity_ah
        self.cells[index].capacity_ah = capacity_ah or self._as_built[index][0] * self.health

    def set_resistance(self, index: int, factor: float) -> None:
        self.cells[index].resistance_factor = self._as_built[index][1] * factor

    def would_flow_a(self, charge_fet: bool, discharge_fet: bool, peak: float | None = None) -> float:
        """The current of the next step, or at a `peak` in it. An open FET blocks its own direction only."""
        asked = peak if peak is not None else self.asked_a if self.asked_w is None else self.asked_w
        current_a = asked if self.asked_w is None else self._current_for_power_a(asked)
        if not (charge_fet if current_a > 0 else discharge_fet):
            return 0.0
        if current_a > 0 and self.ceiling_v is not None:
            headroom_v = self.ceiling_v - sum(self.string.voltages_v)
            return max(0.0, min(current_a, self.string.current_a + headroom_v / self.string.stiffest_ohm(TICK_S)))
        return current_a

    def step(
        self, current_a: float, bleeding: list[int], precharging: bool, connected: bool, held_v: float | None
    ) -> None:
        """`held_v` is the link's voltage if another pack holds it up."""
        string = self.string
        for index in bleeding:
            cell = self.cells[index]
            cell.soc -= string.voltages_v[index] / BLEED_OHM * TICK_S / 3600 / cell.capacity_ah
        string.step(current_a, TICK_S, self.ambient_c)
        self.is_on_the_link = connected or self.welded
        if self.is_on_the_link:
            self.link_v = sum(string.voltages_v)
        elif self.load_shorted:
            self.link_v = 0.0
        elif precharging:
            share = -math.expm1(-TICK_S / (PRECHARGE_OHM * LOAD_F))
            self.link_v += (sum(string.voltages_v) - self.link_v) * share
        else:
            self.link_v = held_v or self.link_v * math.exp(-TICK_S / LINK_DECAY_S)

    def _current_for_power_a(self, power_w: float) -> float:
        ohm = self.string.series_ohm()
        return current_for_power_a(power_w, sum(self.string.voltages_v) - self.string.current_a * ohm, ohm)


def current_for_power_a(power_w: float, source_v: float, ohm: float) -> float:
    """Solves P = I (E + I R). A load beyond the source's greatest power gets that power."""
    source_v = max(0.0, source_v)
    return (math.sqrt(max(0.0, source_v * source_v + 4 * ohm * power_w)) - source_v) / (2 * ohm)
