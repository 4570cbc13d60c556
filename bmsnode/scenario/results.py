"""The outcome of each single expectation. `verdict.py` combines these outcomes into the verdict of a scenario."""

from collections import Counter
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple


class Outcome(Enum):
    """What became of one expectation on one node.

    MET: The expectation held each time that the scenario came to it.
    FAILED: The expectation did not hold, which stopped the scenario.
    NOT_REACHED: The run ended before the expectation was decided.
    WARNED: An advisory expectation did not hold. The scenario went on.
    """

    MET = "met"
    FAILED = "failed"
    NOT_REACHED = "not reached"
    WARNED = "warned"


class ExpectationResult(NamedTuple):
    """One expectation on one node, with its outcome."""

    node: str
    where: str  # This is the file and the line of the expectation.
    text: str
    outcome: Outcome
    failure: str = ""  # An expectation that failed or warned has its message and its evidence here.
    concerns_dut: bool = True  # This is false for an expectation about the battery alone.


def summary(results: Sequence[ExpectationResult]) -> str:
    """Return one line that counts the expectations by their outcome."""
    counts = Counter(result.outcome for result in results)
    total = len(results)
    if counts[Outcome.MET] == total:
        return f"{total} of {total} expectations met"
    parts = [f"{counts[Outcome.MET]} of {total} met"]
    for outcome in (Outcome.FAILED, Outcome.WARNED, Outcome.NOT_REACHED):
        if counts[outcome]:
            parts.append(f"{counts[outcome]} {outcome.value}")
    return f"expectations: {', '.join(parts)}"
