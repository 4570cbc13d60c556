"""The steps of a scenario. `check` finds every mistake before the run starts; `run` yields the times to wake at."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import can

from bmsnode.bench.scenario.rig import Rig, Step
from bmsnode.errors import ExpectationError, InputError
from bmsnode.expression import FAILURES, Expression, refuse_bare_state
from bmsnode.files.document import Document
from bmsnode.files.table import Table
from bmsnode.node import Node
from bmsnode.ticks import LONGEST_S, SECOND_US, tick_after_us, to_us

EVENTS_SHOWN = 8


@dataclass
class Wait(Step):
    longest_us: int

    def run(self, rig: Rig) -> Iterator[int]:
        yield rig.node.now_us + self.longest_us


@dataclass
class Set(Step):
    place: Document

    def check(self, node: Node) -> None:
        for name, value in self.place.data.items():
            with self.place.at(name).blamed():
                node.vocabulary.change(name, value)

    def act(self, rig: Rig) -> None:
        rig.node.set(self.place.data)


@dataclass
class Send(Step):
    frame: can.Message

    def act(self, rig: Rig) -> None:
        rig.network.inject(rig.node, self.frame)


@dataclass
class Command(Step):
    name: str

    def act(self, rig: Rig) -> None:
        rig.node.command(self.name)


class Expect(Step):
    """Looks now, and then just before each tick, by when the frames of the last one have gone out."""

    def __init__(self, place: Document, within_s: float, for_s: float) -> None:
        self.place = place
        with place.blamed():
            self.expression = Expression(place.data, variables=["true_soc_percent"])
            refuse_bare_state(self.expression.text)
        self._within_us, self._for_us = to_us(within_s), to_us(for_s)
        self.longest_us = self._within_us + self._for_us

    def check(self, node: Node) -> None:
        layout = node.firmware.monitor.layout
        for name, number in self.expression.missing(layout.cells, layout.chips):
            last = layout.chips if name == "temperature_c" else layout.cells
            raise self.place.error(f"there is no {name}[{number}]; use a number from 1 to {last}")

    def run(self, rig: Rig) -> Iterator[int]:
        node = rig.node
        end_us = node.now_us + self._within_us
        while not self._holds(rig):
            if node.now_us >= end_us:
                raise self._failure(rig, f" within {self._within_us / SECOND_US:g} s" if self._within_us else "")
            yield min(end_us, tick_after_us(node.now_us))
        end_us = node.now_us + self._for_us
        while node.now_us < end_us:
            yield min(end_us, tick_after_us(node.now_us))
            if not self._holds(rig):
                raise self._failure(rig, f" for {self._for_us / SECOND_US:g} s")
        rig.verdicts[self] = None

    def _variables(self, node: Node) -> dict[str, float]:
        return {"true_soc_percent": node.pack.soc * 100} if "true_soc_percent" in self.expression.names else {}

    def _holds(self, rig: Rig) -> bool:
        try:
            return bool(self.expression.evaluate(rig.node.readings, self._variables(rig.node)))
        except FAILURES as error:
            raise self._failure(rig, f", which cannot be worked out: {error}") from None

    def _failure(self, rig: Rig, how: str) -> ExpectationError:
        node = rig.node
        seen = self.expression.seen(node.readings, self._variables(node))
        lines = [
            ": ".join(filter(None, (self.place.where, f"expected {self.expression.text}{how}"))),
            f"  at {node.now_us / SECOND_US:.1f} s, {node.name} had: {seen}",
            "  last events:" if node.events.history else "  no events yet",
            *(f"  {event}" for event in list(node.events.history)[-EVENTS_SHOWN:]),
        ]
        rig.verdicts[self] = "\n".join(lines)
        return ExpectationError(rig.verdicts[self])


class Play(Step):
    """A recorded load. Time counts from the first row, and the last row stays in force."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._table = table = Table(path, "time_s", ["current_a", "power_w", "ambient_c"])
        table.require("current_a", "power_w")
        self._times_s = table.columns["time_s"]
        self._inputs = {name: column for name, column in table.columns.items() if name != "time_s"}
        if self._times_s[-1] - self._times_s[0] > LONGEST_S:
            raise table.error(-1, f"the file lasts over {LONGEST_S:g} s; is time_s in seconds?")
        self.longest_us = to_us(self._times_s[-1] - self._times_s[0])

    def check(self, node: Node) -> None:
        for name, column in self._inputs.items():
            for extreme in (min(column), max(column)):
                try:
                    node.vocabulary.change(name, extreme)
                except InputError as error:
                    raise self._table.error(column.index(extreme), str(error)) from None

    def run(self, rig: Rig) -> Iterator[int]:
        start_us = rig.node.now_us
        rig.node.events.note("input", f"play {self.path.name}: {' and '.join(self._inputs)}")
        for row, time_s in enumerate(self._times_s):
            yield start_us + to_us(time_s - self._times_s[0])
            inputs: dict[str, Any] = {name: column[row] for name, column in self._inputs.items()}
            rig.node.set(inputs, quiet=True)


class Repeat(Step):
    def __init__(self, times: int, steps: Sequence[Step]) -> None:
        self.times, self.steps = times, steps
        self.longest_us = times * sum(step.longest_us for step in steps)

    def check(self, node: Node) -> None:
        for step in self.steps:
            step.check(node)

    def run(self, rig: Rig) -> Iterator[int]:
        for _ in range(self.times):
            for step in self.steps:
                yield from step.run(rig)
            yield rig.node.now_us  # lets the rig see a loop that takes no time

    def walk(self) -> Iterator[Step]:
        for step in self.steps if self.times else ():
            yield from step.walk() if isinstance(step, Repeat) else [step]
