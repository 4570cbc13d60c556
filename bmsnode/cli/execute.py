"""This module holds `exec`, the command that runs a program with emulated SocketCAN."""

import click

from bmsnode.cli.arguments import require_unix
from bmsnode.cli.printing import log_line

_EXAMPLE = """
\b
Example: while `bmsnode run` is running, print ten of the battery's frames.
  bmsnode exec -- candump -n 10 vcan0
"""


@click.command("exec", epilog=_EXAMPLE, context_settings={"allow_interspersed_args": False})
@click.option(
    "--connect",
    metavar="[HOST:]PORT",
    help="Connect to the built-in bus at this address. The default is 127.0.0.1:29536.",
)
@click.argument("command", nargs=-1, required=True, metavar="-- COMMAND...")
def execute(connect: str | None, command: tuple[str, ...]) -> None:
    """Run a program with emulated SocketCAN.

    COMMAND gets emulated SocketCAN, which needs Linux, but no CAN support in the kernel and no root. Any interface
    name, such as vcan0 or can0, leads to the built-in bus of a running `bmsnode run`.

    The exit code is that of COMMAND, or 2 if COMMAND could not be started.
    """
    require_unix()
    from bmsnode.interfaces.emulated.availability import check_platform

    check_platform()
    from bmsnode.interfaces.builtin_bus import DEFAULT_ADDRESS
    from bmsnode.interfaces.tcp_address import TcpAddress
    from bmsnode.tools import execute

    address = DEFAULT_ADDRESS
    if connect is not None:
        address = TcpAddress.parse(connect)
    execute.execute(command, address, log_line=lambda line: log_line(f"bmsnode exec: {line}"))
