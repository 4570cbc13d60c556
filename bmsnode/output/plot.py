"""This module draws a run as a picture: cell voltages, current, temperatures, state of charge and states over time."""

import math
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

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
MAX_FAULT_MARKS = 60
# The labels of two faults would overlap if they were closer than the run's duration divided by this number.
_MAX_LABELS_ACROSS = 60

_BLUE = "#1f6fb5"
_ORANGE = "#d9822b"
_GREEN = "#2a8a5b"
_RED = "#c62f3e"
_GREY = "#667085"
_GRID_GREY = "#e4e7ec"
_STATE_COLOURS = {State.CHARGING: _GREEN, State.DISCHARGING: _BLUE, State.BALANCING: _ORANGE}

_PLOTTED_READINGS = (
    "current_a",
    "charge_limit_a",
    "discharge_limit_a",
    "soc_percent",
    "cell_min_v",
    "cell_max_v",
    "temperature_min_c",
    "temperature_max_c",
)
_get_plotted_readings = attrgetter(*_PLOTTED_READINGS)
# A sample has these values in this order. The series of a state is 1 while the node is in that state, and otherwise 0.
_SERIES_NAMES = (*_PLOTTED_READINGS, "time_s", "true_soc_percent", *State.__members__)


class _FaultMark(NamedTuple):
    """A fault mark is a vertical line at the time when faults were raised."""

    time_s: float
    label: str


class _TimeUnit(NamedTuple):
    """A time unit is a possible unit of the time axis."""

    symbol: str
    seconds: int


def check_picture(path: Path) -> None:
    """Raise InputError if a picture cannot be saved under this path, so that the run does not start in vain."""
    file_type = path.suffix.lower().removeprefix(".")
    if file_type not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path}: unknown picture format; end the name with .png, .svg or .pdf")
    check_writable(path)


def save(figure: Figure, path: Path) -> None:
    """Give a figure the grid and the frame that all of bmsnode's pictures have, and save the figure."""
    for axes in figure.axes:
        axes.grid(color=_GRID_GREY, linewidth=0.7)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    try:
        figure.savefig(path, dpi=110)
    except OSError as error:
        raise OutputError(f"{path}: cannot write: {error.strerror}; free some disk space") from None


class Plot:
    """A plot records one node during a run, and saves the picture when it is closed."""

    def __init__(self, path: Path, node: Node, title: str) -> None:
        check_picture(path)
        self._path = path
        self._node = node
        self._title = title
        self._envelope = Envelope(MAX_BUCKETS)
        self._faults_in_last_sample: list[str] = []
        self._fault_marks: list[_FaultMark] = []

    def sample(self, time_us: int) -> None:
        """Record the node's current readings, and mark the faults that are new."""
        readings = self._node.readings
        time_s = time_us / SECOND_US
        true_soc_percent = self._node.pack.soc * 100
        in_each_state = [float(readings.state == state) for state in State]
        self._envelope.add([*_get_plotted_readings(readings), time_s, true_soc_percent, *in_each_state])

        faults = []
        if readings.faulted:
            faults = raised(readings.fault)
        new_faults = []
        for name in faults:
            # The flags for charge and discharge over-current only give the direction of the fault `over_current`.
            if name not in self._faults_in_last_sample and "charge_over" not in name:
                new_faults.append(name)
        if new_faults and len(self._fault_marks) < MAX_FAULT_MARKS:
            self._fault_marks.append(_FaultMark(time_s, "\n".join(new_faults)))
        self._faults_in_last_sample = faults

    def close(self) -> None:
        """Draw the picture and save it."""
        if not self._envelope.buckets:  # The run ended before its first tick.
            self.sample(0)
        drawing = _Drawing(self._envelope, self._fault_marks)
        save(drawing.draw(self._title), self._path)


