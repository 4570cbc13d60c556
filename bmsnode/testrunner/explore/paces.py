"""The times of the events in a search. They lie on both sides of each time that the DUT is allowed."""

from typing import NamedTuple

from bmsnode.testrunner.explore.events import Healthy
from bmsnode.testrunner.explore.sequence import Place
from bmsnode.ticks import SECOND_US

# Some devices try again after a fixed time of up to a minute, whatever the battery says.
_LONGEST_EVENT_S = 65
_GLITCH_S = 0.4


class Pace(NamedTuple):
    """The times that one run may use. Hypothesis shrinks towards the start of each list."""

    weight: int  # A pace with a higher weight is used in more runs.
    places: list[Place]
    durations_s: list[float]
    silences_s: list[float]  # A silence has durations of its own, because the DUT takes longer to notice it.


def settle_s(healthy: Healthy) -> float:
    """Return the time after which the DUT has acted on every event, and has stopped if it has lost the battery."""
    dut = healthy.node.config.device
    return max(dut.lost_s, dut.react_s + 2) + _period_s(healthy)


def paces(healthy: Healthy) -> list[Pace]:
    """Return the paces that suit the protocol and the `device` timings."""
    dut = healthy.node.config.device
    period_s = _period_s(healthy)
    once_s = round(period_s + 0.3, 1)  # The DUT has been sent a change at least once.
    twice_s = 2 * once_s
    reacted_s = round(dut.react_s + period_s + 1, 1)
    resumed_s = round(max(dut.resume_s or 0, dut.react_s) + period_s + 1, 1)
    nearly_lost_s = round(0.75 * dut.lost_s + once_s / 2, 1)
    lost_s = round(dut.lost_s + period_s + 2, 1)
    # A display that publishes rarely may keep an old value for `start_s`.
    long_s = round(max(lost_s + reacted_s, dut.start_s + period_s + 2), 1)

    together = Place(0, is_from_end=False)
    early = Place(once_s, is_from_end=False)
    late = Place(-once_s, is_from_end=True)
    at_the_end = Place(0, is_from_end=True)
    soon_after = Place(once_s, is_from_end=True)
    after = Place(twice_s, is_from_end=True)
    once_resumed = Place(resumed_s, is_from_end=True)
    much_later = Place(max(resumed_s, lost_s), is_from_end=True)

    overlapping = Pace(
        8, [early, late], [reacted_s + once_s, 2 * reacted_s, lost_s + reacted_s], [nearly_lost_s, lost_s]
    )
    in_turn = Pace(4, [soon_after, after, once_resumed], [twice_s, reacted_s], [nearly_lost_s, lost_s])
    mixed = Pace(
        5,
        [together, early, late, at_the_end, soon_after, once_resumed],
        [once_s, reacted_s, 2 * reacted_s],
        [twice_s, nearly_lost_s, lost_s],
    )
    flickering = Pace(
        2,
        [together, late, Place(_GLITCH_S, is_from_end=True), soon_after],
        [_GLITCH_S, once_s, twice_s, reacted_s],
        [once_s, twice_s, reacted_s, lost_s],
    )
    long_times_s = [reacted_s, lost_s, long_s, max(long_s, _LONGEST_EVENT_S)]
    slow = Pace(1, [early, late, once_resumed, much_later], long_times_s, long_times_s)
    return [overlapping, in_turn, mixed, flickering, slow]


def _period_s(healthy: Healthy) -> float:
    """Return the time in which a change reaches the DUT. A DUT is taken to poll once a second."""
    carriers = healthy.node.sent.carriers
    readings = [f"{direction}_limit_a" for direction in healthy.directions]
    periods_us = [carrier.period_us or 0 for reading in readings for carrier in carriers.get(reading, ())]
    return max([SECOND_US, *periods_us]) / SECOND_US
