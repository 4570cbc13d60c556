"""This module converts an unquoted word, from a file or from the command line, to the value that a person means."""

import re
from typing import Any

_KEYWORDS = {
    "": None,
    "~": None,
    "null": None,
    "true": True,
    "yes": True,
    "on": True,
    "false": False,
    "no": False,
    "off": False,
}
# The numbers of digits are limited, so that no input can make a huge integer.
_DECIMAL_INTEGER = re.compile(r"[-+]?\d{1,30}(_\d{3}){0,9}", re.ASCII)
_PREFIXED_INTEGER = re.compile(r"[-+]?0(x[0-9a-f]{1,30}|b[01]{1,64}|o[0-7]{1,30})")
_FLOAT = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?", re.ASCII)
# A float holds every integer below this limit exactly.
_EXACT_INTEGER_LIMIT = 1e15


def scalar(text: str) -> Any:
    """Return None, a truth value or a number if the text spells one. Return any other text unchanged.

    A leading zero does not mean octal, so `010` is 10. A whole number with an exponent, such as `1e3`, is an integer.
    """
    word = text.strip().lower().replace("−", "-")  # Text from a datasheet may have the typographic minus sign.
    if word in _KEYWORDS:
        return _KEYWORDS[word]
    if _DECIMAL_INTEGER.fullmatch(word):
        return int(word)
    if _PREFIXED_INTEGER.fullmatch(word):
        return int(word, 0)
    if _FLOAT.fullmatch(word):
        number = float(word)
        has_exponent = "e" in word
        if has_exponent and number.is_integer() and abs(number) < _EXACT_INTEGER_LIMIT:
            return int(number)
        return number
    return text
