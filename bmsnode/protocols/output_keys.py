"""This module defines the keys of `device.outputs` and `device.mqtt`, which say where the DUT shows its values."""

import re
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from bmsnode.schema import Section

# An output has at most one of these keys. Without any, the C header or a Python callable gives its values.
SOURCE_KEYS = ("stdout", "stdout_json", "mqtt", "http", "command")
# bmsnode asks these sources for their value. The DUT writes to the other sources when it likes.
POLLED_SOURCES = ("http", "command")

# This finds {n}, {n-1}, {n:02} and {n-1:02}, which stand for the number of a cell or a sensor.
_PLACEHOLDER = re.compile(r"\{n(?P<shift>[+-]\d{1,5})?(?::(?P<width>0\d))?\}")
_KEYS_WITH_PLACEHOLDERS = (*SOURCE_KEYS, "json_path", "match", "where")

Scalar = bool | int | float | str


class OutputKeys(Section):
    """These keys say where the device under test (DUT) shows one value, and how to read the value."""

    stdout: str | None = Field(default=None, min_length=1, description="A regular expression for a printed line")
    stdout_json: str | None = Field(default=None, min_length=1, description="A path in a printed line of JSON")
    mqtt: str | None = Field(default=None, min_length=1, description="An MQTT topic, which may contain + and #")
    http: str | None = Field(default=None, pattern="^https?://.", description="A URL that is polled")
    command: str | None = Field(default=None, min_length=1, description="A shell command that is run repeatedly")
    json_path: str | None = Field(default=None, alias="json", min_length=1, description="A path in a JSON text")
    match: str | None = Field(default=None, min_length=1, description="A regular expression; its group is the value")
    where: dict[str, Any] = Field(default={}, description="Only JSON with these values at these paths is read")
    scale: float = Field(default=1, description="The shown number is multiplied by this")
    offset: float = Field(default=0, description="This is added after `scale`")
    equals: Any = Field(default=None, description="The flag is true if the DUT shows this value, or one in this list")
    tolerance: float | None = Field(default=None, ge=0, description="The value may be wrong by this much")

    @property
    def source(self) -> str | None:
        """Return the key that names the output's source, such as "mqtt"."""
        return next((key for key in SOURCE_KEYS if getattr(self, key) is not None), None)

    @property
    def has_placeholder(self) -> bool:
        """Return whether the keys differ from one cell or sensor to the next."""
        return self.for_number(1) != self.for_number(2)

    def for_number(self, number: int) -> Self:
        """Return the keys for one cell or sensor, with its number in place of each `{n}`."""
        filled = {key: _fill_in(getattr(self, key), number) for key in _KEYS_WITH_PLACEHOLDERS}
        return self.model_copy(update=filled)

    @field_validator("stdout", "match")
    @classmethod
    def _check_pattern(cls, pattern: str | None) -> str | None:
        try:
            re.compile(_fill_in(pattern or "", 1))
        except (re.error, RecursionError, OverflowError) as error:
            raise ValueError(f"this is no regular expression: {error}") from None
        return pattern

    @field_validator("mqtt")
    @classmethod
    def _check_topic(cls, topic: str | None) -> str | None:
        levels = _fill_in(topic or "", 1).split("/")
        if levels[-1] == "#":
            levels.pop()
        if any("#" in level or ("+" in level and level != "+") for level in levels):
            raise ValueError("in a topic, + must be a whole level, and # must be the whole last level")
        return topic

    @field_validator("scale")
    @classmethod
    def _check_scale(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("a scale of 0 would hide the value; use another number")
        return scale

    @field_validator("equals")
    @classmethod
    def _check_equals(cls, expected: Any) -> Any:
        if expected is not None:
            _check_alternatives(expected)
        return expected

    @field_validator("where")
    @classmethod
    def _check_where(cls, where: dict[str, Any]) -> dict[str, Any]:
        for expected in where.values():
            _check_alternatives(expected)
        return where

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        sources = [key for key in SOURCE_KEYS if getattr(self, key) is not None]
        if len(sources) > 1:
            raise ValueError(f"an output has one source; remove `{sources[0]}` or `{sources[1]}`")
        if self.json_path and self.source not in ("mqtt", *POLLED_SOURCES):
            raise ValueError("`json` goes with `mqtt`, `http` or `command`; for printed lines, use `stdout_json: PATH`")
        if self.match and self.source in ("stdout", None):
            raise ValueError("`match` goes with `mqtt`, `http`, `command` or `stdout_json`; or use `stdout: PATTERN`")
        if self.where and not (self.json_path or self.stdout_json):
            raise ValueError("`where` selects JSON, so it needs `json` or `stdout_json`")
        if self.equals is not None and (self.scale != 1 or self.offset != 0):
            raise ValueError("`equals` compares the value as it is shown; remove `scale` and `offset`")
        return self


class MqttKeys(Section):
    """These keys say which MQTT broker the device under test (DUT) publishes to."""

    host: str | None = Field(
        default=None, min_length=1, description="A running broker; null starts a private one for each test"
    )
    port: int | None = Field(
        default=None, ge=1, le=65535, description="The broker's port; null is a free port, or 1883 with `host`"
    )


def alternatives(expected: Any) -> list[Scalar]:
    """Return the values that `equals`, or an entry of `where`, accepts."""
    if isinstance(expected, list):
        return expected
    return [expected]


def _check_alternatives(expected: Any) -> None:
    values = alternatives(expected)
    if not values or not all(isinstance(value, Scalar) for value in values):
        raise ValueError("expected text, a number, true or false, or a list of these")


def _fill_in(template: Any, number: int) -> Any:
    """Return the value of a key with the number in place of each placeholder."""

    def formatted(placeholder: re.Match[str]) -> str:
        shifted = number + int(placeholder["shift"] or 0)
        return format(shifted, placeholder["width"] or "")

    if isinstance(template, dict):
        return {_fill_in(key, number): _fill_in(value, number) for key, value in template.items()}
    if isinstance(template, list):
        return [_fill_in(item, number) for item in template]
    if isinstance(template, str):
        return _PLACEHOLDER.sub(formatted, template)
    return template
