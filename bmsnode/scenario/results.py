"""How each expectation of a scenario came out."""

from collections import Counter
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple


class Outcome(Enum):
    MET = "met"
    FAILED = "failed"
    NOT_REACHED = "not reached"


class ExpectationResult(NamedTuple):
    node: str
    where: str
    text: str
    outcome: Outcome
    failure: str = ""


def summary(verdicts: Sequence[ExpectationResult]) -> str:
    counts = Counter(verdict.outcome for verdict in verdicts)
    if counts[Outcome.MET] == len(verdicts):
        return f"{len(verdicts)} of {len(verdicts)} expectations met"
    rest = (
        f", {counts[outcome]} {outcome.value}" for outcome in (Outcome.FAILED, Outcome.NOT_REACHED) if counts[outcome]
    )
    return f"expectations: {counts[Outcome.MET]} of {len(verdicts)} met{''.join(rest)}"
