"""The Python API: one node in virtual time."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, cast

import can

from bmsnode.bench.python.bus import VirtualBus
from bmsnode.bench.scenario.frames import parse_frame
from bmsnode.bench.scenario.rig import Rig
from bmsnode.bench.scenario.steps import Expect
from bmsnode.errors import InputError
from bmsnode.files.document import Document
from bmsnode.firmware.readings import Readings
from bmsnode.loader import ConfigSource, build_nodes, document
from bmsnode.node import Node
from bmsnode.ticks import LONGEST_S, NEVER_US, SECOND_US, to_us


def single_node(config: ConfigSource) -> Node:
    """The pytest plugin passes a list of documents, one for each marker."""
    layered = isinstance(config, list) and all(isinstance(layer, Document) for layer in config)
    first, *others = build_nodes(cast(list[Document], config) if layered else [document(config)])
    if others:
        raise InputError("nodes: the Python API runs one battery; make one Simulation for each")
    return first


def waiting_for(node: Node, expression: str, within_s: float) -> Iterator[int]:
    step = Expect(Document(expression), _seconds("within_s", within_s), 0)
    step.check(node)
    return step.run(Rig(node))


class Simulation:
    """A battery whose time passes only when asked to, the same way each time.

    `config` is a mapping with the keys of a configuration file, the path of such a file, or nothing.
    """

    def __init__(self, config: ConfigSource = None) -> None:
        self._node = single_node(config)
        self._buses: list[VirtualBus] = []
        self._unread: list[can.Message] = []
        self._node.power_on()

    @property
    def readings(self) -> Readings:
        """What the firmware last published."""
        return self._node.readings

    @property
    def time_s(self) -> float:
        """Virtual seconds since power-on."""
        return self._node.now_us / SECOND_US

    @property
    def events(self) -> list[str]:
        """The last 100 events, oldest first, as the log words them."""
        return [str(event) for event in self._node.events.history]

    def set(self, inputs: Mapping[str, Any]) -> None:
        """Changes inputs, all or none. They show from the next tick."""
        self._node.set(inputs)

    def command(self, name: str) -> None:
        self._node.command(name)

    def send(self, message: can.Message | str) -> None:
        """Puts a frame on the bus. The next `run` returns any reply."""
        self._deliver(message if isinstance(message, can.Message) else parse_frame(message), None)

    def run(self, seconds: float) -> list[can.Message]:
        """Lets time pass, and returns the frames that the node sent."""
        end_us = self._node.now_us + to_us(_seconds("seconds", seconds))
        frames = self._unread
        while True:
            frames += self._advance(end_us)
            if self._node.now_us >= end_us:
                return frames

    def run_until(self, expression: str, within_s: float) -> float:
        """Lets time pass until the expression holds, and returns the seconds it took, or raises ExpectationError."""
        __tracebackhide__ = True
        start_us = self._node.now_us
        for wake_us in waiting_for(self._node, expression, within_s):
            self._advance(wake_us)
        return (self._node.now_us - start_us) / SECOND_US

    def bus(self) -> can.BusABC:
        """A python-can bus on which waiting for a frame makes virtual time pass."""
        self._buses.append(VirtualBus(self))
        return self._buses[-1]

    def _next_us(self) -> int:
        """The first time that `_advance` can have something new to show for."""
        return self._node.now_us if self._node.transmitter.outbox else self._node.due_us + 1

    def _advance(self, limit_us: int) -> list[can.Message]:
        """Moves toward the limit, stopping early to send a bus's periodic frame."""
        task = min((t for bus in self._buses for t in bus.tasks), key=lambda t: t.due_us, default=None)
        task_us = task.due_us if task else NEVER_US
        self._node.advance(min(limit_us, task_us))
        self._unread = self._collect()
        if task and task_us < limit_us:
            task.fire()
        frames, self._unread = self._unread, []
        return frames

    def _deliver(self, frame: can.Message, sender: VirtualBus | None) -> None:
        self._unread += self._collect()
        for bus in self._buses:
            if bus is not sender:
                bus.hear([frame], self.time_s)
        self._node.receive(frame)
        self._unread += self._collect()

    def _collect(self) -> list[can.Message]:
        node = self._node
        frames, node.transmitter.outbox = node.transmitter.outbox, []
        node.events.fresh.clear()
        for bus in self._buses:
            bus.hear(frames)
        return frames


def _seconds(name: str, seconds: object) -> float:
    if not isinstance(seconds, Real) or not 0 <= float(seconds) <= LONGEST_S:
        raise InputError(f"{name} must be a number from 0 to {LONGEST_S:g}, not {seconds!r}")
    return float(seconds)
