"""How one scenario of `bmsnode test` came out, with all that its reports show."""

from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum

from bmsnode.events import Event
from bmsnode.files import bundled
from bmsnode.output.envelope import Envelope
from bmsnode.scenario.evidence import explain_frame
from bmsnode.sim.network import Network
from bmsnode.sim.node import Node
from bmsnode.sim.observer import Observer
from bmsnode.ticks import SECOND_US

MAX_EVENTS = 200
MAX_BUCKETS = 800
MAX_CHARTS = 6
MAX_FRAMES = 40
LINES_SHOWN = 12


class Verdict(Enum):
    PASSED = "passed"
    FAILED = "failed"
    UNDECIDED = "undecided"
    SKIPPED = "skipped"


@dataclass
class TestResult:
    name: str
    description: str = ""
    status: Verdict = Verdict.UNDECIDED
    reason: str = "not run"
    speed: float = 1.0
    battery_s: float = 0.0
    real_s: float = 0.0
    events: list[tuple[str, Event]] = field(default_factory=list)  # each with its node's name
    currents: dict[str, Envelope] = field(default_factory=dict)  # by node: time, asked, flowing, and the two limits
    frames: list[str] = field(default_factory=list)  # the latest that the battery sent
    output: list[tuple[float, str]] = field(default_factory=list)

    @property
    def explanation(self) -> str:
        """The reason, with bundled files by their short names."""
        return self.reason.replace(f"{bundled.folder_of('suite')}/", "").replace(
            f"{bundled.folder_of('scenario')}/", ""
        )

    @property
    def output_lines(self) -> list[str]:
        return [f"{time_s:9.1f} s  {line}" for time_s, line in self.output]

    def __str__(self) -> str:
        if self.status in (Verdict.PASSED, Verdict.SKIPPED):
            detail = f"{self.battery_s:.1f} s" if self.status == Verdict.PASSED else self.explanation
            return f"{self.status.value:<9}  {self.name}: {detail}"
        lines = self.explanation.splitlines()
        if self.output:
            lines += ["  the program's last lines:", *(f"  {line}" for line in self.output_lines[-LINES_SHOWN:])]
        headline = ": ".join(filter(None, (self.name, self.description)))
        return "\n    ".join([f"{self.status.value.upper():<9}  {headline}", *lines])


def all_passed(results: Sequence[TestResult]) -> bool:
    statuses = {result.status for result in results}
    return Verdict.PASSED in statuses and statuses <= {Verdict.PASSED, Verdict.SKIPPED}


def tally(results: Sequence[TestResult]) -> str:
    counts = Counter(result.status for result in results)
    parts = [f"{counts[status]} {status.value}" for status in Verdict if counts[status] or status == Verdict.PASSED]
    nothing = "; nothing was checked" if counts[Verdict.SKIPPED] == len(results) else ""
    return f"{len(results)} scenario{'' if len(results) == 1 else 's'}: {', '.join(parts)}{nothing}"


class Recorder(Observer):
    def __init__(self, network: Network) -> None:
        self._network = network
        self._events: deque[tuple[str, Event]] = deque(maxlen=MAX_EVENTS)
        self._currents = {node: Envelope(MAX_BUCKETS) for node in network.nodes[:MAX_CHARTS]}
        network.add_observer(self)

    def on_event(self, node: Node, event: Event) -> None:
        self._events.append((node.name, event))

    def fill(self, result: TestResult) -> None:
        result.battery_s, result.events = self._network.now_us / SECOND_US, list(self._events)
        result.currents = {node.name: currents for node, currents in self._currents.items() if currents.buckets}
        latest = (
            explain_frame(frame, node.database.get(name))
            for node in self._currents
            for (name, _), frame in node.transmitter.latest.items()
        )
        result.frames = sorted(latest)[:MAX_FRAMES]

    def on_tick(self, node: Node, time_us: int) -> None:
        if currents := self._currents.get(node):
            readings, pack = node.readings, node.pack
            limits_a = readings.charge_limit_a, -readings.discharge_limit_a
            currents.add([time_us / SECOND_US, pack.would_flow_a(True, True), pack.string.current_a, *limits_a])
