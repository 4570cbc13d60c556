"""Prints the results of `bmsnode test` as they come. On a terminal, a line below them shows the run's progress."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

from bmsnode.cli.printing import log_line, show
from bmsnode.files.log_progress import watching_reads
from bmsnode.terminal import printable
from bmsnode.testrunner.result import TestResult
from bmsnode.testrunner.runner import RunListener

if TYPE_CHECKING:
    from rich.progress import Progress

_REFRESHES_PER_SECOND = 1  # Drawing competes with the battery for the interpreter.


@contextmanager
def console_listener() -> Iterator[RunListener]:
    """Provide the listener that suits standard error, and remove its line of progress afterwards."""
    if not sys.stderr.isatty():
        yield _PlainListener()
        return
    # The bar of a log that a scenario reads would overwrite this line.
    with watching_reads(None), closing(_TerminalListener()) as listener:
        yield listener


def new_bar(*, has_thread: bool) -> "Progress":
    """Return a line of progress for standard error, with the elapsed time, a bar and a description."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    return Progress(
        TimeElapsedColumn(),
        BarColumn(bar_width=20),
        TextColumn("{task.description}", markup=False),
        console=console,
        auto_refresh=has_thread,
        refresh_per_second=_REFRESHES_PER_SECOND,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
        disable=not console.is_interactive,
    )


class _PlainListener:
    """Prints results and messages, and shows no progress."""

    def on_progress(self, running: Sequence[str], done: int, total: int) -> None:
        """Print nothing, because a log of the run needs only the results."""

    def on_result(self, result: TestResult) -> None:
        show(str(result))

    def log_line(self, line: str) -> None:
        log_line(line)


class _TerminalListener:
    """Prints results and messages above a line with the running test cases and the elapsed time."""

    def __init__(self) -> None:
        self._bar = new_bar(has_thread=True)
        self._task = self._bar.add_task("")

    def on_progress(self, running: Sequence[str], done: int, total: int) -> None:
        if len(running) == 1:
            description = f"{done + 1} of {total}: {printable(running[0])}"
        else:
            description = f"{done} of {total} done, {len(running)} running"
        self._bar.update(self._task, description=description, completed=done, total=total)
        self._bar.start()

    def on_result(self, result: TestResult) -> None:
        self._hide_bar()
        show(str(result))

    def log_line(self, line: str) -> None:
        was_shown = self._bar.live.is_started
        self._hide_bar()
        log_line(line)
        if was_shown:
            self._bar.start()

    def close(self) -> None:
        self._hide_bar()

    def _hide_bar(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()
