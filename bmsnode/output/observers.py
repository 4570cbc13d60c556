"""These observers pass a network's events, frames and ticks on to plain functions."""

from collections.abc import Callable

import can

from bmsnode.events import Event
from bmsnode.sim.network import Network
from bmsnode.sim.node import Node
from bmsnode.sim.observer import Observer


def event_line(network: Network, node: Node, event: Event) -> str:
    """Format an event as a line of the log. The line names the node if the network has several nodes."""
    if len(network.nodes) > 1:
        event = event._replace(text=f"{node.name}: {event.text}")
    return str(event)


class EventLines(Observer):
    """This observer calls `log_line` with each event, formatted as a line of the log."""

    def __init__(self, network: Network, log_line: Callable[[str], None]) -> None:
        self._network = network
        self._log_line = log_line

    def on_event(self, node: Node, event: Event) -> None:
        self._log_line(event_line(self._network, node, event))


class FrameWriter(Observer):
    """This observer calls `write` with each batch of frames that the nodes have sent or received."""

    def __init__(self, write: Callable[[list[can.Message]], None]) -> None:
        self._write = write

    def on_frames(self, frames: list[can.Message]) -> None:
        self._write(frames)


class TickCallback(Observer):
    """This observer calls `callback` with the node and the time, after each tick of each node."""

    def __init__(self, callback: Callable[[Node, int], None]) -> None:
        self._callback = callback

    def on_tick(self, node: Node, time_us: int) -> None:
        self._callback(node, time_us)
