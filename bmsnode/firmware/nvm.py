"""This module models the non-volatile memory (NVM) of a node.

The node does no I/O, so it only queues a request to save. With `--state-dir`, the daemon's autosaver writes the
request to disk and then calls `Nvm.finish`. Without `--state-dir`, a save stays in RAM and succeeds at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from bmsnode.events import EventLog

MAX_WAITING_REQUESTS = 16  # A further request fails at once.


class SaveRequest(NamedTuple):
    """This is a request to replace one section of the memory."""

    section: str
    values: dict[str, Any]
    done: Callable[[bool], None]  # The argument says whether the save succeeded.


class Nvm:
    """The memory holds the saved sections, and the requests that wait for the disk."""

    def __init__(self, events: EventLog) -> None:
        # This holds the saved values of each section, by the name of the section.
        self.sections: dict[str, dict[str, Any]] = {}
        # The autosaver takes these requests, oldest first.
        self.waiting: list[SaveRequest] = []
        # The autosaver sets this when it attaches to the node. None means that there is no disk.
        self.wake_autosaver: Callable[[], None] | None = None
        self._events = events

    def store(self, section: str, values: dict[str, Any], done: Callable[[bool], None]) -> None:
        """Replace a section. Call `done(True)` once the values are saved, or `done(False)` if the save fails."""
        request = SaveRequest(section, values, done)
        if self.wake_autosaver is None:
            self.finish(request, safe=True)
        elif len(self.waiting) >= MAX_WAITING_REQUESTS:
            self.finish(request, safe=False)
        else:
            self.waiting.append(request)
            self.wake_autosaver()

    def finish(self, request: SaveRequest, safe: bool) -> None:
        """Complete a request and log its result. `safe` says whether the values were saved."""
        if safe:
            self.sections[request.section] = request.values
            self._events.record_rate_limited("setting", f"{request.section} saved")
        else:
            self._events.record_rate_limited("error", f"{request.section} not saved")
        request.done(safe)
