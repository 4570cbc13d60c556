"""The options that `run` and `simulate` share, turned into a network and its scenario."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bmsnode.errors import InputError
from bmsnode.scenario.executor import ScenarioExecutor
from bmsnode.sim.loader import build_nodes, document
from bmsnode.sim.network import Network

if TYPE_CHECKING:
    from bmsnode.scenario.parser import Scenario


@dataclass
class RunSetup:
    config: Path | None = None
    scenario: "Scenario | None" = None
    flags: dict[str, Any] = field(default_factory=dict)
    inputs: Mapping[str, Any] = field(default_factory=dict)
    duration_s: float | None = None
    log: Path | None = None
    spi_log: Path | None = None

    def build(self, live: bool = False) -> tuple[Network, ScenarioExecutor]:
        """Checked through and through, but not yet powered."""
        files = [document(self.config), *([self.scenario.config] if self.scenario else [])]
        network = Network(build_nodes(files, self.flags), live)
        for node in network.nodes:
            try:
                node.input_validator.check(self.inputs)
            except InputError as error:
                raise InputError(f"--set: {error}") from None
        steps, always = (self.scenario.steps, self.scenario.always) if self.scenario else ([], [])
        return network, ScenarioExecutor(network, steps, always)

    def power_on(self, network: Network) -> None:
        for node in network.nodes:
            node.set(self.inputs)
        network.power_on()

    def check_outputs(self, *more: Path | None) -> None:
        inputs = [self.config]
        if self.scenario:
            inputs += [self.scenario.file.path, *(step.path for step in self.scenario.whole.walk())]
        taken = {path.resolve() for path in inputs if path}
        for path in filter(None, (self.log, self.spi_log, *more)):
            if path.resolve() in taken and not path.is_char_device():
                raise InputError(f"{path}: this run already reads or writes that file; choose another name")
            taken.add(path.resolve())
