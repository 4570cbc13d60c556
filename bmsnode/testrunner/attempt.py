"""One try at one scenario: the battery waits for the program to join, and the scenario's end ends both."""

import asyncio
import json
import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import can

from bmsnode.daemon.clock import Clock
from bmsnode.daemon.control import servers
from bmsnode.daemon.control.api import Api
from bmsnode.errors import ExpectationError, InputError, NotApplicableError
from bmsnode.interfaces import procfs
from bmsnode.interfaces.pool import InterfacePool
from bmsnode.output.observers import TickCallback
from bmsnode.protocols.engine.receiver import Receiver
from bmsnode.scenario.executor import ScenarioExecutor
from bmsnode.scenario.results import Outcome, summary
from bmsnode.sim.bus import Bus
from bmsnode.sim.network import Network
from bmsnode.sim.node import Node
from bmsnode.testrunner import faketime
from bmsnode.testrunner.dut_process import DutProcess
from bmsnode.testrunner.result import Recorder, TestResult, Verdict
from bmsnode.ticks import SECOND_US

# The battery catches up with the device's clock when it has been held up. A failure is in doubt after the first of
# these lags, and any verdict after the second.
DOUBTFUL_LAG_US = SECOND_US // 2
LAG_ABORT_US = 2 * SECOND_US
BUSY_SHARE = 0.8  # of a core: a program that needs this much may have fallen behind its clock
UNSEEN_START_S = 2.0  # what a program gets to start in, where its joining cannot be seen
_POLL_S = 0.02


@dataclass
class Bench:
    """What the trials of one session share."""

    interfaces: InterfacePool
    control: Path
    command: Sequence[str]


