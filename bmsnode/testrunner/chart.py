"""What a device asked for against what the battery allowed, as SVG. It holds numbers and our own words only."""

import math
from collections.abc import Iterable, Sequence

from bmsnode.output.envelope import Envelope
from bmsnode.ticks import TICK_S

_WIDTH, _HEIGHT = 900, 250
_LEFT, _RIGHT, _TOP, _BOTTOM = 58, 885, 32, 224
_MARK_GAP = 19
_TIME, _ASKED, _FLOWING, _CHARGE_LIMIT, _DISCHARGE_LIMIT = range(5)
_IDLE_A = 0.5


def chart(currents: Envelope, marks: Iterable[tuple[float, int]], failed: bool) -> str:
    """`marks` are the times and numbers of events."""
    lows, highs = currents.series()
    times_s = [*lows[_TIME], highs[_TIME][-1] + TICK_S]
    # The side that the device never uses would take half the picture.
    least_a, most_a = min(lows[_ASKED]), max(highs[_ASKED])
    charges, discharges = most_a > _IDLE_A, least_a < -_IDLE_A
    top_a = max(1.0, most_a, *(highs[_CHARGE_LIMIT] if charges or not discharges else ()))
    bottom_a = min(-1.0, least_a, *(lows[_DISCHARGE_LIMIT] if discharges or not charges else ()))
    margin_a = (top_a - bottom_a) * 0.06
    top_a, bottom_a = top_a + margin_a, bottom_a - margin_a

    def x(time_s: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * time_s / times_s[-1], 1)

    def y(current_a: float) -> float:
        share = (top_a - current_a) / (top_a - bottom_a)
        return round(_TOP + (_BOTTOM - _TOP) * max(0.0, min(1.0, share)), 1)

    def steps(*series: Sequence[float]) -> list[str]:
        """Each value holds until the next. With two series, each bucket visits both."""
        points: list[tuple[float, float]] = []
        for index, values_a in enumerate(zip(*series, strict=True)):
            points += [(x(times_s[index]), y(value_a)) for value_a in values_a]
            points.append((x(times_s[index + 1]), y(values_a[-1])))
        # A point inside a level stretch adds nothing.
        triples = zip(points, points[1:], points[2:], strict=False)
        bends = (point for before, point, after in triples if not before[1] == point[1] == after[1])
        corners = (points[0], *bends, points[-1])
        return [f"{across},{down}" for across, down in dict.fromkeys(corners)]

    allowed = steps(highs[_CHARGE_LIMIT]) + steps(lows[_DISCHARGE_LIMIT])[::-1]
    parts = [f'<polygon class="allowed" points="{" ".join(allowed)}"/>']
    for current_a in _round_numbers(bottom_a, top_a):
        parts.append(f'<path class="grid" d="M{_LEFT},{y(current_a)}H{_RIGHT}"/>')
        parts.append(f'<text x="{_LEFT - 8}" y="{y(current_a) + 4}" text-anchor="end">{current_a:g} A</text>')
    for time_s in _round_numbers(0, times_s[-1]):
        parts.append(f'<text x="{x(time_s)}" y="{_BOTTOM + 18}" text-anchor="middle">{time_s:g} s</text>')
    free_x = 0.0
    for time_s, number in marks:
        label_x = max(free_x, x(time_s))
        if label_x <= _RIGHT and label_x - x(time_s) < 3 * _MARK_GAP:
            free_x = label_x + _MARK_GAP
            parts.append(f'<path class="mark" d="M{x(time_s)},{_BOTTOM}V{_TOP}L{label_x},22"/>')
            parts.append(f'<circle cx="{label_x}" cy="13" r="8.5"/>')
            parts.append(f'<text x="{label_x}" y="17" text-anchor="middle">{number}</text>')
    for name, series in (("asked", _ASKED), ("flowing", _FLOWING)):
        parts.append(f'<polyline class="{name}" points="{" ".join(steps(lows[series], highs[series]))}"/>')
    if failed:
        parts.append(f'<path class="failure" d="M{_RIGHT},{_TOP}V{_BOTTOM}"/>')
    label = "The current asked for, and the current allowed, over time"
    return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{label}">{"".join(parts)}</svg>'


def _round_numbers(low: float, high: float) -> list[float]:
    rough = (high - low) / 7
    decade = 10 ** math.floor(math.log10(rough))
    step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= rough)
    return [round(number * step, 6) for number in range(math.ceil(low / step), math.floor(high / step) + 1)]
