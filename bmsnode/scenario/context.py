"""What a step is, and what it works on: one node of a network."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path

import can

from bmsnode.files.document import Document
from bmsnode.sim.network import Network, Script
from bmsnode.sim.node import Node
from bmsnode.sim.rx_cache import RxFrame

MAX_UNMATCHED = 10_000


class Step:
    longest_us = 0  # as far as it can be told beforehand
    watches_the_bus = False
    path: Path | None = None  # of a file that it reads
    only: Document | None = None  # its `node` key

    def check(self, node: Node) -> None:
        """Raises InputError if the step does not fit this node."""

    def act(self, context: "StepContext") -> None:
        """What a step that takes no time does."""

    def run(self, context: "StepContext") -> Iterator[int]:
        """Yields the times to wake at, on the node's clock."""
        context.matched_us = None
        self.act(context)
        yield from ()

    def walk(self, unrun_too: bool = True) -> Iterator["Step"]:
        """Itself, and every step inside it."""
        yield self

    def applies_to(self, node: Node) -> bool:
        return self.only is None or self.only.data == node.name


class StepContext:
    def __init__(self, network: Network, node: Node) -> None:
        self.network, self.node = network, node
        self.rx_cache = network.bus_of(node).rx_cache
        self.verdicts: dict[Step, str | None] = {}  # of the expectations that are decided: why it failed, or None
        self.unfinished_loops = 0  # while a `repeat` has rounds to come, what it has met so far decides nothing
        self.unmatched: deque[can.Message] = deque(maxlen=MAX_UNMATCHED)  # for `expect_frame`
        self.matched_us: int | None = None  # when one last found its frame, if nothing has been done since

    def collect_frame(self, said: RxFrame) -> None:
        if said.sender is not self.node:
            self.unmatched.append(said.frame)

    def met(self, step: Step) -> None:
        if not self.unfinished_loops:
            self.verdicts[step] = None

    def script(self, run: Iterator[int]) -> Script:
        """A step's `run`, on the network's clock."""
        phase_us = self.network.phase_us(self.node)
        while (wake_us := self.network.act(self.node, next, run, None)) is not None:
            yield wake_us + phase_us
