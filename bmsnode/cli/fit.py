"""This module holds `fit`, the command that makes a cell file from measurements of a real cell."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from bmsnode.cli.arguments import FILE, NumberRange, OptionDecorator
from bmsnode.cli.printing import log_line, show
from bmsnode.errors import InputError
from bmsnode.extras import needs_extra

_FLAGS_WITH_SEVERAL_FILES = ("--ocv", "--log", "--check")
_STEPS_PER_LOG_LINE = 5


class _FitCommand(click.Command):
    """A command whose file options take several files, so that a shell's * works."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Rewrite `--log a.csv b.csv` as `--log a.csv --log b.csv`, and then parse the arguments."""
        expanded: list[str] = []
        for argument in args:
            follows_a_file = len(expanded) >= 2 and expanded[-2] in _FLAGS_WITH_SEVERAL_FILES
            if follows_a_file and not argument.startswith("-"):
                flag = expanded[-2]
                expanded.append(flag)
            expanded.append(argument)
        return super().parse_args(ctx, expanded)


def _column_option(quantity: str) -> OptionDecorator:
    return click.option(
        f"--{quantity}-column",
        quantity,
        metavar="NAME",
        help=f"Read the {quantity} from this column. By default the file's header decides.",
    )


def _unit_option(quantity: str, *units: str) -> OptionDecorator:
    return click.option(
        f"--{quantity}-unit",
        type=click.Choice(units),
        help=f"Read the {quantity} in this unit. By default the file's header decides.",
    )


@click.command(cls=_FitCommand)
@click.option(
    "--ocv",
    type=FILE,
    multiple=True,
    required=True,
    metavar="FILE...",
    help="Take the open-circuit voltage (OCV) from these logs of a slow discharge and a slow charge.",
)
@click.option(
    "--log",
    "logs",
    multiple=True,
    required=True,
    metavar="FILE...",
    help="Fit the model to these logs of a changing current. Append @2.5Ah to a name if that log is of a cell with "
    "another capacity, or @25C to give the ambient temperature.",
)
@click.option(
    "--check",
    "checks",
    multiple=True,
    metavar="FILE...",
    help="Report the model's error on these logs, without fitting the model to them.",
)
@click.option("--output", "-o", type=FILE, required=True, metavar="CELL.yaml", help="Write the cell to this file.")
@click.option("--plot", type=FILE, metavar="FILE", help="Draw the measurements and the model in this picture file.")
@click.option("--credit", default="", metavar="TEXT", help="Record in the cell file whose measurements these are.")
@_column_option("time")
@_column_option("current")
@_column_option("voltage")
@_column_option("temperature")
@_unit_option("time", "s", "ms", "min", "h")
@_unit_option("current", "A", "mA")
@_unit_option("voltage", "V", "mV")
@_unit_option("temperature", "C", "K", "F")
@click.option(
    "--positive",
    type=click.Choice(["charge", "discharge"]),
    default="charge",
    show_default=True,
    help="Say whether a positive current in the logs is a charge or a discharge.",
)
@click.option(
    "--ambient-c",
    type=NumberRange(-60, 150),
    default=25.0,
    metavar="C",
    help="Assume this temperature, in degrees Celsius, for a log that has no temperature. The default is 25.",
)
def fit(
    ocv: tuple[Path, ...],
    logs: tuple[str, ...],
    checks: tuple[str, ...],
    output: Path,
    plot: Path | None,
    credit: str,
    **column_options: Any,
) -> None:
    """Fit the cell model to measurements of your own cell.

    The result is a cell file. Name that file in the key `pack.cell` of a configuration.
    """
    try:
        from bmsnode.output.plot import check_picture, save
        from bmsnode.tools.fit import report
        from bmsnode.tools.fit.curve import slow_test
        from bmsnode.tools.fit.logs import ColumnOptions, parse_log_argument, read_log
        from bmsnode.tools.fit.response import FitRun
        from bmsnode.tools.fit.solve import solve
    except ImportError as error:
        raise needs_extra("fit", error) from None
    from bmsnode.files.text import check_writable, write_text

    sources = [parse_log_argument(text) for text in (*logs, *checks)]
    paths = [*ocv, *(source.path for source in sources)]
    columns = ColumnOptions(**column_options)
    measurements = {path: read_log(path, columns, log_line) for path in paths}

    # The fit takes long, so the outputs are checked before it.
    if output.resolve() in {path.resolve() for path in paths}:
        raise InputError(f"{output} is one of the measurements; choose another --output")
    check_writable(output)
    if plot:
        check_picture(plot)
    for path, log in measurements.items():
        if log.looks_reversed:
            log_line(
                f"warning: {path}: the voltage falls as the current rises; the sign looks reversed, see --positive"
            )

    ocv_test = slow_test([measurements[path] for path in ocv])
    runs = [FitRun(measurements[source.path], ocv_test, source.capacity_ah, source.ambient_c) for source in sources]
    fitted_count = len(logs)  # The runs of --log come first, and the runs of --check follow.
    log_line(f"capacity {ocv_test.capacity_ah:.4g} Ah; fitting {fitted_count} log(s)")
    with _progress_bar() as on_step:
        model = solve(ocv_test, runs[:fitted_count], credit, on_step)

    results = [report.compare(run, model, fitted=index < fitted_count) for index, run in enumerate(runs)]
    show(report.table(results))
    if plot:
        save(report.picture(results), plot)
    failure = report.failure(results)
    if failure:
        raise InputError(f"the fit failed, and {output} is not written: {failure}")
    write_text(output, report.cell_file(model))
    log_line(f"wrote {output}")


@contextmanager
def _progress_bar() -> Iterator[Callable[[int, float], None]]:
    """Yield the function that shows each step of the solver: as a bar on a terminal, and otherwise as log lines."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    console = Console(stderr=True)
    columns = ("{task.description}", BarColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("fitting", total=None)

        def on_step(step: int, misfit: float) -> None:
            description = f"step {step}: misfit {misfit:.1f}"
            bar.update(task, description=description)
            if not console.is_terminal and step % _STEPS_PER_LOG_LINE == 0:
                log_line(description)

        yield on_step
