"""This module holds the commands that talk to a running node: `status`, `set` and `command`."""

import json
import shlex
import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bmsnode.cli.arguments import FILE, option_group, parse_inputs, require_unix
from bmsnode.errors import InputError

if TYPE_CHECKING:
    from rich.console import Console

    from bmsnode.daemon.control.client import RunningNode

_WATCH_PERIOD_S = 0.25
_WILDCARDS = "*?["

_node_options = option_group(
    click.option(
        "--control",
        type=FILE,
        envvar="BMSNODE_CONTROL",
        show_envvar=True,
        metavar="SOCKET",
        help="Talk to the daemon at this control socket. By default bmsnode finds the running daemons.",
    ),
    click.option(
        "--node",
        metavar="NAME",
        help="Choose a node by its name or by its interface. Write '*' to choose every node.",
    ),
)


@click.command()
@click.option("--watch", is_flag=True, help="Keep the output up to date until you press Ctrl-C.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON: an object for one node, or a list for several.")
@_node_options
def status(watch: bool, as_json: bool, control: Path | None, node: str | None) -> None:
    """Show the state of a running node.

    If several nodes are running and you choose none, the output lists all the nodes.
    """
    require_unix()
    from bmsnode.daemon.control.client import find

    nodes = find(control, node)
    if as_json:
        _print_json(nodes, watch=watch)
        return

    from rich.console import Console

    from bmsnode.cli.view import status_view

    console = Console(markup=False, highlight=False, emoji=False)
    if watch:
        _watch(console, control, node)
    else:
        console.print(status_view(nodes, console.width, height=None))


def _print_json(nodes: "list[RunningNode]", watch: bool) -> None:
    """Print the nodes' details once. With `watch`, print the details again and again, each time on one line."""
    if not watch:
        click.echo(json.dumps(_details(nodes), indent=2))
        return
    while True:
        click.echo(json.dumps(_details(nodes)))
        time.sleep(_WATCH_PERIOD_S)


def _details(nodes: "list[RunningNode]") -> object:
    """Return the details of a single node, or a list with the details of several nodes."""
    details = [node.call("node") for node in nodes]
    if len(details) == 1:
        return details[0]
    return details


def _watch(console: "Console", control: Path | None, pattern: str | None) -> None:
    """Redraw the status until Ctrl-C. The nodes are looked up each time, so the view survives a daemon's restart."""
    from rich.live import Live

    from bmsnode.cli.view import no_node_view, status_view
    from bmsnode.daemon.control.client import find

    with Live(console=console, screen=console.is_terminal, auto_refresh=False) as screen:
        while True:
            try:
                view = status_view(find(control, pattern), console.width, console.height)
            except InputError as error:
                view = no_node_view(str(error))
            screen.update(view, refresh=True)
            time.sleep(_WATCH_PERIOD_S)


# With `ignore_unknown_options`, the mistake `current_a -20` gets our advice and not click's "no such option".
@click.command("set", context_settings={"ignore_unknown_options": True})
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT=VALUE...")
@_node_options
def set_inputs(inputs: tuple[str, ...], control: Path | None, node: str | None) -> None:
    """Change the inputs of a running node.

    For example, current_a=-20 discharges the battery at 20 A, and cell.7.voltage_v=3.75 forces the voltage of cell 7.
    The value null removes an input.
    """
    changes = parse_inputs(inputs)
    targets = _nodes_to_change(control, node)
    # One refusal must leave every node as it was. The first node needs no check, because it is changed first.
    for target in targets[1:]:
        target.call("set", changes, check="1")
    for target in targets:
        target.call("set", changes)


@click.command()
@click.argument("name")
@_node_options
def command(name: str, control: Path | None, node: str | None) -> None:
    """Give a command to a running node.

    \b
    NAME is one of these commands:
      charge-enable     charge-disable
      discharge-enable  discharge-disable
      balance-start     balance-stop
      contactor-close   contactor-open
      clear-fault       reset              none
    """
    for target in _nodes_to_change(control, node):
        target.call("command", {"name": name})


def _nodes_to_change(control: Path | None, pattern: str | None) -> "list[RunningNode]":
    """Return the nodes that the user chose. Several nodes are changed only if the pattern has a wildcard."""
    require_unix()
    from bmsnode.daemon.control.client import find

    nodes = find(control, pattern)
    has_wildcard = any(character in _WILDCARDS for character in pattern or "")
    if len(nodes) == 1 or has_wildcard:
        return nodes
    lines = ["several nodes are running; choose one, or all with --node '*':"]
    for node in nodes:
        flags = shlex.join(["--control", str(node.socket), "--node", node.summary["name"]])
        lines.append(f"  {flags}   # on {node.summary['bus']}")
    raise InputError("\n".join(lines))
