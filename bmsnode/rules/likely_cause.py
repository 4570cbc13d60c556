"""Names the mistake that turns a sent number into a wrong shown number, if the two numbers give it away."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

_FACTORS = (10, 100, 1000, 1_000_000, 60, 3600)  # The last two turn minutes into seconds, and Ah into coulombs.
_SIGNAL_BITS = (8, 16, 32)
_KELVIN_OFFSET = 273.15
_OFFSET_STEP = 10  # The offsets of signals are round numbers, such as 40 °C and 3,000 A.
_J1939_OFFSETS = (125, 1600, 3200)
_ROUNDING = 1e-6


class WrongNumber(NamedTuple):
    """A number that the device under test (DUT) has shown in place of the sent number."""

    name: str
    sent: float
    shown: float
    tolerance: float
    step: float  # This is the value of the signal's lowest bit, or 0 if that is not known.
    # These hold the other readings at the same time, by name.
    others_sent: Mapping[str, float]
    others_shown: Mapping[str, float]

    def shows(self, value: float) -> bool:
        """Return whether the shown number is this value, within the tolerance."""
        return abs(self.shown - value) <= self.tolerance + _ROUNDING * max(1, abs(value))


def _swapped(wrong: WrongNumber) -> str:
    for name in _readings_with_the_shown_value(wrong):
        if name in wrong.others_shown and abs(wrong.others_shown[name] - wrong.sent) <= wrong.tolerance + _ROUNDING:
            return f"It looks as if {wrong.name} and {name} were swapped."
    return ""


def _zero(wrong: WrongNumber) -> str:
    if wrong.shown == 0:
        return "It looks as if the DUT had no value, or had read bytes that were not sent."
    return ""


def _reversed_sign(wrong: WrongNumber) -> str:
    if wrong.shows(-wrong.sent):
        return "It looks as if the sign were reversed. If the DUT means it so, give the output `scale: -1`."
    return ""


def _wrong_width(wrong: WrongNumber) -> str:
    for bits in _SIGNAL_BITS:
        turn = wrong.step * 2**bits
        if not turn:
            break
        if wrong.sent < 0 and wrong.shows(wrong.sent + turn):
            return f"It looks as if a signed {bits}-bit number were read as unsigned."
        if wrong.shown < 0 and wrong.shows(wrong.sent - turn):
            return f"It looks as if an unsigned {bits}-bit number were read as signed."
        if wrong.shows(wrong.sent % turn):
            return f"It looks as if only the lowest {bits} bits were kept."
    return ""


def _factor(wrong: WrongNumber) -> str:
    for factor in _FACTORS:
        if wrong.shows(wrong.sent * factor):
            return f"It looks as if the value were too large by a factor of {factor}. Check the output's `scale`."
        if wrong.shows(wrong.sent / factor) and abs(wrong.shown) > wrong.tolerance:
            return f"It looks as if the value were too small by a factor of {factor}. Check the output's `scale`."
    return ""


def _other_reading(wrong: WrongNumber) -> str:
    for name in _readings_with_the_shown_value(wrong):
        return f"That is the value of {name}."
    return ""


def _offset(wrong: WrongNumber) -> str:
    difference = wrong.shown - wrong.sent
    offsets = [math.copysign(offset, difference) for offset in (_KELVIN_OFFSET, *_J1939_OFFSETS)]
    # With a wide tolerance, or with more than one digit, any difference would pass for a round number.
    if wrong.tolerance <= _OFFSET_STEP / 5:
        nearest = round(difference / _OFFSET_STEP) * _OFFSET_STEP
        offsets.append(float(f"{nearest:.0e}"))
    for offset in offsets:
        if offset and wrong.shows(wrong.sent + offset):
            return f"It looks as if the value had an offset of {offset:+g}."
    return ""


def _readings_with_the_shown_value(wrong: WrongNumber) -> list[str]:
    """Return the other readings of the same unit that have the shown value, with the nearest first."""
    names = [name for name, sent in wrong.others_sent.items() if wrong.shows(sent)]
    names = [name for name in names if _unit_of(name) == _unit_of(wrong.name)]
    # A neighbouring cell or sensor is a better guess than an extreme that has the same value.
    return sorted(names, key=lambda name: (abs(wrong.others_sent[name] - wrong.shown), "[" not in name))


def _unit_of(name: str) -> str:
    field, _, _ = name.partition("[")
    _, _, unit = field.rpartition("_")
    return unit


# The first of these functions that returns a sentence names the cause.
_CAUSES: tuple[Callable[[WrongNumber], str], ...] = (
    _swapped,
    _zero,
    _reversed_sign,
    _wrong_width,
    _factor,
    _other_reading,
    _offset,
)


def likely_cause(wrong: WrongNumber) -> str:
    """Return a sentence that names the likely mistake, or that gives the difference if no mistake fits."""
    for cause in _CAUSES:
        sentence = cause(wrong)
        if sentence:
            return sentence
    return f"The difference is {wrong.shown - wrong.sent:+.6g}."
