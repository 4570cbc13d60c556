"""The command line parses arguments, prints results and chooses the exit code.

| Exit code | Meaning |
|---|---|
| 0 | The command succeeded, or Ctrl-C or SIGTERM stopped it. A command that gives a verdict never gives 0 then. |
| 1 | An expectation failed, or an output could not be written. |
| 2 | An argument or a file is not valid. |

Each command imports what it needs inside its own function, so that no command pays for the imports of another.
"""

import inspect
import io
import logging
import signal
import sys
from typing import Any

import click

from bmsnode import __version__
from bmsnode.cli import analyze, execute, explore, files, fit, init, live, running, test
from bmsnode.cli.log_bar import log_progress_bar
from bmsnode.errors import ExpectationError, InputError, OutputError
from bmsnode.files.text import DISK_FULL, abandon_standard_output, write_error

_COMMANDS = (
    running.run,
    running.simulate,
    init.init,
    test.test,
    explore.explore,
    analyze.analyze,
    execute.execute,
    live.status,
    live.set_inputs,
    live.command,
    files.protocols,
    files.check,
    files.export,
    files.spi,
    files.profile,
    fit.fit,
)


class _MainGroup(click.Group):
    """The group of all commands, which turns bmsnode's errors into a message and an exit code."""

    def main(self, *args: Any, **kwargs: Any) -> Any:
        """Report a full disk under standard output. `invoke` cannot do this, because --help prints before it runs."""
        try:
            return super().main(*args, **kwargs)
        except OSError as error:
            if error.errno not in DISK_FULL:
                raise
            # The file must be standard output, because the code that writes any other file reports its own errors.
            abandon_standard_output()
            click.echo(f"error: {write_error('standard output', error)}", err=True)
            sys.exit(1)

    def invoke(self, ctx: click.Context) -> Any:
        _prepare_process()
        try:
            with log_progress_bar():
                return super().invoke(ctx)
        except KeyboardInterrupt:
            ctx.exit(0)
        except ExpectationError as error:
            click.echo(f"failed: {error}", err=True)
            ctx.exit(1)
        except InputError as error:
            click.echo(f"error: {error}", err=True)
            ctx.exit(2)
        except OutputError as error:
            click.echo(f"error: {error}", err=True)
            ctx.exit(1)


def _prepare_process() -> None:
    """Set up the signals, the logging and standard output in the way that every command needs."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # SIGTERM then acts like Ctrl-C.
    logging.getLogger("can").setLevel(logging.CRITICAL)  # python-can logs the errors that it also raises.
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A pipe on Windows has a code page that lacks some of the characters that we print.
        sys.stdout.reconfigure(errors="backslashreplace")


def _set_summaries(group: click.Group) -> None:
    """Use the first line of each command's help as its summary, which click then wraps and never cuts off."""
    for command in group.commands.values():
        command.short_help, _, _ = inspect.cleandoc(command.help or "").partition("\n")
        if isinstance(command, click.Group):
            _set_summaries(command)


@click.group(
    cls=_MainGroup,
    commands=_COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="bmsnode")
def main() -> None:
    """bmsnode is a battery on the CAN bus, without the battery.

    It simulates the cells and the battery management system (BMS), and tests the device that talks to them. Run
    `bmsnode COMMAND --help` to see the options of a command.
    """


_set_summaries(main)
