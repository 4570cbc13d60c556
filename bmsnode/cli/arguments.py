"""This module defines the options that several commands share, and converts their values.

A command with many options receives them as `**options`, a dictionary whose keys are click's names for the flags.
"""

import math
import os
import shlex
import socket
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bmsnode.errors import InputError
from bmsnode.files import bundled

if TYPE_CHECKING:
    from bmsnode.interfaces.pool import BusOptions

OptionDecorator = Callable[[Callable[..., None]], Callable[..., None]]

# click does not check the path. The code that opens the file gives a better message.
FILE = click.Path(path_type=Path, readable=False)
_BITRATE = click.IntRange(1000, 20_000_000)


class ConfigFile(click.Path):
    """The path of a configuration, which the user may also give as the name of a bundled pack."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Path:
        return bundled.find_config(os.fspath(value))


config_option = click.option(
    "--config",
    type=ConfigFile(),
    metavar="FILE|PACK",
    help="Read the configuration from this file, or use a bundled pack, such as storage-48v. "
    "`bmsnode export config` shows every key.",
)
protocol_option = click.option(
    "--protocol",
    metavar="NAME|FILE",
    help="Use this protocol. Give a name that `bmsnode protocols` lists, or the file of a profile.",
)


class NumberRange(click.FloatRange):
    """A range of numbers that also refuses NaN, which click takes to be inside every range."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail("nan is not a number", param, ctx)
        return number


def option_group(*options: OptionDecorator) -> OptionDecorator:
    """Combine several options into one decorator. The help lists the options in the given order."""

    def add_options(command: Callable[..., None]) -> Callable[..., None]:
        for option in reversed(options):
            command = option(command)
        return command

    return add_options


def bitrate_option(help_text: str) -> OptionDecorator:
    return click.option("--bitrate", type=_BITRATE, metavar="N", help=help_text)


def speed_option(help_text: str) -> OptionDecorator:
    return click.option("--speed", type=NumberRange(0.01, 10_000), default=1.0, metavar="N", help=help_text)


def bus_options(default_listen: str) -> OptionDecorator:
    """Return the options that `chosen_bus` reads. `default_listen` describes the default of --listen for the help."""
    return option_group(
        click.option(
            "--iface",
            metavar="[BACKEND:]CHANNEL",
            help="Connect to this CAN interface. Give a SocketCAN name such as can0, or a python-can backend and "
            "channel such as slcan:/dev/ttyACM0. For `test`, emulated:can0 gives COMMAND a can0 without the kernel.",
        ),
        click.option(
            "--listen",
            metavar="[HOST:]PORT",
            help=f"Serve the built-in bus, a socketcand server, at this address. The default is {default_listen}.",
        ),
        bitrate_option(
            "Use this bit rate, in bit/s, to open a python-can adapter, to space the frames and to calculate the bus "
            "load. The default is the protocol's bit rate, or 500000."
        ),
        click.option(
            "--data-bitrate",
            type=_BITRATE,
            metavar="N",
            help="Open the adapter for CAN FD, with this bit rate for the data phase.",
        ),
        click.option(
            "--bus-option",
            multiple=True,
            metavar="KEY=VALUE",
            help="Pass another argument to the python-can backend. You can repeat this option.",
        ),
    )


def chosen_bus(options: dict[str, Any], default_listen: str | None = None) -> tuple["BusOptions", dict[str, Any]]:
    """Return how to open the buses, and the keys of the configuration that --iface or --listen overrides."""
    from bmsnode.interfaces.pool import BusOptions
    from bmsnode.interfaces.tcp_address import TcpAddress

    iface = options["iface"]
    listen = options["listen"]
    if iface is not None and listen is not None:
        raise click.UsageError("--iface and --listen are two different buses; choose one")

    overrides = {}
    if iface is not None or listen is not None:
        # With --listen this is None, which chooses the built-in bus even if the configuration names an interface.
        overrides["iface"] = iface

    bus = BusOptions(wait=options.get("wait", False), options=_parse_backend_arguments(options["bus_option"]))
    if listen is None:
        listen = default_listen
    if listen is not None:
        bus.listen = TcpAddress.parse(listen)
    return bus, overrides


def config_overrides(options: dict[str, Any]) -> dict[str, Any]:
    """Return the given flags that override the configuration's keys of the same name."""
    return {key: options[key] for key in ("protocol", "bitrate", "data_bitrate") if options.get(key) is not None}


def parse_inputs(assignments: Iterable[str]) -> dict[str, Any]:
    """Parse arguments of the form INPUT=VALUE, and return the values by name."""
    from bmsnode.files.scalar import scalar

    inputs: dict[str, Any] = {}
    for assignment in assignments:
        name, value = _split_assignment(assignment)
        if not value:
            raise InputError(f"{assignment!r} is not INPUT=VALUE; write it as in current_a=-20, or =null to remove it")
        # A repeated name moves to the end. The order matters, because current_a and power_w replace each other.
        inputs.pop(name, None)
        inputs[name] = scalar(value)
    return inputs


def require_unix() -> None:
    """Raise InputError if the system has no Unix sockets, which the present command needs."""
    is_unix = hasattr(socket, "AF_UNIX") and hasattr(os, "getuid") and sys.platform != "win32"
    if not is_unix:
        name = click.get_current_context().info_name
        raise InputError(f"`{name}` needs a Unix system, such as Linux or WSL; here, use `simulate` or the Python API")


def _parse_backend_arguments(assignments: Iterable[str]) -> dict[str, Any]:
    """Parse the values of --bus-option, with the types that python-can's own tools give them."""
    from can.util import cast_from_string

    arguments = {}
    for assignment in assignments:
        key, value = _split_assignment(assignment)
        if not (key and value):
            raise InputError(f"--bus-option {assignment!r} is not KEY=VALUE; write it as in host=127.0.0.1")
        arguments[key] = cast_from_string(value)
    return arguments


def _split_assignment(assignment: str) -> tuple[str, str]:
    name, _, value = assignment.partition("=")
    return name.strip(), value.strip()


class CommandWithProgram(click.Command):
    """A command that takes everything after -- as the command line of the DUT's program."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Parse the arguments before --, and add the parameters `command` and `invocation`."""
        has_separator = "--" in args
        own_args = args
        program = []
        if has_separator:
            separator = args.index("--")
            own_args = args[:separator]
            program = args[separator + 1 :]
        remaining = super().parse_args(ctx, list(own_args))  # click empties the list that it parses.
        if has_separator and not program:
            raise click.UsageError("give a COMMAND after --, or leave both out", ctx)
        ctx.params["command"] = program
        ctx.params["invocation"] = shlex.join(["bmsnode", str(self.name), *args])  # The HTML report shows this line.
        return remaining

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        return [*super().collect_usage_pieces(ctx), "[-- COMMAND...]"]