class _Drawing:
    """A drawing turns the recorded series into a figure with five panels, which share the time axis."""

    def __init__(self, envelope: Envelope, fault_marks: list[_FaultMark]) -> None:
        lows, highs = envelope.series()
        # These dictionaries give the lowest and the highest value in each bucket, by the name of the series.
        self._lows = dict(zip(_SERIES_NAMES, lows, strict=True))
        self._highs = dict(zip(_SERIES_NAMES, highs, strict=True))
        self._fault_marks = fault_marks
        self._duration_s = self._highs["time_s"][-1] + TICK_S
        self._time_unit = _time_unit_for(self._duration_s)
        # Each bucket starts at one of these times, which are in the unit of the time axis.
        self._times = [time_s / self._time_unit.seconds for time_s in self._lows["time_s"]]

    def draw(self, title: str) -> Figure:
        """Return the finished figure."""
        visited_states = [state for state in State if any(self._highs[state.name])]
        figure = Figure(figsize=(11, 8 + 0.2 * len(visited_states)), layout="constrained")
        figure.suptitle(title, x=0.01, ha="left", fontweight="bold", parse_math=False)
        panel_heights = (3, 2.5, 2, 2, 0.28 * len(visited_states))
        panels = figure.subplots(len(panel_heights), sharex=True, height_ratios=panel_heights)
        voltage_panel, current_panel, temperature_panel, soc_panel, state_panel = panels

        self._draw_spread(voltage_panel, "cell_min_v", "cell_max_v", "cell")
        self._draw_spread(temperature_panel, "temperature_min_c", "temperature_max_c", "sensor")
        self._draw_current(current_panel)
        self._draw_soc(soc_panel)
        _finish_panel(voltage_panel, "Cell voltage (V)", min_span=0.05)
        _finish_panel(current_panel, "Current (A)", min_span=2)
        _finish_panel(temperature_panel, "Temperature (°C)", min_span=4)
        _finish_panel(soc_panel, "SOC (%)", min_span=4)
        self._draw_states(state_panel, visited_states)
        state_panel.set_xlabel(f"Time ({self._time_unit.symbol})")
        self._draw_fault_marks(figure, label_panel=voltage_panel)
        return figure

    def _draw_spread(self, panel: Axes, lowest_series: str, highest_series: str, noun: str) -> None:
        """Draw the lowest and the highest cell or sensor, and shade the band between them."""
        lows = self._lows[lowest_series]
        highs = self._highs[highest_series]
        panel.fill_between(self._times, lows, highs, color=_BLUE, alpha=0.12, linewidth=0)
        panel.plot(self._times, highs, color=_ORANGE, linewidth=1.2, label=f"highest {noun}")
        panel.plot(self._times, lows, color=_BLUE, linewidth=1.2, label=f"lowest {noun}")

    def _draw_current(self, panel: Axes) -> None:
        """Draw the current, over a band from the discharge current limit (DCL) to the charge current limit (CCL)."""
        ccl_a = self._highs["charge_limit_a"]
        negative_dcl_a = [-limit_a for limit_a in self._highs["discharge_limit_a"]]
        panel.fill_between(
            self._times,
            negative_dcl_a,
            ccl_a,
            step="post",
            label="within the current limits",
            facecolor=(_GREEN, 0.12),
            edgecolor=(_GREEN, 0.7),
            linewidth=0.8,
        )
        lowest_a = self._lows["current_a"]
        highest_a = self._highs["current_a"]
        panel.fill_between(self._times, lowest_a, highest_a, color=_BLUE, step="post", linewidth=1.2)
        # This empty line makes the legend show the current as a line, and not as a filled area.
        panel.plot([], [], color=_BLUE, linewidth=1.2, label="current")

    def _draw_soc(self, panel: Axes) -> None:
        panel.plot(self._times, self._highs["soc_percent"], color=_GREEN, linewidth=1.5, label="reported")
        panel.plot(self._times, self._highs["true_soc_percent"], "--", color=_GREY, linewidth=1, label="true")

    def _draw_states(self, panel: Axes, states: list[State]) -> None:
        """Draw a row of bars for each state. The bars have thick edges, so that a state of one tick is visible."""
        for row, state in enumerate(states):
            panel.broken_barh(self._spans_in(state), (row - 0.25, 0.5), color=_colour_of(state), linewidth=2)
        panel.set_yticks(range(len(states)), [state.name for state in states], fontsize=8)
        panel.set_ylim(-0.6, len(states) - 0.4)

    def _spans_in(self, state: State) -> list[tuple[float, float]]:
        """Return the start and the length of each period that the node spent in a state."""
        bucket_edges = [*self._times, self._duration_s / self._time_unit.seconds]
        spans = []
        first_bucket = 0
        for is_in_state, buckets in groupby(self._highs[state.name]):
            end_bucket = first_bucket + len(list(buckets))
            if is_in_state:
                start = bucket_edges[first_bucket]
                spans.append((start, bucket_edges[end_bucket] - start))
            first_bucket = end_bucket
        return spans

    def _draw_fault_marks(self, figure: Figure, label_panel: Axes) -> None:
        """Draw each fault mark through all panels, and label the mark if there is space for the label."""
        min_label_distance_s = self._duration_s / _MAX_LABELS_ACROSS
        last_label_s = -math.inf
        for mark in self._fault_marks:
            position = mark.time_s / self._time_unit.seconds
            for panel in figure.axes:
                panel.axvline(position, color=_RED, linewidth=0.8, linestyle=":")
            if mark.time_s - last_label_s > min_label_distance_s:
                last_label_s = mark.time_s
                label_panel.annotate(
                    mark.label,
                    (position, 0.5),
                    xycoords=("data", "axes fraction"),
                    xytext=(-3, 0),
                    textcoords="offset points",
                    rotation=90,
                    ha="right",
                    va="center",
                    color=_RED,
                    fontsize=8,
                )


def _time_unit_for(duration_s: float) -> _TimeUnit:
    """Return the largest unit that fits into the duration at least three times."""
    for unit in (_TimeUnit("h", 3600), _TimeUnit("min", 60)):
        if duration_s >= 3 * unit.seconds:
            return unit
    return _TimeUnit("s", 1)


def _colour_of(state: State) -> str:
    is_fault_state = state >= State.FAULT_OV
    if is_fault_state:
        return _RED
    return _STATE_COLOURS.get(state, _GREY)


def _finish_panel(panel: Axes, label: str, min_span: float) -> None:
    """Add a panel's label and legend. Widen the y axis to `min_span`, so that noise does not fill the panel."""
    panel.set_ylabel(label)
    bottom, top = panel.get_ylim()
    margin = max(0, min_span - (top - bottom)) / 2
    panel.set_ylim(bottom - margin, top + margin)
    panel.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, frameon=False, fontsize=8)
