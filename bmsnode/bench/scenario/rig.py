"""What a step is, and what it works on: one node of a network."""

from collections.abc import Iterator

from bmsnode.network import Network, Script
from bmsnode.node import Node


class Step:
    longest_us = 0

    def check(self, node: Node) -> None:
        """Raises InputError if the step does not fit this node."""

    def act(self, rig: "Rig") -> None:
        """What a step that takes no time does."""

    def run(self, rig: "Rig") -> Iterator[int]:
        """Yields the times to wake at, on the node's clock."""
        self.act(rig)
        yield from ()


class Rig:
    def __init__(self, network: Network, node: Node) -> None:
        self.network, self.node = network, node
        self.verdicts: dict[Step, str | None] = {}  # of the expectations so far: why it failed, or None

    def script(self, step: Step) -> Script:
        """The step, on the network's clock."""
        run, phase_us = step.run(self), self.network.phase_us(self.node)
        while (wake_us := self.network.act(self.node, next, run, None)) is not None:
            yield wake_us + phase_us
