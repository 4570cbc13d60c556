"""The commands print through these functions, which keep control characters in users' text away from the terminal."""

import sys

import click

from bmsnode.terminal import printable


def log_line(line: str) -> None:
    """Print a message for people on standard error, because standard output is kept for data."""
    click.echo(printable(line), err=True)


def show(text: str) -> None:
    """Print a command's result on standard output."""
    click.echo(printable(text))


def show_file(text: str) -> None:
    """Print the text of a file. A pipe gets exactly this text, and a terminal gets no control characters."""
    if sys.stdout.isatty():
        text = printable(text)
    click.echo(text.encode(), nl=False)
