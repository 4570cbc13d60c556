"""Records which outputs of the device under test (DUT) a scenario has tested, and with which values."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple


class ComparedValue(NamedTuple):
    """One row of the table of sent against shown values."""

    time_s: float
    name: str
    sent: str
    shown: str
    agrees: bool


@dataclass
class OutputCoverage:
    """What one scenario has shown of the DUT's outputs."""

    values: list[ComparedValue] = field(default_factory=list)
    tested: list[str] = field(default_factory=list)
    untested: dict[str, str] = field(default_factory=dict)  # This holds the reason for each output.
    unmapped: list[str] = field(default_factory=list)  # The protocol carries these readings, but no output has them.


@dataclass
class _Run:
    """A name without a number, whose `first` is 0, or consecutive names with a number."""

    stem: str
    first: int
    last: int

    def __str__(self) -> str:
        if self.first == 0:
            return self.stem
        if self.first == self.last:
            return f"{self.stem}[{self.first}]"
        return f"{self.stem}[{self.first}..{self.last}]"


def describe_coverage(findings: Sequence[OutputCoverage]) -> list[str]:
    """Return a sentence for each group of outputs and readings that none of the scenarios has tested."""
    tested = {name for each in findings for name in each.tested}
    reasons: dict[str, str] = {}
    for each in findings:
        reasons = each.untested | reasons
    names_by_reason = defaultdict(list)
    for name, reason in reasons.items():
        if name not in tested:
            names_by_reason[reason].append(name)
    sentences = [
        f"These outputs were not tested, as {reason}: {list_names(names)}." for reason, names in names_by_reason.items()
    ]

    # A test case may change the size of the pack, so only the first scenario describes the user's battery.
    if findings and findings[0].unmapped:
        unmapped = list_names(findings[0].unmapped)
        sentences.append(f"The protocol also carries these readings, which no output shows: {unmapped}.")
    return sentences


def list_names(names: Iterable[str]) -> str:
    """Join the names, and shorten consecutive cells or sensors to a range such as `cell_v[1..16]`."""
    runs: list[_Run] = []
    for stem, number in sorted(map(_split_number, names)):
        if runs and runs[-1].stem == stem and runs[-1].last == number - 1:
            runs[-1].last = number
        else:
            runs.append(_Run(stem, first=number, last=number))
    return ", ".join(map(str, runs))


def _split_number(name: str) -> tuple[str, int]:
    """Return the stem and the number of a name such as `cell_v[3]`. Any other name has the number 0."""
    numbered = re.fullmatch(r"(.*)\[(\d+)\]", name)
    if numbered:
        return numbered[1], int(numbered[2])
    return name, 0
