"""A node's non-volatile memory. The node only asks for a save; whoever has a disk carries it out."""

from collections.abc import Callable
from typing import Any, NamedTuple

from bmsnode.events import EventLog

MAX_WAITING = 16


class SaveRequest(NamedTuple):
    section: str
    values: dict[str, Any]
    done: Callable[[bool], None]


class Nvm:
    def __init__(self, events: EventLog) -> None:
        self.sections: dict[str, dict[str, Any]] = {}
        self.waiting: list[SaveRequest] = []
        self.wake_autosaver: Callable[[], None] | None = None  # with no keeper, memory is as safe as it gets
        self._events = events

    def store(self, section: str, values: dict[str, Any], done: Callable[[bool], None]) -> None:
        """Replaces a section, and calls `done` once that is safe, or has failed."""
        request = SaveRequest(section, values, done)
        if self.wake_autosaver is None:
            self.finish(request, safe=True)
        elif len(self.waiting) >= MAX_WAITING:
            self.finish(request, safe=False)
        else:
            self.waiting.append(request)
            self.wake_autosaver()

    def finish(self, request: SaveRequest, safe: bool) -> None:
        if safe:
            self.sections[request.section] = request.values
            self._events.note("setting", f"{request.section} saved")
        else:
            self._events.note("error", f"{request.section} not saved")
        request.done(safe)
