"""Draws the current that the DUT asked for, against the battery's current limits (CCL and DCL), as SVG.

The picture contains only numbers and fixed words, so nothing in it needs escaping. Coordinates are in pixels, and y
grows downward.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bmsnode.output.envelope import Envelope
from bmsnode.testrunner.result import ASKED_A, CHARGE_LIMIT_A, DISCHARGE_LIMIT_A, FLOWING_A, TIME_S
from bmsnode.ticks import TICK_S

_WIDTH = 900
_HEIGHT = 250
# These are the edges of the plot area. The labels lie outside it.
_LEFT = 58
_RIGHT = 885
_TOP = 32
_BOTTOM = 224

_MARK_SPACING = 19  # The circles of two event marks are at least this far apart.
_MAX_MARK_SHIFT = 3 * _MARK_SPACING  # A mark that would have to move this far from its time is left out.
_MAX_AXIS_INTERVALS = 7
_AXIS_MARGIN = 0.06  # This share of the range of currents is added above and below it.
_IDLE_A = 0.5  # A smaller current counts as neither charging nor discharging.
_ALT_TEXT = "The current asked for, and the current allowed, over time"

_Series = Sequence[float]  # A series has one value for each bucket of the envelope.


class EventMark(NamedTuple):
    """The mark of an event in a chart."""

    time_s: float
    number: int


class _Pixel(NamedTuple):
    x: float
    y: float


@dataclass(frozen=True)
class _Axes:
    """Converts times and currents to coordinates."""

    end_s: float
    bottom_a: float
    top_a: float

    def x(self, time_s: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * time_s / self.end_s, 1)

    def y(self, current_a: float) -> float:
        """Return the coordinate of a current. A current outside the range is drawn on the edge."""
        share_from_top = (self.top_a - current_a) / (self.top_a - self.bottom_a)
        share_from_top = max(0.0, min(1.0, share_from_top))
        return round(_TOP + (_BOTTOM - _TOP) * share_from_top, 1)


def current_chart(currents: Envelope, marks: Iterable[EventMark], *, failed: bool) -> str:
    """Return the chart of one node's recorded currents. With `failed`, a line marks the end of the run."""
    lows, highs = currents.series()
    # Each bucket lasts from one of these times to the next.
    edges_s = [*lows[TIME_S], highs[TIME_S][-1] + TICK_S]
    axes = _choose_axes(lows, highs, end_s=edges_s[-1])

    upper_outline = _staircase(axes, edges_s, highs[CHARGE_LIMIT_A])
    lower_outline = _staircase(axes, edges_s, lows[DISCHARGE_LIMIT_A])
    allowed_area = [*upper_outline, *reversed(lower_outline)]
    parts = [f'<polygon class="allowed" points="{_format_points(allowed_area)}"/>']
    parts += _draw_axes(axes)
    parts += _draw_marks(axes, marks)
    for css_class, series in (("asked", ASKED_A), ("flowing", FLOWING_A)):
        line = _staircase(axes, edges_s, lows[series], highs[series])
        parts.append(f'<polyline class="{css_class}" points="{_format_points(line)}"/>')
    if failed:
        parts.append(f'<path class="failure" d="M{_RIGHT},{_TOP}V{_BOTTOM}"/>')
    return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{_ALT_TEXT}">{"".join(parts)}</svg>'


def _choose_axes(lows: Sequence[_Series], highs: Sequence[_Series], end_s: float) -> _Axes:
    """Return axes that show the DUT's current, and the limit of each direction that the DUT uses."""
    lowest_asked_a = min(lows[ASKED_A])
    highest_asked_a = max(highs[ASKED_A])
    charges = highest_asked_a > _IDLE_A
    discharges = lowest_asked_a < -_IDLE_A
    is_idle = not charges and not discharges

    top_a = max(1.0, highest_asked_a)
    bottom_a = min(-1.0, lowest_asked_a)
    # The limit of a direction that the DUT never uses would take half the picture.
    if charges or is_idle:
        top_a = max(top_a, *highs[CHARGE_LIMIT_A])
    if discharges or is_idle:
        bottom_a = min(bottom_a, *lows[DISCHARGE_LIMIT_A])
    margin_a = (top_a - bottom_a) * _AXIS_MARGIN
    return _Axes(end_s=end_s, bottom_a=bottom_a - margin_a, top_a=top_a + margin_a)


def _staircase(axes: _Axes, edges_s: Sequence[float], *series: _Series) -> list[_Pixel]:
    """Return the corners of a line on which each value holds until the next bucket.

    Given the lows and the highs of a current, the line visits both in each bucket, so a short spike stays visible.
    """
    points = []
    for bucket, values_a in enumerate(zip(*series, strict=True)):
        for value_a in values_a:
            points.append(_Pixel(axes.x(edges_s[bucket]), axes.y(value_a)))
        points.append(_Pixel(axes.x(edges_s[bucket + 1]), axes.y(values_a[-1])))

    # Leave out the points inside a level stretch, and repeated points, to keep the page small.
    corners = [points[0]]
    for before, point, after in zip(points, points[1:], points[2:], strict=False):
        is_inside_level_stretch = before.y == point.y == after.y
        if not is_inside_level_stretch:
            corners.append(point)
    corners.append(points[-1])
    return list(dict.fromkeys(corners))


def _format_points(points: Iterable[_Pixel]) -> str:
    return " ".join(f"{point.x},{point.y}" for point in points)


def _draw_axes(axes: _Axes) -> Iterator[str]:
    """Yield the grid lines and the labels of both axes."""
    for current_a in _round_numbers(axes.bottom_a, axes.top_a):
        y = axes.y(current_a)
        yield f'<path class="grid" d="M{_LEFT},{y}H{_RIGHT}"/>'
        yield f'<text x="{_LEFT - 8}" y="{y + 4}" text-anchor="end">{current_a:g} A</text>'
    for time_s in _round_numbers(0, axes.end_s):
        yield f'<text x="{axes.x(time_s)}" y="{_BOTTOM + 18}" text-anchor="middle">{time_s:g} s</text>'


def _draw_marks(axes: _Axes, marks: Iterable[EventMark]) -> Iterator[str]:
    """Yield a vertical line with a numbered circle for each event. A circle moves right to avoid the previous one."""
    first_free_x = 0.0
    for mark in marks:
        event_x = axes.x(mark.time_s)
        circle_x = max(first_free_x, event_x)
        if circle_x > _RIGHT or circle_x - event_x >= _MAX_MARK_SHIFT:
            continue
        first_free_x = circle_x + _MARK_SPACING
        yield f'<path class="mark" d="M{event_x},{_BOTTOM}V{_TOP}L{circle_x},22"/>'
        yield f'<circle cx="{circle_x}" cy="13" r="8.5"/>'
        yield f'<text x="{circle_x}" y="17" text-anchor="middle">{mark.number}</text>'


def _round_numbers(low: float, high: float) -> list[float]:
    """Return the values at which to label an axis. Their step is 1, 2 or 5 times a power of ten."""
    min_step = (high - low) / _MAX_AXIS_INTERVALS
    decade = 10 ** math.floor(math.log10(min_step))
    step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= min_step)
    first_multiple = math.ceil(low / step)
    last_multiple = math.floor(high / step)
    return [round(multiple * step, 6) for multiple in range(first_multiple, last_multiple + 1)]
