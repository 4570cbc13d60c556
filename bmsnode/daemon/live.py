"""The pytest plugin's `live_bms`: a daemon on a thread, with the methods of a Simulation."""

import asyncio
import tempfile
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import ExitStack
from pathlib import Path
from threading import Thread
from typing import Any

import can

from bmsnode.bench.python.simulation import single_node, waiting_for
from bmsnode.bench.scenario.rig import Rig
from bmsnode.bench.setup import Setup
from bmsnode.daemon.address import Address
from bmsnode.daemon.clock import new_loop
from bmsnode.daemon.links.embedded import EmbeddedLink
from bmsnode.daemon.runner import Daemon, Options
from bmsnode.firmware.readings import Readings
from bmsnode.loader import ConfigSource

_POLL_S = 0.02


class LiveNode:
    """A battery in real time, on an embedded bus at `host` and `port`, or on the configured `iface`."""

    host = "127.0.0.1"

    def __init__(self, config: ConfigSource = None) -> None:
        self._node = single_node(config)
        self._cleanup = ExitStack()
        self.control = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory())) / "control.sock"
        options = Options(listen=Address(self.host, 0), control=self.control)
        self._daemon = Daemon(Setup(), [Rig(self._node)], options, lambda line: None)
        self._started: Future[None] = Future()
        self._thread = Thread(target=self._serve, daemon=True)
        self._thread.start()
        self._started.result()
        link = self._daemon.slots[0].link
        self.port = link.address.port if isinstance(link, EmbeddedLink) else None

    @property
    def readings(self) -> Readings:
        return self._node.readings

    @property
    def events(self) -> list[str]:
        return [str(event) for event in list(self._node.events.history)]

    def set(self, inputs: Mapping[str, Any]) -> None:
        self._act(self._node.set, inputs)

    def command(self, name: str) -> None:
        self._act(self._node.command, name)

    def run_until(self, expression: str, within_s: float) -> float:
        __tracebackhide__ = True
        start_s = time.monotonic()
        for _ in waiting_for(self._node, expression, within_s):
            if not self._thread.is_alive():
                raise RuntimeError("the live node has stopped")
            time.sleep(_POLL_S)
        return time.monotonic() - start_s

    def bus(self) -> can.BusABC:
        """A new client of the node's bus, which is shut down with the node."""
        if self.port:
            bus = can.Bus("vcan0", "socketcand", host=self.host, port=self.port, tcp_tune=True)
        else:
            backend, colon, channel = (self._node.config.iface or "").partition(":")
            bus = can.Bus(channel, backend) if colon else can.Bus(backend, "socketcan", fd=True)
        return self._cleanup.enter_context(bus)

    def close(self) -> None:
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

    def _act(self, action: Callable[[Any], None], argument: object) -> None:
        async def act() -> None:
            self._daemon.clock.act(self._daemon.slots[0], action, argument)

        asyncio.run_coroutine_threadsafe(act(), self._loop).result()
