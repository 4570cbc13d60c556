"""This module holds the command `init`."""

from pathlib import Path

import click

from bmsnode.cli.arguments import FILE, require_unix
from bmsnode.cli.printing import log_line, show


@click.command()
@click.argument("kind", type=click.Choice(["charger", "load", "monitor", "gateway", "firmware"]))
@click.argument("folder", type=FILE, default=".")
def init(kind: str, folder: Path) -> None:
    """Write a working example, and print the command that tests it.

    \b
    charger   A charger in Python reports its current on the CAN bus.
    load      A load in Python prints its current.
    monitor   A display in Python prints the battery's values.
    gateway   A gateway in Python translates between two protocols.
    firmware  A charger in C runs on your computer. It needs a C compiler.

    The example and its configuration go into FOLDER, which is the current folder by default. If one of the files
    already exists, nothing is written.
    """
    from bmsnode.tools.examples import EXAMPLES, find_compiler, next_command, write_example

    require_unix()
    example = EXAMPLES[kind]
    for path in write_example(example, folder):
        log_line(f"wrote {path}")

    if not example.c_files:
        log_line("\nTest the example with this command:")
    elif find_compiler():
        log_line("\nBuild the example with your C compiler, and test it, with this command:")
    else:
        log_line("\nThis example needs a C compiler, and none was found. Install gcc or clang, and then run:")
    show(next_command(example, folder))
