"""Draws the recorded currents and voltages of one node, as SVG.

A chart must be readable at any width, so its text is never scaled. Every x is a percentage of the chart's width, and
every y is in pixels, growing downward. The lines lie in an inner picture that the browser stretches sideways. The
labels of the vertical axis lie in the chart's left margin.

A chart contains only numbers and fixed words, so nothing in it needs escaping.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from bmsnode.output.envelope import Envelope
from bmsnode.testrunner.result import MISSING, ChartSample
from bmsnode.ticks import TICK_S

_TOP = 32  # The circles of the event marks lie above the plot area.
_CURRENT_BOTTOM = 224
_VOLTAGE_BOTTOM = 164
_TIME_AXIS_HEIGHT = 26

# The circles of two event marks are at least this far apart. The style sheet shows the row that suits the screen.
_MARK_SPACING_PERCENT = {"wide": 2.6, "narrow": 7.0}
_MAX_MARK_SHIFT = 3  # A mark that would have to move by this many spacings from its time is left out.
_MAX_AXIS_INTERVALS = 6
_AXIS_MARGIN = 0.06  # This share of the range of values is added above and below it.
_OVERHANG = 0.05  # A line is cut off at the edge of the plot area, and ends this share of its height outside.
_IDLE_A = 0.5  # A smaller current counts as neither charging nor discharging.
_MAX_LIMIT_RATIO = 4  # The axis shows a current limit of up to this many times the DUT's largest current.
_SETPOINT_REACH = 0.2  # The axis shows a set-point that is within this share of the other voltages.
_MIN_HALF_RANGE = 1.0  # The vertical axis reaches at least this far from its middle, in A or in V.


class EventMark(NamedTuple):
    """The mark of an event in a chart."""

    time_s: float
    number: int


class _Line(NamedTuple):
    """One line of a chart."""

    series: str  # This is a field of `ChartSample`.
    css_class: str
    legend: str


class _Point(NamedTuple):
    x: float
    y: float


_CCL = _Line("charge_limit_a", "limit", "charge limit (CCL)")
_DCL = _Line("discharge_limit_a", "limit second", "discharge limit (DCL)")
_ASKED = _Line("asked_a", "asked", "the DUT's current")
_FLOWING = _Line("flowing_a", "flowing", "flowing")
_CVL = _Line("charge_limit_v", "limit", "charge limit (CVL)")
_DVL = _Line("discharge_limit_v", "limit second", "discharge limit (DVL)")
_SETPOINT = _Line("setpoint_v", "asked", "the DUT's set-point")
_PACK = _Line("pack_v", "flowing", "pack")


class _Recording:
    """The series of an envelope by their names. A series has one value for each bucket."""

    def __init__(self, samples: Envelope) -> None:
        lows, highs = samples.series()
        self.lows = dict(zip(ChartSample._fields, lows, strict=True))
        self.highs = dict(zip(ChartSample._fields, highs, strict=True))
        # Each bucket lasts from one of these times to the next.
        self.edges_s = [*self.lows["time_s"], self.highs["time_s"][-1] + TICK_S]
        self.buckets = range(len(samples.buckets))

    def values(self, *lines: _Line) -> list[float]:
        """Return every value of the lines that is not missing."""
        values = []
        for line in lines:
            values += [value for value in (*self.lows[line.series], *self.highs[line.series]) if value != MISSING]
        return values

    def stretches(self, line: _Line, *, missing: bool) -> list[list[int]]:
        """Return the runs of consecutive buckets in which a line is missing, or else those in which it is present."""
        highs = self.highs[line.series]
        runs = groupby(self.buckets, key=lambda bucket: highs[bucket] == MISSING)
        return [list(buckets) for is_missing, buckets in runs if is_missing == missing]


@dataclass(frozen=True)
class _Axes:
    """Converts times and values to coordinates."""

    end_s: float
    lowest: float
    highest: float
    unit: str
    bottom: int  # This is the y of the plot area's lower edge.

    @classmethod
    def around(cls, values: Sequence[float], recording: _Recording, unit: str, bottom: int) -> "_Axes":
        """Return axes that show all the values."""
        middle = (min(values) + max(values)) / 2
        half_range = max(_MIN_HALF_RANGE, max(values) - middle) * (1 + 2 * _AXIS_MARGIN)
        return cls(recording.edges_s[-1], middle - half_range, middle + half_range, unit, bottom)

    def x(self, time_s: float) -> float:
        return round(100 * time_s / self.end_s, 2)

    def y(self, value: float) -> float:
        """Return the coordinate of a value. A value outside the range lies just outside the plot area."""
        share_from_top = (self.highest - value) / (self.highest - self.lowest)
        share_from_top = max(-_OVERHANG, min(1 + _OVERHANG, share_from_top))
        return round(_TOP + (self.bottom - _TOP) * share_from_top, 1)


def current_chart(samples: Envelope, marks: Sequence[EventMark], *, has_rules: bool, shows_flowing: bool = True) -> str:
    """Return the chart of the currents, with its legend.

    With `has_rules`, a band shows what the rules allowed. With `shows_flowing`, the current that flows in the pack has
    a line beside the DUT's current.
    """
    recording = _Recording(samples)
    currents_a = [0.0, *recording.values(_ASKED, _FLOWING)]
    limits = _limits_in_use(recording, charge=_CCL, discharge=_DCL)
    # A limit far beyond the DUT's current would squeeze that current into a thin strip.
    limits_a = recording.values(*limits)
    largest_current_a = max(map(abs, currents_a))
    if largest_current_a > _IDLE_A:
        reach_a = _MAX_LIMIT_RATIO * largest_current_a
        limits_a = [max(-reach_a, min(reach_a, limit_a)) for limit_a in limits_a]
    axes = _Axes.around([*currents_a, *limits_a], recording, "A", _CURRENT_BOTTOM)

    areas = {}
    if has_rules:
        areas[_legend_entry("allowed", "allowed by the required rules")] = _draw_band(axes, recording)
    gaps = _draw_gaps(axes, recording)
    if gaps:
        areas[_legend_entry("gap", "no report from the DUT")] = gaps
    lines = [*limits, _ASKED]
    if shows_flowing:
        lines.append(_FLOWING)
    return _draw_chart("The currents over time", axes, recording, areas, lines, marks)


def voltage_chart(samples: Envelope, marks: Sequence[EventMark]) -> str:
    """Return the chart of the voltages, with its legend."""
    recording = _Recording(samples)
    limits = _limits_in_use(recording, charge=_CVL, discharge=_DVL)
    lines = [*limits, _PACK]
    voltages_v = recording.values(*lines)
    if _CVL in limits:
        lines.insert(0, _SETPOINT)  # The set-point caps only a charge current.
        # A DUT that is off may report a set-point of 0 V, which would squeeze everything else into a thin strip.
        lowest_v = min(voltages_v) * (1 - _SETPOINT_REACH)
        highest_v = max(voltages_v) * (1 + _SETPOINT_REACH)
        voltages_v += [value_v for value_v in recording.values(_SETPOINT) if lowest_v <= value_v <= highest_v]
    axes = _Axes.around(voltages_v, recording, "V", _VOLTAGE_BOTTOM)
    return _draw_chart("The voltages over time", axes, recording, {}, lines, marks)


def _limits_in_use(recording: _Recording, charge: _Line, discharge: _Line) -> list[_Line]:
    """Return the limit of each direction that the DUT uses. The other limit would take half the picture."""
    currents_a = [0.0, *recording.values(_ASKED)]
    charges = max(currents_a) > _IDLE_A
    discharges = min(currents_a) < -_IDLE_A
    if charges == discharges:
        return [charge, discharge]
    if charges:
        return [charge]
    return [discharge]


def _draw_chart(
    title: str,
    axes: _Axes,
    recording: _Recording,
    areas: dict[str, str],
    lines: Sequence[_Line],
    marks: Sequence[EventMark],
) -> str:
    """Return a chart and its legend. `areas` holds the shapes behind the lines, each by its entry in the legend."""
    shapes = list(areas.values())
    legend = list(areas)
    for line in lines:
        stretches = recording.stretches(line, missing=False)
        if stretches:
            legend.append(_legend_entry(line.css_class, line.legend))
        for buckets in stretches:
            points = _staircase(axes, recording, buckets, recording.lows[line.series], recording.highs[line.series])
            shapes.append(f'<polyline class="{line.css_class}" points="{_format_points(points)}"/>')

    plot_height = axes.bottom - _TOP
    height = axes.bottom + _TIME_AXIS_HEIGHT
    parts = [
        f'<svg class="chart" height="{height}" role="img" aria-label="{title}">',
        f'<svg y="{_TOP}" height="{plot_height}" viewBox="0 {_TOP} 100 {plot_height}" preserveAspectRatio="none">',
        *shapes,
        "</svg>",
        *_draw_axes(axes),
    ]
    for css_class, spacing_percent in _MARK_SPACING_PERCENT.items():
        parts += [f'<g class="{css_class}">', *_draw_marks(axes, marks, spacing_percent), "</g>"]
    parts.append(f'</svg><p class="legend">{" ".join(legend)}</p>')
    return "".join(parts)


def _legend_entry(css_class: str, text: str) -> str:
    return f'<span><i class="{css_class}"></i>{text}</span>'


def _draw_band(axes: _Axes, recording: _Recording) -> str:
    upper_outline = _staircase(axes, recording, recording.buckets, recording.highs["highest_allowed_a"])
    lower_outline = _staircase(axes, recording, recording.buckets, recording.lows["lowest_allowed_a"])
    return f'<polygon class="allowed" points="{_format_points([*upper_outline, *reversed(lower_outline)])}"/>'


def _draw_gaps(axes: _Axes, recording: _Recording) -> str:
    """Return a rectangle for each stretch in which the DUT's report was stale."""
    rectangles = []
    # Only a stale report takes the flowing current away. The DUT's own line is also missing before its first report.
    for buckets in recording.stretches(_FLOWING, missing=True):
        left = axes.x(recording.edges_s[buckets[0]])
        width = round(axes.x(recording.edges_s[buckets[-1] + 1]) - left, 2)
        rectangles.append(f'<rect class="gap" x="{left}" y="{_TOP}" width="{width}" height="{axes.bottom - _TOP}"/>')
    return "".join(rectangles)


