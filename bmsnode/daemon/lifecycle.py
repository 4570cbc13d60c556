"""`bmsnode run`: opens the buses, logs and servers, starts the clock, and takes it all down again."""

import asyncio
import socket
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import can

from bmsnode.daemon.clock import Clock
from bmsnode.daemon.control import servers
from bmsnode.daemon.control.api import Api
from bmsnode.daemon.systemd import Notifier
from bmsnode.daemon.writer import Writer
from bmsnode.interfaces.pool import BusOptions, InterfacePool
from bmsnode.interfaces.tcp_address import TcpAddress
from bmsnode.output.logs import FrameLog, SpiLog, path_for
from bmsnode.output.observers import EventLines, FrameWriter, TickCallback
from bmsnode.scenario.executor import ScenarioExecutor
from bmsnode.scenario.setup import RunSetup
from bmsnode.sim.network import Network
from bmsnode.sim.node import Node
from bmsnode.sim.startup_checks import describe, polling_notices
from bmsnode.ticks import SECOND_US, TICK_S, to_us

if TYPE_CHECKING:
    from bmsnode.daemon.state.autosaver import Autosaver

CALM_S = 60.0  # stalls closer together than this are one episode


@dataclass
class DaemonOptions:
    bus: BusOptions = field(default_factory=BusOptions)
    speed: float = 1.0
    unfiltered: bool = False
    state_dir: Path | None = None
    control: Path | None = None
    web: TcpAddress | None = None
    web_token: str | None = None


