"""`fit`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from bmsnode.cli.arguments import FILE, Number, log_line, show
from bmsnode.errors import InputError, needs_extra

_FOUND = "[default: as the header says]"


class _Fit(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Lets `--log a.csv b.csv` stand for `--log a.csv --log b.csv`, so that a shell's * works."""
        spread: list[str] = []
        for argument in args:
            if not argument.startswith("-") and spread[-2:-1] in (["--ocv"], ["--log"], ["--check"]):
                spread.append(spread[-2])
            spread.append(argument)
        return super().parse_args(ctx, spread)


def _unit(flag: str, *choices: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option(flag, type=click.Choice(choices), help=_FOUND)


@click.command(cls=_Fit)
@click.option(
    "--ocv",
    type=FILE,
    multiple=True,
    required=True,
    metavar="FILE...",
    help="A slow discharge and a slow charge.",
)
@click.option(
    "--log",
    "logs",
    multiple=True,
    required=True,
    metavar="FILE...",
    help="Dynamic logs to fit. Append @2.5Ah if one is of another cell, or @25C to give its ambient.",
)
@click.option("--check", "checks", multiple=True, metavar="FILE...", help="Logs to report on without fitting them.")
@click.option("--output", "-o", type=FILE, required=True, metavar="CELL.yaml", help="The cell file to write.")
@click.option("--plot", type=FILE, metavar="FILE", help="Draw measured against modelled.")
@click.option("--credit", default="", metavar="TEXT", help="Whose data it is; kept in the cell file.")
@click.option("--time-column", "time", metavar="NAME", help=_FOUND)
@click.option("--current-column", "current", metavar="NAME", help=_FOUND)
@click.option("--voltage-column", "voltage", metavar="NAME", help=_FOUND)
@click.option("--temperature-column", "temperature", metavar="NAME", help=_FOUND)
@_unit("--time-unit", "s", "ms", "min", "h")
@_unit("--current-unit", "A", "mA")
@_unit("--voltage-unit", "V", "mV")
@_unit("--temperature-unit", "C", "K", "F")
@click.option(
    "--positive",
    type=click.Choice(["charge", "discharge"]),
    default="charge",
    show_default=True,
    help="What a positive current means in the files.",
)
@click.option(
    "--ambient-c",
    type=Number(-60, 150),
    default=25.0,
    metavar="C",
    help="For files with no temperature.  [default: 25]",
)
def fit(
    ocv: tuple[Path, ...],
    logs: tuple[str, ...],
    checks: tuple[str, ...],
    output: Path,
    plot: Path | None,
    credit: str,
    **columns: Any,
) -> None:
    """Fit the cell model to measurements, for `pack.cell`."""
    try:
        from bmsnode.output.plot import check_picture, save
        from bmsnode.tools.fit import report
        from bmsnode.tools.fit.curve import slow_test
        from bmsnode.tools.fit.logs import Columns, parse_source, read_log
        from bmsnode.tools.fit.response import FitRun
        from bmsnode.tools.fit.solve import solve
    except ImportError as error:
        raise needs_extra("fit", error) from None
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    from bmsnode.files.text import check_writable, write_text

    named = [parse_source(text) for text in (*logs, *checks)]
    measured = {
        path: read_log(path, Columns(**columns), log_line) for path in (*ocv, *(source.path for source in named))
    }
    if output.resolve() in {path.resolve() for path in measured}:
        raise InputError(f"{output} is one of the measurements; choose another --output")
    check_writable(output)
    if plot:
        check_picture(plot)
    for path, log in measured.items():
        if log.looks_reversed:
            log_line(
                f"warning: {path}: the voltage falls as the current rises; the sign looks reversed, see --positive"
            )
    test = slow_test([measured[path] for path in ocv])
    trials = [FitRun(measured[path], test, *notes) for path, *notes in named]

    log_line(f"capacity {test.capacity_ah:.4g} Ah; fitting {len(logs)} log(s)")
    console = Console(stderr=True)
    shown = ("{task.description}", BarColumn(), TimeElapsedColumn())
    with Progress(*shown, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("fitting", total=None)

        def progress(step: int, misfit: float) -> None:
            bar.update(task, description=f"step {step}: misfit {misfit:.1f}")
            if not console.is_terminal and step % 5 == 0:
                log_line(f"step {step}: misfit {misfit:.1f}")

        model = solve(test, trials[: len(logs)], credit, progress)
    results = [report.judge(trial, model, number < len(logs)) for number, trial in enumerate(trials)]
    show(report.table(results))
    if plot:
        save(report.picture(results), plot)
    if reason := report.failure(results):
        raise InputError(f"the fit failed, and {output} is not written: {reason}")
    write_text(output, report.cell_file(model))
    log_line(f"wrote {output}")
