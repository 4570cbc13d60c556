"""Shows the progress of `bmsnode explore`: a bar on a terminal, and now and then a line anywhere else."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from bmsnode.cli.bars import new_run_bar
from bmsnode.cli.printing import log_line

if TYPE_CHECKING:
    from bmsnode.testrunner.explore.search import Search

_RUNS_BETWEEN_LINES = 25


@contextmanager
def search_progress(max_runs: int) -> Iterator[Callable[["Search"], None]]:
    """Provide the function that shows the state of a search after each run."""
    if not sys.stderr.isatty():
        yield _ProgressLines(max_runs)
        return
    # The search forks its jobs, so no thread may be drawing.
    with new_run_bar(has_thread=False) as bar:
        task = bar.add_task("a run with a healthy battery", total=max_runs)

        def draw(search: "Search") -> None:
            bar.update(task, description=_describe(search, max_runs), completed=search.tally.runs, refresh=True)

        yield draw


class _ProgressLines:
    """Logs a line after every few runs, and whenever a failure has lost an event."""

    def __init__(self, max_runs: int) -> None:
        self._max_runs = max_runs
        self._last_line = ""

    def __call__(self, search: "Search") -> None:
        line = _describe(search, self._max_runs)
        is_due = search.best or search.tally.runs % _RUNS_BETWEEN_LINES == 0
        if is_due and line != self._last_line:
            log_line(line)
            self._last_line = line


def _describe(search: "Search", max_runs: int) -> str:
    if search.best:
        return f"run {search.tally.runs} failed; shrinking it (events left: {len(search.best.scenario.events)})"
    return f"{search.tally.runs} of {max_runs} runs, {search.tally.battery_s / 60:.0f} simulated minutes, no failure"
