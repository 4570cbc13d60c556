"""The names that a profile gives itself: parameters, which are fixed at load, and variables."""

import keyword
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from bmsnode.ad7280a.layout import ChipLayout
from bmsnode.errors import InputError
from bmsnode.expression import Expression
from bmsnode.files.document import Document


@dataclass(frozen=True)
class Scope:
    pack: ChipLayout
    parameters: Mapping[str, float]
    variables: Collection[str] = ()
    settings: Mapping[str, float] = field(default_factory=dict)  # of a service

    def expression(
        self, place: Document, numbers: Mapping[str, float] | None = None, signals: Collection[str] = ()
    ) -> Expression:
        """`numbers` are those of a pattern, an index or a page. A received message's `signals` hide any other name."""
        with place.error_context():
            return self.compiled(place.data, numbers, signals)

    def compiled(
        self, text: object, numbers: Mapping[str, float] | None = None, signals: Collection[str] = ()
    ) -> Expression:
        hidden = {*signals, *self.variables}
        fixed = {
            name: value
            for name, value in {"sensors": self.pack.sensors, **self.settings, **self.parameters}.items()
            if name not in hidden
        }
        return Expression(text, fixed | dict(numbers or {}), hidden)

    def constant(self, place: Document, numbers: Mapping[str, float] | None = None) -> Any:
        expression = self.expression(place, {"cells": self.pack.cells, **(numbers or {})})
        if expression.names:
            raise place.error(f"{next(iter(expression.names))} can change; use numbers, parameters, cells and sensors")
        if not expression.fixed_results:
            raise place.error(f"{expression.text} cannot be worked out; check the parameters")
        return expression.evaluate(None)

    def whole(self, place: Document, numbers: Mapping[str, float] | None = None) -> int:
        """0 where the key is absent."""
        value = 0 if place.data is None else self.constant(place, numbers)
        if not abs(value) < 1 << 32 or value != int(value):
            raise place.error(f"must come to a whole number, not {value}; divide with //")
        return int(value)


def read_scope(profile: Document, given: Scope, overrides: Mapping[str, float]) -> Scope:
    """Adds the profile's own names. A parameter may be worked out from the pack's size and the parameters above it."""
    parameters: dict[str, float] = {}
    for section in ("parameters", "variables"):
        for name in profile.at(section).data or {}:
            with profile.at(section, name).error_context():
                check_name(name, [*parameters, *given.settings, *given.variables])
            if section == "parameters":
                value = Scope(given.pack, parameters, (), given.settings).constant(profile.at(section, name))
                parameters[name] = _tidy(overrides.get(name, value))
    return Scope(given.pack, parameters, (*given.variables, *(profile.at("variables").data or ())), given.settings)


def check_name(name: str, taken: Collection[str]) -> None:
    if not (name.isidentifier() and name.isascii()) or keyword.iskeyword(name):
        raise InputError("use a name of letters, digits and _, as in max_modules")
    if name in taken:
        raise InputError("that name is taken; choose another")


def _tidy(value: float) -> float:
    """The configuration holds 4 as 4.0, which bit operators and brackets would refuse."""
    return int(value) if isinstance(value, float) and value.is_integer() else value
