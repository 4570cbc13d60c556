"""Kinds of argument that several commands take."""

import math
import os
import socket
import sys
from collections.abc import Callable, Iterable
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bmsnode.errors import InputError
from bmsnode.terminal import printable

if TYPE_CHECKING:
    from bmsnode.interfaces.pool import BusOptions

_BITRATE = click.IntRange(1000, 20_000_000)
FILE = click.Path(path_type=Path, readable=False)


class Number(click.FloatRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):  # it is inside every range
            self.fail("nan is not a number", param, ctx)
        return number


def bitrate_option(text: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option("--bitrate", type=_BITRATE, metavar="N", help=text)


def bus_options(listening: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """For `chosen_bus`."""
    options = (
        click.option(
            "--iface", metavar="[BACKEND:]CHANNEL", help="vcan0, can0, or any python-can backend: slcan:/dev/ttyACM0."
        ),
        click.option("--listen", metavar="[HOST:]PORT", help=f"Address of the embedded bus.  [default: {listening}]"),
        bitrate_option("For adapters, the frames' spacing and the bus load.  [default: the protocol's, or 500000]"),
        click.option("--data-bitrate", type=_BITRATE, metavar="N", help="For CAN FD."),
        click.option(
            "--bus-option", multiple=True, metavar="KEY=VALUE", help="Another argument for python-can; repeatable."
        ),
    )
    return lambda command: reduce(lambda inner, option: option(inner), reversed(options), command)


def chosen_bus(options: dict[str, Any], listen: str | None = None) -> tuple["BusOptions", dict[str, Any]]:
    """How to open the buses, and the configuration's keys that the flags override."""
    from can.util import cast_from_string

    from bmsnode.interfaces.pool import BusOptions
    from bmsnode.interfaces.tcp_address import TcpAddress

    given = [flag for flag in ("iface", "listen") if options[flag] is not None]
    if len(given) > 1:
        raise click.UsageError("--iface and --listen are two different buses; choose one")
    bus = BusOptions(wait=options.get("wait", False))
    for text in options["bus_option"]:
        key, _, value = (part.strip() for part in text.partition("="))
        if not (key and value):
            raise InputError(f"--bus-option {text!r} is not KEY=VALUE; write it as in host=127.0.0.1")
        bus.options[key] = cast_from_string(value)
    if (listen := options["listen"] if "listen" in given else listen) is not None:
        bus.listen = TcpAddress.parse(listen)
    return bus, {"iface": options["iface"]} if given else {}


def configured(options: dict[str, Any]) -> dict[str, Any]:
    """The flags that are keys of the configuration too."""
    return {key: options[key] for key in ("protocol", "bitrate", "data_bitrate") if options.get(key) is not None}


def needs_unix() -> None:
    if not (hasattr(socket, "AF_UNIX") and hasattr(os, "getuid")) or sys.platform == "win32":
        name = click.get_current_context().info_name
        raise InputError(f"`{name}` needs a Unix system, such as Linux or WSL; here, use `simulate` or the Python API")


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


def log_line(line: str) -> None:
    """For people. Standard output is kept for data."""
    click.echo(printable(line), err=True)


def show(text: str) -> None:
    """Print a command's result on standard output."""
    click.echo(printable(text))


def show_file(text: str) -> None:
    """Print the text of a file. A pipe gets exactly this text, and a terminal gets no control characters."""
    if sys.stdout.isatty():
        text = printable(text)
    click.echo(text.encode(), nl=False)
