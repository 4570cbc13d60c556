"""A node and its scenario, moved through time together. `simulate`, `run` and the Python API all drive this."""

from collections.abc import Iterator
from copy import copy

import can

from bmsnode.errors import InputError
from bmsnode.node import Node
from bmsnode.ticks import NEVER_US, SECOND_US

MAX_WAKES_AT_ONE_INSTANT = 200_000


class Step:
    longest_us = 0

    def check(self, node: Node) -> None:
        """Raises InputError if the step does not fit this node."""

    def act(self, rig: "Rig") -> None:
        """What a step that takes no time does."""

    def run(self, rig: "Rig") -> Iterator[int]:
        self.act(rig)
        yield from ()


class Rig:
    def __init__(self, node: Node) -> None:
        self.node = node
        self.verdicts: dict[Step, str | None] = {}  # of the expectations so far: why it failed, or None
        self._script: Iterator[int] = iter(())
        self._wake_us = NEVER_US

    def start(self, step: Step) -> None:
        step.check(self.node)
        self._script, self._wake_us = step.run(self), self.node.now_us

    @property
    def finished(self) -> bool:
        return self._wake_us == NEVER_US

    @property
    def due_us(self) -> int:
        return min(self._wake_us, self.node.due_us)

    def advance(self, until_us: int, stop_at_end: bool = False) -> None:
        """Steps run up to and at `until_us`, the node up to just before it. May raise ExpectationError."""
        wakes = 0
        while self._wake_us <= until_us:
            wakes = wakes + 1 if self._wake_us <= self.node.now_us else 0
            self.node.advance(self._wake_us)
            self._wake_us = NEVER_US
            if wakes > MAX_WAKES_AT_ONE_INSTANT:
                raise InputError(
                    f"the scenario loops at {self.node.now_us / SECOND_US:g} s without time passing; "
                    "put a `wait_s` inside the `repeat`"
                )
            self._wake_us = next(self._script, NEVER_US)
        if not (stop_at_end and self.finished):
            self.node.advance(until_us)

    def inject(self, frame: can.Message) -> None:
        """Hands the node a frame, and puts it among the node's own, marked as received, for the log."""
        frame = copy(frame)
        frame.timestamp, frame.channel, frame.is_rx = self.node.now_us / SECOND_US, self.node.transmitter.channel, True
        self.node.transmitter.outbox.append(frame)
        self.node.receive(frame)
