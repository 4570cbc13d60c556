"""A node's non-volatile memory. The node only asks for a save; whoever has a disk carries it out."""

from collections.abc import Callable
from typing import Any, NamedTuple

from bmsnode.events import EventLog

MAX_WAITING = 16


class Request(NamedTuple):
    section: str
    values: dict[str, Any]
    done: Callable[[bool], None]


class Saves:
    def __init__(self, events: EventLog) -> None:
        self.sections: dict[str, dict[str, Any]] = {}
        self.waiting: list[Request] = []
        self.call_keeper: Callable[[], None] | None = None  # with no keeper, memory is as safe as it gets
        self._events = events

    def store(self, section: str, values: dict[str, Any], done: Callable[[bool], None]) -> None:
        """Replaces a section, and calls `done` once that is safe, or has failed."""
        request = Request(section, values, done)
        if self.call_keeper is None:
            self.finish(request, safe=True)
        elif len(self.waiting) >= MAX_WAITING:
            self.finish(request, safe=False)
        else:
            self.waiting.append(request)
            self.call_keeper()

    def finish(self, request: Request, safe: bool) -> None:
        if safe:
            self.sections[request.section] = request.values
            self._events.note("setting", f"{request.section} saved")
        else:
            self._events.note("error", f"{request.section} not saved")
        request.done(safe)
