"""Parses the JSON that a DUT shows, and finds the value at a path such as `battery.cells[0].volts`."""

import json
import re
from decimal import Decimal
from typing import Any

# This stands for a value that is not there. None cannot do so, because JSON has null.
ABSENT: Any = object()

# A Decimal keeps the digits that the DUT has written, and so the resolution of its value.
_DECODER = json.JSONDecoder(parse_float=Decimal, parse_int=Decimal)
_END_OF_KEY = re.compile(r"[.\[]|$")
_INDEX = re.compile(r"(?:\[([0-9]{1,9})\]|([0-9]{1,9}))(?=[.\[]|$)")


def parse(text: str) -> Any:
    """Return the JSON value in the text, or ABSENT. A prefix, such as that of a log line, may come before an object."""
    text = text.strip()
    if text.startswith("["):
        value, end = _parse_from(text, 0)
        if end == len(text):
            return value
    if "{" not in text:
        return ABSENT
    value, _ = _parse_from(text, text.index("{"))
    return value


def find(value: Any, path: str) -> Any:
    """Return the part of a JSON value at a path, or ABSENT. A key may itself contain dots, spaces and brackets."""
    if not path:
        return value
    if isinstance(value, list):
        found = _INDEX.match(path)
        if found and (index := int(found[1] or found[2])) < len(value):
            return find(value[index], path[found.end() :].removeprefix("."))
    elif isinstance(value, dict):
        for end_of_key in _END_OF_KEY.finditer(path):
            key = path[: end_of_key.start()]
            if key in value:
                inner = find(value[key], path[len(key) :].removeprefix("."))
                if inner is not ABSENT:
                    return inner
    return ABSENT


def _parse_from(text: str, start: int) -> tuple[Any, int]:
    """Return the JSON value that begins at an index of the text, and the index of its end."""
    try:
        return _DECODER.raw_decode(text, start)
    except (ValueError, ArithmeticError, RecursionError):
        return ABSENT, start
