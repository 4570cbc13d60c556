"""`bmsnode simulate`: rigs run through virtual time as fast as they go."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from operator import attrgetter
from pathlib import Path
from typing import Any

from bmsnode.bench.reports.junit import junit
from bmsnode.bench.reports.recording import FrameLog, ReadingsCsv, SpiLog, path_for
from bmsnode.bench.scenario.rig import Rig
from bmsnode.bench.setup import Setup, event_line
from bmsnode.errors import needs_extra
from bmsnode.files.text import write_text
from bmsnode.ticks import NEVER_US, SECOND_US, TICK_US, to_us

DEFAULT_S = 10.0  # with neither a scenario nor a duration


class Run:
    def __init__(self, setup: Setup, csv: Path | None, plot: Path | None, report: Path | None) -> None:
        setup.check_outputs(csv, plot, report)
        self.rigs = setup.rigs()
        self._setup, self._csv, self._plot, self._report = setup, csv, plot, report
        self._title = setup.scenario.file.path.stem if setup.scenario and setup.scenario.file.path else "bmsnode"
        self._several = len(self.rigs) > 1
        if setup.duration_s is None and setup.scenario:
            self._end_us, self.longest_us = NEVER_US, setup.scenario.steps.longest_us
        else:
            self._end_us = self.longest_us = to_us(DEFAULT_S if setup.duration_s is None else setup.duration_s)

    def go(self, say: Callable[[str], None], progress: Callable[[int], None]) -> None:
        """May raise ExpectationError; the files are complete all the same."""
        with ExitStack() as files:
            self._open(files)
            for rig in self.rigs:
                rig.node.set(self._setup.inputs)
                rig.node.power_on()
            stride_us = TICK_US if self._samplers or self._spi_logs else SECOND_US
            now_us, until_end = 0, self._end_us == NEVER_US
            while True:
                start_us, now_us = now_us, min(now_us + stride_us, self._end_us)
                try:
                    for rig in self.rigs:
                        rig.advance(now_us, until_end)
                finally:
                    self._record(start_us, say)
                if now_us >= self._end_us or (until_end and all(rig.finished for rig in self.rigs)):
                    return
                progress(now_us)

    def _open(self, files: ExitStack) -> None:
        setup, several = self._setup, self._several
        self._samplers: list[tuple[Rig, Any]] = []
        self._spi_logs: list[SpiLog] = []
        for rig in self.rigs:
            node = rig.node
            if self._plot:
                try:
                    from bmsnode.bench.reports.plot import Plot
                except ImportError as error:
                    raise needs_extra("plot", error) from None
                plot = Plot(path_for(self._plot, node, several), node, f"{self._title}: {node.name}")
                self._samplers.append((rig, files.enter_context(closing(plot))))
            if self._csv:
                table = ReadingsCsv(path_for(self._csv, node, several), node)
                self._samplers.append((rig, files.enter_context(closing(table))))
            if setup.spi_log:
                self._spi_logs.append(
                    files.enter_context(closing(SpiLog(path_for(setup.spi_log, node, several), node)))
                )
        self._log = files.enter_context(closing(FrameLog(setup.log))) if setup.log else None
        if report := self._report:
            write_text(report, "")
            files.callback(lambda: write_text(report, junit(self._title, self.rigs, setup.expectations)))

    def _record(self, start_us: int, say: Callable[[str], None]) -> None:
        frames, events = [], []
        for rig in self.rigs:
            node = rig.node
            frames += node.transmitter.outbox
            events += [(event.time_us, event_line(node, event, self._several)) for event in node.events.fresh]
            node.transmitter.outbox.clear()
            node.events.fresh.clear()
        for _, line in sorted(events, key=lambda event: event[0]):
            say(line)
        if self._log:
            self._log.write(sorted(frames, key=attrgetter("timestamp")) if self._several else frames)
        for spi_log in self._spi_logs:
            spi_log.write(spi_log.take(start_us))
        for rig, sampler in self._samplers:
            if rig.node.now_us > start_us:
                sampler.write(start_us)
