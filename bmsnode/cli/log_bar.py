"""This module shows a progress bar on a terminal while any command reads a long CAN log."""

import sys
import time
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from bmsnode.cli.bars import hide_bar, new_log_bar
from bmsnode.files.log_progress import watching_reads
from bmsnode.terminal import printable

if TYPE_CHECKING:
    from rich.progress import Progress

_DELAY_S = 0.5  # A log that is read more quickly than this gets no bar.


def log_progress_bar() -> AbstractContextManager[None]:
    """Return a context in which a log that takes a while to read gets a bar, if standard error is a terminal."""
    if sys.stderr is None or not sys.stderr.isatty():
        return nullcontext()
    return watching_reads(_LogBar())


class _LogBar:
    """This watcher draws the bar on standard error, and removes the bar when the log is closed."""

    def __init__(self) -> None:
        self._start_s: float | None = None
        self._bar: Progress | None = None

    def on_read(self, path: Path, share: float | None) -> None:
        if self._start_s is None:
            self._start_s = time.monotonic()
        if time.monotonic() - self._start_s < _DELAY_S:
            return
        if not self._bar:
            self._bar = new_log_bar()
            self._bar.add_task(f"reading {printable(path.name)}", total=None)
        if share is not None:
            self._bar.update(self._bar.task_ids[0], completed=share, total=1)
        self._bar.start()

    def on_end(self) -> None:
        if self._bar:
            hide_bar(self._bar)
        self._bar = None
        self._start_s = None
