"""Turns the options that `bmsnode run` and `bmsnode simulate` share into a network and the executor of its scenario."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bmsnode.errors import InputError
from bmsnode.scenario.context import DutPresence
from bmsnode.scenario.executor import ScenarioExecutor
from bmsnode.sim.loader import build_nodes, document
from bmsnode.sim.network import Network
from bmsnode.sim.node import Node

if TYPE_CHECKING:
    from bmsnode.scenario.parser import Scenario


@dataclass
class RunSetup:
    """The options of one run, as the user gave them."""

    config: Path | None = None
    scenario: "Scenario | None" = None
    # These are the configuration keys that command-line flags override, such as `protocol`.
    flags: dict[str, Any] = field(default_factory=dict)
    # These are the inputs from `--set`. Every node gets them before power-on.
    inputs: Mapping[str, Any] = field(default_factory=dict)
    duration_s: float | None = None
    log: Path | None = None
    spi_log: Path | None = None
    dut_presence: DutPresence = DutPresence.UNKNOWN
    dut_uses_c_header: bool = False

    def first_node(self) -> Node:
        """Return the first node of the user's configuration, for which a bundled test case is written."""
        return build_nodes([document(self.config)], self.flags)[0]

    def build(self, live: bool = False) -> tuple[Network, ScenarioExecutor]:
        """Check the configuration, the inputs and the scenario. Return the network, before power-on, and the executor.

        Pass `live=True` if the network will run in real time.
        """
        files = [document(self.config)]
        if self.scenario:
            files.append(self.scenario.config)
        network = Network(build_nodes(files, self.flags), live=live)
        for node in network.nodes:
            try:
                node.input_validator.check(self.inputs)
            except InputError as error:
                raise InputError(f"--set: {error}") from None
        if self.scenario:
            return network, ScenarioExecutor(network, self.scenario.steps, self.scenario.always, self.dut_presence)
        return network, ScenarioExecutor(network)

    def power_on(self, network: Network) -> None:
        """Apply the inputs from `--set`, and power the nodes on."""
        for node in network.nodes:
            node.set(self.inputs)
        network.power_on()

    def check_outputs(self, *other_outputs: Path | None) -> None:
        """Raise InputError if a log or another output would overwrite a file that the run reads or writes."""
        input_files = [self.config]
        if self.scenario:
            input_files.append(self.scenario.file.path)
            input_files += [step.path for step in self.scenario.whole.walk()]
        paths_in_use = {path.resolve() for path in input_files if path}
        for path in (self.log, self.spi_log, *other_outputs):
            if path is None:
                continue
            # Several outputs may go to one character device, such as /dev/null.
            if path.resolve() in paths_in_use and not path.is_char_device():
                raise InputError(f"{path}: this run already reads or writes that file; choose another name")
            paths_in_use.add(path.resolve())
