"""The life of the daemon behind `bmsnode run` and `live_bms`.

The daemon opens the buses, the servers, the state files and the logs. It runs the batteries in real time until it is
stopped, and then closes everything in the reverse order.
"""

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
from bmsnode.daemon.real_time import RealTimeRun
from bmsnode.daemon.systemd import SystemdNotifier
from bmsnode.daemon.writer import BackgroundWriter
from bmsnode.interfaces.pool import BusOptions, InterfacePool
from bmsnode.interfaces.tcp_address import TcpAddress
from bmsnode.output.logs import FrameLog, SpiLog, path_for
from bmsnode.output.observers import EventLines, FrameWriter, TickCallback
from bmsnode.scenario.executor import ScenarioExecutor
from bmsnode.scenario.setup import RunSetup
from bmsnode.sim.network import Network
from bmsnode.sim.node import Node
from bmsnode.sim.startup_checks import describe, polling_notices
from bmsnode.ticks import SECOND_US, TICK_S, TICK_US, to_us

if TYPE_CHECKING:
    from bmsnode.daemon.state.autosaver import Autosaver

STALL_LOG_GAP_S = 60.0  # A stall is logged only if the previous stall was at least this long ago.


@dataclass
class DaemonOptions:
    """The options that only a run in real time has."""

    bus: BusOptions = field(default_factory=BusOptions)
    speed: float = 1.0  # The batteries' clock runs this many times as fast as real time.
    unfiltered: bool = False  # The interfaces also receive the frames that no node listens to.
    state_dir: Path | None = None
    control: Path | None = None  # This is the path of the control socket. None selects the default path.
    web: TcpAddress | None = None  # The dashboard is served at this address.
    web_token: str | None = None


