"""YAML read as people mean it, with the line of every key.

PyYAML parses; the values are built here. Its own YAML 1.1 rules read `010` as 8, `1e3` as text and
`1:30` as 90, keep the last of two equal keys in silence, and put no bound on nesting or aliases.
"""

import re
from pathlib import Path
from typing import Any

import yaml

from bmsnode.errors import InputError
from bmsnode.files.document import Document, Place
from bmsnode.files.scalar import scalar
from bmsnode.files.text import read_with_encoding

MAX_MIB = 4
MAX_DEPTH = 32
MAX_VALUES = 200_000  # counted after aliases are expanded

_PARSER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_QUOTES = "inside { }, put quotes around an expression that has brackets or commas"


def load(path: Path) -> Document:
    if path.suffix.lower() in (".dbc", ".sym", ".kcd", ".arxml"):
        raise InputError(f"{path}: a DBC is used through a profile; draft one with `bmsnode profile new`")
    builder = _Builder(path, *read_with_encoding(path, MAX_MIB))
    data = builder.document()
    if not isinstance(data, dict | None):
        raise InputError(f"{path}:1: expected `key: value` lines at the top; is it the right file?")
    return Document(data or {}, path, builder.line_of)


class _Builder:
    def __init__(self, path: Path, text: str, encoding: str) -> None:
        # Text pasted from a web page is indented with no-break spaces, which YAML takes for letters.
        text = text.replace("\u00a0", " ")
        self.line_of: dict[Place, int] = {}
        self._path = path
        self._guessed = not encoding.startswith("utf")
        self._lines = re.split("[\n\x85\u2028\u2029]", text)
        self._events = yaml.parse(text, Loader=_PARSER)
        self._anchors: dict[str, tuple[Any, int, int]] = {}
        self._count = 0
        self._deepest = 0

    def document(self) -> Any:
        data = None
        try:
            for event in self._events:
                if isinstance(event, yaml.DocumentStartEvent):
                    if data is not None:
                        raise self._error(event, "a second document starts here; remove the `---`")
                    data = self._value(next(self._events), ())
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error) from None
        except yaml.YAMLError:
            line = next((n for n, text in enumerate(self._lines, 1) if not text.isprintable()), 1)
            raise InputError(f"{self._path}:{line}: a control character; save as plain text") from None
        return data

    def _value(self, event: Any, place: Place) -> Any:
        self.line_of.setdefault(place, event.start_mark.line + 1)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"*{event.anchor} has no finished &{event.anchor} above it")
            value, count, depth = self._anchors[event.anchor]
            self._grow(event, count, len(place) + depth)
            return value
        count_before, deepest_before, self._deepest = self._count, self._deepest, 0
        self._grow(event, 1, len(place))
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            raise self._error(event, f"tags such as {event.tag} are not read; in an expression, write `not` for !")
        if isinstance(event, yaml.ScalarEvent):
            if self._guessed and not event.value.isascii():  # in a comment, a wrong guess does no harm
                raise self._error(event, "the code page of this text cannot be told; save the file as UTF-8")
            value = event.value if event.style or event.tag else scalar(event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self._events), yaml.SequenceEndEvent):
                value.append(self._value(item, (*place, len(value))))
        else:
            value = self._mapping(place, event.flow_style)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._count - count_before, self._deepest - len(place))
        self._deepest = max(self._deepest, deepest_before)
        return value

    def _mapping(self, place: Place, in_braces: bool) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        while not isinstance(key := next(self._events), yaml.MappingEndEvent):
            if not isinstance(key, yaml.ScalarEvent) or key.end_mark is None:
                raise self._error(key, "a key must be a name; put quotes around one that starts with {")
            name, end = key.value, key.end_mark
            if in_braces and not "".join(self._lines[end.line : end.line + 1])[end.column :].lstrip(" \t").startswith(
                ":"
            ):
                remedy = "write decimals with a point, as in 3.7" if name.isdigit() else _QUOTES
                remedy = "put a space after the colon" if ":" in name else remedy
                raise self._error(key, f"{name!r} has no value; {remedy}")
            if name in mapping:
                first = self.line_of[(*place, name)]
                raise self._error(key, f"{name!r} is already given on line {first}; keep one of the two")
            self.line_of[(*place, name)] = end.line + 1
            mapping[name] = self._value(next(self._events), (*place, name))
        shared = mapping.get("<<")
        for base in shared if isinstance(shared, list) else [shared]:
            if isinstance(base, dict):
                mapping = base | {name: value for name, value in mapping.items() if name != "<<"}
        return mapping

    def _grow(self, event: Any, count: int, depth: int) -> None:
        self._count += count
        self._deepest = max(self._deepest, depth)
        if depth > MAX_DEPTH:
            raise self._error(event, f"nested more than {MAX_DEPTH} deep; flatten it")
        if self._count > MAX_VALUES:
            raise self._error(event, f"more than {MAX_VALUES} values, counting aliases; use `play` for data")

    def _error(self, event: Any, message: str) -> InputError:
        return InputError(f"{self._path}:{event.start_mark.line + 1}: {message}")

    def _syntax_error(self, error: yaml.MarkedYAMLError) -> InputError:
        line = min(error.problem_mark.line if error.problem_mark else 0, len(self._lines) - 1)
        text = self._lines[line]
        if "\t" in text[: len(text) - len(text.lstrip())]:
            remedy = "indent with spaces, not tabs"
        elif "nesting" in (error.problem or ""):
            remedy = f"it is nested more than {MAX_DEPTH} deep; flatten it"
        elif "flow" in (error.context or ""):
            remedy = f"close every bracket and, {_QUOTES}"
        else:
            remedy = "check the indentation, colons and quotes on this line and the one above"
        return InputError(f"{self._path}:{line + 1}: {error.problem}; {remedy}")
