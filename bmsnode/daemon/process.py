"""Runs the daemon as a whole process: this module handles signals, standard error and the exit."""

import asyncio
import gc
import os
import signal
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from bmsnode.daemon.clock import new_loop
from bmsnode.daemon.lifecycle import Daemon, DaemonOptions
from bmsnode.daemon.writer import BackgroundWriter
from bmsnode.errors import OutputError
from bmsnode.output.logs import OutputFile
from bmsnode.scenario.results import Outcome, summary
from bmsnode.scenario.setup import RunSetup
from bmsnode.sim.startup_checks import warnings
from bmsnode.terminal import printable

# A writer's thread may hold the interpreter this long while a frame is due. Python's default is 5 ms.
_THREAD_SWITCH_INTERVAL_S = 0.0005


class _StandardError(OutputFile):
    """Standard error as an output file, so that a background thread can write the daemon's messages."""

    def _open(self) -> None:
        # The file has its own buffer. A thread that is blocked on sys.stderr would hold a lock that Python needs
        # in order to exit.
        self._file = open(sys.stderr.fileno(), "w", errors="backslashreplace", closefd=False)  # noqa: SIM115

    def _write(self, items: Iterable[str]) -> None:
        super()._write(map(printable, items))


class _ProcessHooks:
    """The settings and handlers that affect the whole process. `live_bms` runs a daemon without them."""

    def __init__(self, daemon: Daemon) -> None:
        self.received_signal = False
        self._daemon = daemon

    def install(self) -> None:
        """Install the handlers on the running loop, and tune the interpreter for punctual frames."""
        loop = asyncio.get_running_loop()
        for signal_number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(signal_number, self._on_signal)
        loop.set_exception_handler(self._on_exception)
        sys.setswitchinterval(_THREAD_SWITCH_INTERVAL_S)
        # A full garbage collection over everything that was imported would now and then delay a frame.
        gc.freeze()

    def _on_signal(self) -> None:
        self.received_signal = True
        self._daemon.stop()

    def _on_exception(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        """End the process after a bug in a callback, so that systemd restarts it instead of leaving it half alive."""
        error = context.get("exception")
        if isinstance(error, Exception) and not isinstance(error, OSError):
            self._daemon.stop(error)


def run(setup: RunSetup, options: DaemonOptions) -> None:
    """Run the daemon until a signal, the end of the duration or an error.

    Raise InputError if the daemon cannot start, ExpectationError if the scenario fails, and OutputError if a log is
    incomplete.
    """
    setup.check_outputs()
    network, executor = setup.build(live=True)
    # A problem with standard error cannot be reported anywhere.
    stderr_writer = BackgroundWriter(_StandardError(Path("standard error")), log_line=lambda line: None)

    def log_line(line: str) -> None:
        stderr_writer.put([f"{line}\n"])

    daemon = Daemon(setup, network, executor, options, log_line)
    hooks = _ProcessHooks(daemon)
    for warning in warnings(network.nodes):
        log_line(f"warning: {warning}")
    try:
        with asyncio.Runner(loop_factory=new_loop) as runner:
            runner.run(daemon.run(on_ready=hooks.install))
    finally:
        results = executor.results()
        for result in results:
            if result.outcome == Outcome.WARNED:
                log_line(f"warning: {result.failure}")
        if executor.started and results:
            log_line(summary(results))
        stderr_is_blocked = not stderr_writer.close()

    # A stop by a signal is a clean stop. The failure of the log was reported when it happened.
    report_incomplete_log = any(writer.failed for writer in daemon.writers) and not hooks.received_signal
    if daemon.has_blocked_writer or stderr_is_blocked:
        # A normal exit would flush the blocked output, and so block as well.
        os._exit(int(report_incomplete_log))
    if report_incomplete_log:
        raise OutputError("the log is incomplete")
