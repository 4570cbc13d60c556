"""This module shares the current among packs that are connected in parallel to one DC link.

For one tick, each pack is a voltage source behind a resistance, with a switch for each direction. The current into a
pack rises with the link voltage. So a bisection finds the link voltage at which the currents of all packs add up to the
demand of the charger or load. Even with no demand, a current flows from the fuller packs to the emptier packs.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from bmsnode.pack.circuit import Pack, current_for_power_a
from bmsnode.ticks import TICK_S

_MAX_BISECTIONS = 60
_TOLERANCE_A = 1e-9
_CURRENT_DECIMALS = 8  # Rounding removes the error of the bisection, so that an idle pack carries exactly 0 A.


class Member(Protocol):
    """A member of a DC bus is a pack together with its BMS."""

    pack: Pack

    def fets(self) -> tuple[bool, bool]:
        """Return whether a charge current can flow, and whether a discharge current can flow."""

    def run_overcurrent_comparator(self, current_a: float) -> bool:
        """Return whether the over-current comparator lets this current flow. Call this exactly once in each tick."""


class _Branch(NamedTuple):
    """A branch stands for one pack during the next tick."""

    source_v: float
    ohm: float
    # Each bound is infinite if the FET of that direction conducts, and zero if the FET blocks.
    min_a: float
    max_a: float

    def current_a(self, link_v: float) -> float:
        """Return the current that flows into the pack at this link voltage."""
        return max(self.min_a, min(self.max_a, (link_v - self.source_v) / self.ohm))


class DcBus:
    """A DC bus connects several packs in parallel to one charger or load."""

    def __init__(self, members: Sequence[Member]) -> None:
        self.members = members
        # This holds the current of each pack that has not yet taken its share in this tick.
        self._shares_a: dict[Pack, float] = {}

    def share_a(self, pack: Pack) -> float:
        """Return the current of one pack in this tick. Each pack must ask exactly once in each tick.

        The first call of a tick works out the currents of all packs, before any pack has been stepped.
        """
        if pack not in self._shares_a:
            packs = [member.pack for member in self.members]
            self._shares_a = dict(zip(packs, self._split_demand_a(), strict=True))
        return self._shares_a.pop(pack)

    def held_v(self, pack: Pack) -> float | None:
        """Return the link voltage if a pack other than this pack holds the link up, and None otherwise."""
        for member in self.members:
            other = member.pack
            if other is not pack and other.is_on_the_link:
                return sum(other.string.voltages_v)
        return None

    def _split_demand_a(self) -> list[float]:
        """Return the current of each member, after running every member's over-current comparator."""
        demand = self.members[0].pack  # Every pack on the bus holds the same demand.
        branches = [_branch_of(member) for member in self.members]
        currents_a = _branch_currents_a(branches, demand.asked_a, demand.asked_w, demand.ceiling_v)

        # The comparators see the peak within the tick. The peak has the same unit as the demand.
        if demand.peak is None:
            peaks_a = currents_a
        elif demand.asked_w is None:
            peaks_a = _branch_currents_a(branches, asked_a=demand.peak, asked_w=None, ceiling_v=demand.ceiling_v)
        else:
            peaks_a = _branch_currents_a(branches, asked_a=0.0, asked_w=demand.peak, ceiling_v=demand.ceiling_v)

        any_tripped = False
        for index, member in enumerate(self.members):
            if not member.run_overcurrent_comparator(peaks_a[index]):
                branches[index] = branches[index]._replace(min_a=0, max_a=0)
                any_tripped = True
        if any_tripped:
            # The other packs take over the current at once. Their own comparators see that in the next tick.
            return _branch_currents_a(branches, demand.asked_a, demand.asked_w, demand.ceiling_v)
        return currents_a


def _branch_of(member: Member) -> _Branch:
    """Return the branch that stands for a member during the next tick."""
    string = member.pack.string
    # The resistance is an upper bound, so that no step overshoots, however small or unequal the packs are.
    ohm = string.step_ohm(TICK_S)
    source_v = sum(string.voltages_v) - string.current_a * ohm

    can_charge, can_discharge = member.fets()
    min_a = 0.0
    max_a = 0.0
    if can_discharge:
        min_a = -math.inf
    if can_charge:
        max_a = math.inf
    return _Branch(source_v, ohm, min_a, max_a)


def _branch_currents_a(
    branches: list[_Branch], asked_a: float, asked_w: float | None, ceiling_v: float | None
) -> list[float]:
    """Return the current of each branch. The demand is `asked_w`, or `asked_a` if no power is given."""
    total_a = _total_current_a(branches, asked_a, asked_w, ceiling_v)

    # The link voltage cannot lie further than this from the source voltages.
    margin_v = abs(total_a) * max(branch.ohm for branch in branches) + 1
    low_v = min(branch.source_v for branch in branches) - margin_v
    high_v = max(branch.source_v for branch in branches) + margin_v
    for _ in range(_MAX_BISECTIONS):
        link_v = (low_v + high_v) / 2
        excess_a = sum(branch.current_a(link_v) for branch in branches) - total_a
        if abs(excess_a) < _TOLERANCE_A:
            break
        if excess_a > 0:
            high_v = link_v
        else:
            low_v = link_v
    # Adding zero turns -0.0 into 0.0.
    return [round(branch.current_a(link_v), _CURRENT_DECIMALS) + 0.0 for branch in branches]


def _total_current_a(branches: list[_Branch], asked_a: float, asked_w: float | None, ceiling_v: float | None) -> float:
    """Return the current that flows from the charger or load into all branches together."""
    is_charging = asked_a > 0
    if asked_w is not None:
        is_charging = asked_w > 0
    if is_charging:
        conducting = [branch for branch in branches if branch.max_a > 0]
    else:
        conducting = [branch for branch in branches if branch.min_a < 0]
    if not conducting:
        return 0.0

    total_a = asked_a
    if asked_w is not None:
        # The conducting branches act as one source behind one resistance (their Thévenin equivalent).
        ohm = 1 / sum(1 / branch.ohm for branch in conducting)
        source_v = ohm * sum(branch.source_v / branch.ohm for branch in conducting)
        total_a = current_for_power_a(asked_w, source_v, ohm)
    if total_a > 0 and ceiling_v is not None:
        current_at_ceiling_a = sum(branch.current_a(ceiling_v) for branch in branches)
        total_a = max(0.0, min(total_a, current_at_ceiling_a))
    return total_a
