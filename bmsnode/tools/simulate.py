"""`bmsnode simulate`: a network run through virtual time as fast as it goes."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from bmsnode.errors import needs_extra
from bmsnode.files.text import write_text
from bmsnode.output.logs import FrameLog, ReadingsCsv, SpiLog, path_for
from bmsnode.output.observers import EventLines, FrameWriter, TickCallback
from bmsnode.scenario.setup import RunSetup
from bmsnode.sim.node import Node
from bmsnode.testrunner.report_files import prepare_reports
from bmsnode.ticks import NEVER_US, SECOND_US, to_us

DEFAULT_S = 10.0  # with neither a scenario nor a duration


class Run:
    def __init__(self, setup: RunSetup, csv: Path | None, plot: Path | None, report: Path | None) -> None:
        setup.check_outputs(csv, plot, report)
        prepare_reports(report)
        self.network, self.executor = setup.build()
        self._setup, self._csv, self._plot, self._report = setup, csv, plot, report
        self._title = setup.scenario.file.path.stem if setup.scenario and setup.scenario.file.path else "bmsnode"
        if setup.duration_s is None and setup.scenario:
            self._end_us, self.longest_us = NEVER_US, setup.scenario.whole.longest_us
        else:
            self._end_us = self.longest_us = to_us(DEFAULT_S if setup.duration_s is None else setup.duration_s)

    def go(self, log_line: Callable[[str], None], progress: Callable[[int], None]) -> None:
        """May raise ExpectationError; the files are complete all the same."""
        network = self.network
        with ExitStack() as files:
            network.add_observer(EventLines(network, log_line))
            self._open(files)
            self._setup.power_on(network)
            self.executor.start(self._scenario_ended)
            while True:
                network.advance(min(network.now_us + SECOND_US, self._end_us))
                if network.now_us >= self._end_us:
                    break
                progress(network.now_us)
        self.executor.raise_error()

    def _scenario_ended(self) -> None:
        if self.executor.error or self._end_us == NEVER_US:
            self._end_us = self.network.now_us
            self.network.halt()

    def _open(self, files: ExitStack) -> None:
        setup, network = self._setup, self.network
        sampled = {node: self._open_for(node, files) for node in network.nodes}

        def sample(node: Node, time_us: int) -> None:
            for recording in sampled[node]:
                recording.sample(time_us)

        if any(sampled.values()):
            network.add_observer(TickCallback(sample))
        if setup.log:
            network.add_observer(FrameWriter(files.enter_context(closing(FrameLog(setup.log, network.nodes))).write))
        if report := self._report:
            from bmsnode.testrunner.junit import junit

            def write_junit() -> None:
                write_text(report, junit(self._title, self.executor.verdicts(), time.monotonic() - start_s))

            start_s = time.monotonic()
            files.callback(write_junit)

    def _open_for(self, node: Node, files: ExitStack) -> list[Any]:
        """The files that take something from each tick of one node."""
        several, opened = len(self.network.nodes) > 1, list[Any]()
        if self._plot:
            try:
                from bmsnode.output.plot import Plot
            except ImportError as error:
                raise needs_extra("plot", error) from None
            plot = Plot(path_for(self._plot, node, several), node, f"{self._title}: {node.name}")
            opened.append(files.enter_context(closing(plot)))
        if self._csv:
            opened.append(files.enter_context(closing(ReadingsCsv(path_for(self._csv, node, several), node))))
        if self._setup.spi_log:
            spi_log = files.enter_context(closing(SpiLog(path_for(self._setup.spi_log, node, several), node)))
            files.callback(lambda: spi_log.sample(self.network.now_us))  # the words since the last tick
            opened.append(spi_log)
        return opened
