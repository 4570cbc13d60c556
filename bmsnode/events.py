"""A node's event log."""

from collections import deque
from typing import NamedTuple

from bmsnode.ticks import MS_US, SECOND_US, Timed

KEPT = 100
REPEAT_US = 1500 * MS_US  # the same remark again within this time is not news
MAX_REMARKS = 32  # different ones within REPEAT_US


class Event(NamedTuple):
    time_us: int
    kind: str
    text: str

    def __str__(self) -> str:
        return f"{self.time_us / SECOND_US:9.1f} s  {self.text}"


class EventLog:
    def __init__(self, clock: Timed) -> None:
        self.pending: list[Event] = []  # until the network takes them
        self.history: deque[Event] = deque(maxlen=KEPT)
        self._clock = clock
        self._remarked_us: dict[str, int] = {}

    def record(self, kind: str, text: str) -> None:
        event = Event(self._clock.now_us, kind, text)
        self.pending.append(event)
        self.history.append(event)

    def note(self, kind: str, text: str) -> None:
        """Records an event that traffic can cause, so that a flood of frames is not a flood of events."""
        now_us = self._clock.now_us
        recent = {remark: at_us for remark, at_us in self._remarked_us.items() if now_us - at_us < REPEAT_US}
        self._remarked_us = recent
        if text not in recent:
            if len(recent) >= MAX_REMARKS:
                return
            self.record(kind, text)
        recent[text] = now_us
