"""Keeps a node's event log: its inputs, commands, faults and changes of state."""

from collections import deque
from typing import NamedTuple

from bmsnode.ticks import MS_US, SECOND_US, Timed

# The history keeps this many of the latest events.
HISTORY_LENGTH = 100
# A rate-limited event is dropped if the same text was noted within this time.
REPEAT_WINDOW_US = 1500 * MS_US
# A rate-limited event is also dropped if this many different texts were noted within that time.
MAX_TEXTS_IN_WINDOW = 32


class Event(NamedTuple):
    """One line of the event log."""

    time_us: int  # on the node's clock
    kind: str  # such as "input", "command", "fault", "cleared" or "state"
    text: str

    def __str__(self) -> str:
        return f"{self.time_us / SECOND_US:9.1f} s  {self.text}"


class EventLog:
    """The events of one node."""

    def __init__(self, clock: Timed) -> None:
        # The network takes these events, and passes them to its observers.
        self.pending: list[Event] = []
        self.history: deque[Event] = deque(maxlen=HISTORY_LENGTH)
        self._clock = clock
        # This holds the time at which each recent text was last given to `record_rate_limited`.
        self._last_noted_us: dict[str, int] = {}

    def record(self, kind: str, text: str) -> None:
        """Add an event at the node's present time."""
        event = Event(self._clock.now_us, kind, text)
        self.pending.append(event)
        self.history.append(event)

    def record_rate_limited(self, kind: str, text: str) -> None:
        """Add an event with a rate limit, so that a flood of received frames does not cause a flood of events."""
        now_us = self._clock.now_us
        recent = {
            noted_text: noted_us
            for noted_text, noted_us in self._last_noted_us.items()
            if now_us - noted_us < REPEAT_WINDOW_US
        }
        self._last_noted_us = recent
        if text not in recent:
            if len(recent) >= MAX_TEXTS_IN_WINDOW:
                return
            self.record(kind, text)
        # A repeat restarts the window, so a command that arrives periodically is logged only once.
        recent[text] = now_us
