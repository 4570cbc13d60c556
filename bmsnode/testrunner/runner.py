"""Every scenario in turn, on links that stay open between them."""

import asyncio
import gc
import signal
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path

from bmsnode.daemon.clock import new_loop
from bmsnode.errors import InputError, NotApplicableError
from bmsnode.interfaces.pool import BusOptions, InterfacePool
from bmsnode.scenario.executor import ScenarioExecutor
from bmsnode.scenario.setup import RunSetup
from bmsnode.sim.network import Network
from bmsnode.sim.startup_checks import warnings
from bmsnode.testrunner import faketime
from bmsnode.testrunner.attempt import Attempt, Bench
from bmsnode.testrunner.result import TestResult, Verdict

TRIES = 4  # each at half the speed of the last, while the machine cannot keep up
MAX_ABSENCES = 2  # a program that has not joined this many times running never will


class TestRunner:
    def __init__(
        self, setups: dict[str, RunSetup | None], command: Sequence[str], bus: BusOptions, speed: float
    ) -> None:
        """Checks every scenario, so that a mistake in the last does not wait for the first. None is one to skip."""
        self.results = [TestResult(name) for name in setups]
        self.warnings: dict[str, None] = {}
        self._command, self._bus, self._speed = command, bus, speed
        self._ready: dict[str, tuple[RunSetup, Network, ScenarioExecutor]] = {}
        for result, setup in zip(self.results, setups.values(), strict=True):
            if setup is None:
                result.status, result.reason = Verdict.SKIPPED, "by --skip"
                continue
            result.description = setup.scenario.description if setup.scenario else ""
            try:
                network, executor = setup.build(live=True)
            except NotApplicableError as reason:
                result.status, result.reason = Verdict.SKIPPED, str(reason)
                continue
            self._ready[result.name] = setup, network, executor
            self.warnings |= dict.fromkeys(warnings(network.nodes))
            if speed != 1 and not command and (bus.listen.port or any(network.buses)):
                raise InputError(
                    "--speed cannot change the clock of a device that `test` did not start; give a COMMAND"
                )
        if speed != 1 and command:
            faketime.library()

    def run(self, tell: Callable[[TestResult], None], log_line: Callable[[str], None]) -> None:
        """`tell` gets each result as it is known. After a signal, the rest stay undecided."""
        gc.freeze()  # or a full collection would now and then hold the battery up
        try:
            with asyncio.Runner(loop_factory=new_loop) as runner, suppress(asyncio.CancelledError):
                runner.run(self._run(tell, log_line))
        finally:
            gc.unfreeze()

    async def _run(self, tell: Callable[[TestResult], None], log_line: Callable[[str], None]) -> None:
        loop, task = asyncio.get_running_loop(), asyncio.current_task()
        assert task
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            loop.add_signal_handler(number, lambda: task.cancelling() or task.cancel())
        absences = 0
        with (
            closing(InterfacePool(self._bus, log_line)) as interfaces,
            tempfile.TemporaryDirectory(prefix="bmsnode-") as folder,
        ):
            bench = Bench(interfaces, Path(folder) / "control.sock", self._command)
            for result in self.results:
                if result.name in self._ready and absences >= MAX_ABSENCES:
                    result.reason = "not run, as the program does not join the bus"
                elif result.name in self._ready:
                    trial = await self._decide(bench, result, log_line)
                    absences = absences + 1 if trial.was_absent else 0
                tell(result)

    async def _decide(self, bench: Bench, result: TestResult, log_line: Callable[[str], None]) -> Attempt:
        (setup, network, executor), speed, start_s = self._ready.pop(result.name), self._speed, time.monotonic()
        failures = set()
        for tries_left in reversed(range(TRIES)):
            result.status, result.reason = Verdict.UNDECIDED, "interrupted"
            trial = Attempt(bench, network, executor, speed)
            await trial.run(result)
            failure = result.reason.partition("\n")[0]
            if not (trial.host_overloaded or (trial.cpu_starved and failure not in failures)):
                break
            failures.add(failure)
            if not tries_left:
                result.status = Verdict.UNDECIDED
                result.reason += "\nUse a lower --speed, or a machine that is less busy" if speed > 1 else ""
                break
            slower = max(min(1.0, speed), speed / 2)
            doubt = (
                "the machine could not keep up" if trial.host_overloaded else "it failed, but had to wait for a core"
            )
            log_line(f"{result.name}: {doubt} at {speed:g}×; trying again at {slower:g}×")
            speed, (network, executor) = slower, setup.build(live=True)
        result.real_s = time.monotonic() - start_s
        return trial
