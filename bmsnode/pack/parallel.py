"""Packs that share one DC link: the link's voltage, and each one's share of the current."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from bmsnode.pack.circuit import Pack, current_for_power_a
from bmsnode.ticks import TICK_S

_HALVINGS = 60


class Member(Protocol):
    pack: Pack

    def fets(self) -> tuple[bool, bool]:
        """Whether it can charge, and discharge."""

    def run_overcurrent_comparator(self, current_a: float) -> bool:
        """Runs its over-current comparator, which must see each tick once."""


class _Branch(NamedTuple):
    """A pack over the next step, as a source behind a resistance and two one-way switches."""

    source_v: float
    ohm: float
    least_a: float
    most_a: float

    def current_a(self, link_v: float) -> float:
        return max(self.least_a, min(self.most_a, (link_v - self.source_v) / self.ohm))


class DcBus:
    def __init__(self, members: Sequence[Member]) -> None:
        self.members = members
        self._shares_a: dict[Pack, float] = {}

    def share_a(self, pack: Pack) -> float:
        """For this tick. The first to ask has it worked out for all, before any of them has moved."""
        if pack not in self._shares_a:
            self._shares_a = dict(zip((member.pack for member in self.members), self._split(), strict=True))
        return self._shares_a.pop(pack)

    def held_v(self, pack: Pack) -> float | None:
        """The link's voltage, if another pack holds it up."""
        others = (member.pack for member in self.members if member.pack is not pack)
        return next((sum(other.string.voltages_v) for other in others if other.is_on_the_link), None)

    def _split(self) -> list[float]:
        demand, branches = self.members[0].pack, list(map(_branch, self.members))
        currents_a = _currents_a(branches, demand.asked_a, demand.asked_w, demand.ceiling_v)
        peaks_a = currents_a
        if demand.peak is not None:
            peak_w = None if demand.asked_w is None else demand.peak
            peaks_a = _currents_a(branches, demand.peak, peak_w, demand.ceiling_v)
        admitted = [
            member.run_overcurrent_comparator(peak_a) for member, peak_a in zip(self.members, peaks_a, strict=True)
        ]
        if all(admitted):
            return currents_a
        # The others take over at once, and their own comparators see that in the next tick.
        branches = [b if ok else b._replace(least_a=0, most_a=0) for b, ok in zip(branches, admitted, strict=True)]
        return _currents_a(branches, demand.asked_a, demand.asked_w, demand.ceiling_v)


def _branch(member: Member) -> _Branch:
    """The resistance is an upper bound, so that no step overshoots, however small or unequal the packs."""
    string, (charges, discharges) = member.pack.string, member.fets()
    ohm = string.step_ohm(TICK_S)
    source_v = sum(string.voltages_v) - string.current_a * ohm
    return _Branch(source_v, ohm, -math.inf if discharges else 0, math.inf if charges else 0)


def _currents_a(branches: list[_Branch], asked_a: float, asked_w: float | None, ceiling_v: float | None) -> list[float]:
    asked = asked_a if asked_w is None else asked_w
    able = [branch for branch in branches if (branch.most_a if asked > 0 else branch.least_a)]
    if asked_w is not None and able:  # as one source
        ohm = 1 / sum(1 / branch.ohm for branch in able)
        asked_a = current_for_power_a(asked_w, ohm * sum(branch.source_v / branch.ohm for branch in able), ohm)
    asked_a = asked_a if able else 0.0
    if asked_a > 0 and ceiling_v is not None:
        asked_a = max(0.0, min(asked_a, sum(branch.current_a(ceiling_v) for branch in branches)))
    reach_v = abs(asked_a) * max(branch.ohm for branch in branches) + 1
    low_v, high_v = min(b.source_v for b in branches) - reach_v, max(b.source_v for b in branches) + reach_v
    for _ in range(_HALVINGS):
        link_v = (low_v + high_v) / 2
        excess_a = sum(branch.current_a(link_v) for branch in branches) - asked_a
        if abs(excess_a) < 1e-9:
            break
        low_v, high_v = (low_v, link_v) if excess_a > 0 else (link_v, high_v)
    return [round(branch.current_a(link_v), 8) + 0.0 for branch in branches]
