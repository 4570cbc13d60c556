"""The daemon as a whole process: signals, standard error and the exit."""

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
from bmsnode.daemon.writer import Writer
from bmsnode.errors import OutputError
from bmsnode.output.logs import OutputFile
from bmsnode.scenario.results import summary
from bmsnode.scenario.setup import RunSetup
from bmsnode.sim.startup_checks import warnings
from bmsnode.terminal import printable

_SWITCH_S = 0.0005  # how long a writer's thread may keep the interpreter from a deadline


class _StandardError(OutputFile):
    def _open(self) -> None:
        # Its own buffer, so that a thread stuck on it holds no lock that Python needs in order to exit.
        self._file = open(sys.stderr.fileno(), "w", errors="backslashreplace", closefd=False)  # noqa: SIM115

    def _write(self, items: Iterable[str]) -> None:
        super()._write(map(printable, items))


def run(setup: RunSetup, options: DaemonOptions) -> None:
    setup.check_outputs()
    network, executor = setup.build(live=True)
    messages = Writer(_StandardError(Path("standard error")), lambda line: None)
    daemon = Daemon(setup, network, executor, options, lambda line: messages.put([f"{line}\n"]))
    messages.put([f"warning: {text}\n" for text in warnings(network.nodes)])
    signalled = False

    def on_signal() -> None:
        nonlocal signalled
        signalled = True
        daemon.stop()

    def on_exception(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        """A bug in a callback must end the process, for systemd to restart, and not leave it half alive."""
        if isinstance(error := context.get("exception"), Exception) and not isinstance(error, OSError):
            daemon.stop(error)

    def ready() -> None:
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, on_signal)
        loop.set_exception_handler(on_exception)
        sys.setswitchinterval(_SWITCH_S)
        gc.freeze()  # or a full collection over all that was imported would now and then delay a frame

    try:
        with asyncio.Runner(loop_factory=new_loop) as runner:
            runner.run(daemon.run(ready))
    finally:
        if executor.started and (verdicts := executor.verdicts()):
            messages.put([f"{summary(verdicts)}\n"])
        daemon.stuck |= not messages.close()
    failed = any(writer.failed for writer in daemon.writers) and not signalled
    if daemon.stuck:
        os._exit(int(failed))
    if failed:
        raise OutputError("the log is incomplete")
