"""This module decides what a reading is, if several signals have said something about the reading."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

from bmsnode.protocols.decoder.numbers import Number
from bmsnode.protocols.decoder.sources import FlagSample, NumberSample
from bmsnode.ticks import SECOND_US

# A sample is overdue if another sample is newer by more than this many of the older sample's periods.
_OVERDUE_PERIODS = 3
_ASSUMED_POLLING_PERIOD_US = SECOND_US

Sample = TypeVar("Sample", NumberSample, FlagSample)


class SentValue(NamedTuple):
    """This is a reading as it was on the wire."""

    value: Any  # a float, a whole number, a bool or a `State`, as in `Readings`
    time_us: int  # the time of the frame that carried the value
    resolution: float  # one step of the signal in the reading's unit, or 0 for a flag, a state or a fault code


class _NumberAt(NamedTuple):
    number: Number
    time_us: int


def is_overdue(sample: NumberSample | FlagSample, newest_us: int) -> bool:
    """Return whether the sample's message should have come again before a frame that came at `newest_us`."""
    origin = sample.origin
    if origin.reports_changes:
        # A reset ends a fault without a report, so the report gives way to any newer frame.
        return newest_us > sample.time_us
    period_us = origin.period_us or _ASSUMED_POLLING_PERIOD_US
    return newest_us - sample.time_us > _OVERDUE_PERIODS * period_us


def _without_overdue(samples: Sequence[Sample]) -> Sequence[Sample]:
    if len(samples) < 2:
        return samples
    newest_us = max(sample.time_us for sample in samples)
    return [sample for sample in samples if not is_overdue(sample, newest_us)]


def choose_number(samples: Sequence[NumberSample]) -> SentValue | None:
    """Return the value of the finest signal that shows the reading itself, and not the end of its range."""
    if len(samples) == 1 and samples[0].number is not None:  # Most readings have one signal.
        return SentValue(samples[0].number.value, samples[0].time_us, samples[0].number.resolution)
    candidates = [_NumberAt(number, time_us) for number, time_us, _ in _without_overdue(samples) if number is not None]
    if not candidates:
        return None
    best = candidates[0]
    if len(candidates) > 1:
        usable = [one for one in candidates if not any(_gives_way(one.number, other.number) for other in candidates)]
        usable = [one for one in usable if not any(_is_unused(one, other) for other in usable)]
        best = min(usable or candidates, key=lambda one: (one.number.resolution, -one.time_us))
    return SentValue(best.number.value, best.time_us, best.number.resolution)


def _gives_way(number: Number, other: Number) -> bool:
    """Return whether the other signal shows that a saturated or substituted number is not the reading."""
    difference = other.value - number.value
    if abs(difference) <= other.resolution / 2 or other.may_be_substitute:
        return False
    if number.may_be_substitute:
        return True
    if difference > 0:
        return number.is_at_highest
    return number.is_at_lowest


def _is_unused(fine: _NumberAt, coarse: _NumberAt) -> bool:
    """Return whether a coarser signal in the same frame contradicts a signal.

    Protocols add finer signals as an option, and many real batteries fill those bytes with padding or other data.
    """
    step = coarse.number.resolution
    is_finer_in_same_frame = fine.number.resolution < step and fine.time_us == coarse.time_us
    is_contradicted = abs(fine.number.value - coarse.number.value) > step
    return is_finer_in_same_frame and is_contradicted and not coarse.number.may_be_substitute


def choose_flag(name: str, samples: Sequence[FlagSample]) -> SentValue | None:
    """Return the newest value of a discrete reading that is neither a single fault nor a single warning."""
    return max(flag_values(name, samples), key=lambda sent: sent.time_us, default=None)


def flag_values(name: str, samples: Sequence[FlagSample]) -> list[SentValue]:
    """Return the value that each signal gives a discrete reading, unless the signal is overdue."""
    values = []
    for meaning, time_us, _, _ in _without_overdue(samples):
        if meaning is not None and name in meaning.values:
            values.append(SentValue(meaning.values[name], time_us, resolution=0))
    return values


class _Statement(NamedTuple):
    """A statement says that a fault is active, or that it is not. Of two statements, the lower one counts."""

    breadth: int
    is_ruled_out: bool  # Between two equally specific signals, the alarm counts.
    age_rank: int  # the negated time, so that the newer statement is the lower one


def choose_alarm(name: str, samples: Sequence[FlagSample]) -> SentValue | None:
    """Return what the most specific signal says about one fault or warning."""
    speaking = []
    for sample in samples:
        meaning = sample.meaning
        if meaning is not None and (name in meaning.named or name in meaning.ruled_out):
            speaking.append(sample)
    # An overdue signal cannot rule a fault out, even if the newer signals leave the fault open.
    newest_us = max((sample.time_us for sample in samples), default=0)

    statements = []
    for sample in _without_overdue(speaking):
        assert sample.meaning is not None
        is_ruled_out = name in sample.meaning.ruled_out
        if is_ruled_out and is_overdue(sample, newest_us):
            continue
        statements.append(_Statement(sample.field.breadth(name), is_ruled_out, -sample.time_us))
    if not statements:
        return None
    best = min(statements)
    return SentValue(not best.is_ruled_out, -best.age_rank, resolution=0)
