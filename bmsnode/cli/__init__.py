"""Parses arguments, prints, and chooses the exit code. Each command imports only what it uses."""

import io
import logging
import signal
import sys
from typing import Any

import click

from bmsnode import __version__
from bmsnode.cli import files, fit, live, running, test
from bmsnode.errors import ExpectationError, InputError, OutputError
from bmsnode.files.text import DISK_FULL, abandon_standard_output, unwritable


class _Commands(click.Group):
    def main(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().main(*args, **kwargs)
        except OSError as error:
            if error.errno not in DISK_FULL:
                raise
            # Every other file is written by code that reports its own errors.
            abandon_standard_output()
            click.echo(f"error: {unwritable('standard output', error)}", err=True)
            sys.exit(1)

    def invoke(self, ctx: click.Context) -> Any:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        logging.getLogger("can").setLevel(logging.CRITICAL)  # it logs what it then raises
        if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe on Windows has a code page that lacks some of our signs
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            ctx.exit(0)
        except (InputError, ExpectationError, OutputError) as error:
            click.echo(f"{'failed' if isinstance(error, ExpectationError) else 'error'}: {error}", err=True)
            ctx.exit(2 if isinstance(error, InputError) else 1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="bmsnode")
def main() -> None:
    """A battery on the CAN bus, without the battery."""


for command in (running.run, running.simulate, test.test, live.status, live.set_inputs, live.command):
    main.add_command(command)
for command in (files.protocols, files.check, files.export, files.spi, files.profile, fit.fit):
    main.add_command(command)
