"""This module measures how well a cell model follows the logs. It makes the table, the plot and the cell file."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bmsnode.pack.model import CellModel
from bmsnode.tools.fit.logs import Floats
from bmsnode.tools.fit.response import FitRun, replay

# A fit fails if the RMS error of any fitted log is above the first value, or if the median is above the second.
_MAX_ERROR_MV = 200
_MAX_MEDIAN_ERROR_MV = 70
# A log that moves more than this many times the capacity is of a larger cell, or has the wrong unit.
_MAX_CAPACITY_RATIO = 1.15

_HEADINGS = ("log", "fitted", "start SOC", "10-90 % SOC", "whole log", "temperature")
_COLUMN_WIDTH = 13


class FitResult(NamedTuple):
    """A result says how well the model follows one log. Every error is a root mean square (RMS)."""

    run: FitRun
    fitted: bool  # This is false for a log of `--check`, which the solver did not see.
    model_voltage_v: Floats
    mid_soc_error_mv: float | None  # This covers 10 to 90 % SOC. It is None if the log has no row in that range.
    whole_error_mv: float
    temperature_error_k: float | None  # This is None if the log has no measured temperature.

    @property
    def error_mv(self) -> float:
        """Return the error that decides whether the fit has failed."""
        if self.mid_soc_error_mv is None:
            return self.whole_error_mv
        return self.mid_soc_error_mv


def compare(run: FitRun, model: CellModel, *, fitted: bool) -> FitResult:
    """Replay a log through the model, and return the differences from the measurements."""
    log = run.log
    voltage_v, temperature_c = replay(run, model)
    errors_mv = (voltage_v - log.voltage_v) * 1000
    mid_soc_error_mv = None
    if run.is_mid_soc.any():
        mid_soc_error_mv = _rms(errors_mv[run.is_mid_soc])
    temperature_error_k = None
    if log.has_cell_temperature:
        temperature_error_k = _rms(temperature_c - log.temperature_c)
    return FitResult(run, fitted, voltage_v, mid_soc_error_mv, _rms(errors_mv), temperature_error_k)


def failure(results: Sequence[FitResult]) -> str | None:
    """Return the reason why the model is too inaccurate to use, or None if the model is good enough."""
    fitted = [result for result in results if result.fitted]
    worst = max(fitted, key=lambda result: result.error_mv)
    median_error_mv = np.median([result.error_mv for result in fitted])
    if worst.error_mv <= _MAX_ERROR_MV and median_error_mv <= _MAX_MEDIAN_ERROR_MV:
        return None
    return f"{worst.run.log.path} is off by {worst.error_mv:.0f} mV RMS. {_likely_cause(worst.run)}"


def _likely_cause(run: FitRun) -> str:
    """Suggest why the model cannot follow a log."""
    if run.log.looks_reversed:
        return "Its sign looks reversed; see --positive"
    moved_ah = float(np.ptp(run.log.charge_ah))
    if moved_ah > _MAX_CAPACITY_RATIO * run.capacity_ah:
        return f"It moves {moved_ah:.4g} Ah, and the slow test {run.capacity_ah:.4g} Ah; check the units, or add @...Ah"
    return f"Is it of the slow test's kind of cell, and does it start at {run.soc[0] * 100:.0f} %? See --plot"


def table(results: Sequence[FitResult]) -> str:
    """Return the errors as a table with one row for each log."""
    rows = [_HEADINGS, *(_table_row(result) for result in results)]
    name_width = max(len(name) for name, *_ in rows)
    lines = []
    for name, *cells in rows:
        lines.append(name.ljust(name_width) + "".join(cell.rjust(_COLUMN_WIDTH) for cell in cells))
    return "\n".join(lines)


def _table_row(result: FitResult) -> tuple[str, ...]:
    return (
        result.run.log.path.name,
        "yes" if result.fitted else "no",
        f"{result.run.soc[0] * 100:.0f} %",
        _format_error(result.mid_soc_error_mv, "{:.1f} mV"),
        _format_error(result.whole_error_mv, "{:.1f} mV"),
        _format_error(result.temperature_error_k, "{:.2f} K"),
    )


def _format_error(error: float | None, template: str) -> str:
    if error is None:
        return "-"
    return template.format(error)


def cell_file(model: CellModel) -> str:
    """Return the text of the cell file for a model."""
    # The lists of the curve are written in flow style, to keep the file short. That style would also run the dynamics
    # together, so the dynamics are written separately, one key on a line, and inserted before the curve.
    text = yaml.safe_dump(
        model.model_dump(exclude={"dynamics"}),
        default_flow_style=None,
        sort_keys=False,
        width=100,
        allow_unicode=True,
    )
    dynamics = yaml.safe_dump({"dynamics": model.dynamics.model_dump()}, sort_keys=False)
    return "# Made by `bmsnode fit`.\n" + text.replace("\ncurve:\n", f"\n{dynamics}curve:\n", 1)


def picture(results: Sequence[FitResult]) -> Figure:
    """Draw the measured voltage and the model's voltage, with one chart for each log."""
    columns = min(2, len(results))
    rows = math.ceil(len(results) / columns)
    figure = Figure(figsize=(6 * columns, 2.3 * rows + 0.4), layout="constrained")
    for number, result in enumerate(results, start=1):
        _draw_chart(figure.add_subplot(rows, columns, number), result)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper right", ncols=2, frameon=False)
    return figure


def _draw_chart(axes: Axes, result: FitResult) -> None:
    log = result.run.log
    minutes = (log.time_s - log.time_s[0]) / 60
    axes.plot(minutes, log.voltage_v, color="#1f6fb5", linewidth=0.9, label="measured")
    axes.plot(minutes, result.model_voltage_v, color="#d9822b", linewidth=0.6, alpha=0.85, label="model")

    if result.fitted:
        note = "fitted"
    else:
        note = "not fitted"
    if result.mid_soc_error_mv is not None:
        note += f", {result.mid_soc_error_mv:.1f} mV"
    # A `$` in the file's name must stay text, and must not start a formula.
    axes.set_title(f"{Path(log.path).name} ({note})", loc="left", fontsize=10, parse_math=False)
    axes.set(xlabel="Time (min)", ylabel="Voltage (V)")


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
