"""Sums up the times that the device under test (DUT) has taken over a whole run, as a table."""

from collections import defaultdict
from collections.abc import Sequence

from bmsnode.rules.monitor import Measurement
from bmsnode.testrunner.result import TestResult

HEADINGS = ("The DUT's times", "shortest", "longest", "allowed", "key")
_KINDS = ("start time", "reaction time", "time to publish", "time-out", "resume time")  # The rows are in this order.


def rows(results: Sequence[TestResult]) -> list[tuple[str, ...]]:
    """Return one row for each kind of time and each allowance. The cells match `HEADINGS`."""
    groups: dict[Measurement, list[float]] = defaultdict(list)
    for result in results:
        for measurement in result.measurements:
            groups[measurement._replace(seconds=0.0)].append(measurement.seconds)

    table: list[tuple[str, ...]] = []
    for group in sorted(groups, key=_position):
        shortest = f"{min(groups[group]):.1f} s"
        longest = f"{max(groups[group]):.1f} s"
        table.append((group.kind, shortest, longest, f"{group.allowed_s:g} s", group.key))
    return table


def caveat(results: Sequence[TestResult]) -> str:
    """Return a note that keeps the table from flattering a DUT that has failed, or else an empty string."""
    if any(result.needs_attention for result in results):
        return "A reaction that never came is not in this table."
    return ""


def as_text(results: Sequence[TestResult]) -> str:
    """Return the table for the console, or an empty string if nothing was measured."""
    table = rows(results)
    if not table:
        return ""
    lines = []
    for kind, shortest, longest, allowed, key in [HEADINGS, *table]:
        lines.append(f"{kind:<16}{shortest:>9}{longest:>9}{allowed:>9}  {key}")
    lines.append(caveat(results))
    return "\n".join(lines).rstrip()


def _position(measurement: Measurement) -> tuple[int, float]:
    if measurement.kind in _KINDS:
        return _KINDS.index(measurement.kind), measurement.allowed_s
    return len(_KINDS), measurement.allowed_s
