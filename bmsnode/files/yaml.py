"""This module reads YAML as people mean it, and records the line of every key.

PyYAML parses the text into events, but the values are built here, because PyYAML's own loader has these problems:

- It follows YAML 1.1, which reads `010` as 8, `1e3` as text and `1:30` as 90.
- It keeps the last of two equal keys without an error.
- It puts no limit on nesting, or on the size to which aliases expand.
"""

import re
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from bmsnode.errors import InputError
from bmsnode.files.document import Document, Place
from bmsnode.files.scalar import scalar
from bmsnode.files.text import read_with_encoding

MAX_MIB = 4
MAX_DEPTH = 32
MAX_VALUES = 200_000  # An alias counts as all the values that it stands for.

# The parser in C is faster, but not every installation of PyYAML has it.
_PARSER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_CAN_DATABASE_ENDINGS = (".dbc", ".sym", ".kcd", ".arxml")
_LINE_BREAK = "[\n\x85\u2028\u2029]"  # YAML starts a new line after each of these characters.
_STRING_TAG = "tag:yaml.org,2002:str"
_MERGE_KEY = "<<"
_QUOTES_REMEDY = "inside { }, put quotes around an expression that has brackets or commas"


class _Anchor(NamedTuple):
    """An anchor is a value marked with `&name`. Each alias `*name` adds the anchor's size to the document."""

    value: Any
    value_count: int
    depth: int


def load(path: Path) -> Document:
    """Read a YAML file that has a mapping at its top. An empty file gives an empty mapping."""
    if path.suffix.lower() in _CAN_DATABASE_ENDINGS:
        raise InputError(f"{path}: a DBC is used through a profile; draft one with `bmsnode profile new`")
    text, encoding = read_with_encoding(path, MAX_MIB)
    builder = _ValueBuilder(path, text, encoding)
    data = builder.build()
    if not isinstance(data, dict | None):
        raise InputError(f"{path}:1: expected `key: value` lines at the top; is it the right file?")
    return Document(data or {}, path, builder.line_of)