class Daemon:
    def __init__(
        self,
        setup: RunSetup,
        network: Network,
        executor: ScenarioExecutor,
        options: DaemonOptions,
        log_line: Callable[[str], None],
    ) -> None:
        self.writers: list[Writer] = []
        self.stuck = False  # a thread is blocked on its output
        self._setup, self._network, self._executor, self._options, self._log_line = (
            setup,
            network,
            executor,
            options,
            log_line,
        )
        self.interfaces = InterfacePool(options.bus, log_line)
        self._autosavers: list[Autosaver] = []
        self._spi_logs: dict[Node, tuple[SpiLog, Writer]] = {}
        self._log: Writer | None = None
        self._unlogged: list[can.Message] = []
        self._notifier = Notifier()
        self._missed_ticks = 0
        self._stalled_s = -CALM_S

    async def run(self, ready: Callable[[], None]) -> None:
        """Until `stop` or the end of the duration. May raise InputError or ExpectationError."""
        self._end: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.clock = Clock(self._network, self, self._options.speed)
        async with AsyncExitStack() as stack:
            lines = await self._open(stack)
            for line in lines:
                self._log_line(line)
            self._power_on()
            ready()
            self._notifier.send(f"READY=1\nSTATUS={lines[0]}")
            autosavers = [
                asyncio.create_task(autosaver.run(self.clock, self._network)) for autosaver in self._autosavers
            ]
            if self._setup.duration_s is None:
                self.clock.start()
            else:
                self.clock.start(to_us(self._setup.duration_s))
                self._end_on_time()
            try:
                await self._end
            finally:
                self._notifier.send("STOPPING=1")
                self.clock.stop()
                for autosaver in self._autosavers:
                    autosaver.stop()
                await asyncio.gather(*autosavers)
                self._flush_log()

    def stop(self, error: BaseException | None = None) -> None:
        if not self._end.done():
            self._end.set_exception(error) if error else self._end.set_result(None)

    def stalled(self, ticks: int) -> None:
        self._missed_ticks += ticks
        if time.monotonic() - self._stalled_s > CALM_S:
            speed = self._options.speed
            what = (
                "the process was held up"
                if speed == 1
                else f"the machine cannot keep up with --speed {speed:g}: it was behind"
            )
            self._log_line(f"{what} for {ticks * TICK_S:.1f} s; the battery's time stood still meanwhile")
        self._stalled_s = time.monotonic()

    def counters(self) -> dict[str, int]:
        return {
            "missed_ticks": self._missed_ticks,
            "log_errors": sum(writer.failed for writer in self.writers),
            "log_lines_dropped": sum(writer.dropped for writer in self.writers),
            "state_errors": sum(autosaver.errors for autosaver in self._autosavers),
        }

    async def _open(self, stack: AsyncExitStack) -> list[str]:
        """Logs come last, so that a start that fails leaves an earlier log as it was."""
        network, options, lines = self._network, self._options, []
        self.interfaces.check(network)
        stack.callback(self.interfaces.close)
        unfiltered = options.unfiltered or bool(options.web) or self._executor.watches_the_bus
        for bus in network.buses.values():
            link = await self.interfaces.join(bus, unfiltered or any(node.config.device.dbc for node in bus.nodes))
            link.keep_time(self.clock.time_of_day_s, options.speed)
            what = describe(bus.nodes[0]) if len(bus.nodes) == 1 else f"{len(bus.nodes)} batteries"
            lines.append(f"{what}, on {link.name}")
        lines += polling_notices(network.nodes)
        api = Api(network, self.interfaces, self.clock.act, self.counters)
        if hasattr(socket, "AF_UNIX"):  # the commands need it, but `live_bms` does without
            lines.append(f"control socket: {await servers.serve_control(stack, api, options.control)}")
        if options.web:
            lines.append(f"dashboard: {await servers.serve_web(stack, api, options.web, options.web_token)}")
        if options.state_dir:
            from bmsnode.daemon.state.autosaver import Autosaver
            from bmsnode.daemon.state.file import StateFile

            disk = stack.enter_context(ThreadPoolExecutor(1))
            for node in network.nodes:
                file = StateFile(options.state_dir, node)
                stack.callback(file.close)
                file.restore(lines.append)
                self._autosavers.append(Autosaver(file, node, disk, self._log_line))
        stack.callback(self._close_writers)
        self._open_logs()
        return lines

    def _open_logs(self) -> None:
        setup, network = self._setup, self._network
        if setup.log:
            self._log = Writer(FrameLog(setup.log, network.nodes), self._log_line)
            self.writers.append(self._log)
            network.add_observer(FrameWriter(self._unlogged.extend))
        if setup.spi_log:
            for node in network.nodes:
                spi_log = SpiLog(path_for(setup.spi_log, node, len(network.nodes) > 1), node)
                self.writers.append(Writer(spi_log, self._log_line))
                self._spi_logs[node] = spi_log, self.writers[-1]

    def _power_on(self) -> None:
        network = self._network
        network.add_observer(EventLines(network, self._log_line))
        network.add_observer(TickCallback(self._ticked))
        self._setup.power_on(network)
        self._executor.start(self._scenario_ended)
        for bus in network.buses.values():
            self.interfaces.of(bus).deliver = partial(self.clock.act, network.deliver, bus)

    def _scenario_ended(self) -> None:
        if self._executor.error:
            self.stop(self._executor.error)

    def _end_on_time(self) -> None:
        """The duration is the batteries' time, which a stall puts off."""
        if (left_us := self.clock.end_us - self.clock.now_us()) > 0:
            asyncio.get_running_loop().call_later(left_us / SECOND_US / self._options.speed, self._end_on_time)
            return
        self.clock.act(lambda: None)  # a scenario's step at the very end still counts
        self.stop()

    def _ticked(self, node: Node, time_us: int) -> None:
        if node in self._spi_logs:
            spi_log, writer = self._spi_logs[node]
            writer.put(spi_log.take(time_us))
        if node is self._network.nodes[0]:
            self._housekeeping()

    def _housekeeping(self) -> None:
        """After each tick of the first node, so that a tick that hangs starves the watchdog."""
        self._notifier.feed_watchdog()
        self._flush_log()
        self.interfaces.poll(self._network)

    def _flush_log(self) -> None:
        if self._log:
            self._log.put(self._unlogged.copy())
            self._unlogged.clear()

    def _close_writers(self) -> None:
        self.stuck = not all([writer.close() for writer in self.writers])  # noqa: C419 - close every one
