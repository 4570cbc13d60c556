"""This module holds the two commands that run a battery: `run` in real time, and `simulate` in virtual time."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bmsnode.cli.arguments import (
    FILE,
    NumberRange,
    bitrate_option,
    bus_options,
    chosen_bus,
    config_option,
    config_overrides,
    option_group,
    parse_inputs,
    protocol_option,
    require_unix,
    speed_option,
)
from bmsnode.cli.printing import log_line
from bmsnode.cli.startup import collect_garbage_rarely, import_aiohttp, skip_collection_at_exit
from bmsnode.errors import InputError, OutputError
from bmsnode.terminal import printable
from bmsnode.ticks import LONGEST_S

if TYPE_CHECKING:
    from bmsnode.scenario.executor import ScenarioExecutor
    from bmsnode.scenario.setup import RunSetup

_LONG_RUN_US = 600_000_000  # A simulation of this length takes about a second, and so gets a progress bar.

_setup_options = option_group(
    config_option,
    protocol_option,
    click.option(
        "--set",
        "inputs",
        multiple=True,
        metavar="INPUT=VALUE",
        help="Set an input at power-on, as in current_a=-20. You can repeat this option.",
    ),
    click.option(
        "--duration",
        type=NumberRange(0, LONGEST_S),
        metavar="SECONDS",
        help="Stop after this many seconds on the battery's clock.",
    ),
    click.option(
        "--log",
        type=FILE,
        metavar="FILE",
        help="Write the sent and received frames to this file. The name's ending chooses the format, such as .log, "
        ".asc, .blf or .csv. The name - means standard output.",
    ),
    click.option(
        "--spi-log",
        type=FILE,
        metavar="FILE",
        help="Write every word on the SPI bus of the AD7280A chips to this file.",
    ),
)

_RUN_EXAMPLE = """
\b
Example: act as a Pylontech battery that supplies 20 A, and print its frames.
  bmsnode run --protocol pylontech --set current_a=-20 --duration 3 --log -
"""
_SIMULATE_EXAMPLE = """
\b
Example: play a bundled scenario, and save the frames and the readings.
  bmsnode simulate over-current --log frames.log --csv readings.csv
"""


@click.command(epilog=_RUN_EXAMPLE)
@bus_options(default_listen="127.0.0.1:29536")
@click.option("--wait", is_flag=True, help="Start even if the interface is missing, and connect when it appears.")
@speed_option("Run the battery's clock this many times as fast as real time.")
@click.option("--scenario", metavar="NAME|FILE", help="Play the steps of this scenario, starting at power-on.")
@click.option(
    "--state-dir",
    type=FILE,
    metavar="DIR",
    help="Keep the saved settings, the SOC and the cycle count in this folder, so that they survive a restart.",
)
@click.option(
    "--control",
    type=FILE,
    metavar="SOCKET",
    help="Create the control socket at this path. The commands `status`, `set` and `command` use the socket.",
)
@click.option("--web", metavar="[HOST:]PORT", help="Serve the dashboard and the JSON API at this address.")
@click.option(
    "--web-token",
    envvar="BMSNODE_WEB_TOKEN",
    show_envvar=True,
    metavar="TOKEN",
    help="Require this token from every web client. A --web address other than loopback needs a token.",
)
@_setup_options
def run(web: str | None, scenario: str | None, **options: Any) -> None:
    """Run a battery on a CAN bus, in real time.

    Without --iface, bmsnode serves its built-in bus, which needs no CAN support in the kernel. The battery runs until
    you press Ctrl-C, or until the end of --duration.
    """
    require_unix()
    import_aiohttp()
    from bmsnode.daemon import process
    from bmsnode.daemon.lifecycle import DaemonOptions
    from bmsnode.interfaces.tcp_address import TcpAddress

    bus, bus_overrides = chosen_bus(options)
    setup = _build_setup(scenario, options)
    setup.flags |= bus_overrides
    daemon_options = DaemonOptions(
        bus=bus,
        speed=options["speed"],
        state_dir=options["state_dir"],
        control=options["control"],
        web_token=options["web_token"],
    )
    if web is not None:
        daemon_options.web = TcpAddress.parse(web)
    process.run(setup, daemon_options)


@click.command(epilog=_SIMULATE_EXAMPLE)
@click.argument("scenario", required=False)
@click.option("--csv", type=FILE, metavar="FILE", help="Write the readings to this CSV file, one row for each tick.")
@click.option("--plot", type=FILE, metavar="FILE", help="Draw the run in this .png, .svg or .pdf file.")
@click.option(
    "--junit", type=FILE, metavar="FILE", help="Write a JUnit XML file, with a test case for each expectation."
)
@bitrate_option("Use this bit rate, in bit/s, to space the frames and to calculate the bus load.")
@_setup_options
def simulate(scenario: str | None, csv: Path | None, plot: Path | None, junit: Path | None, **options: Any) -> None:
    """Run a battery in virtual time, as fast as possible.

    No CAN bus is opened. SCENARIO is a file, or the name of a bundled scenario. Without SCENARIO and --duration, the
    run lasts 10 s.
    """
    from bmsnode.testrunner.report_files import remove_old_reports

    # This comes before the slow imports, so that a run that is killed early leaves no earlier verdict behind.
    remove_old_reports(junit)
    collect_garbage_rarely()
    skip_collection_at_exit()
    from bmsnode.sim.startup_checks import polling_notices, warnings
    from bmsnode.tools.simulate import Run

    setup = _build_setup(scenario, options)
    simulation = Run(setup, csv, plot, junit)
    for warning in warnings(simulation.network.nodes):
        log_line(f"warning: {warning}")
    for notice in polling_notices(simulation.network.nodes):
        log_line(notice)
    with _summary_at_end(simulation.executor), _progress_bar(simulation.longest_us) as (print_line, on_progress):
        simulation.run(print_line, on_progress)


def _build_setup(scenario: str | None, options: dict[str, Any]) -> "RunSetup":
    """Return the setup that the scenario and the values of `_setup_options` describe."""
    from bmsnode.scenario.setup import RunSetup

    setup = RunSetup(
        config=options["config"],
        flags=config_overrides(options),
        inputs=parse_inputs(options["inputs"]),
        duration_s=options["duration"],
        log=options["log"],
        spi_log=options["spi_log"],
    )
    if scenario is not None:
        from bmsnode.suites import load_scenario

        setup.scenario = load_scenario(scenario, setup.first_node)
    return setup


@contextmanager
def _summary_at_end(executor: "ScenarioExecutor") -> Iterator[None]:
    """Log the summary of the scenario's expectations when the simulation ends, even if it ends with an error."""
    from bmsnode.scenario.results import summary

    try:
        yield
    except (InputError, OutputError) as error:
        # A file that cannot be written must not hide a failed expectation.
        if executor.error and executor.error is not error:
            log_line(f"failed: {executor.error}")
        raise
    finally:
        if executor.started:
            results = executor.results()
            if results:
                log_line(summary(results))


@contextmanager
def _progress_bar(longest_us: int) -> Iterator[tuple[Callable[[str], None], Callable[[int], None]]]:
    """Show a bar during a long run on a terminal. Yield a function that logs a line, and one that moves the bar."""
    if not sys.stderr.isatty() or longest_us < _LONG_RUN_US:
        yield log_line, lambda now_us: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("simulating", total=longest_us)

        def print_above_bar(line: str) -> None:
            bar.console.out(printable(line), highlight=False)

        def move_bar(now_us: int) -> None:
            bar.update(task, completed=now_us)

        yield print_above_bar, move_bar
