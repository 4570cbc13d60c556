"""Turns what the device under test (DUT) shows, such as "53.2 V" or "ON", into a number or a flag."""

import math
import re
from decimal import Decimal
from numbers import Integral
from typing import Any, NamedTuple, SupportsFloat

from bmsnode.errors import MAX_QUOTED_LENGTH
from bmsnode.protocols.output_keys import OutputKeys, Scalar, alternatives

# A number may be followed by a unit. Text with further digits, such as "1,200", has no certain meaning.
_NUMBER = re.compile(r"(?P<number>[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]{1,3})?)\D*")
_HEXADECIMAL = re.compile(r"0x[0-9a-f]+")
_LONGEST_NUMBER = 80
_FLAG_WORDS = {"true": True, "on": True, "yes": True, "false": False, "off": False, "no": False}
_WORDS_FOR_NO_VALUE = {"", "null", "none", "nan", "-nan", "n/a", "na", "unknown", "unavailable", "undefined", "[]", "?"}


class UnreadableValueError(ValueError):
    """The DUT has shown something that is not the kind of value that the output needs."""


class ConvertedValue(NamedTuple):
    """A value in the reading's unit, and the step of the last digit with which the DUT has shown it."""

    value: float | bool
    resolution: float = 0.0


def convert(shown: object, keys: OutputKeys, *, is_flag: bool) -> ConvertedValue | None:
    """Return the value that the DUT means, or None if it shows that it has no value. Raise UnreadableValueError."""
    if shown is None:
        return None
    if keys.equals is not None:
        return ConvertedValue(equals(shown, keys.equals))
    if _means_no_value(shown):
        return None

    number = _as_number(shown)
    if number is not None and not is_flag:
        value = number.value * keys.scale + keys.offset
        if math.isfinite(value):
            # In floating point, 3 times 0.1 is not 0.3. But a DUT that shows 3 steps of 0.1 means exactly 0.3.
            return ConvertedValue(float(f"{value:.12g}"), number.resolution * abs(keys.scale))
    flag = _as_flag(shown)
    if is_flag and flag is not None:
        return ConvertedValue(flag)
    if is_flag:
        raise UnreadableValueError(f"{_quote(shown)} is neither true nor false; say with `equals` which value is true")
    raise UnreadableValueError(f"{_quote(shown)} is not a number")


def is_word_for_a_flag(shown: object) -> bool:
    """Return whether the DUT has shown true or false, in any of the usual spellings."""
    return isinstance(shown, bool) or (isinstance(shown, str) and _normalise(shown) in _FLAG_WORDS)


def equals(shown: object, expected: Any) -> bool:
    """Return whether the DUT shows the expected value, or one of a list. If it shows a list, any item may match."""
    items = [shown]
    if isinstance(shown, list | tuple | set):
        items = list(shown)
    return any(_is_same(item, alternative) for item in items for alternative in alternatives(expected))


def _is_same(shown: object, expected: Scalar) -> bool:
    if isinstance(expected, bool):
        return _as_flag(shown) is expected
    if isinstance(shown, bool):
        return _as_flag(expected) is shown
    if isinstance(expected, str):
        return isinstance(shown, str | int | float | Decimal) and _normalise(str(shown)) == _normalise(expected)
    number = _as_number(shown)
    return number is not None and number.value == expected


def _means_no_value(shown: object) -> bool:
    if isinstance(shown, str):
        # A display shows dashes in place of the digits, as in "--.- V".
        text = _normalise(shown)
        is_dashes = text.startswith("-") and not any(character.isdigit() for character in text)
        return text in _WORDS_FOR_NO_VALUE or is_dashes
    return isinstance(shown, float) and math.isnan(shown)


def _as_flag(shown: object) -> bool | None:
    if isinstance(shown, bool):
        return shown
    if isinstance(shown, str) and _normalise(shown) in _FLAG_WORDS:
        return _FLAG_WORDS[_normalise(shown)]
    number = _as_number(shown)
    if number is None:
        return None
    return number.value != 0


def _as_number(shown: object) -> ConvertedValue | None:
    """Return the finite number in a text or in one of Python's numbers, before any scaling."""
    if isinstance(shown, bool):
        return None
    if isinstance(shown, str | Decimal):
        return _number_in_text(_normalise(str(shown)))
    if not isinstance(shown, SupportsFloat):
        return None
    try:
        value = float(shown)
    except (OverflowError, TypeError, ValueError):
        return None
    if not math.isfinite(value):
        return None
    return ConvertedValue(value, resolution=float(isinstance(shown, Integral)))


def _number_in_text(text: str) -> ConvertedValue | None:
    if len(text) > _LONGEST_NUMBER:
        return None
    if _HEXADECIMAL.fullmatch(text):
        return ConvertedValue(float(int(text, 16)), resolution=1.0)
    found = _NUMBER.fullmatch(text)
    if not found or not math.isfinite(float(found["number"])):
        return None
    last_digit = int(Decimal(found["number"]).as_tuple().exponent)
    return ConvertedValue(float(found["number"]), resolution=10.0 ** min(last_digit, 0))


def _normalise(text: str) -> str:
    return text.strip().strip("\"'").lower().replace("\N{MINUS SIGN}", "-")


def _quote(shown: object) -> str:
    if isinstance(shown, str | bool | float | Decimal):
        return repr(str(shown)[:MAX_QUOTED_LENGTH])
    return f"a value of type {type(shown).__name__}"
