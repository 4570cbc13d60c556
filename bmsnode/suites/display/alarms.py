"""The test cases in which the battery signals one fault or warning, and then clears it."""

from functools import partial

from bmsnode.errors import NotApplicableError
from bmsnode.firmware.faults import FLAG_NAMES
from bmsnode.suites.case import StepData
from bmsnode.suites.display.bench import DisplayBench, DisplayRow

# A battery always signals an over-current together with its direction.
_FLAGS = [name for name in FLAG_NAMES if name != "over_current"]


def _is_signalled(bench: DisplayBench, name: str, summary: str) -> bool:
    """Return whether the frames show the fault or the warning in a way that matters to an output."""
    carriers = bench.node.sent.carriers
    group, _, flag = name.partition(".")
    if flag.endswith("_over_current") and f"{group}.over_current" in carriers:
        return True
    return name in carriers or bool(bench.testable(summary))


def _raise_and_clear(bench: DisplayBench, name: str) -> list[StepData]:
    return [*bench.show_flag(name, True), *bench.show({name: None})]


def _one_fault(flag: str, bench: DisplayBench) -> list[StepData]:
    """A fault that has no output of its own is also raised, because it must not raise any other output."""
    bench.require("an alarm", "fault.*", "faulted")
    name = f"fault.{flag}"
    if not _is_signalled(bench, name, summary="faulted"):
        raise NotApplicableError(f"protocol {bench.protocol} does not carry {name}")
    return _raise_and_clear(bench, name)


def _each_warning(bench: DisplayBench) -> list[StepData]:
    bench.require("a warning", "warning.*", "warned")
    names = [f"warning.{flag}" for flag in _FLAGS]
    signalled = [name for name in names if _is_signalled(bench, name, summary="warned")]
    return [step for name in signalled for step in _raise_and_clear(bench, name)]


def _row_of_fault(flag: str) -> DisplayRow:
    description = f"The DUT must raise the alarm for fault.{flag} and no other, and must clear it again."
    return DisplayRow(f"alarm-{flag.replace('_', '-')}", description, partial(_one_fault, flag))


ROWS = [
    *map(_row_of_fault, _FLAGS),
    DisplayRow("warnings", "The DUT must show each warning alone, and must clear it again.", _each_warning),
]
