"""Output on a thread of its own, so that a slow disk or an unread pipe never holds up a tick."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread
from typing import Any

from bmsnode.errors import OutputError
from bmsnode.output.logs import OutputFile

MAX_BACKLOG = 100_000  # items; more are dropped
CLOSE_S = 0.5


class Writer:
    def __init__(self, recording: OutputFile, log_line: Callable[[str], None]) -> None:
        self.failed = False
        self.dropped = 0
        self._recording, self._log_line = recording, log_line
        self._batches: SimpleQueue[Sequence[Any] | None] = SimpleQueue()
        self._given = self._written = 0
        self._thread = Thread(target=self._work, daemon=True)
        self._thread.start()

    def put(self, batch: Sequence[Any]) -> None:
        if self.failed or self._given - self._written > MAX_BACKLOG:
            first, self.dropped = not self.dropped, self.dropped + len(batch)
            if first and batch and not self.failed:
                self._log_line("a log is not being read fast enough, and loses lines")
        elif batch:
            self._given += len(batch)
            self._batches.put(batch)

    def close(self) -> bool:
        """Returns False if the output is stuck, and the thread with it."""
        self._batches.put(None)
        written = -1
        while self._thread.is_alive() and written != self._written:
            written = self._written
            self._thread.join(CLOSE_S)
        return not self._thread.is_alive()

    def _work(self) -> None:
        try:
            for batch in iter(self._batches.get, None):
                self._recording.write(batch, flush=True)
                self._written += len(batch)
            self._recording.close()
        except OutputError as error:
            self.failed = True
            self._log_line(f"{error}. The log ends here; the battery carries on")
            with suppress(OutputError):
                self._recording.close()
