"""This module fills a signal with ASCII text, such as a maker's name or a serial number."""

import re
from collections.abc import Mapping
from typing import Any

from cantools.database import Signal

from bmsnode.expression import Expression
from bmsnode.files.document import Document
from bmsnode.firmware.readings import Readings
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.engine.keys import TextKeys
from bmsnode.protocols.engine.scope import Scope

# A text can name these parts of the node's identity in braces.
IDENTITY = ("name", "serial", "maker")


def identity_variables(identity: Mapping[str, str]) -> dict[str, str]:
    """Return a node's identity as variables. Nodes share a compiled text, so the identity must arrive at run time."""
    return {_identity_key(name): text for name, text in identity.items()}


def _identity_key(name: str) -> str:
    """Return the key for a part of the identity. The key contains a space, so no variable of a profile can equal it."""
    return f"identity {name}"


class Text:
    """A text is a template such as "{maker} {cells}S", compiled for one signal.

    The characters appear in the frame in reading order, whatever the byte order of the signal.
    """

    def __init__(self, place: Document, signal: Signal, scope: Scope, constants: Mapping[str, float]) -> None:
        keys = place.parse(TextKeys)
        if signal.length % 8 or signal.is_float:
            raise place.error(f"text needs whole bytes, and {signal.name} has {signal.length} bits")
        self._width_bytes = signal.length // 8
        self._byte_order = queries.byte_order(signal)
        self._is_signed = signal.is_signed
        self._pad = keys.pad.encode("latin-1")

        # A long text is spread over several signals or pages, each of which skips the characters before its own.
        self._skip = scope.integer(place.at("skip"), constants)
        if self._skip < 0:
            raise place.at("skip").error(f"comes to {self._skip}; the first character is skip: 0")

        # Literals and placeholders alternate. The first and the last part are literals, which may be empty.
        parts = re.split(r"\{([^{}]*)\}", keys.text)
        self._literals = parts[::2]
        # A placeholder is either the key for a part of the identity, or an expression.
        self._placeholders: list[str | Expression] = []
        with place.at("text").error_context():
            for content in parts[1::2]:
                if content in IDENTITY:
                    self._placeholders.append(_identity_key(content))
                else:
                    self._placeholders.append(scope.compile_text(content, constants))

    def raw(self, readings: Readings, variables: Mapping[str, Any]) -> int:
        """Fill in the template, and return this signal's part of the text as a raw value."""
        text = self._literals[0]
        for placeholder, literal in zip(self._placeholders, self._literals[1:], strict=True):
            if isinstance(placeholder, str):
                text += variables[placeholder]
            else:
                text += f"{placeholder.evaluate(readings, variables):.12g}"
            text += literal
        own_part = text[self._skip : self._skip + self._width_bytes]
        data = own_part.encode("ascii", "replace").ljust(self._width_bytes, self._pad)
        return int.from_bytes(data, self._byte_order, signed=self._is_signed)

    def decode(self, raw: int) -> str:
        """Convert a raw value of the signal back to text, without any padding of 0x00 or 0xFF."""
        data = raw.to_bytes(self._width_bytes, self._byte_order, signed=self._is_signed)
        return data.rstrip(b"\0\xff").decode("ascii", "replace")
