"""`run` and `simulate`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bmsnode.cli.arguments import (
    FILE,
    Number,
    assignments,
    bitrate_option,
    bus_options,
    chosen_bus,
    configured,
    log_line,
    needs_unix,
    speed_option,
)
from bmsnode.cli.startup import import_aiohttp
from bmsnode.errors import InputError, OutputError
from bmsnode.terminal import printable
from bmsnode.ticks import LONGEST_S

if TYPE_CHECKING:
    from bmsnode.scenario.executor import ScenarioExecutor
    from bmsnode.scenario.setup import RunSetup

_LONG_RUN_US = 600_000_000  # about a second of computing
CONFIG = click.option("--config", type=FILE, metavar="FILE", help="Configuration; `export config` shows every key.")
PROTOCOL = click.option("--protocol", metavar="NAME|FILE", help="One that `bmsnode protocols` lists, or a profile.")
_COMMON = (
    CONFIG,
    PROTOCOL,
    click.option("--set", "inputs", multiple=True, metavar="INPUT=VALUE", help="An input at power-on; repeatable."),
    click.option("--duration", type=Number(0, LONGEST_S), metavar="SECONDS", help="Stop after this long."),
    click.option("--log", type=FILE, metavar="FILE", help="Frames both ways: .log, .asc, .blf, .csv, or - for stdout."),
    click.option("--spi-log", type=FILE, metavar="FILE", help="Every word on the monitor chips' SPI bus."),
)


def _common(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_COMMON):
        command = option(command)
    return command


def _setup(scenario: str | None, options: dict[str, Any]) -> "RunSetup":
    from bmsnode.scenario.setup import RunSetup

    setup = RunSetup(
        config=options["config"],
        flags=configured(options),
        inputs=assignments(options["inputs"]),
        duration_s=options["duration"],
        log=options["log"],
        spi_log=options["spi_log"],
    )
    if scenario is not None:
        from bmsnode.scenario.parser import load_scenario

        setup.scenario = load_scenario(scenario)
    return setup


@click.command()
@bus_options("127.0.0.1:29536")
@click.option("--wait", is_flag=True, help="Start without the interface, and join it when it appears.")
@speed_option("Run the battery's clock this many times as fast.")
@click.option("--scenario", metavar="NAME|FILE", help="Steps to play from power-on.")
@click.option("--state-dir", type=FILE, metavar="DIR", help="Keep saved settings, SOC and cycles here.")
@click.option("--control", type=FILE, metavar="SOCKET", help="Path of the control socket.")
@click.option("--web", metavar="[HOST:]PORT", help="Serve the dashboard and the API.")
@click.option(
    "--web-token",
    envvar="BMSNODE_WEB_TOKEN",
    show_envvar=True,
    metavar="TOKEN",
    help="Required beyond loopback.",
)
@_common
def run(web: str | None, scenario: str | None, **options: Any) -> None:
    """Be a battery on a bus, in real time.

    Without --iface, host the embedded bus, which needs no CAN in the kernel.
    """
    needs_unix()
    import_aiohttp()
    from bmsnode.daemon import process
    from bmsnode.daemon.lifecycle import DaemonOptions
    from bmsnode.interfaces.tcp_address import TcpAddress

    bus, flags = chosen_bus(options)
    setup = _setup(scenario, options)
    setup.flags |= flags
    chosen = DaemonOptions(bus, **{key: options[key] for key in ("speed", "state_dir", "control", "web_token")})
    chosen.web = None if web is None else TcpAddress.parse(web)
    process.run(setup, chosen)


@click.command()
@click.argument("scenario", required=False)
@click.option("--csv", type=FILE, metavar="FILE", help="The readings, a row a tick.")
@click.option("--plot", type=FILE, metavar="FILE", help="A picture of the run: .png, .svg or .pdf.")
@click.option("--junit", type=FILE, metavar="FILE", help="A test case for each expectation.")
@bitrate_option("For the frames' spacing and the bus load.")
@_common
def simulate(scenario: str | None, csv: Path | None, plot: Path | None, junit: Path | None, **options: Any) -> None:
    """Run in virtual time, as fast as the machine goes.

    SCENARIO is a file or the name of a bundled one. With neither it nor --duration, the run lasts 10 s.
    """
    from bmsnode.testrunner.report_files import remove_old_reports

    remove_old_reports(junit)
    from bmsnode.sim.startup_checks import polling_notices, warnings
    from bmsnode.tools.simulate import Run

    setup = _setup(scenario, options)
    simulation = Run(setup, csv, plot, junit)
    for text in warnings(simulation.network.nodes):
        log_line(f"warning: {text}")
    for line in polling_notices(simulation.network.nodes):
        log_line(line)
    with _summarised(simulation.executor), _progress(simulation.longest_us) as (tell, advance):
        simulation.go(tell, advance)


@contextmanager
def _summarised(executor: "ScenarioExecutor") -> Iterator[None]:
    from bmsnode.scenario.results import summary

    try:
        yield
    except (InputError, OutputError) as error:
        if executor.error and executor.error is not error:  # a file that cannot be written must not hide the failure
            log_line(f"failed: {executor.error}")
        raise
    finally:
        if executor.started and (verdicts := executor.verdicts()):
            log_line(summary(verdicts))


@contextmanager
def _progress(longest_us: int) -> Iterator[tuple[Callable[[str], None], Callable[[int], None]]]:
    if not sys.stderr.isatty() or longest_us < _LONG_RUN_US:
        yield log_line, lambda now_us: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("simulating", total=longest_us)
        yield (
            lambda line: bar.console.out(printable(line), highlight=False),
            lambda now_us: bar.update(task, completed=now_us),
        )
