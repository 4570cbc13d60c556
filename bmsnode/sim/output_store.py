"""Keeps the values that the device under test (DUT) has shown in its outputs.

The store does no I/O. `bmsnode test` reads the DUT's printed lines, topics and responses, and passes each value to
`show`. A Python callable is the only source that the store samples itself. No value ever travels on the CAN bus, where
it would keep a time-out of the DUT alive.
"""

from collections import deque
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

from bmsnode.protocols.output_keys import POLLED_SOURCES, OutputKeys
from bmsnode.sim import output_names
from bmsnode.sim.output_values import UnreadableValueError, convert, is_word_for_a_flag

# `take_new` returns at most this many values. A flood of output drops the oldest.
MAX_NEW_VALUES = 20_000


class ShownValue(NamedTuple):
    """One value that the DUT has shown."""

    value: float | bool  # This is in the reading's unit, after `scale`, `offset` and `equals`.
    # This is on the node's clock. A polled value has the time at which the poll began, so the DUT may have taken the
    # value at any time from then until it is recorded.
    time_us: int
    resolution: float  # This is the finest step that the output has been seen to use. It is 0 for a flag.


class OutputHost(Protocol):
    """The store needs these members of its node."""

    now_us: int

    def apply_output(self, name: str, time_us: int) -> None:
        """Set the inputs that depend on an output, which the DUT has just shown."""


@dataclass
class Output:
    """The state of one output."""

    keys: OutputKeys  # These have the number of the cell or sensor in place of `{n}`.
    entry: str  # This is the name as the user wrote it, such as `cell_v[n]`.
    sample: Callable[[], object] | None = None  # This Python callable takes the place of the source in `keys`.
    latest: ShownValue | None = None
    shown_us: int | None = None  # The DUT last showed something at this time, even if that was "no value".
    resolution: float | None = None  # This is None until the DUT has shown a value.
    problem: str = ""  # This says why the output has no value, unless the DUT has said so itself.

    @property
    def has_matched(self) -> bool:
        """Whether the DUT has ever shown a value, or has last said that it has none."""
        return self.resolution is not None or (self.shown_us is not None and not self.problem)


class OutputStore:
    """The outputs of the DUT, as one node sees them."""

    def __init__(self, host: OutputHost, entries: Mapping[str, OutputKeys], cells: int, sensors: int) -> None:
        self._host = host
        self._entries = entries
        self._cells = cells
        self._sensors = sensors
        self._new: deque[tuple[str, ShownValue]] = deque(maxlen=MAX_NEW_VALUES)
        self.by_name: dict[str, Output] = {}
        self.has_callables = False
        if entries:
            self.use_callables({})

    @property
    def names(self) -> Collection[str]:
        """Return the name of every output. A pattern such as `cell_v[n]` is expanded for the node's pack."""
        return self.by_name.keys()

    def tolerance(self, name: str) -> float | None:
        """Return the output's own `tolerance` key."""
        return self.by_name[name].keys.tolerance

    def is_sampled(self, name: str) -> bool:
        """Return whether bmsnode asks for the output's value. Otherwise the DUT gives a value when it likes."""
        output = self.by_name[name]
        return output.sample is not None or output.keys.source in POLLED_SOURCES

    def latest(self, name: str) -> ShownValue | None:
        """Return the output's last value, or None if the DUT has shown nothing or has last shown "no value"."""
        return self.by_name[name].latest

    def take_new(self) -> list[tuple[str, ShownValue]]:
        """Return every value since the last call, in order, each with the name of its output."""
        new = list(self._new)
        self._new.clear()
        return new

    def use_callables(self, callables: Mapping[str, Callable[..., object]]) -> None:
        """Make these the store's Python callables. The callable of a pattern gets the number of the cell or sensor."""
        outputs = {}
        # A single name, such as `cell_v[3]`, overrides the pattern that includes it.
        for entry in sorted(self._entries, key=output_names.is_pattern, reverse=True):
            for name, number in output_names.expand(entry, self._cells, self._sensors).items():
                keys = self._entries[entry]
                if number is not None:
                    keys = keys.for_number(number)
                outputs[name] = Output(keys, entry)
        for entry in sorted(callables, key=output_names.is_pattern, reverse=True):
            for name, number in output_names.expand(entry, self._cells, self._sensors).items():
                output = outputs.setdefault(name, Output(OutputKeys(), entry))
                output.sample = callables[entry]
                if output_names.is_pattern(entry):
                    output.sample = partial(callables[entry], number)
        self.by_name = outputs
        self.has_callables = bool(callables)

    def refresh(self) -> None:
        """Sample the Python callables."""
        if not self.has_callables:
            return
        now_us = self._host.now_us
        for name, output in self.by_name.items():
            if output.sample is None:
                continue
            try:
                shown = output.sample()
            except Exception as error:
                # A driver may lack an attribute or a key until its first frame has come.
                self.withdraw(name, now_us, problem=f"its callable raised {type(error).__name__}: {error}")
            else:
                self.show(name, shown, now_us)

    def show(self, name: str, shown: object, time_us: int) -> None:
        """Record a text, number or flag just as the DUT has shown it. The output's keys say how to read it."""
        is_flag = output_names.is_flag(name) or (is_word_for_a_flag(shown) and output_names.is_free(name))
        try:
            converted = convert(shown, self.by_name[name].keys, is_flag=is_flag)
        except UnreadableValueError as error:
            self.withdraw(name, time_us, problem=str(error))
            return
        if converted is None:
            self.withdraw(name, time_us)
        else:
            self.record(name, converted.value, time_us, converted.resolution)

    def record(self, name: str, value: float | bool, time_us: int, resolution: float = 0.0) -> None:
        """Record a value that is already in the reading's unit."""
        output = self.by_name[name]
        if output.resolution is None or resolution < output.resolution:
            output.resolution = resolution
        output.latest = ShownValue(value, time_us, output.resolution)
        output.shown_us = time_us
        output.problem = ""
        self._new.append((name, output.latest))
        if output.sample is None:
            self._host.apply_output(name, time_us)

    def withdraw(self, name: str, time_us: int, problem: str = "") -> None:
        """Record that the output has no value. Without a `problem`, the DUT has said so itself."""
        output = self.by_name[name]
        output.latest = None
        output.problem = problem
        if not problem:
            output.shown_us = time_us
        if output.sample is None:
            self._host.apply_output(name, time_us)
