"""Text in a signal: ASCII characters, in the order of the wire."""

import re
from collections.abc import Mapping
from typing import Any, Literal

from cantools.database import Signal

from bmsnode.expression import Expression
from bmsnode.files.document import Document
from bmsnode.firmware.readings import Readings
from bmsnode.protocols.engine.keys import TextKeys
from bmsnode.protocols.engine.scope import Scope

IDENTITY = ("name", "serial", "maker")


def identity_key(name: str) -> str:
    """Among a node's variables. No expression can spell it."""
    return f"identity {name}"


class Text:
    def __init__(self, place: Document, signal: Signal, scope: Scope, numbers: Mapping[str, float]) -> None:
        keys = place.parse(TextKeys)
        if signal.length % 8 or signal.is_float:
            raise place.error(f"text needs whole bytes, and {signal.name} has {signal.length} bits")
        self._signal, self._pad = signal, keys.pad.encode("latin-1")
        self._order: Literal["little", "big"] = "little" if signal.byte_order == "little_endian" else "big"
        self._skip = scope.whole(place.at("skip"), numbers)
        if self._skip < 0:
            raise place.at("skip").error(f"comes to {self._skip}; the first character is skip: 0")
        parts = re.split(r"\{([^{}]*)\}", keys.text)
        self._literals, self._fields = parts[::2], list[str | Expression]()
        with place.at("text").error_context():
            for field in parts[1::2]:
                self._fields.append(identity_key(field) if field in IDENTITY else scope.compiled(field, numbers))

    def raw(self, readings: Readings, variables: Mapping[str, Any]) -> int:
        text = self._literals[0]
        for field, literal in zip(self._fields, self._literals[1:], strict=True):
            text += variables[field] if isinstance(field, str) else f"{field.evaluate(readings, variables):.12g}"
            text += literal
        width = self._signal.length // 8
        data = text[self._skip : self._skip + width].encode("ascii", "replace").ljust(width, self._pad)
        return int.from_bytes(data, self._order, signed=self._signal.is_signed)

    def spelt(self, raw: int) -> str:
        data = raw.to_bytes(self._signal.length // 8, self._order, signed=self._signal.is_signed)
        return data.rstrip(b"\0\xff").decode("ascii", "replace")
