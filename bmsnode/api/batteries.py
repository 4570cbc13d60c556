"""The members that `Simulation` and `live_bms` share. The two subclasses differ only in how time passes."""

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from numbers import Real
from operator import itemgetter
from pathlib import PurePath
from typing import Any, NoReturn, TypeVar

import can

from bmsnode.api.output_callables import OutputCallables
from bmsnode.errors import ExpectationError, InputError, NotApplicableError, describe_unknown
from bmsnode.events import HISTORY_LENGTH
from bmsnode.files.document import Document
from bmsnode.firmware.readings import Readings
from bmsnode.output.observers import event_line
from bmsnode.protocols.frame_text import parse_frame
from bmsnode.scenario.executor import ScenarioExecutor
from bmsnode.scenario.expectations import Expect
from bmsnode.scenario.formula import Duration
from bmsnode.scenario.parser import Scenario
from bmsnode.scenario.verdict import Verdict, decide
from bmsnode.sim import output_names
from bmsnode.sim.bus import Bus
from bmsnode.sim.loader import ConfigSource, build_nodes, document
from bmsnode.sim.network import Network
from bmsnode.sim.node import Node
from bmsnode.suites import load_scenario
from bmsnode.suites.patterns import configured_skips, skip_reason
from bmsnode.ticks import LONGEST_S, SECOND_US

Result = TypeVar("Result")


class ConfigLayers(list[Document]):
    """Several configurations, of which later ones override earlier ones. The pytest plugin makes them from markers."""


class Battery:
    """One battery among several, as `sim.nodes[NAME]` returns it."""

    def __init__(self, owner: "Batteries", name: str) -> None:
        self._owner = owner
        # `play` can replace the nodes, so the node is looked up by its name on each use.
        self._name = name

    @property
    def readings(self) -> Readings:
        """The values that this battery's firmware published on its latest tick."""
        return self._node().readings

    def set(self, inputs: Mapping[str, Any]) -> None:
        """Change inputs of this battery alone. The readings show the change from the next tick.

        :param inputs: The new values by the name of the input, such as ``{"cell.7.voltage_v": 3.75}``.
        :raises InputError: If a name or a value is not valid. No input changes in that case.
        """
        self._owner._set_inputs([self._node()], inputs)

    def command(self, name: str) -> None:
        """Give a command to this battery's firmware alone.

        :param name: The command, such as ``"reset"`` or ``"charge-disable"``.
        :raises InputError: If there is no such command.
        """
        self._owner._give_command([self._node()], name)

    def _node(self) -> Node:
        return self._owner._select_nodes(self._name)[0]


