"""The base class of a scenario's steps, and the context in which the steps run on one node.

Several nodes can run the same step object at the same time. So a step keeps no state of its run: that state is in the
local variables of its `run` generator, or in the node's `StepContext`.
"""

from collections import deque
from collections.abc import Iterator
from enum import Enum, auto
from pathlib import Path
from typing import TYPE_CHECKING

import can

from bmsnode.files.document import Document
from bmsnode.scenario.results import Outcome
from bmsnode.sim.network import Network, Script
from bmsnode.sim.node import Node
from bmsnode.sim.rx_cache import RxFrame

if TYPE_CHECKING:
    from bmsnode.rules.monitor import RuleMonitor
    from bmsnode.scenario.output_watch import OutputMonitor

MAX_UNMATCHED_FRAMES = 10_000


class DutPresence(Enum):
    """What the caller of a scenario knows about the device under test (DUT).

    UNKNOWN: There may be no DUT at all, as in `bmsnode simulate`.
    RUNNING: There is a DUT. It may still be reacting to an earlier battery.
    FRESH: The DUT's program was started for this scenario, so it has never seen a battery.
    """

    UNKNOWN = auto()
    RUNNING = auto()
    FRESH = auto()


class Step:
    """One step of a scenario. A step that takes no time overrides `act`, and any other step overrides `run`."""

    longest_us = 0  # This is the longest that the step can take, as far as that is known before the run.
    watches_the_bus = False  # The step needs frames that the node itself does not listen to.
    path: Path | None = None  # The step reads this file.
    node_key: Document | None = None  # This is the step's `node` key. Without the key, every node runs the step.

    def check(self, node: Node) -> None:
        """Raise InputError if the node cannot run the step. This is called before the scenario starts."""

    def act(self, context: "StepContext") -> None:
        """Do the work of a step that takes no time."""

    def run(self, context: "StepContext") -> Iterator[int]:
        """Run the step on one node. Yield each time at which the step must continue, on the node's clock."""
        context.matched_us = None
        self.act(context)
        yield from ()

    def walk(self, unrun_too: bool = True) -> Iterator["Step"]:
        """Yield this step and every step inside it. `unrun_too` includes the steps inside a `repeat: 0`."""
        yield self

    def applies_to(self, node: Node) -> bool:
        """Return whether the node runs this step."""
        return self.node_key is None or self.node_key.data == node.name


class StepContext:
    """One node's progress through a scenario."""

    def __init__(self, network: Network, node: Node, dut_presence: DutPresence) -> None:
        self.dut_presence = dut_presence
        self.network = network
        self.node = node
        self.rx_cache = network.bus_of(node).rx_cache
        # An expectation has an entry here once it has been met or has failed.
        self.outcomes: dict[Step, Outcome] = {}
        # Each expectation that failed or warned has its message here.
        self.failures: dict[Step, str] = {}
        # This counts the enclosing `repeat` steps that have more rounds to run.
        self.unfinished_loops = 0
        # These frames came from other senders, and no `expect_frame` step has looked at them yet.
        self.unmatched_frames: deque[can.Message] = deque(maxlen=MAX_UNMATCHED_FRAMES)
        # These steps have returned, but go on working. The executor empties the set when the scenario ends.
        self.background_steps: set[Step] = set()
        # An `expect_frame` step found its frame at this time. Any step that acts resets the time to None.
        self.matched_us: int | None = None
        # An expectation was met because of the DUT's current. That counts only if the DUT has ever reported a current.
        self.relied_on_dut_current = False
        # A scenario with the key `role` holds the DUT to the rules with this monitor.
        self.rule_monitor: RuleMonitor | None = None
        # With `role: monitor`, this monitor compares the DUT's outputs with the sent values instead.
        self.output_monitor: OutputMonitor | None = None
        # The DUT has broken a rule, and is being watched a little longer.
        self.is_timing_a_violation = False

    def collect_frame(self, received: RxFrame) -> None:
        """Keep a frame for the `expect_frame` steps, unless this node sent the frame."""
        if received.sender is not self.node:
            self.unmatched_frames.append(received.frame)

    def record_met(self, expectation: Step) -> None:
        """Record that an expectation was met, unless it can still fail in a later round of a `repeat`."""
        if not self.unfinished_loops:
            self.outcomes.setdefault(expectation, Outcome.MET)  # A warning from an earlier round stays.

    def record_warning(self, expectation: Step, message: str) -> None:
        """Record that an advisory expectation was not met. The first message is kept."""
        self.outcomes[expectation] = Outcome.WARNED
        self.failures.setdefault(expectation, message)

    def record_failure(self, expectation: Step, message: str) -> None:
        """Record that an expectation has failed."""
        self.outcomes[expectation] = Outcome.FAILED
        self.failures[expectation] = message

    def script(self, step_run: Iterator[int]) -> Script:
        """Turn the generator of `Step.run`, which uses the node's clock, into a script on the network's clock."""
        phase_us = self.network.phase_us(self.node)
        report = self.node.current_report
        while True:
            earlier_count = report.count
            wake_us = self.network.act(self.node, next, step_run, None)
            if report.count != earlier_count:
                report.disown()
            if wake_us is None:
                return
            yield wake_us + phase_us
