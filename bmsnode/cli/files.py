"""This module holds the commands that need no running node: `protocols`, `check`, `export`, `spi` and `profile`."""

import os
import re
from pathlib import Path
from typing import Any

import click

from bmsnode.cli.arguments import FILE, ConfigFile, bitrate_option, config_overrides
from bmsnode.cli.printing import log_line, show, show_file
from bmsnode.errors import InputError

_PIPE_COLUMNS = 200  # In a pipe each protocol gets a single line, which suits grep.
_MAX_CELLS = 512  # This repeats the limit of `pack.cells`, whose module is too slow to import for --help.


@click.command()
def protocols() -> None:
    """List the bundled protocols.

    `bmsnode check NAME` shows what a protocol sends, and which parameters the protocol has.
    """
    from rich.console import Console
    from rich.table import Table

    from bmsnode.tools.protocol_list import HEADINGS, rows

    table = Table(*HEADINGS, box=None, pad_edge=False)
    table.columns[0].no_wrap = True
    for row in rows():
        table.add_row(*row)
    console = Console(markup=False, highlight=False)
    if not console.is_terminal:
        console.width = _PIPE_COLUMNS
    console.print(table)


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option(
    "--config", type=ConfigFile(), metavar="FILE|PACK", help="Check the files together with this configuration."
)
@click.option("--protocol", metavar="NAME|FILE", help="Check the files together with this protocol.")
@bitrate_option("Calculate the bus load for this bit rate, in bit/s.")
def check(files: tuple[str, ...], config: Path | None, **options: Any) -> None:
    """Check files for errors, and show what would be sent.

    Each FILE is a configuration, a scenario, a profile or a cell. It can also be the name of a bundled protocol,
    scenario, cell or pack. The exit code is 2 if any file has an error.
    """
    from bmsnode.tools.check import check_file

    any_failed = False
    for name in files:
        try:
            report, warnings = check_file(name, config, config_overrides(options))
        except InputError as error:
            log_line(f"error: {error}")
            any_failed = True
        else:
            show(report)
            for warning in warnings:
                log_line(f"warning: {warning}")
    if any_failed:
        click.get_current_context().exit(2)


@click.command()
@click.argument("what", type=click.Choice(["dbc", "eds", "config", "profile", "schema", "systemd", "c-header"]))
@click.option(
    "--protocol",
    metavar="NAME|FILE",
    help="Print the dbc, eds, config or profile of this protocol. The default is tabos for eds, and otherwise bms.",
)
@click.option(
    "--of",
    "schema_kind",
    type=click.Choice(["config", "scenario", "profile", "cell"]),
    default="config",
    help="Print the schema of this kind of file. The default is config.",
)
@click.option(
    "--unit",
    type=click.Choice(["node", "vcan"]),
    default="node",
    help="Print the systemd unit that runs a node, or the unit that creates a vcan interface. The default is node.",
)
def export(what: str, protocol: str | None, schema_kind: str, unit: str) -> None:
    """Print a file, such as a protocol's DBC or a configuration.

    \b
    dbc       The DBC describes the messages of a protocol.
    eds       The EDS describes the object dictionary of a CANopen protocol.
    config    The configuration shows every key with its default.
    profile   The profile maps the battery's readings to a protocol's signals.
    schema    The JSON Schema lets an editor check your YAML files.
    systemd   The unit runs bmsnode as a service.
    c-header  The header connects firmware to `bmsnode test --virtual-time`.
    """
    from bmsnode.tools import export as exports

    if what == "schema":
        text = exports.schema(schema_kind)
    elif what == "systemd":
        text = exports.systemd(unit)
    elif what == "c-header":
        text = exports.c_header()
    else:
        text = exports.of_protocol(what, protocol)
    show_file(text)


@click.command()
@click.argument("words", nargs=-1, required=True, metavar="WORD...")
@click.option(
    "--chips", type=click.IntRange(1, 8), default=4, show_default=True, help="Put this many chips in the chain."
)
def spi(words: tuple[str, ...], chips: int) -> None:
    """Send SPI words to a simulated chain of AD7280A chips.

    Each WORD is a 32-bit word in hex, such as F800030A. The chain has just been powered on, and every cell is at
    3.3 V. Each line of the output shows a word, the chain's reply and their meaning.
    """
    from bmsnode.ad7280a import Chain
    from bmsnode.ad7280a.explain import Explainer

    sent_words = [_parse_spi_word(word) for word in words]
    chain = Chain(chips)
    explainer = Explainer()
    for sent in sent_words:
        received = chain.transfer(sent)
        click.echo(explainer.line(sent, received))


def _parse_spi_word(text: str) -> int:
    if not re.fullmatch(r"(0[xX])?[0-9a-fA-F]{1,8}", text):
        raise InputError(f"{text!r} is not a 32-bit word; write up to 8 hex digits, as in F800030A")
    return int(text, 16)


@click.group()
def profile() -> None:
    """Make a profile, so that the battery uses your own DBC."""


@profile.command()
@click.argument("dbc", type=FILE, metavar="FILE.dbc")
@click.option(
    "--node",
    "nodes",
    metavar="NAME",
    multiple=True,
    help="Make the battery act as this node of the DBC. Repeat it for a battery that consists of several nodes.",
)
@click.option("--encoding", metavar="NAME", help="Read the DBC in this text encoding, instead of a guessed encoding.")
@click.option("--log", type=FILE, metavar="FILE", help="Learn from this CAN log of the real battery.")
@click.option(
    "--cells", type=click.IntRange(1, _MAX_CELLS), metavar="N", help="Give the pack this many cells in series."
)
@click.option("--cell", type=click.Choice(["lfp", "nca", "nmc"]), help="Give the pack cells of this chemistry.")
@click.option(
    "--output", "-o", type=FILE, metavar="FILE", help="Write the profile to this new file, instead of standard output."
)
def new(
    dbc: Path,
    nodes: tuple[str, ...],
    encoding: str | None,
    log: Path | None,
    cells: int | None,
    cell: str | None,
    output: Path | None,
) -> None:
    """Draft a profile from a DBC.

    The draft runs at once, and every guess in the draft is marked for your review. The file can also be a .sym, .kcd
    or .arxml file.
    """
    from bmsnode.files.text import write_text
    from bmsnode.sim.loader import load_dbc
    from bmsnode.tools.draft.profile import draft
    from bmsnode.tools.draft.recording import Recording
    from bmsnode.tools.draft.sizing import PackOptions

    if output and os.path.lexists(output):
        raise InputError(f"{output} exists, and may hold your corrections; choose another name, or delete it")
    database = load_dbc(dbc, encoding)
    recording = Recording(log, database) if log else None
    drafted = draft(database, _dbc_reference(dbc, output), nodes, encoding, recording, PackOptions(cells, cell))
    if output:
        write_text(output, drafted.text)
    else:
        show_file(drafted.text)
    for warning in database.warnings:
        log_line(f"warning: {warning}")
    if recording:
        for warning in recording.warnings:
            log_line(f"warning: {warning}")
    for warning in drafted.warnings:
        log_line(f"warning: {warning}")
    log_line(drafted.summary)


def _dbc_reference(dbc: Path, output: Path | None) -> str:
    """Return the path by which the new profile names its DBC."""
    if output:
        return os.path.relpath(dbc.resolve(), output.resolve().parent)
    # A profile on standard output may be saved anywhere, so only an absolute path is safe.
    return str(dbc.resolve())
