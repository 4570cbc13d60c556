"""What `Simulation` and `live_bms` have in common: everything but how time passes."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, TypeVar

import can

from bmsnode.errors import ExpectationError, InputError, NotApplicableError, describe_unknown
from bmsnode.events import KEPT
from bmsnode.files.document import Document
from bmsnode.firmware.readings import Readings
from bmsnode.output.observers import event_line
from bmsnode.scenario.executor import ScenarioExecutor
from bmsnode.scenario.expectations import Expect
from bmsnode.scenario.formula import Duration
from bmsnode.scenario.frames import parse_frame
from bmsnode.scenario.parser import Scenario, load_scenario
from bmsnode.scenario.results import Outcome, summary
from bmsnode.sim.bus import Bus
from bmsnode.sim.loader import ConfigSource, build_nodes, document
from bmsnode.sim.network import Network
from bmsnode.sim.node import Node
from bmsnode.ticks import LONGEST_S, SECOND_US

Result = TypeVar("Result")


class ConfigLayers(list[Document]):
    """Several configurations, later ones on top, as the pytest plugin's markers give them."""


class Battery:
    """One of `nodes`."""

    def __init__(self, owner: "Batteries", name: str) -> None:
        self._owner, self._name = owner, name

    @property
    def readings(self) -> Readings:
        """What the firmware last published."""
        return self._owner._named(self._name)[0].readings

    def set(self, inputs: Mapping[str, Any]) -> None:
        self._owner._set(self._owner._named(self._name), inputs)

    def command(self, name: str) -> None:
        self._owner._command(self._owner._named(self._name), name)


class Batteries(ABC):
    def __init__(self, config: ConfigSource | ConfigLayers, live: bool) -> None:
        self._layers = list(config) if isinstance(config, ConfigLayers) else [document(config)]
        self._network = Network(build_nodes(self._layers), live)

    @abstractmethod
    def _now(self, action: Callable[[], Result]) -> Result:
        """Does something to the network at the present moment."""

    @abstractmethod
    def _play(self, executor: ScenarioExecutor) -> float:
        """Lets time pass until it has ended, and returns the seconds that took."""

    @abstractmethod
    def _renew(self, scenario: Scenario) -> None:
        """Makes the nodes what the scenario's `config` asks for."""

    @property
    def nodes(self) -> Mapping[str, Battery]:
        """By name."""
        return {node.name: Battery(self, node.name) for node in self._network.nodes}

    @property
    def readings(self) -> Readings:
        """What the firmware last published."""
        if len(self._network.nodes) > 1:
            raise InputError(f"several nodes run here; say whose, as in nodes[{next(iter(self.nodes))!r}].readings")
        return self._network.nodes[0].readings

    @property
    def time_s(self) -> float:
        """The batteries' seconds since power-on."""
        return self._network.now_us / SECOND_US

    @property
    def events(self) -> list[str]:
        """The last 100 events, oldest first, as the log words them."""
        events = [(node, event) for node in self._network.nodes for event in list(node.events.history)]
        events.sort(key=lambda pair: pair[1].time_us)
        return [event_line(self._network, node, event) for node, event in events[-KEPT:]]

    def set(self, inputs: Mapping[str, Any]) -> None:
        """Changes inputs on every node, all or none. They show from the next tick."""
        self._set(self._network.nodes, inputs)

    def command(self, name: str) -> None:
        self._command(self._network.nodes, name)

    def send(self, message: can.Message | str, node: str | None = None) -> None:
        """Puts a frame on the bus, or on this node's."""
        frame = message if isinstance(message, can.Message) else parse_frame(message)
        self._send(self._bus_of(node), frame)

    def play(self, scenario: str | os.PathLike[str]) -> None:
        """Runs a scenario, by its path or its bundled name. Raises ExpectationError unless all of it is met.

        One whose check this battery cannot make raises unittest.SkipTest, which pytest too takes as a skip.
        """
        __tracebackhide__ = True
        loaded = load_scenario(os.fspath(scenario))
        if loaded.config.data:
            self._renew(loaded)
        try:
            executor = ScenarioExecutor(self._network, loaded.steps, loaded.always)
            self._play(executor)
            executor.raise_error()
        except NotApplicableError as reason:
            from unittest import SkipTest

            raise SkipTest(str(reason)) from None
        if any(verdict.outcome != Outcome.MET for verdict in executor.verdicts()):
            raise ExpectationError(f"{scenario}: {summary(executor.verdicts())}")

    def run_until(self, expression: str, within_s: float, node: str | None = None) -> float:
        """Lets time pass until the expression has held on every node, or on this one.

        Returns the seconds that it took, or raises ExpectationError.
        """
        __tracebackhide__ = True
        step = Expect(Document(expression), Duration(Document(seconds_of("within_s", within_s))), Duration(Document(0)))
        step.only = None if node is None else Document(node)
        executor = ScenarioExecutor(self._network, [step])
        took_s = self._play(executor)
        executor.raise_error()
        return took_s

    def _send(self, bus: Bus, frame: can.Message) -> None:
        self._now(lambda: self._network.deliver(bus, frame))

    def _set(self, nodes: Sequence[Node], inputs: Mapping[str, Any]) -> None:
        for node in nodes[1:]:  # so that one refusal leaves every node as it was
            node.input_validator.check(inputs)
        self._now(lambda: [self._network.act(node, node.set, inputs) for node in nodes])

    def _command(self, nodes: Sequence[Node], name: str) -> None:
        self._now(lambda: [self._network.act(node, node.command, name) for node in nodes])

    def _named(self, name: str | None) -> list[Node]:
        if name is None:
            return self._network.nodes
        if named := [node for node in self._network.nodes if node.name == name]:
            return named
        raise InputError(describe_unknown("node", name, self.nodes))

    def _bus_of(self, name: str | None) -> Bus:
        first, *others = dict.fromkeys(map(self._network.bus_of, self._named(name)))
        if others:
            raise InputError(f"the nodes are on several buses; say whose, as in node={first.nodes[0].name!r}")
        return first


def seconds_of(name: str, seconds: object) -> float:
    if not isinstance(seconds, Real) or not 0 <= float(seconds) <= LONGEST_S:
        raise InputError(f"{name} must be a number from 0 to {LONGEST_S:g}, not {seconds!r}")
    return float(seconds)
