"""The result of one test case of `bmsnode test`, with everything that the reports show."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from bmsnode.events import Event
from bmsnode.files import bundled
from bmsnode.output.envelope import Envelope
from bmsnode.rules.monitor import Measurement
from bmsnode.scenario.output_coverage import OutputCoverage, describe_coverage
from bmsnode.scenario.verdict import Verdict

CONSOLE_OUTPUT_LINES = 12  # The console shows this many of the DUT's last lines.

# This stands for an unknown value in a sample. It is infinite, so that it survives in an envelope's upper bound.
MISSING = math.inf


class ChartSample(NamedTuple):
    """What the charts show of one node at one tick. A positive current charges. The limits are as they were sent."""

    time_s: float
    asked_a: float  # This current would flow if both FETs were closed.
    flowing_a: float
    # The required rules allow this range, which is infinite where no rule applies.
    lowest_allowed_a: float
    highest_allowed_a: float
    charge_limit_a: float
    discharge_limit_a: float  # This is the DCL as a negative current.
    pack_v: float
    charge_limit_v: float
    discharge_limit_v: float
    setpoint_v: float  # This is the DUT's voltage set-point.


class Coverage(Enum):
    """How far a test case involved the DUT. The value is the note that the reports add to the verdict."""

    DUT = ""
    BATTERY_ONLY = "only the battery was tested, as no expectation involves the DUT"
    # An expectation such as `charging` can test the DUT through the battery's readings.
    INDIRECT = "every expectation is about the battery, on which the DUT acted"


class OutputLine(NamedTuple):
    """One line that the DUT has printed."""

    time_s: float  # The line began at this time on the battery's clock.
    text: str


class NodeEvent(NamedTuple):
    """An event, with the name of the node on which it happened."""

    node: str
    event: Event


@dataclass
class TestResult:
    """The verdict of one test case, and the recordings of its last attempt."""

    name: str
    description: str = ""
    verdict: Verdict = Verdict.UNDECIDED
    reason: str = "not run"
    coverage: Coverage = Coverage.DUT
    dut_delivered_current: bool = False  # The current was beyond `device.tolerance_a` at some time.
    speed: float = 1.0  # The last attempt ran this many times as fast as real time.
    battery_s: float = 0.0  # The last attempt took this long on the battery's clock.
    real_s: float = 0.0  # All attempts together took this long in real time.
    events: list[NodeEvent] = field(default_factory=list)
    samples: dict[str, Envelope] = field(default_factory=dict)  # These are the `ChartSample`s, by the node's name.
    has_rules: bool = False  # The scenario has a `role`, so the rules say which current is allowed.
    measurements: list[Measurement] = field(default_factory=list)
    # With `role: monitor`, this holds what the DUT has shown, for each node.
    output_coverage: list[OutputCoverage] = field(default_factory=list)
    # These lines describe the latest frame of each of the battery's messages.
    frames: list[str] = field(default_factory=list)
    output: list[OutputLine] = field(default_factory=list)

    @property
    def needs_attention(self) -> bool:
        """Whether the test case has failed, has a warning or is undecided."""
        return self.verdict not in (Verdict.PASSED, Verdict.SKIPPED)

    @property
    def explanation(self) -> str:
        """The reason, with the folder removed from the path of each bundled file."""
        text = self.reason
        return text.replace(f"{bundled.folder_of('scenario')}/", "")

    @property
    def output_lines(self) -> list[str]:
        """The DUT's output, with the time in front of each line."""
        return [f"{line.time_s:9.1f} s  {line.text}" for line in self.output]

    def __str__(self) -> str:
        """Return the result for the console. Only a result that needs attention takes more than one line."""
        if self.verdict == Verdict.PASSED:
            line = f"{self.verdict.value:<9}  {self.name}: {self.battery_s:.1f} s"
            if self.coverage != Coverage.DUT:
                line += f"; {self.coverage.value}"
            return line
        if self.verdict == Verdict.SKIPPED:
            return f"{self.verdict.value:<9}  {self.name}: {self.explanation}"
        headline = f"{self.verdict.value.upper():<9}  {self.name}"
        if self.description:
            headline += f": {self.description}"
        details = self.explanation.splitlines()
        if self.coverage != Coverage.DUT:
            details.insert(0, self.coverage.value)
        if self.output:
            details.append("  the program's last lines:")
            details += [f"  {line}" for line in self.output_lines[-CONSOLE_OUTPUT_LINES:]]
        return "\n    ".join([headline, *details])


def all_passed(results: Sequence[TestResult], *, strict: bool) -> bool:
    """Return whether at least one test case has passed, and every other case has passed or was skipped.

    A warning counts as a pass, unless the run is `strict`.
    """
    passing_verdicts = {Verdict.PASSED}
    if not strict:
        passing_verdicts.add(Verdict.WARNING)
    verdicts = {result.verdict for result in results} - {Verdict.SKIPPED}
    return bool(verdicts) and verdicts <= passing_verdicts


def untested_outputs(results: Sequence[TestResult]) -> list[str]:
    """Return sentences that list the outputs and the readings which no test case has compared."""
    return describe_coverage([findings for result in results for findings in result.output_coverage])


def tally(results: Sequence[TestResult]) -> str:
    """Return one line that counts the test cases by their verdict."""
    counts = Counter(result.verdict for result in results)
    parts = []
    for verdict in Verdict:
        if verdict == Verdict.WARNING and counts[verdict] > 1:
            parts.append(f"{counts[verdict]} warnings")
        elif counts[verdict] or verdict == Verdict.PASSED:
            parts.append(f"{counts[verdict]} {verdict.value}")
    noun = "scenario" if len(results) == 1 else "scenarios"
    line = f"{len(results)} {noun}: {', '.join(parts)}"
    if counts[Verdict.SKIPPED] == len(results):
        line += "; nothing was checked"
    battery_only_count = sum(result.coverage == Coverage.BATTERY_ONLY for result in results)
    if battery_only_count:
        line += "; only the battery was tested"
        if battery_only_count < len(results) - counts[Verdict.SKIPPED]:
            line += f" in {battery_only_count} of them"
    return line
