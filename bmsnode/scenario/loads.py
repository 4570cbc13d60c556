"""Makes a node's inputs follow recorded values, however much faster than the tick those change."""

from collections.abc import Iterator, Mapping, Sequence
from heapq import merge
from itertools import groupby
from operator import itemgetter

from bmsnode.sim.node import Node
from bmsnode.ticks import TICK_US

Track = tuple[Sequence[int], Sequence[float]]  # times in microseconds, and the value that holds from each
Change = tuple[int, str, float, float | None]  # the time, the input, its value, and its peak if that is a mean
_LOADS = ("current_a", "power_w")


def follow(node: Node, tracks: Mapping[str, Track], end_us: int) -> Iterator[int]:
    """Yields the times to wake at. The last values stay in force."""
    start_us = node.now_us
    each = [(_by_ticks if name in _LOADS else _as_it_is)(name, *track, end_us) for name, track in tracks.items()]
    for time_us, changes in groupby(merge(*each, key=itemgetter(0)), itemgetter(0)):
        yield start_us + time_us
        for _, name, value, peak in changes:
            node.set({name: value}, quiet=True)
            if peak is not None:
                node.set_peak_current(peak)
    yield start_us + end_us


def _as_it_is(name: str, times_us: Sequence[int], values: Sequence[float], end_us: int) -> Iterator[Change]:
    return ((time_us, name, value, None) for time_us, value in zip(times_us, values, strict=True))


def _by_ticks(name: str, times_us: Sequence[int], values: Sequence[float], end_us: int) -> Iterator[Change]:
    """A tick in which the load changes gets its mean, which conserves charge, and its peak, for the comparator."""
    held, settled_us = 0.0, None
    for tick, rows in groupby(zip(times_us, values, strict=True), lambda row: row[0] // TICK_US):
        since_us = first_us = tick * TICK_US
        if settled_us is not None and settled_us < first_us:
            yield settled_us, name, held, None
        parts = []  # each value, and how long it lasts
        for time_us, value in rows:
            if time_us > since_us:
                parts.append((held, time_us - since_us))
            held, since_us = value, time_us
        parts.append((held, first_us + TICK_US - since_us))
        if len(parts) == 1:
            settled_us = None
            yield first_us, name, held, None
        else:
            settled_us = min(first_us + TICK_US, end_us)
            mean = sum(value * lasting_us for value, lasting_us in parts) / TICK_US
            yield first_us, name, mean, max((value for value, _ in parts), key=abs)
    if settled_us is not None:
        yield settled_us, name, held, None
