"""`bmsnode simulate`: runs a network in virtual time, as fast as the host can, and writes the output files."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Protocol

from bmsnode.errors import ExpectationError
from bmsnode.extras import needs_extra
from bmsnode.files.text import write_text
from bmsnode.output.logs import FrameLog, ReadingsCsv, SpiLog, path_for
from bmsnode.output.observers import EventLines, FrameWriter, TickCallback
from bmsnode.scenario.results import Outcome
from bmsnode.scenario.setup import RunSetup
from bmsnode.scenario.verdict import Verdict, decide
from bmsnode.sim.node import Node
from bmsnode.testrunner.report_files import prepare_reports
from bmsnode.ticks import NEVER_US, SECOND_US, to_us

DEFAULT_DURATION_S = 10.0  # A run with neither a scenario nor a duration lasts this long.


class _SampledOutput(Protocol):
    """An output file that takes a sample of one node after each tick."""

    def sample(self, time_us: int, /) -> None: ...


class Run:
    """One run of `bmsnode simulate`."""

    def __init__(self, setup: RunSetup, csv: Path | None, plot: Path | None, report: Path | None) -> None:
        """Check the arguments and build the network. `report` is the path of the JUnit report."""
        setup.check_outputs(csv, plot, report)
        prepare_reports(report)
        self.network, self.executor = setup.build()
        self._setup = setup
        self._csv_path = csv
        self._plot_path = plot
        self._junit_path = report

        self._title = "bmsnode"
        if setup.scenario and setup.scenario.file.path:
            self._title = setup.scenario.file.path.stem

        # `longest_us` is the length of the progress bar. An end of NEVER_US means that the scenario ends the run.
        if setup.duration_s is not None:
            self._end_us = to_us(setup.duration_s)
            self.longest_us = self._end_us
        elif setup.scenario:
            self._end_us = NEVER_US
            self.longest_us = setup.scenario.whole.longest_us
        else:
            self._end_us = to_us(DEFAULT_DURATION_S)
            self.longest_us = self._end_us

    def run(self, log_line: Callable[[str], None], progress: Callable[[int], None]) -> None:
        """Run to the end. `progress` is called with the network's time after each simulated second.

        Raise ExpectationError if the scenario fails, and InputError if it cannot run. The output files are complete
        in both cases. An advisory expectation that is not met is only logged.
        """
        network = self.network
        with ExitStack() as files:
            network.add_observer(EventLines(network, log_line))
            self._open_outputs(files)
            self._setup.power_on(network)
            self.executor.start(self._on_scenario_end)
            while True:
                network.advance(min(network.now_us + SECOND_US, self._end_us))
                if network.now_us >= self._end_us:
                    break
                progress(network.now_us)

        for result in self.executor.results():
            if result.outcome == Outcome.WARNED:
                log_line(f"warning: {result.failure}")
        decision = decide(self.executor.observations())
        if decision.verdict == Verdict.FAILED:
            raise ExpectationError(decision.reason)
        if decision.verdict in (Verdict.SKIPPED, Verdict.UNDECIDED):
            # A scenario that cannot run is an error. But a simulation may expect nothing, and `--duration` may cut
            # the scenario short.
            self.executor.raise_error()

    def _on_scenario_end(self) -> None:
        """End the run here, unless the scenario ended without an error and `--duration` asks for more."""
        if self.executor.error or self._end_us == NEVER_US:
            self._end_us = self.network.now_us
            self.network.halt()

    def _open_outputs(self, files: ExitStack) -> None:
        """Open every output file, and connect it to the network. Closing `files` completes the files."""
        network = self.network
        sampled_outputs = {node: self._open_sampled_outputs(node, files) for node in network.nodes}

        def sample(node: Node, time_us: int) -> None:
            for output in sampled_outputs[node]:
                output.sample(time_us)

        if any(sampled_outputs.values()):
            network.add_observer(TickCallback(sample))
        if self._setup.log:
            frame_log = FrameLog(self._setup.log, network.nodes)
            files.enter_context(closing(frame_log))
            network.add_observer(FrameWriter(frame_log.write))
        if self._junit_path:
            files.callback(self._write_junit, self._junit_path, start_s=time.monotonic())

    def _open_sampled_outputs(self, node: Node, files: ExitStack) -> list[_SampledOutput]:
        """Open the files that take a sample from each tick of one node."""
        several_nodes = len(self.network.nodes) > 1
        outputs: list[_SampledOutput] = []
        if self._plot_path:
            try:
                from bmsnode.output.plot import Plot
            except ImportError as error:
                raise needs_extra("plot", error) from None
            plot = Plot(path_for(self._plot_path, node, several_nodes), node, f"{self._title}: {node.name}")
            files.enter_context(closing(plot))
            outputs.append(plot)
        if self._csv_path:
            readings_csv = ReadingsCsv(path_for(self._csv_path, node, several_nodes), node)
            files.enter_context(closing(readings_csv))
            outputs.append(readings_csv)
        if self._setup.spi_log:
            spi_log = SpiLog(path_for(self._setup.spi_log, node, several_nodes), node)
            files.enter_context(closing(spi_log))
            # A last sample writes the SPI words that followed the last tick.
            files.callback(lambda: spi_log.sample(self.network.now_us))
            outputs.append(spi_log)
        return outputs

    def _write_junit(self, path: Path, start_s: float) -> None:
        real_s = time.monotonic() - start_s
        from bmsnode.testrunner.junit import junit_of_expectations

        write_text(path, junit_of_expectations(self._title, self.executor.results(), real_s))
