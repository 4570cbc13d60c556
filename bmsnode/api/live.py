"""The pytest plugin's `live_bms`: batteries in real time, with the members of a `Simulation`.

A daemon runs on a thread of its own, with its own event loop. Only that thread may change the network, so the methods
here hand each action to the loop and wait for the result.
"""

import asyncio
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from copy import copy
from pathlib import Path
from threading import Event, Thread

import can

from bmsnode.api.batteries import Batteries, ConfigLayers, Result, check_seconds
from bmsnode.daemon.clock import new_loop
from bmsnode.daemon.lifecycle import Daemon, DaemonOptions
from bmsnode.files.document import Document
from bmsnode.interfaces.pool import BusOptions
from bmsnode.interfaces.tcp_address import TcpAddress
from bmsnode.output.observers import FrameWriter
from bmsnode.scenario.executor import ScenarioExecutor
from bmsnode.scenario.formula import Duration
from bmsnode.scenario.parser import Scenario
from bmsnode.scenario.setup import RunSetup
from bmsnode.scenario.steps import Wait
from bmsnode.sim.bus import Bus
from bmsnode.sim.loader import ConfigSource, build_nodes

_ALIVE_CHECK_PERIOD_S = 0.2  # A caller that waits checks this often that the daemon still runs.
_ANY_FREE_PORT = 0


class LiveNode(Batteries):
    """One or more simulated batteries in real time, for clients with threads or in another process.

    The batteries are on the built-in bus, which is a socketcand server. With `iface` in their configuration, they join
    that interface instead.

    :ivar host: The address of the built-in bus.
    :ivar port: The TCP port of the built-in bus, or None if no battery is on the built-in bus.
    :ivar control: The path of the control socket, for `bmsnode status`, `set` and `command`.
    """

    host = "127.0.0.1"

    def __init__(self, config: ConfigSource | ConfigLayers = None) -> None:
        """Start the batteries, and return when they are on their bus.

        :param config: A mapping with the keys of a configuration file, or the path of such a file. Without it, there
            is one battery with the default configuration.
        :raises InputError: If the configuration is not valid, or if its interface cannot be opened.
        """
        super().__init__(config, live=True)
        self._client_buses: list[can.BusABC] = []
        self._cleanup = ExitStack()
        folder = self._cleanup.enter_context(tempfile.TemporaryDirectory())
        self.control = Path(folder) / "control.sock"

        bus_options = BusOptions(TcpAddress(self.host, _ANY_FREE_PORT))
        # A later `play` may expect any frame, so the interfaces must not filter.
        options = DaemonOptions(bus_options, control=self.control, unfiltered=True)
        empty_scenario = ScenarioExecutor(self._network)
        self._daemon = Daemon(RunSetup(), self._network, empty_scenario, options, log_line=lambda line: None)
        self._started: Future[None] = Future()
        self._thread = Thread(target=self._run_daemon, daemon=True)
        self._thread.start()
        self._started.result()

        self.port: int | None = None
        builtin_bus = self._daemon.interfaces.builtin_bus
        if builtin_bus:
            self.port = builtin_bus.address.port

    def bus(self, node: str | None = None) -> can.BusABC:
        """Open a python-can bus that is connected to the batteries.

        :param node: The name of a battery, whose bus is opened. It is needed only if there are several buses.
        :return: A new bus. `close` shuts the bus down.
        :raises InputError: If `node` is unknown, or is needed and missing.
        """
        backend, channel, arguments = self._daemon.interfaces.of(self._bus_of(node)).client_config()
        if backend == "socketcan":
            arguments["fd"] = True
        client_bus = can.Bus(channel, backend, **arguments)
        self._client_buses.append(client_bus)
        return client_bus

    def run(self, seconds: float) -> list[can.Message]:
        """Wait in real time.

        :param seconds: The time to wait.
        :return: The frames that the batteries sent meanwhile, in order of time.
        :raises InputError: If `seconds` is negative, too large or not a number.
        :raises RuntimeError: If the batteries have stopped.
        """
        wait_step = Wait(Duration(Document(check_seconds("seconds", seconds))))
        frames: list[can.Message] = []
        observer = FrameWriter(frames.extend)
        self._act(lambda: self._network.add_observer(observer))
        try:
            self._execute(ScenarioExecutor(self._network, [wait_step]))
        finally:
            self._act(lambda: self._network.remove_observer(observer))
        return [frame for frame in frames if not frame.is_rx]

    def close(self) -> None:
        """Stop the batteries, and shut down each bus that `bus` has opened. The `live_bms` fixture calls this."""
        for client_bus in self._client_buses:
            # The thread of a Notifier would die with a traceback on a closed bus.
            for notifier in can.Notifier.find_instances(client_bus):
                notifier.stop()
            client_bus.shutdown()
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._daemon.stop)
            self._thread.join()
        self._cleanup.close()

    def _run_daemon(self) -> None:
        """Run the daemon on this thread. An error during start-up is raised in the constructor's thread."""
        with asyncio.Runner(loop_factory=new_loop) as runner:
            self._loop = runner.get_loop()
            try:
                runner.run(self._daemon.run(on_ready=lambda: self._started.set_result(None)))
            except Exception as error:
                if self._started.done():
                    raise
                self._cleanup.close()
                self._started.set_exception(error)

    def _act(self, action: Callable[[], Result]) -> Result:
        async def act_on_the_loop() -> Result:
            return self._daemon.clock.act(action)

        self._check_alive()
        return asyncio.run_coroutine_threadsafe(act_on_the_loop(), self._loop).result()

    def _send_frame(self, bus: Bus, frame: can.Message) -> None:
        """Send a frame to the other devices on the bus as well as to the nodes."""

        def send() -> None:
            outgoing = copy(frame)
            outgoing.is_rx = False  # An interface does not transmit a frame that is marked as received.
            self._daemon.interfaces.of(bus).transmit([outgoing])
            self._network.deliver(bus, frame)

        self._act(send)

    def _execute(self, executor: ScenarioExecutor) -> float:
        start_s = time.monotonic()
        ended = Event()
        self._act(lambda: executor.start(ended.set))
        try:
            while not ended.wait(_ALIVE_CHECK_PERIOD_S):
                self._check_alive()
        finally:
            self._act(executor.stop)
        return time.monotonic() - start_s

    def _apply_config(self, scenario: Scenario) -> None:
        """Check that the running nodes already have the scenario's configuration."""
        wanted_configs = [node.config for node in build_nodes([*self._layers, scenario.config])]
        running_configs = [node.config for node in self._network.nodes]
        if wanted_configs != running_configs:
            raise scenario.config.error(
                "a live battery cannot be changed once it runs; put these keys in the marker too"
            )

    def _check_alive(self) -> None:
        if not self._thread.is_alive():
            raise RuntimeError("the live node has stopped")
