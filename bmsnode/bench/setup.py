"""The options that `run` and `simulate` share, turned into rigs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bmsnode.bench.scenario.file import Scenario
from bmsnode.bench.scenario.rig import Rig
from bmsnode.bench.scenario.steps import Expect, Play
from bmsnode.errors import InputError
from bmsnode.events import Event
from bmsnode.loader import build_nodes, document
from bmsnode.node import Node
from bmsnode.protocols.engine.bus_load import BUSY_PERCENT, bus_load_percent


@dataclass
class Setup:
    config: Path | None = None
    scenario: Scenario | None = None
    flags: dict[str, Any] = field(default_factory=dict)
    inputs: Mapping[str, Any] = field(default_factory=dict)
    duration_s: float | None = None
    log: Path | None = None
    spi_log: Path | None = None

    def rigs(self) -> list[Rig]:
        """Checked through and through, but not yet powered, and without `inputs`."""
        files = [document(self.config), *([self.scenario.config] if self.scenario else [])]
        rigs = [Rig(node) for node in build_nodes(files, self.flags)]
        for rig in rigs:
            try:
                rig.node.vocabulary.check(self.inputs)
            except InputError as error:
                raise InputError(f"--set: {error}") from None
            if self.scenario:
                rig.start(self.scenario.steps)
        return rigs

    @property
    def expectations(self) -> list[Expect]:
        return [step for step in self.scenario.steps.walk() if isinstance(step, Expect)] if self.scenario else []

    def check_outputs(self, *more: Path | None) -> None:
        inputs = [self.config]
        if self.scenario:
            inputs += [
                self.scenario.file.path,
                *(s.path for s in self.scenario.steps.walk() if isinstance(s, Play)),
            ]
        taken = {path.resolve() for path in inputs if path}
        for path in filter(None, (self.log, self.spi_log, *more)):
            if path.resolve() in taken and not path.is_char_device():
                raise InputError(f"{path}: this run already reads or writes that file; choose another name")
            taken.add(path.resolve())


def warnings(nodes: list[Node], bitrate: int) -> list[str]:
    found = list(dict.fromkeys(text for node in nodes for text in node.blueprint.protocol.warnings))
    for iface in dict.fromkeys(node.config.iface for node in nodes):
        load_percent = sum(node_load_percent(node, bitrate) for node in nodes if node.config.iface == iface)
        if load_percent > BUSY_PERCENT:
            found.append(
                f"{iface or 'the bus'} would be {load_percent:.0f} % loaded at {bitrate // 1000} kbit/s; "
                "use fewer nodes, longer periods or a higher --bitrate"
            )
    return found


def node_load_percent(node: Node, bitrate: int) -> float:
    messages = node.blueprint.protocol.outgoing(node.config.pack.cells)
    return bus_load_percent(messages, bitrate, node.config.pad_frames)


def describe(node: Node) -> str:
    pack = node.config.pack
    return f"{node.name}: {pack.cells} cells, {pack.capacity_ah:g} Ah, protocol {node.blueprint.protocol.name}"


def event_line(node: Node, event: Event, several: bool) -> str:
    return str(event._replace(text=f"{node.name}: {event.text}") if several else event)