def _staircase(axes: _Axes, recording: _Recording, buckets: Sequence[int], *series: Sequence[float]) -> list[_Point]:
    """Return the corners of a line on which each value holds until the next bucket.

    Given the lows and the highs of a value, the line visits both in each bucket, so a short spike stays visible.
    """
    points: list[_Point] = []
    for bucket in buckets:
        heights = [axes.y(values[bucket]) for values in series]
        if points:
            heights.sort(key=lambda y: abs(y - points[-1].y))  # A falling value must not be drawn as a zigzag.
        points += [_Point(axes.x(recording.edges_s[bucket]), y) for y in heights]
        points.append(_Point(axes.x(recording.edges_s[bucket + 1]), heights[-1]))

    # Leave out the points inside a level stretch, and repeated points, to keep the page small.
    corners = [points[0]]
    for before, point, after in zip(points, points[1:], points[2:], strict=False):
        is_inside_level_stretch = before.y == point.y == after.y
        if not is_inside_level_stretch:
            corners.append(point)
    corners.append(points[-1])
    return [point for point, _ in groupby(corners)]


def _format_points(points: Iterable[_Point]) -> str:
    return " ".join(f"{point.x},{point.y}" for point in points)


def _draw_axes(axes: _Axes) -> Iterator[str]:
    """Yield the grid lines and the labels of both axes."""
    for value in _round_numbers(axes.lowest, axes.highest):
        y = axes.y(value)
        yield f'<line class="grid" x2="100%" y1="{y}" y2="{y}"/>'
        yield f'<text x="-6" y="{y + 4:g}" text-anchor="end">{value:g} {axes.unit}</text>'
    for time_s in _round_numbers(0, axes.end_s):
        yield f'<text x="{axes.x(time_s)}%" y="{axes.bottom + 18}" text-anchor="middle">{time_s:g} s</text>'