class Batteries(ABC):
    """One or more simulated batteries on their CAN buses. A subclass decides how their time passes."""

    def __init__(self, config: ConfigSource | ConfigLayers, *, live: bool) -> None:
        if isinstance(config, ConfigLayers):
            self._layers = list(config)
        else:
            self._layers = [document(config)]
        self._network = Network(build_nodes(self._layers), live=live)
        self._outputs = OutputCallables(self._check_output_name, self._update_outputs)

    @abstractmethod
    def _act(self, action: Callable[[], Result]) -> Result:
        """Apply an action to the network at the present moment, and return the action's result."""

    @abstractmethod
    def _execute(self, executor: ScenarioExecutor) -> float:
        """Start a scenario and let time pass until the scenario has ended. Return the seconds that passed."""

    @abstractmethod
    def _apply_config(self, scenario: Scenario) -> None:
        """Make the nodes match the `config` key of a scenario. Raise InputError if that is not possible."""

    @property
    def nodes(self) -> Mapping[str, Battery]:
        """Each battery by its name. A battery has its own `readings`, `set` and `command`."""
        return {node.name: Battery(self, node.name) for node in self._network.nodes}

    @property
    def readings(self) -> Readings:
        """The values that the firmware published on its latest tick.

        :raises InputError: If there are several batteries. Use ``nodes[NAME].readings`` then.
        """
        first_node = self._network.nodes[0]
        if len(self._network.nodes) > 1:
            raise InputError(f"several nodes run here; say whose, as in nodes[{first_node.name!r}].readings")
        return first_node.readings

    @property
    def outputs(self) -> MutableMapping[str, Callable[..., object]]:
        """Callables that return what the DUT has understood, as in ``outputs["soc_percent"] = lambda: driver.soc``.

        The names are those of `device.outputs`. The callable for a name such as ``"cell_v[n]"`` gets the number of
        the cell, from 1. A callable returns None while the DUT has no value.
        """
        return self._outputs

    @property
    def time_s(self) -> float:
        """The time since power-on, in seconds on the batteries' clock."""
        return self._network.now_us / SECOND_US

    @property
    def events(self) -> list[str]:
        """The last 100 lines of the event log, oldest first."""
        timed_lines = []
        for node in self._network.nodes:
            # The history is copied, because the thread of a live battery may add an event meanwhile.
            for event in list(node.events.history):
                timed_lines.append((event.time_us, event_line(self._network, node, event)))
        timed_lines.sort(key=itemgetter(0))
        return [line for _, line in timed_lines[-HISTORY_LENGTH:]]

    def set(self, inputs: Mapping[str, Any]) -> None:
        """Change inputs of every battery. The readings show the change from the next tick.

        :param inputs: The new values by the name of the input, such as ``{"current_a": -40}``.
        :raises InputError: If a name or a value is not valid for some battery. No input changes in that case.
        """
        self._set_inputs(self._network.nodes, inputs)

    def command(self, name: str) -> None:
        """Give a command to the firmware of every battery.

        :param name: The command, such as ``"reset"`` or ``"charge-disable"``.
        :raises InputError: If there is no such command.
        """
        self._give_command(self._network.nodes, name)

    def send(self, message: can.Message | str, node: str | None = None) -> None:
        """Put a frame on the bus, as another device would.

        :param message: A `can.Message`, or text in the format of cansend, such as ``"400#02"``. python-can makes a
            29-bit frame unless it is given ``is_extended_id=False``.
        :param node: The name of a battery, whose bus gets the frame. It is needed only if there are several buses.
        :raises InputError: If the text is not a frame, or if `node` is unknown, or is needed and missing.
        """
        if not isinstance(message, can.Message):
            message = parse_frame(message)
        self._send_frame(self._bus_of(node), message)

    def play(self, scenario: str | os.PathLike[str]) -> None:
        """Run a scenario to its end, and return only if every expectation in it is met.

        If the scenario has a `config` key, a `Simulation` replaces its batteries with fresh ones on the same buses.
        A live battery must already have that configuration. An advisory expectation that is not met gives a
        `UserWarning`, and no exception.

        :param scenario: The path of a scenario file, or the name of a bundled scenario, such as ``"over-current"``.
        :raises ExpectationError: If an expectation fails, is not reached, or cannot be decided; or if the DUT has sent
            an illegal frame.
        :raises unittest.SkipTest: If the scenario does not apply to this battery, or if `device.skip` names the
            scenario. pytest reports this as a skip.
        :raises InputError: If the scenario is not found or has a mistake.
        """
        __tracebackhide__ = True
        loaded = load_scenario(os.fspath(scenario), lambda: self._build_nodes()[0])
        name = PurePath(scenario).with_suffix("").as_posix()
        reason_to_skip = skip_reason(name, configured_skips(self._network.nodes))
        if reason_to_skip:
            _skip_test(reason_to_skip)
        if loaded.config.data:
            self._apply_config(loaded)
        try:
            executor = ScenarioExecutor(self._network, loaded.steps, loaded.always)
        except NotApplicableError as error:
            _skip_test(str(error))
        try:
            self._execute(executor)
            decision = decide(executor.observations())
        finally:
            # An illegal frame fails one scenario, even if the DUT sent the frame before that scenario began.
            for bus in self._network.all_buses:
                bus.illegal_frame = ""

        if decision.verdict != Verdict.PASSED:
            self._refuse_broken_callables()
            self._refuse_unused_second_bus()
        if decision.verdict == Verdict.FAILED:
            raise ExpectationError(decision.reason)
        if decision.verdict == Verdict.WARNING:
            warnings.warn(f"{scenario}: {decision.reason}", stacklevel=2)
        if decision.verdict == Verdict.UNDECIDED:
            executor.raise_error()  # A mistake in the scenario stays an InputError.
            raise ExpectationError(f"{scenario}: {decision.reason}")
        # A scenario that expects nothing does not skip the caller's test, which may go on to its own assertions.
        if decision.verdict == Verdict.SKIPPED and executor.error:
            _skip_test(decision.reason)

    def run_until(self, expression: str, within_s: float, node: str | None = None) -> float:
        """Let time pass until an expression has been true on every battery.

        :param expression: A condition as in a scenario's `expect` step, such as ``"soc_percent < 10"``.
        :param within_s: The longest time to wait, in seconds.
        :param node: The name of a battery, to wait for that battery alone.
        :return: The seconds that passed.
        :raises ExpectationError: If the expression has not been true in time. The message shows the last values.
        :raises InputError: If the expression, the time or the name is not valid.
        """
        __tracebackhide__ = True
        within = Duration(Document(check_seconds("within_s", within_s)))
        step = Expect(Document(expression), within=within, lasting=Duration(Document(0)))
        if node is not None:
            step.node_key = Document(node)
        executor = ScenarioExecutor(self._network, [step])
        elapsed_s = self._execute(executor)
        executor.raise_error()
        return elapsed_s

    def _build_nodes(self, *more_layers: Document) -> list[Node]:
        """Return fresh nodes with the user's configuration and the user's `outputs`."""
        nodes = build_nodes([*self._layers, *more_layers])
        for node in nodes:
            node.outputs.use_callables(self._outputs)
        return nodes

    def _refuse_broken_callables(self) -> None:
        """Raise InputError if a callable has never worked, because the DUT must not be blamed for that."""
        for node in self._network.nodes:
            outputs = node.outputs.by_name.values()
            working_entries = {output.entry for output in outputs if output.has_matched}
            for output in outputs:
                if output.sample and output.problem and output.entry not in working_entries:
                    raise InputError(f"outputs[{output.entry!r}] has never given a value: {output.problem}")

    def _check_output_name(self, name: str) -> None:
        declared_names = [declared for node in self._network.nodes for declared in node.outputs.names]
        output_names.check_name(name, declared_names)

    def _update_outputs(self) -> None:
        def update_each_node() -> None:
            for node in self._network.nodes:
                node.outputs.use_callables(self._outputs)

        self._act(update_each_node)

    def _send_frame(self, bus: Bus, frame: can.Message) -> None:
        self._act(lambda: self._network.deliver(bus, frame))

    def _set_inputs(self, nodes: Sequence[Node], inputs: Mapping[str, Any]) -> None:
        # A refusal must leave every node unchanged. The first node checks the inputs itself, before any change.
        for node in nodes[1:]:
            node.input_validator.check(inputs)

        def set_on_each_node() -> None:
            for node in nodes:
                self._network.act(node, node.set, inputs)

        self._act(set_on_each_node)

    def _give_command(self, nodes: Sequence[Node], name: str) -> None:
        def command_each_node() -> None:
            for node in nodes:
                self._network.act(node, node.command, name)

        self._act(command_each_node)

    def _refuse_unused_second_bus(self) -> None:
        """Raise InputError if a scenario has ended for want of any frame in the protocol of `device.forwards`."""
        forwarded = self._network.nodes[0].forwarded
        if forwarded and forwarded.absence and not forwarded.has_frames:
            raise InputError(forwarded.absence)

    def _select_nodes(self, name: str | None) -> list[Node]:
        """Return the node with this name, or every node if no name is given."""
        if name is None:
            return self._network.nodes
        selected = [node for node in self._network.nodes if node.name == name]
        if not selected:
            raise InputError(describe_unknown("node", name, self.nodes))
        return selected

    def _bus_of(self, node_name: str | None) -> Bus:
        """Return the bus of the named node. Without a name, all nodes must be on one bus."""
        buses = [self._network.bus_of(node) for node in self._select_nodes(node_name)]
        first_bus = buses[0]
        if any(bus is not first_bus for bus in buses):
            raise InputError(f"the nodes are on several buses; say whose, as in node={first_bus.nodes[0].name!r}")
        return first_bus


def check_seconds(parameter: str, seconds: object) -> float:
    """Return a caller's duration as a float. Raise InputError, with the parameter's name, if it is not valid."""
    if not isinstance(seconds, Real) or not 0 <= float(seconds) <= LONGEST_S:
        raise InputError(f"{parameter} must be a number from 0 to {LONGEST_S:g}, not {seconds!r}")
    return float(seconds)


def _skip_test(reason: str) -> NoReturn:
    """Skip the caller's test, under unittest or pytest."""
    __tracebackhide__ = True
    from unittest import SkipTest  # unittest is slow to import, and most runs skip nothing.

    raise SkipTest(reason) from None
