"""The pytest plugin's `live_bms`: a daemon on a thread, with the members of a Simulation."""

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

from bmsnode.api.batteries import Batteries, ConfigLayers, Result, seconds_of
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

_POLL_S = 0.2


class LiveNode(Batteries):
    """Batteries in real time, on an embedded bus at `host` and `port`, or on the configured `iface`."""

    host = "127.0.0.1"

    def __init__(self, config: ConfigSource | ConfigLayers = None) -> None:
        super().__init__(config, live=True)
        self._cleanup = ExitStack()
        self._buses: list[can.BusABC] = []
        self.control = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory())) / "control.sock"
        options = DaemonOptions(BusOptions(TcpAddress(self.host, 0)), control=self.control, unfiltered=True)
        self._daemon = Daemon(RunSetup(), self._network, ScenarioExecutor(self._network), options, lambda line: None)
        self._started: Future[None] = Future()
        self._thread = Thread(target=self._serve, daemon=True)
        self._thread.start()
        self._started.result()
        builtin_bus = self._daemon.interfaces.builtin_bus
        self.port = builtin_bus.address.port if builtin_bus else None

    def bus(self, node: str | None = None) -> can.BusABC:
        """A new client of the bus, or of this node's. It is shut down with the node."""
        interface, channel, config = self._daemon.interfaces.of(self._bus_of(node)).client_config()
        if interface == "socketcan":
            config["fd"] = True
        self._buses.append(can.Bus(channel, interface, **config))
        return self._buses[-1]

    def run(self, seconds: float) -> list[can.Message]:
        """Waits, and returns the frames that the nodes sent meanwhile."""
        frames: list[can.Message] = []
        observer, wait = FrameWriter(frames.extend), Wait(Duration(Document(seconds_of("seconds", seconds))))
        self._now(lambda: self._network.add_observer(observer))
        try:
            self._play(ScenarioExecutor(self._network, [wait]))
        finally:
            self._now(lambda: self._network.remove_observer(observer))
        return [frame for frame in frames if not frame.is_rx]

    def close(self) -> None:
        for bus in self._buses:  # or their threads would die noisily on a closed bus
            for notifier in can.Notifier.find_instances(bus):
                notifier.stop()
            bus.shutdown()
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._daemon.stop)
            self._thread.join()
        self._cleanup.close()

    def _serve(self) -> None:
        with asyncio.Runner(loop_factory=new_loop) as runner:
            self._loop = runner.get_loop()
            try:
                runner.run(self._daemon.run(lambda: self._started.set_result(None)))
            except Exception as error:
                if self._started.done():
                    raise
                self._cleanup.close()
                self._started.set_exception(error)

    def _now(self, action: Callable[[], Result]) -> Result:
        async def act() -> Result:
            return self._daemon.clock.act(action)

        self._check_alive()
        return asyncio.run_coroutine_threadsafe(act(), self._loop).result()

    def _send(self, bus: Bus, frame: can.Message) -> None:
        def send() -> None:
            outgoing = copy(frame)
            outgoing.is_rx = False
            self._daemon.interfaces.of(bus).transmit([outgoing])
            self._network.deliver(bus, frame)

        self._now(send)

    def _play(self, executor: ScenarioExecutor) -> float:
        start_s, ended = time.monotonic(), Event()
        self._now(lambda: executor.start(ended.set))
        try:
            while not ended.wait(_POLL_S):
                self._check_alive()
        finally:
            self._now(executor.stop)
        return time.monotonic() - start_s

    def _renew(self, scenario: Scenario) -> None:
        wanted = build_nodes([*self._layers, scenario.config])
        if [node.config for node in wanted] != [node.config for node in self._network.nodes]:
            raise scenario.config.error(
                "a live battery cannot be changed once it runs; put these keys in the marker too"
            )

    def _check_alive(self) -> None:
        if not self._thread.is_alive():
            raise RuntimeError("the live node has stopped")
