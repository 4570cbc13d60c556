"""This module rewords pydantic's validation errors for the user, and adds a remedy where one can be guessed."""

import re
from collections.abc import Sequence
from typing import Any, get_args

from pydantic import BaseModel
from pydantic_core import ErrorDetails

from bmsnode.errors import describe_unknown

# Other tools use these words for bmsnode's keys. They are too different for a guess from the spelling.
_KEY_SYNONYMS = {
    "sleep": "wait_s",
    "delay": "wait_s",
    "pause": "wait_s",
    "assert": "expect",
    "check": "expect",
    "verify": "expect",
    "timeout": "within_s",
    "duration": "for_s",
    "loop": "repeat",
}
_MAX_VALUE_CHARACTERS = 60
# A voltage that is too high, and lies in this range, was probably given in millivolts.
_MIN_LIKELY_MV = 10
_MAX_LIKELY_MV = 1e6


def describe_validation_error(model: type[BaseModel], error: ErrorDetails) -> str:
    """Return the message for one error that pydantic found in the data of a model. The message has no location."""
    value = error["input"]
    match error["type"]:
        case "extra_forbidden":
            return _describe_unknown_key(model, error["loc"])
        case "missing":
            return f"add the key {error['loc'][-1]!r}"
        case "value_error":  # One of bmsnode's own validators has written the message.
            return str(error["ctx"]["error"])
        case "model_type" | "dict_type":
            return expected_mapping(value)
        case "too_long" | "string_too_long":
            return f"has {len(value)} {_length_unit(value)}; use at most {error['ctx']['max_length']}"
        case "too_short" | "string_too_short":
            return f"needs {error['ctx']['min_length']} or more {_length_unit(value)}"
        case "list_type":
            return f"expected a list, not {_show(value)}; put [ ] around it, or start each entry with `- `"
        case "string_pattern_mismatch" if "a-z" in error["ctx"]["pattern"]:
            return f"use small letters, digits and . _ - only, not {_show(value)}"
        case "string_pattern_mismatch":
            return f"use plain ASCII letters, digits and signs, not {_show(value)}"
        case "string_type" if isinstance(value, int | float):
            return f"expected text, not {_show(value)}; put it in quotes"

    requirement = error["msg"].replace("Input should", "must")
    message = f"{requirement}, not {_show(value)}"
    remedy = _remedy_for_number(error)
    if remedy:
        return f"{message}; {remedy}"
    return message


def expected_mapping(value: Any) -> str:
    """Return the message for a value that stands where a mapping is needed."""
    return f"expected `key: value` pairs, not {_show(value)}"


def _describe_unknown_key(model: type[BaseModel], place: Sequence[str | int]) -> str:
    """Return the message for an unknown key, with the best guess at what the user meant."""
    *section_place, unknown_key = place
    fields = _model_at(model, section_place).model_fields

    synonym = _KEY_SYNONYMS.get(str(unknown_key).lower().removesuffix("_s"))
    if synonym in fields:
        return f"unknown key {unknown_key!r}; did you mean {synonym!r}?"

    for name, field in fields.items():
        subsection = _model_in(field.annotation)
        if subsection and unknown_key in subsection.model_fields:
            return f"{unknown_key!r} belongs under `{name}:`; indent it there"

    known_keys = [field.alias or name for name, field in fields.items()]
    return describe_unknown("key", unknown_key, known_keys)


def _remedy_for_number(error: ErrorDetails) -> str | None:
    """Return a remedy if the error comes from a usual mistake in writing a number."""
    value = error["input"]
    if isinstance(value, str):
        has_decimal_comma = re.fullmatch(r"-?\d+,\d+", value)
        if has_decimal_comma:
            return f"write decimals with a point: {value.replace(',', '.')}"
        starts_with_number = re.match(r"-?\d", value)
        if starts_with_number and error["type"] in ("float_type", "int_type"):
            return "write the number alone, with no quotes or unit"

    if error["type"] == "less_than_equal":
        is_voltage = re.search("_v(_|$)", str(error["loc"][-1]))
        if is_voltage and _MIN_LIKELY_MV <= value < _MAX_LIKELY_MV:
            return f"the unit is volts: did you mean {value / 1000:g}?"
    return None


def _show(value: Any) -> str:
    if value is None:
        return "nothing"
    return repr(value)[:_MAX_VALUE_CHARACTERS]


def _length_unit(value: Any) -> str:
    if isinstance(value, str):
        return "characters"
    return "entries"


def _model_at(model: type[BaseModel], place: Sequence[str | int]) -> type[BaseModel]:
    """Return the model that validates the section at a place. List indexes in the place are skipped."""
    for key in place:
        if key in model.model_fields:
            annotation = model.model_fields[str(key)].annotation
            model = _model_in(annotation) or model
    return model


def _model_in(annotation: Any) -> type[BaseModel] | None:
    """Return the first model that a type annotation names, such as `Step` in `list[Step] | None`."""
    arguments = get_args(annotation)
    for argument in arguments:
        model = _model_in(argument)
        if model:
            return model
    if not arguments and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return None
