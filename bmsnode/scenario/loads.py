"""Makes a node's inputs follow recorded values, even if the recording changes much faster than the node ticks.

Sampling a fast load once in a tick would give a wrong charge and could miss a short peak. So a tick in which the load
changes gets the mean of the load, which conserves the charge, and also its peak, for the over-current comparator.
"""

from collections.abc import Iterator, Mapping, Sequence
from heapq import merge
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from bmsnode.sim.current_report import LOAD_INPUTS
from bmsnode.sim.node import Node
from bmsnode.ticks import TICK_US

# A change is the time, the name of the input, its value, and its peak if the value is a mean.
# It is a plain tuple, for speed, because a recording can have millions of rows.
_Change = tuple[int, str, float, float | None]
_TIME_OF_CHANGE = itemgetter(0)


class Track(NamedTuple):
    """The recording of one input. Each value holds from its time until the next value."""

    times_us: Sequence[int]  # counted from the start of the recording
    values: Sequence[float]


def follow(node: Node, tracks: Mapping[str, Track], end_us: int) -> Iterator[int]:
    """Set each input from its track, and yield the times at which to continue. The last values stay in force."""
    start_us = node.now_us
    changes_of_each_input = []
    for name, track in tracks.items():
        if name in LOAD_INPUTS:
            changes_of_each_input.append(_changes_averaged_per_tick(name, track, end_us))
        else:
            changes_of_each_input.append(_changes_as_recorded(name, track))

    all_changes = merge(*changes_of_each_input, key=_TIME_OF_CHANGE)
    for time_us, changes in groupby(all_changes, key=_TIME_OF_CHANGE):
        yield start_us + time_us
        for _, name, value, peak in changes:
            node.set({name: value}, quiet=True)
            if peak is not None:
                node.set_peak_current(peak)
    yield start_us + end_us


def _changes_as_recorded(name: str, track: Track) -> Iterator[_Change]:
    for time_us, value in zip(track.times_us, track.values, strict=True):
        yield time_us, name, value, None


def _changes_averaged_per_tick(name: str, track: Track, end_us: int) -> Iterator[_Change]:
    """Yield one change for each tick that contains a row, and restore the recorded value after each mean."""
    recorded_value = 0.0
    # While a mean is in force, this is the time at which the mean must give way to the recorded value.
    mean_ends_us = None
    rows = zip(track.times_us, track.values, strict=True)
    for tick_number, rows_in_tick in groupby(rows, key=_tick_number_of_row):
        tick_start_us = tick_number * TICK_US
        tick_end_us = tick_start_us + TICK_US
        if mean_ends_us is not None and mean_ends_us < tick_start_us:
            yield mean_ends_us, name, recorded_value, None

        # Cut the tick into segments. Each segment is a value, and the time for which that value holds.
        segments = []
        segment_start_us = tick_start_us
        for time_us, value in rows_in_tick:
            if time_us > segment_start_us:
                segments.append((recorded_value, time_us - segment_start_us))
            recorded_value = value
            segment_start_us = time_us
        segments.append((recorded_value, tick_end_us - segment_start_us))

        if len(segments) == 1:
            mean_ends_us = None
            yield tick_start_us, name, recorded_value, None
        else:
            mean_ends_us = min(tick_end_us, end_us)
            mean = sum(value * duration_us for value, duration_us in segments) / TICK_US
            peak = max((value for value, _ in segments), key=abs)
            yield tick_start_us, name, mean, peak
    if mean_ends_us is not None:
        yield mean_ends_us, name, recorded_value, None


def _tick_number_of_row(row: tuple[int, float]) -> int:
    time_us, _ = row
    return time_us // TICK_US
