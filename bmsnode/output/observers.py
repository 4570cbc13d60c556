"""The two observers that every kind of run has."""

from collections.abc import Callable

import can

from bmsnode.events import Event
from bmsnode.sim.network import Network
from bmsnode.sim.node import Node
from bmsnode.sim.observer import Observer


def event_line(network: Network, node: Node, event: Event) -> str:
    return str(event._replace(text=f"{node.name}: {event.text}") if len(network.nodes) > 1 else event)


class EventLines(Observer):
    def __init__(self, network: Network, log_line: Callable[[str], None]) -> None:
        self._network, self._log_line = network, log_line

    def on_event(self, node: Node, event: Event) -> None:
        self._log_line(event_line(self._network, node, event))


class FrameWriter(Observer):
    def __init__(self, write: Callable[[list[can.Message]], None]) -> None:
        self._write = write

    def on_frames(self, frames: list[can.Message]) -> None:
        self._write(frames)


class TickCallback(Observer):
    """Calls a function after each tick of each node."""

    def __init__(self, callback: Callable[[Node, int], None]) -> None:
        self._callback = callback

    def on_tick(self, node: Node, time_us: int) -> None:
        self._callback(node, time_us)
