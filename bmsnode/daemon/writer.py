"""Writes an output file on a thread of its own, so that a slow disk or an unread pipe never delays a tick."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread
from typing import Any

from bmsnode.errors import OutputError
from bmsnode.output.logs import OutputFile

MAX_BACKLOG = 100_000  # While more items than this wait to be written, new items are dropped.
BLOCKED_AFTER_S = 0.5  # At shutdown, an output that makes no progress for this long counts as blocked.


class BackgroundWriter:
    """Queues items, such as lines or frames, and writes them to one output file in the background."""

    def __init__(self, output: OutputFile, log_line: Callable[[str], None]) -> None:
        self.failed = False  # The output had an error, and nothing more is written.
        self.dropped = 0  # This counts the items that were not queued.
        self._output = output
        self._log_line = log_line
        self._batches: SimpleQueue[Sequence[Any] | None] = SimpleQueue()  # None tells the thread to end.
        # Each of these two counts is changed by one thread only, so they need no lock.
        self._queued_items = 0
        self._written_items = 0
        self._thread = Thread(target=self._write_batches, daemon=True)
        self._thread.start()

    def put(self, batch: Sequence[Any]) -> None:
        """Queue items without blocking. Drop the items if the output has failed or is too far behind."""
        if not batch:
            return
        if self.failed:
            self.dropped += len(batch)
        elif self._queued_items - self._written_items > MAX_BACKLOG:
            is_first_loss = self.dropped == 0
            self.dropped += len(batch)
            if is_first_loss:
                self._log_line("a log is not being read fast enough, and loses lines")
        else:
            self._queued_items += len(batch)
            self._batches.put(batch)

    def close(self) -> bool:
        """Wait while the queued items are written. Return False if the output is blocked, so the thread cannot end."""
        self._batches.put(None)
        while True:
            written_before = self._written_items
            self._thread.join(BLOCKED_AFTER_S)
            if not self._thread.is_alive():
                return True
            if self._written_items == written_before:
                return False

    def _write_batches(self) -> None:
        try:
            for batch in iter(self._batches.get, None):
                self._output.write(batch, flush=True)
                self._written_items += len(batch)
            self._output.close()
        except OutputError as error:
            self.failed = True
            self._log_line(f"{error}. The log ends here; the battery carries on")
            with suppress(OutputError):
                self._output.close()
