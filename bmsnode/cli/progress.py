"""This module prints the results of `bmsnode test` as they come. On a terminal, a bar below shows the progress."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

from bmsnode.cli.bars import hide_bar, new_run_bar
from bmsnode.cli.printing import log_line, show
from bmsnode.files.log_progress import watching_reads
from bmsnode.terminal import printable
from bmsnode.testrunner.result import TestResult
from bmsnode.testrunner.runner import RunListener


@contextmanager
def console_listener() -> Iterator[RunListener]:
    """Provide the listener that suits standard error, and remove its line of progress afterwards."""
    if not sys.stderr.isatty():
        yield _PlainListener()
        return
    # The bar of a log that a scenario reads would overwrite this line.
    with watching_reads(None), closing(_TerminalListener()) as listener:
        yield listener


class _PlainListener:
    """This listener prints results and messages, and shows no progress."""

    def on_progress(self, running: Sequence[str], done: int, total: int) -> None:
        """Print nothing, because a log of the run needs only the results."""

    def on_result(self, result: TestResult) -> None:
        show(str(result))

    def log_line(self, line: str) -> None:
        log_line(line)


class _TerminalListener:
    """This listener prints results and messages above a line with the running test cases and the elapsed time."""

    def __init__(self) -> None:
        self._bar = new_run_bar(has_thread=True)
        self._task = self._bar.add_task("")

    def on_progress(self, running: Sequence[str], done: int, total: int) -> None:
        if len(running) == 1:
            description = f"{done + 1} of {total}: {printable(running[0])}"
        else:
            description = f"{done} of {total} done, {len(running)} running"
        self._bar.update(self._task, description=description, completed=done, total=total)
        self._bar.start()

    def on_result(self, result: TestResult) -> None:
        hide_bar(self._bar)
        show(str(result))

    def log_line(self, line: str) -> None:
        was_shown = self._bar.live.is_started
        hide_bar(self._bar)
        log_line(line)
        if was_shown:
            self._bar.start()

    def close(self) -> None:
        hide_bar(self._bar)
