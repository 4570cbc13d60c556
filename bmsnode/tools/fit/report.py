"""How well a cell file matches measured logs, as figures and as a picture; and the file itself."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml
from matplotlib.figure import Figure

from bmsnode.pack.model import CellModel
from bmsnode.tools.fit.logs import Floats
from bmsnode.tools.fit.response import FitRun, replay

# The most that a fitted log may be off by, and most of them.
WORST_MV, TYPICAL_MV = 200, 70


class FitResult(NamedTuple):
    trial: FitRun
    fitted: bool
    voltage_v: Floats
    error_mv: float | None  # RMS between 10 and 90 % SOC
    whole_error_mv: float
    heat_error_k: float | None


def judge(trial: FitRun, model: CellModel, fitted: bool) -> FitResult:
    log = trial.log
    voltage_v, temperature_c = replay(trial, model)
    error_mv = (voltage_v - log.voltage_v) * 1000
    middle_mv = _rms(error_mv[trial.middle]) if trial.middle.any() else None
    heat_k = _rms(temperature_c - log.temperature_c) if log.measures_heat else None
    return FitResult(trial, fitted, voltage_v, middle_mv, _rms(error_mv), heat_k)


def failure(results: Sequence[FitResult]) -> str | None:
    """Why the cell is not fit for use, if it is not."""
    errors_mv = {r.trial: r.whole_error_mv if r.error_mv is None else r.error_mv for r in results if r.fitted}
    worst = max(errors_mv, key=errors_mv.__getitem__)
    if errors_mv[worst] <= WORST_MV and np.median(list(errors_mv.values())) <= TYPICAL_MV:
        return None
    moved_ah = float(np.ptp(worst.log.charge_ah))
    if worst.log.looks_reversed:
        cause = "Its sign looks reversed; see --positive"
    elif moved_ah > 1.15 * worst.capacity_ah:
        cause = (
            f"It moves {moved_ah:.4g} Ah, and the slow test {worst.capacity_ah:.4g} Ah; check the units, or add @...Ah"
        )
    else:
        cause = f"Is it of the slow test's kind of cell, and does it start at {worst.soc[0] * 100:.0f} %? See --plot"
    return f"{worst.log.path} is off by {errors_mv[worst]:.0f} mV RMS. {cause}"


def table(results: Sequence[FitResult]) -> str:
    """RMS errors."""
    rows = [("log", "fitted", "start SOC", "10-90 % SOC", "whole log", "temperature")]
    for result in results:
        rows.append(
            (
                result.trial.log.path.name,
                "yes" if result.fitted else "no",
                f"{result.trial.soc[0] * 100:.0f} %",
                "-" if result.error_mv is None else f"{result.error_mv:.1f} mV",
                f"{result.whole_error_mv:.1f} mV",
                "-" if result.heat_error_k is None else f"{result.heat_error_k:.2f} K",
            )
        )
    width = max(len(row[0]) for row in rows)
    return "\n".join(name.ljust(width) + "".join(cell.rjust(13) for cell in rest) for name, *rest in rows)


def cell_file(model: CellModel) -> str:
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
    columns = min(2, len(results))
    rows = -(-len(results) // columns)
    figure = Figure(figsize=(6 * columns, 2.3 * rows + 0.4), layout="constrained")
    for number, result in enumerate(results, 1):
        axes, log = figure.add_subplot(rows, columns, number), result.trial.log
        minutes = (log.time_s - log.time_s[0]) / 60
        axes.plot(minutes, log.voltage_v, color="#1f6fb5", linewidth=0.9, label="measured")
        axes.plot(minutes, result.voltage_v, color="#d9822b", linewidth=0.6, alpha=0.85, label="model")
        error = "" if result.error_mv is None else f", {result.error_mv:.1f} mV"
        title = f"{Path(log.path).name} ({'fitted' if result.fitted else 'not fitted'}{error})"
        axes.set_title(title, loc="left", fontsize=10, parse_math=False)
        axes.set(xlabel="Time (min)", ylabel="Voltage (V)")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    return figure


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
