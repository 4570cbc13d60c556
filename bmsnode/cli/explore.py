"""This module holds `explore`, the command that searches for a scenario which the user's DUT fails."""

import shlex
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bmsnode.cli.arguments import (
    FILE,
    CommandWithProgram,
    config_option,
    config_overrides,
    protocol_option,
    require_unix,
)
from bmsnode.cli.printing import log_line, show
from bmsnode.cli.startup import collect_garbage_rarely
from bmsnode.errors import InputError
from bmsnode.extras import needs_extra

if TYPE_CHECKING:
    from bmsnode.scenario.setup import RunSetup

_DEFAULT_RUNS = 600
_INTERRUPTED = 130  # Shells use this exit code for Ctrl-C. Here 0 would say that nothing was found, and 1 the opposite.

_EXAMPLE = """
\b
Example: after `bmsnode init charger`, try five sequences on the charger.
  bmsnode explore charger --runs 5 --config charger.yaml \\
      -- python charger.py
"""


@click.command(cls=CommandWithProgram, epilog=_EXAMPLE)
@click.argument("role", type=click.Choice(["charger", "load", "monitor", "gateway"]))
@config_option
@protocol_option
@click.option(
    "--seed",
    type=click.IntRange(0),
    default=0,
    metavar="N",
    help="Choose the random sequences with this number. One seed always gives the same result. The default is 0.",
)
@click.option(
    "--runs",
    type=click.IntRange(1),
    default=_DEFAULT_RUNS,
    metavar="N",
    help=f"Stop after this many sequences without a failure. The default is {_DEFAULT_RUNS}.",
)
@click.option(
    "--output",
    type=FILE,
    metavar="FILE.yaml",
    help="Write the shortest failing scenario to this file. The default is a new file, such as charger-failure.yaml.",
)
@click.option("--strict", is_flag=True, help="Report a breach of an advisory rule as a failure too.")
def explore(role: str, command: list[str], output: Path | None, runs: int, seed: int, **options: Any) -> None:
    """Search for a sequence of events that your device fails.

    COMMAND is the program of the device under test (DUT): a Python program, or one that is built with the header from
    `bmsnode export c-header`. It runs in virtual time through random sequences of limits, faults, silences and other
    events. The suites' rules apply throughout, and the DUT must recover at the end. A failing sequence is shrunk, and
    is written as a scenario for `bmsnode test`.

    The exit code is 1 if a rule was broken, and 0 if none was. It is 2 for a bad argument, file or configuration, and
    130 if Ctrl-C came before any failure.
    """
    require_unix()
    if not command:
        raise click.UsageError("explore can control only a program that it starts; give a COMMAND after --")
    collect_garbage_rarely()
    from bmsnode.cli.search_progress import search_progress
    from bmsnode.scenario.context import DutPresence
    from bmsnode.scenario.setup import RunSetup
    from bmsnode.testrunner.virtual_time.mode import VirtualTimeMode
    from bmsnode.testrunner.virtual_time.programs import launcher_for

    try:
        from bmsnode.testrunner.explore.exploration import Exploration
    except ImportError as error:
        raise needs_extra("explore", error) from None

    time_mode = VirtualTimeMode(launcher_for(command), command)
    setup = RunSetup(config=options["config"], flags=config_overrides(options), dut_presence=DutPresence.FRESH)
    output = output or _unused_file(role)
    _check_output(output, setup, command)
    exploration = Exploration(role, setup, output, seed=seed, strict=options["strict"])
    with search_progress(runs) as on_progress:
        exploration.run(time_mode, runs, on_progress, log_line)

    if exploration.failure:
        show(f"{exploration.failure}\n")
    for sentence in exploration.summary():
        show(sentence)
    context = click.get_current_context()
    if exploration.failure:
        show(f"The scenario is in {output}. This command runs it again:\n  {_test_command(output, options, command)}")
        context.exit(1)
    if exploration.was_interrupted:
        context.exit(_INTERRUPTED)


def _unused_file(role: str) -> Path:
    """Return a name that no file has, because an earlier failure may have become one of the user's tests."""
    path = Path(f"{role}-failure.yaml")
    numbers = count(2)
    while path.exists():
        path = Path(f"{role}-failure-{next(numbers)}.yaml")
    return path


def _check_output(output: Path, setup: "RunSetup", command: list[str]) -> None:
    from bmsnode.files.text import check_writable

    setup.check_outputs(output)
    if output.suffix not in (".yaml", ".yml"):
        raise InputError(f"{output}: a scenario is a YAML file; give --output a name that ends in .yaml")
    if any(Path(argument).resolve() == output.resolve() for argument in command):
        raise InputError(f"{output}: COMMAND uses that file; choose another name")
    check_writable(output)


def _test_command(scenario: Path, options: dict[str, Any], command: list[str]) -> str:
    words = ["bmsnode", "test", str(scenario), "--virtual-time"]
    for option in ("config", "protocol"):
        if options[option]:
            words += [f"--{option}", str(options[option])]
    if options["strict"]:
        words.append("--strict")
    return shlex.join([*words, "--", *command])
