"""A document is data that remembers where it came from, so that every error can name the file and the line.

Several documents can be *layers* of one configuration, such as a configuration file, a scenario's `config` and the
command line. `compose` merges the layers and validates the result with a pydantic model. If a value is invalid, the
error points at the layer that gave the value.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from bmsnode.errors import InputError
from bmsnode.files.scalar import scalar
from bmsnode.files.validation_messages import describe_validation_error, expected_mapping
from bmsnode.schema import FORMAT

# A place lists the keys and list indexes that lead from the top of a file to one value, such as ("steps", 0, "set").
Place = tuple[str | int, ...]
Model = TypeVar("Model", bound=BaseModel)

# This marks a key that is missing. None cannot do so, because a key can be present with no value.
_ABSENT = object()
# pydantic reports one of these errors for text in a place that needs a number, or true or false.
_ERRORS_THAT_QUOTES_CAUSE = ("int_type", "float_type", "bool_type", "literal_error")


@dataclass(frozen=True)
class Document:
    """A document is a whole file or one value in it. `at` leads from a document to a value inside it."""

    data: Any
    # The path is None if the data came from Python code or from the command line.
    path: Path | None = None
    # This mapping gives the line of each place in the whole file.
    line_of: Mapping[Place, int] = field(default_factory=dict)
    # This is the place of `data` in the whole file.
    place: Place = ()
    # This is false for data that bmsnode has made itself, because its keys would mean nothing to the user.
    shows_keys: bool = True

    @property
    def folder(self) -> Path:
        """Return the folder to which the paths in the document are relative."""
        if self.path:
            return self.path.parent
        return Path()

    @property
    def where(self) -> str:
        """Return `file:line` for this value, or an empty string if the value is not from a file."""
        if not self.path:
            return ""
        return f"{self.path}:{self._line()}"

    def at(self, *keys: str | int) -> "Document":
        """Return the document for the value under these keys. Its data is None if the value is missing."""
        value = self._lookup(keys)
        if value is _ABSENT:
            value = None
        return replace(self, data=value, place=self.place + keys)

    def has(self, *keys: str | int) -> bool:
        """Return whether the data has these keys, even if their value is None."""
        return self._lookup(keys) is not _ABSENT

    def describe(self, message: str) -> str:
        """Put the file, the line and the keys in front of a message, as in `a.yaml:7: steps.2.set: message`."""
        keys = ""
        if self.shows_keys:
            keys = ".".join(map(_key_as_text, self.place))
        parts = (self.where, keys, message)
        return ": ".join(part for part in parts if part)

    def error(self, message: str) -> InputError:
        """Return an InputError about this value, for the caller to raise."""
        return InputError(self.describe(message))

    @contextmanager
    def error_context(self) -> Iterator[None]:
        """Put the location of this value in front of any InputError that the `with` block raises."""
        try:
            yield
        except InputError as error:
            error_class = type(error)
            raise error_class(self.describe(str(error))) from None

    def parse(self, model: type[Model]) -> Model:
        """Validate the data with a pydantic model. In a file, a number may be written in quotes."""
        return compose(model, [self], unquote=self.path is not None)

    def _line(self) -> int:
        """Return the line of this value. For a missing value, return the line of the nearest enclosing key."""
        for length in range(len(self.place), -1, -1):
            enclosing_place = self.place[:length]
            if enclosing_place in self.line_of:
                return self.line_of[enclosing_place]
        return 1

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


def _key_as_text(key: str | int) -> str:
    """Format a key for a message. People count the entries of a list from 1."""
    if isinstance(key, int):
        return str(key + 1)
    return str(key)


def find_in_layers(layers: Sequence[Document], *keys: str | int) -> Document:
    """Return the value under these keys, from the topmost layer that has it.

    If no layer has the value, return the nearest enclosing value that a layer has, or else the topmost layer.
    """
    for length in range(len(keys), 0, -1):
        leading_keys = keys[:length]
        for layer in reversed(layers):
            if layer.has(*leading_keys):
                return layer.at(*leading_keys)
    return layers[-1]


def compose(model: type[Model], layers: Sequence[Document], unquote: bool = False) -> Model:
    """Merge the layers, with the later layers on top, and validate the result with a pydantic model.

    An invalid value raises an InputError that names the layer which gave the value.

    With `unquote`, the text "14" is accepted where the number 14 is needed. The text is then also replaced in each
    layer that came from a file, so that code which reads the layer directly gets the number too.
    """
    newest_format = _newest_format(model)
    merged: Any = {}
    for layer in layers:
        _check_layer(layer, newest_format)
        merged = _merge(merged, layer.data)

    # Each round either ends the loop or removes quotes from at least one value.
    while True:
        try:
            return model.model_validate(merged)
        except ValidationError as failure:
            errors = failure.errors()
        if unquote and _unquote_numbers(errors, merged, layers):
            continue
        error = _most_helpful(errors)
        raise find_in_layers(layers, *error["loc"]).error(describe_validation_error(model, error))


def _newest_format(model: type[BaseModel]) -> int:
    """Return the highest value that the model allows for the key `format`."""
    format_field = model.model_fields.get("format")
    if not format_field:
        return FORMAT
    newest: int = max(get_args(format_field.annotation))
    return newest


def _check_layer(layer: Document, newest_format: int) -> None:
    """Raise InputError if a layer is not a mapping, or was written for a newer bmsnode."""
    if not isinstance(layer.data, Mapping | None):
        raise layer.error(expected_mapping(layer.data))
    version = layer.at("format")
    if isinstance(version.data, int) and version.data > newest_format:
        raise version.error(f"this bmsnode reads up to format {newest_format}, not {version.data}; upgrade it")


def _merge(below: Any, above: Any) -> Any:
    """Return a copy of `above` laid over `below`. Mappings are merged key by key; any other value replaces."""
    if above is None and isinstance(below, dict):
        return below  # All keys of the section are commented out.
    if isinstance(above, list):
        return [_merge(None, item) for item in above]  # The copy keeps the caller's list from being changed.
    if isinstance(above, Path):
        return str(above)
    if not isinstance(above, Mapping):
        return above
    if not isinstance(below, dict):
        below = {}
    return below | {key: _merge(below.get(key), value) for key, value in above.items()}


def _most_helpful(errors: Sequence[ErrorDetails]) -> ErrorDetails:
    """Choose the one error to report. A misspelt key comes first, because it also explains a missing key."""
    for error in errors:
        if error["type"] == "extra_forbidden":
            return error
    return errors[0]


def _unquote_numbers(errors: Sequence[ErrorDetails], merged: Any, layers: Sequence[Document]) -> bool:
    """Convert each quoted number that caused an error, and return whether there was any such number."""
    has_converted = False
    for error in errors:
        is_about_text = error["type"] in _ERRORS_THAT_QUOTES_CAUSE and isinstance(error["input"], str)
        if is_about_text and _unquote(merged, error["loc"]):
            has_converted = True
            for layer in layers:
                if layer.path:
                    _unquote(layer.data, error["loc"])
    return has_converted


def _unquote(data: Any, place: Place) -> bool:
    """Replace the text at a place with the number or truth value that it spells, and return whether that worked.

    The place can go on past the text, because pydantic adds the name of the union member that it tried.
    """
    for key in place:
        if not _has_key(data, key):
            return False
        if isinstance(data[key], str):
            value = scalar(data[key])
            if not isinstance(value, int | float):
                return False
            data[key] = value
            return True
        data = data[key]
    return False


def _has_key(container: Any, key: str | int) -> bool:
    if isinstance(container, dict):
        return key in container
    return isinstance(container, list) and key in range(len(container))
