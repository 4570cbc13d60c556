"""Data that remembers where it came from, so that every error can name the file and the line."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from bmsnode.errors import InputError, describe_unknown
from bmsnode.files.scalar import scalar
from bmsnode.schema import FORMAT

Place = tuple[str | int, ...]
Model = TypeVar("Model", bound=BaseModel)
_ABSENT = object()
# Other tools use these words for our keys. They are too different for a guess from the spelling.
_KEY_SYNONYMS = {
    **dict.fromkeys(("sleep", "delay", "pause"), "wait_s"),
    **dict.fromkeys(("assert", "check", "verify"), "expect"),
    "timeout": "within_s",
    "duration": "for_s",
    "loop": "repeat",
}


@dataclass(frozen=True)
class Document:
    data: Any
    path: Path | None = None
    line_of: Mapping[Place, int] = field(default_factory=dict)
    place: Place = ()

    @property
    def folder(self) -> Path:
        return self.path.parent if self.path else Path()

    @property
    def where(self) -> str:
        """`file:line`, of the nearest enclosing key that has one."""
        places = (self.place[:length] for length in range(len(self.place), -1, -1))
        line = next((self.line_of[place] for place in places if place in self.line_of), 1)
        return f"{self.path}:{line}" if self.path else ""

    def at(self, *keys: str | int) -> "Document":
        value = self._lookup(keys)
        return replace(self, data=None if value is _ABSENT else value, place=self.place + keys)

    def has(self, *keys: str | int) -> bool:
        return self._lookup(keys) is not _ABSENT

    def describe(self, message: str) -> str:
        keys = ".".join(str(key + 1 if isinstance(key, int) else key) for key in self.place)
        return ": ".join(part for part in (self.where, keys, message) if part)

    def error(self, message: str) -> InputError:
        return InputError(self.describe(message))

    @contextmanager
    def error_context(self) -> Iterator[None]:
        """Puts this place in front of any InputError raised inside."""
        try:
            yield
        except InputError as error:
            raise type(error)(self.describe(str(error))) from None

    def parse(self, model: type[Model]) -> Model:
        return compose(model, [self], unquote=self.path is not None)

    def _lookup(self, keys: Place) -> Any:
        value = self.data
        for key in keys:
            if isinstance(value, Mapping):
                value = value.get(key, _ABSENT)
            elif isinstance(value, list) and isinstance(key, int) and key < len(value):
                value = value[key]
            else:
                return _ABSENT
        return value


def find_in_layers(layers: Sequence[Document], *keys: str | int) -> Document:
    """The place in the last layer that gives these keys, or as many of them as any does."""
    for length in range(len(keys), 0, -1):
        for layer in reversed(layers):
            if layer.has(*keys[:length]):
                return layer.at(*keys[:length])
    return layers[-1]


def compose(model: type[Model], layers: Sequence[Document], unquote: bool = False) -> Model:
    """Validates the layers merged, later ones on top, and blames the layer that gave a bad value.

    With `unquote`, "14" does for 14. A layer that was read from a file is then corrected in place too.
    """
    merged: Any = {}
    versions = model.model_fields.get("format")
    newest = max(get_args(versions.annotation)) if versions else FORMAT
    for layer in layers:
        if not isinstance(layer.data, Mapping | None):
            raise layer.error(f"expected `key: value` pairs, not {_shown(layer.data)}")
        version = layer.at("format")
        if isinstance(version.data, int) and version.data > newest:
            raise version.error(f"this bmsnode reads up to format {newest}, not {version.data}; upgrade it")
        merged = _merge(merged, layer.data)
    while True:
        try:
            return model.model_validate(merged)
        except ValidationError as failure:
            # A misspelt key explains a missing one, so it goes first.
            errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        places = [error["loc"] for error in errors if unquote and _is_quoted(error)]
        corrected = [place for place in places if _unquote(merged, place)]
        if not corrected:
            raise find_in_layers(layers, *errors[0]["loc"]).error(_explain(model, errors[0]))
        for layer in layers:
            for place in corrected if layer.path else ():
                _unquote(layer.data, place)


def _is_quoted(error: ErrorDetails) -> bool:
    """Return whether the error is about text in a place that needs a number, or true or false."""
    return error["type"] in ("int_type", "float_type", "bool_type", "literal_error") and isinstance(error["input"], str)


def _unquote(data: Any, place: Place) -> bool:
    """Replace the text at this place with the number or the truth value that it spells. Return whether it did."""
    for key in place:
        has_key = key in data if isinstance(data, dict) else isinstance(data, list) and key in range(len(data))
        if not has_key:
            return False
        if isinstance(data[key], str):
            value = scalar(data[key])
            if not isinstance(value, int | float):
                return False
            data[key] = value
            return True
        data = data[key]
    return False


def _merge(below: Any, above: Any) -> Any:
    if above is None and isinstance(below, dict):
        return below  # a section whose keys are all commented out
    if isinstance(above, list):
        return [_merge(None, item) for item in above]  # a copy, so that the caller's list is never changed
    if not isinstance(above, Mapping):
        return str(above) if isinstance(above, Path) else above
    below = below if isinstance(below, dict) else {}
    return below | {key: _merge(below.get(key), value) for key, value in above.items()}


def _explain(model: type[BaseModel], error: ErrorDetails) -> str:
    kind, place, value = error["type"], error["loc"], error["input"]
    if kind == "extra_forbidden":
        fields = _model_at(model, place[:-1]).model_fields
        if (usual := _KEY_SYNONYMS.get(str(place[-1]).lower().removesuffix("_s"))) in fields:
            return f"unknown key {place[-1]!r}; did you mean {usual!r}?"
        for key, about in fields.items():
            if (inner := _model_in(about.annotation)) and place[-1] in inner.model_fields:
                return f"{place[-1]!r} belongs under `{key}:`; indent it there"
        return describe_unknown("key", place[-1], (about.alias or key for key, about in fields.items()))
    if kind == "missing":
        return f"add the key {place[-1]!r}"
    if kind == "value_error":
        return str(error["ctx"]["error"])
    if kind in ("model_type", "dict_type"):
        return f"expected `key: value` pairs, not {_shown(value)}"
    if kind in ("too_long", "string_too_long"):
        unit = "characters" if isinstance(value, str) else "entries"
        return f"has {len(value)} {unit}; use at most {error['ctx']['max_length']}"
    if kind in ("too_short", "string_too_short"):
        return f"needs {error['ctx']['min_length']} or more {'characters' if isinstance(value, str) else 'entries'}"
    if kind == "list_type":
        return f"expected a list, not {_shown(value)}; put [ ] around it, or start each entry with `- `"
    if kind == "string_pattern_mismatch" and "a-z" in error["ctx"]["pattern"]:
        return f"use small letters, digits and . _ - only, not {_shown(value)}"
    if kind == "string_pattern_mismatch":
        return f"use plain ASCII letters, digits and signs, not {_shown(value)}"
    if kind == "string_type" and isinstance(value, int | float):
        return f"expected text, not {_shown(value)}; put it in quotes"
    message = f"{error['msg'].replace('Input should', 'must')}, not {_shown(value)}"
    if isinstance(value, str) and re.fullmatch(r"-?\d+,\d+", value):
        return f"{message}; write decimals with a point: {value.replace(',', '.')}"
    if isinstance(value, str) and re.match(r"-?\d", value) and kind in ("float_type", "int_type"):
        return f"{message}; write the number alone, with no quotes or unit"
    if kind == "less_than_equal" and re.search("_v(_|$)", str(place[-1])) and 10 <= value < 1e6:
        return f"{message}; the unit is volts: did you mean {value / 1000:g}?"
    return message


def _shown(value: Any) -> str:
    return "nothing" if value is None else repr(value)[:60]


def _model_at(model: type[BaseModel], place: Place) -> type[BaseModel]:
    for key in place:
        if key in model.model_fields:
            model = _model_in(model.model_fields[str(key)].annotation) or model
    return model


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if inner := get_args(annotation):
        return next(filter(None, map(_model_in, inner)), None)
    return annotation if isinstance(annotation, type) and issubclass(annotation, BaseModel) else None