def _draw_marks(axes: _Axes, marks: Iterable[EventMark], spacing_percent: float) -> Iterator[str]:
    """Yield a vertical line with a numbered circle for each event. A circle moves right to avoid the previous one."""
    first_free_x = 0.0
    for mark in marks:
        event_x = axes.x(mark.time_s)
        circle_x = round(max(first_free_x, event_x), 2)
        if circle_x > 100 or circle_x - event_x >= _MAX_MARK_SHIFT * spacing_percent:
            continue
        first_free_x = circle_x + spacing_percent
        yield f'<line class="mark" x1="{event_x}%" x2="{event_x}%" y1="{axes.bottom}" y2="{_TOP}"/>'
        yield f'<line class="mark" x1="{event_x}%" x2="{circle_x}%" y1="{_TOP}" y2="22"/>'
        yield f'<circle cx="{circle_x}%" cy="13" r="8.5"/>'
        yield f'<text x="{circle_x}%" y="17" text-anchor="middle">{mark.number}</text>'


def _round_numbers(low: float, high: float) -> list[float]:
    """Return the values at which to label an axis. Their step is 1, 2 or 5 times a power of ten."""
    min_step = (high - low) / _MAX_AXIS_INTERVALS
    decade = 10 ** math.floor(math.log10(min_step))
    step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= min_step)
    first_multiple = math.ceil(low / step)
    last_multiple = math.floor(high / step)
    return [round(multiple * step, 6) for multiple in range(first_multiple, last_multiple + 1)]
