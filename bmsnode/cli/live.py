"""`status`, `set` and `command`: the commands that talk to a running node."""

import json
import shlex
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bmsnode.cli.arguments import FILE, assignments, needs_unix
from bmsnode.errors import InputError

if TYPE_CHECKING:
    from bmsnode.daemon.control.client import Target

_WATCH_S = 0.25


def _which(command: Callable[..., None]) -> Callable[..., None]:
    command = click.option("--node", metavar="NAME", help="A node's name or interface; '*' for all.")(command)
    return click.option(
        "--control",
        type=FILE,
        envvar="BMSNODE_CONTROL",
        show_envvar=True,
        metavar="SOCKET",
        help="The daemon's control socket.",
    )(command)


def _chosen(control: Path | None, node: str | None) -> "list[Target]":
    needs_unix()
    from bmsnode.daemon.control.client import find

    targets = find(control, node)
    if len(targets) > 1 and not set(node or "") & set("*?["):
        choices = (
            f"\n  --control {shlex.quote(str(path))} --node {shlex.quote(summary['name'])}   # on {summary['bus']}"
            for path, summary in targets
        )
        raise InputError(f"several nodes are running; choose one, or all with --node '*':{''.join(choices)}")
    return targets


@click.command()
@click.option("--watch", is_flag=True, help="Keep the view up to date, until Ctrl-C.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON: an object for one node, a list for several.")
@_which
def status(watch: bool, as_json: bool, control: Path | None, node: str | None) -> None:
    """Show a running node, or list them all."""
    needs_unix()
    from bmsnode.daemon.control.client import find

    targets = find(control, node)
    if as_json:
        while True:
            details = [target.call("node") for target in targets]
            click.echo(json.dumps(details if len(details) > 1 else details[0], indent=None if watch else 2))
            if not watch:
                return
            time.sleep(_WATCH_S)

    from rich.console import Console
    from rich.live import Live

    from bmsnode.cli.view import gone, view

    console = Console(markup=False, highlight=False, emoji=False)
    if not watch:
        console.print(view(targets, console.width, None))
        return
    with Live(console=console, screen=console.is_terminal, auto_refresh=False) as screen:
        while True:
            try:
                screen.update(view(find(control, node), console.width, console.height), refresh=True)
            except InputError as error:
                screen.update(gone(str(error)), refresh=True)
            time.sleep(_WATCH_S)


@click.command("set", context_settings={"ignore_unknown_options": True})  # so that `current_a -20` gets our advice
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT=VALUE...")
@_which
def set_inputs(inputs: tuple[str, ...], control: Path | None, node: str | None) -> None:
    """Change a running node's inputs, as in current_a=-20 or cell.7.voltage_v=3.75. null removes one."""
    changes, targets = assignments(inputs), _chosen(control, node)
    for target in targets[1:]:  # so that one refusal leaves every node as it was
        target.call("set", changes, check="1")
    for target in targets:
        target.call("set", changes)


@click.command()
@click.argument("name")
@_which
def command(name: str, control: Path | None, node: str | None) -> None:
    """Give a running node a command.

    \b
    NAME is charge-enable, charge-disable, discharge-enable, discharge-disable,
    balance-start, balance-stop, contactor-close, contactor-open, clear-fault, reset or none.
    """
    for target in _chosen(control, node):
        target.call("command", {"name": name})
