"""The interface through which logs, plots and reports follow a run."""

import can

from bmsnode.events import Event
from bmsnode.sim.node import Node


class Observer:
    """An observer sees a run as it happens, and changes nothing. A subclass overrides the methods that it needs."""

    def on_frames(self, frames: list[can.Message]) -> None:
        """Receive the frames of all buses, in order of time. A frame that no node sent is marked as received."""

    def on_event(self, node: Node, event: Event) -> None:
        """Receive one event of a node. Events arrive in order of time."""

    def on_tick(self, node: Node, time_us: int) -> None:
        """Look at a node just after one of its ticks. `time_us` is the time of that tick on the node's clock."""
