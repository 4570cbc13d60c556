"""A picture of a run."""

from itertools import groupby
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from bmsnode.errors import InputError, OutputError
from bmsnode.files.text import check_writable
from bmsnode.firmware.faults import raised
from bmsnode.firmware.state import State
from bmsnode.output.envelope import Envelope
from bmsnode.sim.node import Node
from bmsnode.ticks import SECOND_US, TICK_S

MAX_BUCKETS = 2000
MAX_MARKS = 60
_BLUE, _ORANGE, _GREEN, _RED, _GREY = "#1f6fb5", "#d9822b", "#2a8a5b", "#c62f3e", "#667085"
_FAULT_LABEL: dict[str, Any] = {"rotation": 90, "ha": "right", "va": "center", "color": _RED, "fontsize": 8}
_STATE_COLOURS = {State.CHARGING: _GREEN, State.DISCHARGING: _BLUE, State.BALANCING: _ORANGE}
_READINGS = (
    *("current_a", "charge_limit_a", "discharge_limit_a", "soc_percent"),
    *("cell_min_v", "cell_max_v", "temperature_min_c", "temperature_max_c"),
)
_READ = attrgetter(*_READINGS)
_SERIES = (*_READINGS, "time_s", "true_soc_percent", *State.__members__)


def check_picture(path: Path) -> None:
    if path.suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path}: unknown picture format; end the name with .png, .svg or .pdf")
    check_writable(path)


def save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.grid(color="#e4e7ec", linewidth=0.7)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    try:
        figure.savefig(path, dpi=110)
    except OSError as error:
        raise OutputError(f"{path}: cannot write: {error.strerror}; make room on the disk") from None


class Plot:
    def __init__(self, path: Path, node: Node, title: str) -> None:
        check_picture(path)
        self._path, self._node, self._title = path, node, title
        self._envelope = Envelope(MAX_BUCKETS)
        self._faults: list[str] = []
        self._marks: list[tuple[float, str]] = []

    def sample(self, time_us: int) -> None:
        readings, time_s = self._node.readings, time_us / SECOND_US
        states = [float(readings.state == state) for state in State]
        self._envelope.add([*_READ(readings), time_s, self._node.pack.soc * 100, *states])
        faults = raised(readings.fault) if readings.faulted else []
        new = [name for name in faults if name not in self._faults and "charge_over" not in name]
        if new and len(self._marks) < MAX_MARKS:
            self._marks.append((time_s, "\n".join(new)))
        self._faults = faults

    def close(self) -> None:
        if not self._envelope.buckets:
            self.sample(0)
        self._lows, self._highs = (dict(zip(_SERIES, side, strict=True)) for side in self._envelope.series())
        self._end_s = self._highs["time_s"][-1] + TICK_S
        unit, self._unit_s = next((u for u in (("h", 3600), ("min", 60)) if self._end_s >= 3 * u[1]), ("s", 1))
        self._times = [time_s / self._unit_s for time_s in self._lows["time_s"]]
        states = [state for state in State if any(self._highs[state.name])]

        figure = Figure(figsize=(11, 8 + 0.2 * len(states)), layout="constrained")
        figure.suptitle(self._title, x=0.01, ha="left", fontweight="bold", parse_math=False)
        heights = (3, 2.5, 2, 2, 0.28 * len(states))
        volts, amps, heat, charge, bands = figure.subplots(5, sharex=True, height_ratios=heights)
        self._draw_spread(volts, "cell_min_v", "cell_max_v", "cell")
        self._draw_spread(heat, "temperature_min_c", "temperature_max_c", "sensor")
        self._draw_currents(amps)
        charge.plot(self._times, self._highs["soc_percent"], color=_GREEN, linewidth=1.5, label="reported")
        charge.plot(self._times, self._highs["true_soc_percent"], "--", color=_GREY, linewidth=1, label="true")
        _finish(volts, "Cell voltage (V)", least_span=0.05)
        _finish(amps, "Current (A)", least_span=2)
        _finish(heat, "Temperature (°C)", least_span=4)
        _finish(charge, "SOC (%)", least_span=4)
        self._draw_states(bands, states)
        bands.set_xlabel(f"Time ({unit})")
        self._draw_faults(figure, volts)
        save(figure, self._path)

    def _draw_spread(self, axes: Axes, lowest: str, highest: str, what: str) -> None:
        lows, highs = self._lows[lowest], self._highs[highest]
        axes.fill_between(self._times, lows, highs, color=_BLUE, alpha=0.12, linewidth=0)
        axes.plot(self._times, highs, color=_ORANGE, linewidth=1.2, label=f"highest {what}")
        axes.plot(self._times, lows, color=_BLUE, linewidth=1.2, label=f"lowest {what}")

    def _draw_currents(self, axes: Axes) -> None:
        times, lows, highs = self._times, self._lows, self._highs
        most_a, least_a = highs["charge_limit_a"], [-limit_a for limit_a in highs["discharge_limit_a"]]
        advised: dict[str, Any] = {"facecolor": (_GREEN, 0.12), "edgecolor": (_GREEN, 0.7), "linewidth": 0.8}
        axes.fill_between(times, least_a, most_a, step="post", label="within the advised limits", **advised)
        axes.fill_between(times, lows["current_a"], highs["current_a"], color=_BLUE, step="post", linewidth=1.2)
        axes.plot([], [], color=_BLUE, linewidth=1.2, label="current")

    def _draw_states(self, axes: Axes, states: list[State]) -> None:
        """A row for each. The edges are thick, so that a state of one tick shows."""
        starts = [*self._times, self._end_s / self._unit_s]
        for row, state in enumerate(states):
            spans = []
            for holds, run in groupby(enumerate(self._highs[state.name]), key=itemgetter(1)):
                buckets = [bucket for bucket, _ in run]
                if holds:
                    spans.append((starts[buckets[0]], starts[buckets[-1] + 1] - starts[buckets[0]]))
            colour = _RED if state >= State.FAULT_OV else _STATE_COLOURS.get(state, _GREY)
            axes.broken_barh(spans, (row - 0.25, 0.5), color=colour, linewidth=2)
        axes.set_yticks(range(len(states)), [state.name for state in states], fontsize=8)
        axes.set_ylim(-0.6, len(states) - 0.4)

    def _draw_faults(self, figure: Figure, labelled: Axes) -> None:
        labelled_s = -float("inf")
        for time_s, names in self._marks:
            for axes in figure.axes:
                axes.axvline(time_s / self._unit_s, color=_RED, linewidth=0.8, linestyle=":")
            if time_s - labelled_s > self._end_s / 60:
                labelled_s = time_s
                labelled.annotate(
                    names,
                    (time_s / self._unit_s, 0.5),
                    xycoords=("data", "axes fraction"),
                    xytext=(-3, 0),
                    textcoords="offset points",
                    **_FAULT_LABEL,
                )


def _finish(axes: Axes, label: str, least_span: float) -> None:
    axes.set_ylabel(label)
    bottom, top = axes.get_ylim()
    margin = max(0, least_span - (top - bottom)) / 2  # so that noise does not fill the panel
    axes.set_ylim(bottom - margin, top + margin)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, frameon=False, fontsize=8)