class Daemon:
    """Runs a network in real time, with its control API, its logs and its saved state."""

    def __init__(
        self,
        setup: RunSetup,
        network: Network,
        executor: ScenarioExecutor,
        options: DaemonOptions,
        log_line: Callable[[str], None],
    ) -> None:
        self.interfaces = InterfacePool(options.bus, log_line)
        self.writers: list[BackgroundWriter] = []  # Each log has one writer.
        self.has_blocked_writer = False  # At shutdown, the thread of a writer was still blocked on its output.
        self._setup = setup
        self._network = network
        self._executor = executor
        self._options = options
        self._log_line = log_line
        self._systemd = SystemdNotifier()
        self._autosavers: list[Autosaver] = []
        self._spi_logs: dict[Node, tuple[SpiLog, BackgroundWriter]] = {}
        self._frame_log_writer: BackgroundWriter | None = None
        self._unlogged_frames: list[can.Message] = []  # The writer gets these frames in one batch after each tick.
        self._missed_ticks = 0
        self._last_stall_s = -STALL_LOG_GAP_S

    @property
    def clock(self) -> Clock:
        """The clock of the network. It exists once `run` has begun."""
        return self._real_time.clock

    async def run(self, on_ready: Callable[[], None]) -> None:
        """Run until `stop` is called or the duration is over. `on_ready` is called when the batteries are powered on.

        Raise InputError if something cannot be opened, and ExpectationError if the scenario fails.
        """
        self._real_time = RealTimeRun(
            self._network,
            self.interfaces,
            speed=self._options.speed,
            max_lag_us=round(TICK_US * self._options.speed),  # In real time, this is one tick at any speed.
            on_stall=self._on_stall,
            housekeeping=self._housekeeping,
        )
        async with AsyncExitStack() as stack:
            startup_lines = await self._open(stack)
            for line in startup_lines:
                self._log_line(line)
            self._power_on()
            on_ready()
            self._systemd.send(f"READY=1\nSTATUS={startup_lines[0]}")
            await self._run_until_stopped()

    def stop(self, error: BaseException | None = None) -> None:
        """Make `run` shut down and return, or raise the error."""
        self._real_time.end(error)

    def counters(self) -> dict[str, int]:
        """Return the daemon's counters, for the control API."""
        return {
            "missed_ticks": self._missed_ticks,
            "log_errors": sum(writer.failed for writer in self.writers),
            "log_lines_dropped": sum(writer.dropped for writer in self.writers),
            "state_errors": sum(autosaver.errors for autosaver in self._autosavers),
        }

    async def _open(self, stack: AsyncExitStack) -> list[str]:
        """Open everything that the run needs, and return the lines that describe it to the user."""
        lines = await self._open_buses(stack)
        lines += polling_notices(self._network.nodes)
        lines += await self._open_servers(stack)
        if self._options.state_dir:
            lines += self._open_state_files(stack, self._options.state_dir)
        # The logs come last, so that a start that fails does not overwrite an earlier log.
        stack.callback(self._close_writers)
        self._open_logs()
        return lines

    async def _open_buses(self, stack: AsyncExitStack) -> list[str]:
        stack.callback(self.interfaces.close)
        has_dashboard = bool(self._options.web)  # The dashboard shows every frame on the bus.
        unfiltered = self._options.unfiltered or has_dashboard or self._executor.watches_the_bus
        await self._real_time.join_buses(unfiltered=unfiltered)
        lines = []
        for bus in self._network.buses.values():
            interface_name = self.interfaces.of(bus).name
            if len(bus.nodes) == 1:
                lines.append(f"{describe(bus.nodes[0])}, on {interface_name}")
            else:
                lines.append(f"{len(bus.nodes)} batteries, on {interface_name}")
        if self._network.second_bus:
            lines.append(f"the gateway's second bus, on {self.interfaces.of(self._network.second_bus).name}")
        return lines

    async def _open_servers(self, stack: AsyncExitStack) -> list[str]:
        options = self._options
        api = Api(self._network, self.interfaces, self.clock.act, self.counters)
        lines = []
        # `live_bms` also runs on platforms without Unix sockets, and has no control socket there.
        if hasattr(socket, "AF_UNIX"):
            control_path = await servers.serve_control(stack, api, options.control)
            lines.append(f"control socket: {control_path}")
        if options.web:
            url = await servers.serve_web(stack, api, options.web, options.web_token)
            lines.append(f"dashboard: {url}")
        return lines

    def _open_state_files(self, stack: AsyncExitStack, state_dir: Path) -> list[str]:
        """Restore each node's saved state, and prepare to save the state while the node runs."""
        from bmsnode.daemon.state.autosaver import Autosaver
        from bmsnode.daemon.state.file import StateFile

        lines: list[str] = []
        disk_thread = stack.enter_context(ThreadPoolExecutor(max_workers=1))
        for node in self._network.nodes:
            state_file = StateFile(state_dir, node)
            stack.callback(state_file.close)
            state_file.restore(lines.append)
            self._autosavers.append(Autosaver(state_file, node, disk_thread, self._log_line))
        return lines

    def _open_logs(self) -> None:
        setup = self._setup
        network = self._network
        if setup.log:
            self._frame_log_writer = BackgroundWriter(FrameLog(setup.log, network.nodes), self._log_line)
            self.writers.append(self._frame_log_writer)
            network.add_observer(FrameWriter(self._unlogged_frames.extend))
        if setup.spi_log:
            several_nodes = len(network.nodes) > 1
            for node in network.nodes:
                spi_log = SpiLog(path_for(setup.spi_log, node, several_nodes), node)
                writer = BackgroundWriter(spi_log, self._log_line)
                self.writers.append(writer)
                self._spi_logs[node] = (spi_log, writer)
            network.add_observer(TickCallback(self._log_spi_words))

    def _power_on(self) -> None:
        network = self._network
        network.add_observer(EventLines(network, self._log_line))
        self._setup.power_on(network)
        self._real_time.start_receiving(partial(self.clock.act, network.deliver))

    async def _run_until_stopped(self) -> None:
        """Run the clock and the autosavers. At the end, save the state and log the last frames."""
        autosave_tasks = []
        for autosaver in self._autosavers:
            autosave_tasks.append(asyncio.create_task(autosaver.run(self.clock, self._network)))
        if self._setup.duration_s is None:
            self._real_time.start(self._executor, self._on_scenario_end)
        else:
            self._real_time.start(self._executor, self._on_scenario_end, end_us=to_us(self._setup.duration_s))
            self._stop_after_duration()
        try:
            await self._real_time.wait_for_end()
        finally:
            self._systemd.send("STOPPING=1")
            for autosaver in self._autosavers:
                autosaver.stop()
            await asyncio.gather(*autosave_tasks)
            self._flush_frame_log()

    def _on_scenario_end(self) -> None:
        """Stop the daemon if the scenario had an error. Otherwise the batteries keep running after the last step."""
        if self._executor.error:
            self.stop(self._executor.error)

    def _stop_after_duration(self) -> None:
        """Stop the daemon if the duration is over, and otherwise check again when it should be.

        The duration is measured on the batteries' clock, so a stall postpones the end.
        """
        remaining_us = self.clock.end_us - self.clock.now_us()
        if remaining_us > 0:
            remaining_real_s = remaining_us / SECOND_US / self._options.speed
            asyncio.get_running_loop().call_later(remaining_real_s, self._stop_after_duration)
            return
        # An empty action advances the network to the end, so that a step at the very last instant still runs.
        self.clock.act(lambda: None)
        self.stop()

    def _on_stall(self, missed_ticks: int) -> None:
        self._missed_ticks += missed_ticks
        if time.monotonic() - self._last_stall_s > STALL_LOG_GAP_S:
            speed = self._options.speed
            if speed == 1:
                problem = "the process was held up"
            else:
                problem = f"the machine cannot keep up with --speed {speed:g}: it was behind"
            self._log_line(f"{problem} for {missed_ticks * TICK_S:.1f} s; the battery's time stood still meanwhile")
        self._last_stall_s = time.monotonic()

    def _housekeeping(self) -> None:
        """Do the periodic work. A tick triggers this work, so that systemd's watchdog notices when ticks stop."""
        self._systemd.feed_watchdog()
        self._flush_frame_log()

    def _log_spi_words(self, node: Node, time_us: int) -> None:
        spi_log, writer = self._spi_logs[node]
        writer.put(spi_log.take(time_us))

    def _flush_frame_log(self) -> None:
        if self._frame_log_writer:
            self._frame_log_writer.put(self._unlogged_frames.copy())
            self._unlogged_frames.clear()

    def _close_writers(self) -> None:
        for writer in self.writers:
            if not writer.close():
                self.has_blocked_writer = True
