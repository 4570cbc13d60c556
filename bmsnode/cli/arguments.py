"""Kinds of argument that several commands take."""

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from bmsnode.errors import InputError

FILE = click.Path(path_type=Path, readable=False)


class Number(click.FloatRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):  # it is inside every range
            self.fail("nan is not a number", param, ctx)
        return number


def bitrate_option(text: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option("--bitrate", type=click.IntRange(1000, 20_000_000), default=500_000, metavar="N", help=text)


def speed_option(text: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option("--speed", type=Number(0.01, 10_000), default=1.0, metavar="N", help=text)


def assignments(texts: Iterable[str]) -> dict[str, Any]:
    from bmsnode.files.scalar import scalar

    inputs: dict[str, Any] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not value:
            raise InputError(f"{text!r} is not INPUT=VALUE; write it as in current_a=-20, or =null to remove it")
        inputs.pop(name, None)  # the later one wins, also between current_a and power_w
        inputs[name] = scalar(value)
    return inputs


def say(line: str) -> None:
    """For people. Standard output is kept for data."""
    click.echo(line, err=True)