class _ValueBuilder:
    """This class builds the Python values of one file from the parser's events, by recursive descent."""

    def __init__(self, path: Path, text: str, encoding: str) -> None:
        # Text pasted from a web page is indented with no-break spaces, which YAML takes for letters.
        text = text.replace("\u00a0", " ")
        self.line_of: dict[Place, int] = {}
        self._path = path
        self._code_page_is_guessed = not encoding.startswith("utf")
        self._lines = re.split(_LINE_BREAK, text)
        self._events = yaml.parse(text, Loader=_PARSER)
        self._anchors: dict[str, _Anchor] = {}
        self._value_count = 0
        # This is the greatest depth so far inside the value that is being built, counted from the top of the file.
        self._greatest_depth = 0

    def build(self) -> Any:
        """Return the value of the file's only document, or None if the file is empty."""
        data = None
        try:
            for event in self._events:
                if isinstance(event, yaml.DocumentStartEvent):
                    if data is not None:
                        raise self._error(event, "a second document starts here; remove the `---`")
                    data = self._build_value(next(self._events), place=())
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error) from None
        except yaml.YAMLError:  # The only error without a line is a character that YAML forbids.
            line = self._first_unprintable_line()
            raise InputError(f"{self._path}:{line}: a control character; save as plain text") from None
        return data

    def _build_value(self, event: Any, place: Place) -> Any:
        """Build the value that starts with `event`, and consume the rest of that value's events."""
        self.line_of.setdefault(place, event.start_mark.line + 1)
        depth = len(place)
        if isinstance(event, yaml.AliasEvent):
            return self._resolve_alias(event, depth)

        # The value may be an anchor, so its own size and depth are measured.
        value_count_before = self._value_count
        greatest_depth_before = self._greatest_depth
        self._greatest_depth = 0
        self._count_values(event, 1, depth)

        if event.tag not in (None, _STRING_TAG):
            raise self._error(event, f"tags such as {event.tag} are not read; in an expression, write `not` for !")
        if isinstance(event, yaml.ScalarEvent):
            value = self._build_scalar(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._build_list(place)
        else:
            value = self._build_mapping(place, in_braces=event.flow_style)

        if event.anchor:
            own_value_count = self._value_count - value_count_before
            own_depth = self._greatest_depth - depth
            self._anchors[event.anchor] = _Anchor(value, own_value_count, own_depth)
        self._greatest_depth = max(self._greatest_depth, greatest_depth_before)
        return value

    def _resolve_alias(self, event: Any, depth: int) -> Any:
        """Return the value of the anchor that an alias names. An anchor cannot contain its own alias."""
        if event.anchor not in self._anchors:
            raise self._error(event, f"*{event.anchor} has no finished &{event.anchor} above it")
        anchor = self._anchors[event.anchor]
        self._count_values(event, anchor.value_count, depth + anchor.depth)
        return anchor.value

    def _build_scalar(self, event: Any) -> Any:
        # A wrong guess of the code page does no harm in a comment, but it would change a value.
        if self._code_page_is_guessed and not event.value.isascii():
            raise self._error(event, "the code page of this text cannot be told; save the file as UTF-8")
        is_marked_as_text = event.style or event.tag  # The style is a quote, `|` or `>`.
        if is_marked_as_text:
            return event.value
        return scalar(event.value)

    def _build_list(self, place: Place) -> list[Any]:
        items: list[Any] = []
        for event in self._events:
            if isinstance(event, yaml.SequenceEndEvent):
                break
            items.append(self._build_value(event, (*place, len(items))))
        return items

    def _build_mapping(self, place: Place, in_braces: bool) -> dict[str, Any]:
        """Build a mapping. Its keys are always text, and no key may be given twice."""
        mapping: dict[str, Any] = {}
        for key_event in self._events:
            if isinstance(key_event, yaml.MappingEndEvent):
                break
            if not isinstance(key_event, yaml.ScalarEvent) or key_event.end_mark is None:
                raise self._error(key_event, "a key must be a name; put quotes around one that starts with {")
            key = key_event.value
            key_place = (*place, key)
            if in_braces:
                self._check_colon_follows(key_event)
            if key in mapping:
                first_line = self.line_of[key_place]
                raise self._error(key_event, f"{key!r} is already given on line {first_line}; keep one of the two")
            self.line_of[key_place] = key_event.end_mark.line + 1
            mapping[key] = self._build_value(next(self._events), key_place)
        if _MERGE_KEY in mapping:
            return _apply_merge_key(mapping)
        return mapping

    def _check_colon_follows(self, key_event: Any) -> None:
        """Refuse a key with no value inside braces. YAML reads `{limit_v: 3,7}` as `limit_v: 3` and a key `7`."""
        end = key_event.end_mark
        rest_of_line = ""
        if end.line < len(self._lines):
            rest_of_line = self._lines[end.line][end.column :]
        if rest_of_line.lstrip(" \t").startswith(":"):
            return

        key = key_event.value
        if ":" in key:
            remedy = "put a space after the colon"
        elif key.isdigit():
            remedy = "write decimals with a point, as in 3.7"
        else:
            remedy = _QUOTES_REMEDY
        raise self._error(key_event, f"{key!r} has no value; {remedy}")

    def _count_values(self, event: Any, count: int, depth: int) -> None:
        """Add values that reach down to `depth`, and refuse a document that grows too large or too deep."""
        self._value_count += count
        self._greatest_depth = max(self._greatest_depth, depth)
        if depth > MAX_DEPTH:
            raise self._error(event, f"nested more than {MAX_DEPTH} deep; flatten it")
        if self._value_count > MAX_VALUES:
            raise self._error(event, f"more than {MAX_VALUES} values, counting aliases; use `play` for data")

    def _first_unprintable_line(self) -> int:
        for number, line in enumerate(self._lines, 1):
            if not line.isprintable():
                return number
        return 1

    def _error(self, event: Any, message: str) -> InputError:
        return InputError(f"{self._path}:{event.start_mark.line + 1}: {message}")

    def _syntax_error(self, error: yaml.MarkedYAMLError) -> InputError:
        """Convert the parser's error to an InputError with the most likely remedy."""
        line_index = 0
        if error.problem_mark:
            line_index = min(error.problem_mark.line, len(self._lines) - 1)
        line = self._lines[line_index]
        indentation = line.removesuffix(line.lstrip())

        if "\t" in indentation:
            remedy = "indent with spaces, not tabs"
        elif "nesting" in (error.problem or ""):
            remedy = f"it is nested more than {MAX_DEPTH} deep; flatten it"
        elif "flow" in (error.context or ""):  # YAML calls the text inside brackets or braces "flow style".
            remedy = f"close every bracket and, {_QUOTES_REMEDY}"
        else:
            remedy = "check the indentation, colons and quotes on this line and the one above"
        return InputError(f"{self._path}:{line_index + 1}: {error.problem}; {remedy}")


def _apply_merge_key(mapping: dict[str, Any]) -> dict[str, Any]:
    """Add the entries of the mappings under `<<`. The mapping's own keys win, and then those of the earlier base."""
    bases = mapping[_MERGE_KEY]
    if not isinstance(bases, list):
        bases = [bases]
    for base in bases:
        if isinstance(base, dict):
            own_entries = {key: value for key, value in mapping.items() if key != _MERGE_KEY}
            mapping = base | own_entries
    return mapping
