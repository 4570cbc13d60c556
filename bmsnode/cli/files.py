"""`protocols`, `check`, `export`, `spi` and `profile`: the commands that need no running node."""

import re
from pathlib import Path
from typing import Any

import click

from bmsnode.cli.arguments import FILE, bitrate_option, configured, log_line, show, show_file
from bmsnode.errors import InputError


@click.command()
def protocols() -> None:
    """List the bundled protocols. `check NAME` says what one sends, and its parameters."""
    from rich.console import Console
    from rich.table import Table

    from bmsnode.tools.protocol_list import HEADINGS, rows

    table = Table(*HEADINGS, box=None, pad_edge=False)
    table.columns[0].no_wrap = True
    for row in rows():
        table.add_row(*row)
    console = Console(markup=False, highlight=False)
    if not console.is_terminal:
        console.width = 200  # a line each, for grep
    console.print(table)


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("--config", type=FILE, metavar="FILE", help="The configuration that they will run with.")
@click.option("--protocol", metavar="NAME|FILE", help="The protocol that they will run with.")
@bitrate_option("For the bus load.")
def check(files: tuple[str, ...], config: Path | None, **options: Any) -> None:
    """Check configurations, scenarios, profiles and cells, and say what would be sent."""
    from bmsnode.tools.check import check_file

    failed = False
    for name in files:
        try:
            report, warnings = check_file(name, config, configured(options))
        except InputError as error:
            log_line(f"error: {error}")
            failed = True
        else:
            show(report)
            for text in warnings:
                log_line(f"warning: {text}")
    if failed:
        click.get_current_context().exit(2)


@click.command()
@click.argument("what", type=click.Choice(["dbc", "eds", "config", "profile", "schema", "systemd"]))
@click.option("--protocol", metavar="NAME|FILE", help="Whose file it is.  [default: bms, or the first that has one]")
@click.option(
    "--of",
    "kind",
    type=click.Choice(["config", "scenario", "profile", "cell"]),
    default="config",
    help="Which JSON Schema.",
)
@click.option("--unit", type=click.Choice(["node", "vcan"]), default="node", help="Which systemd unit.")
def export(what: str, protocol: str | None, kind: str, unit: str) -> None:
    """Print a DBC, an EDS, a configuration, a profile, a JSON Schema or a systemd unit."""
    from bmsnode.tools import export as exports

    if what == "schema":
        text = exports.schema(kind)
    elif what == "systemd":
        text = exports.systemd(unit)
    else:
        text = exports.of_protocol(what, protocol)
    show_file(text)


@click.command()
@click.argument("words", nargs=-1, required=True, metavar="WORD...")
@click.option("--chips", type=click.IntRange(1, 8), default=4, show_default=True, help="Length of the chain.")
def spi(words: tuple[str, ...], chips: int) -> None:
    """Clock hex words through a freshly powered AD7280A chain, whose cells are at 3.3 V."""
    from bmsnode.ad7280a import Chain
    from bmsnode.ad7280a.explain import Explainer

    for word in words:
        if not re.fullmatch(r"(0[xX])?[0-9a-fA-F]{1,8}", word):
            raise InputError(f"{word!r} is not a 32-bit word; write up to 8 hex digits, as in F800030A")
    chain, explainer = Chain(chips), Explainer()
    for word in words:
        click.echo(explainer.line(int(word, 16), chain.transfer(int(word, 16))))


@click.group()
def profile() -> None:
    """Make a profile for your own DBC."""


@profile.command()
@click.argument("dbc", type=FILE, metavar="FILE.dbc")
@click.option("--node", metavar="NAME", help="The DBC's node that the battery plays.")
@click.option("--encoding", metavar="NAME", help="The DBC's text encoding, if the guess is wrong.")
@click.option("--log", type=FILE, metavar="FILE", help="A recording of the real battery to learn from.")
@click.option("--output", "-o", type=FILE, metavar="FILE", help="A new file to write, instead of standard output.")
def new(dbc: Path, node: str | None, encoding: str | None, log: Path | None, output: Path | None) -> None:
    """Draft a profile that runs at once, with every guess marked for review. It takes .sym, .kcd and .arxml too."""
    import os

    from bmsnode.files.text import write_text
    from bmsnode.sim.loader import load_dbc
    from bmsnode.tools.draft.profile import draft
    from bmsnode.tools.draft.recording import Recording

    if output and os.path.lexists(output):
        raise InputError(f"{output} exists, and may hold your corrections; choose another name, or delete it")
    database = load_dbc(dbc, encoding)
    # On standard output nobody knows where the profile will end up, so only a whole path is safe.
    reference = os.path.relpath(dbc.resolve(), output.resolve().parent) if output else str(dbc.resolve())
    text, summary = draft(database, reference, node, encoding, Recording(log) if log else None)
    if output:
        write_text(output, text)
    else:
        show_file(text)
    for warning in database.warnings:
        log_line(f"warning: {warning}")
    log_line(summary)