class Attempt:
    def __init__(self, bench: Bench, network: Network, executor: ScenarioExecutor, speed: float) -> None:
        self.host_overloaded = False  # a slower clock might give another verdict
        self.cpu_starved = False  # it failed, and the program had waited for a core long enough to explain that
        self._joined = not bench.command
        self._bench, self._network, self._executor, self._speed = bench, network, executor, speed
        self._bus = network.buses.get("") or next(iter(network.buses.values()))  # the one that the program is told of
        self._device = self._bus.nodes[0].config.device
        self._recorder = Recorder(network)
        self._clock = Clock(network, self, speed)
        self._clock.max_lag_us = LAG_ABORT_US
        self._program = DutProcess(lambda: network.now_us / SECOND_US)
        self._end: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._began_s = 0.0
        self._scheduled_before_s = (0.0, 0.0)
        self._give_up_s = math.inf
        self._receivers: int | None = None

    @property
    def was_absent(self) -> bool:
        """The program ran all the while, and never joined."""
        return not (self._joined or self._program.ending.done())

    async def run(self, result: TestResult) -> None:
        """Fills in the result, as far as it got even if it is cancelled."""
        try:
            async with AsyncExitStack() as stack:
                await self._open(stack)
                outages = self._bench.interfaces.outages
                if self._bench.command:
                    await self._start_program(stack)
                    await self._await_joining()
                if self._joined or self._bus.iface:
                    self._begin()
                if self._began_s or self._end.done():
                    await self._end
                self._clock.stop()
                result.status, result.reason = await self._judge(
                    self._bench.interfaces.outages > outages or self._bench.interfaces.troubled
                )
        finally:
            result.speed, result.output = self._speed, self._program.output()
            self._recorder.fill(result)

    def stop(self, error: BaseException | None = None) -> None:
        self._network.halt()
        self._clock.stop()
        if not self._end.done():
            self._end.set_exception(error) if error else self._end.set_result(None)

    def stalled(self, ticks: int) -> None:
        self.stop()

    async def _open(self, stack: AsyncExitStack) -> None:
        interfaces = self._bench.interfaces
        interfaces.check(self._network)
        for bus in self._network.buses.values():
            link = await interfaces.join(bus, unfiltered=True)
            link.keep_time(self._clock.time_of_day_s, self._speed)
            link.deliver = partial(self._deliver, bus)
            stack.callback(link.leave)
        stack.callback(self._clock.stop)
        if interfaces.builtin_bus:
            interfaces.builtin_bus.on_client = self._join
        await servers.serve_control(stack, Api(self._network, interfaces, self._act, dict), self._bench.control)

    async def _start_program(self, stack: AsyncExitStack) -> None:
        interface, channel, config = self._bench.interfaces.of(self._bus).client_config()
        command = list(self._bench.command)
        for name, value in {"channel": channel, "host": config.get("host"), "port": config.get("port")}.items():
            if value is None and any(f"{{{name}}}" in word for word in command):
                raise InputError(f"{{{name}}} is for the embedded bus; with --iface, use {{channel}}")
            command = [word.replace(f"{{{name}}}", str(value)) for word in command]
        environment = os.environ | {
            "CAN_INTERFACE": interface,
            "CAN_CHANNEL": channel,
            "CAN_CONFIG": json.dumps(config),
            "BMSNODE_CONTROL": str(self._bench.control),
        }
        if self._speed != 1:
            environment |= faketime.environment(self._speed)
        if interface == "socketcan":
            self._receivers = procfs.can_receivers(channel)
        await stack.enter_async_context(self._program.running(command, environment))
        self._clock.set_time_of_day()  # as the program's clock has just been
        self._program.ending.add_done_callback(lambda _: self.stop())

    async def _await_joining(self) -> None:
        """In real time, since start-up does not get faster."""
        visible = not self._bus.iface or self._receivers is not None
        self._give_up_s = min(self._give_up_s, time.monotonic() + (self._device.start_s if visible else UNSEEN_START_S))
        while not (self._began_s or self._end.done()) and time.monotonic() < self._give_up_s:
            await asyncio.sleep(_POLL_S)
            self._look_for_socket()
        self._joined |= not visible

    def _look_for_socket(self) -> None:
        has_more = self._receivers is not None and (procfs.can_receivers(self._bus.iface) or 0) > self._receivers
        if has_more and not procfs.lack_can_sockets(self._program.pids()):  # or it was someone's candump
            self._join()

    def _join(self) -> None:
        self._joined = True
        self._begin()

    def _begin(self) -> None:
        if self._began_s or self._end.done():
            return
        if self._bench.command and self._speed != 1:
            pids = self._program.pids()
            if reason := faketime.unreached(pids):
                self.stop(InputError(f"{reason}; so its clock would not follow --speed. Leave that out"))
                return
            self._scheduled_before_s = procfs.scheduled_s(pids)
        self._began_s = time.monotonic()
        self._network.add_observer(TickCallback(self._ticked))
        self._network.power_on()
        self._executor.start(self.stop)
        self._clock.start()

    def _ticked(self, node: Node, time_us: int) -> None:
        if node is self._network.nodes[0]:
            self._bench.interfaces.poll(self._network)

    def _act(self, action: Callable[..., Any], *arguments: object) -> None:
        self._join()
        if not self._end.done():
            self._clock.act(action, *arguments)

    def _deliver(self, bus: Bus, frame: can.Message) -> None:
        if bus.iface and self._bench.command and not self._began_s:
            self._look_for_socket()
            if not self._began_s:  # it may be from another device on that bus
                self._joined, self._give_up_s = True, min(self._give_up_s, time.monotonic() + UNSEEN_START_S)
                return
        self._act(self._network.deliver, bus, frame)

    async def _judge(self, outage: bool) -> tuple[Verdict, str]:
        executor, lag_s = self._executor, self._clock.worst_lag_us / SECOND_US
        behind = f"the machine could not keep up: the battery fell {lag_s:.1f} s behind"
        if self._clock.worst_lag_us >= LAG_ABORT_US:
            self.host_overloaded = True
            return Verdict.UNDECIDED, behind
        if outage:
            return Verdict.UNDECIDED, f"the bus was in trouble: {self._bench.interfaces.last_trouble}"
        if failure := await self._failure():
            if doubt := behind if self._clock.worst_lag_us >= DOUBTFUL_LAG_US else self._program_was_behind():
                self.host_overloaded = True
                return Verdict.UNDECIDED, f"{doubt}. So this may be no fault of the device's:\n{failure}"
            if self._speed != 1 and self._bench.command and faketime.has_endless_wait(self._program.pids()):
                return (
                    Verdict.UNDECIDED,
                    f"{faketime.ENDLESS_WAIT}. So this may be no fault of the device's:\n{failure}",
                )
            self.cpu_starved = self._scheduled_s()[1] * self._speed * SECOND_US >= DOUBTFUL_LAG_US
            return Verdict.FAILED, failure
        if isinstance(executor.error, NotApplicableError):
            return Verdict.SKIPPED, str(executor.error)
        if executor.error:
            return Verdict.UNDECIDED, str(executor.error)
        if not (verdicts := executor.verdicts()):
            return Verdict.SKIPPED, "it expects nothing"
        return Verdict.PASSED if all(v.outcome == Outcome.MET for v in verdicts) else Verdict.UNDECIDED, summary(
            verdicts
        )

    async def _failure(self) -> str | None:
        """What the device did wrong, if anything."""
        if self._program.ending.done():
            when = f"at {self._network.now_us / SECOND_US:.1f} s" if self._began_s else "before it joined the bus"
            return f"the program {self._program.ending.result()} {when}; it must run until it is ended"
        if not self._joined:
            return "the program never joined the bus; see CAN_INTERFACE, CAN_CHANNEL and CAN_CONFIG, or device.start_s"
        if isinstance(self._executor.error, ExpectationError):
            return str(self._executor.error)
        if message := await self._hung():
            return f"the program hangs: it has stopped sending {message}, and stopped reading the bus"
        return None

    async def _hung(self) -> str | None:
        """A time-out makes a hung device's current 0, which must not pass for having stopped."""
        services = (service for node in self._network.nodes for service in node.services)
        lapsed = next((s.lapsed for s in services if isinstance(s, Receiver) and s.lapsed), None)
        builtin_bus = self._bench.interfaces.builtin_bus
        if not (lapsed and builtin_bus and self._bench.command):
            return None
        before, end_s = builtin_bus.unread_bytes(), time.monotonic() + max(0.3, self._device.react_s / self._speed)
        while before and all(before) and builtin_bus.unread_bytes() == before:
            if time.monotonic() > end_s:
                return lapsed
            await asyncio.sleep(_POLL_S)
        return None

    def _program_was_behind(self) -> str | None:
        if sum(self._scheduled_s()) > BUSY_SHARE * (time.monotonic() - self._began_s):
            return "the machine could not keep up: the program never got to rest"
        return None

    def _scheduled_s(self) -> tuple[float, float]:
        """How long the program has run on a faster clock, and how long it has waited for a core."""
        if not (self._bench.command and self._speed > 1 and self._began_s):
            return 0.0, 0.0
        ran_s, waited_s = procfs.scheduled_s(self._program.pids())
        return ran_s - self._scheduled_before_s[0], waited_s - self._scheduled_before_s[1]
