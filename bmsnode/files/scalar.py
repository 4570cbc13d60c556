"""The value of an unquoted word, in a file or on the command line."""

import re
from typing import Any

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False, "yes": True, "no": False}
_WORDS |= {"on": True, "off": False}
_DECIMAL = re.compile(r"[-+]?\d{1,30}(_\d{3}){0,9}", re.ASCII)
_PREFIXED = re.compile(r"[-+]?0(x[0-9a-f]{1,30}|b[01]{1,64}|o[0-7]{1,30})")
_FLOAT = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?", re.ASCII)


def scalar(text: str) -> Any:
    word = text.strip().lower().replace("−", "-")
    if word in _WORDS:
        return _WORDS[word]
    if _DECIMAL.fullmatch(word):
        return int(word)
    if _PREFIXED.fullmatch(word):
        return int(word, 0)
    if _FLOAT.fullmatch(word):
        number = float(word)
        return int(number) if "e" in word and number.is_integer() and abs(number) < 1e15 else number
    return text
