"""The pytest plugin's `live_bms`: a daemon on a thread, with the members of a Simulation."""

import asyncio
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from pathlib import Path
from threading import Event, Thread

import can

from bmsnode.bench.python.batteries import Batteries, Layers, Result
from bmsnode.bench.scenario.playback import Playback
from bmsnode.bench.setup import Setup
from bmsnode.daemon.address import Address
from bmsnode.daemon.clock import new_loop
from bmsnode.daemon.links.embedded import EmbeddedLink
from bmsnode.daemon.runner import Daemon, Options
from bmsnode.loader import ConfigSource

_POLL_S = 0.2


class LiveNode(Batteries):
    """Batteries in real time, on an embedded bus at `host` and `port`, or on the configured `iface`."""

    host = "127.0.0.1"

    def __init__(self, config: ConfigSource | Layers = None) -> None:
        super().__init__(config, live=True)
        self._cleanup = ExitStack()
        self.control = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory())) / "control.sock"
        options = Options(listen=Address(self.host, 0), control=self.control)
        self._daemon = Daemon(Setup(), self._network, Playback(self._network), options, lambda line: None)
        self._started: Future[None] = Future()
        self._thread = Thread(target=self._serve, daemon=True)
        self._thread.start()
        self._started.result()
        link = self._daemon.links.get("")
        self.port = link.address.port if isinstance(link, EmbeddedLink) else None

    def bus(self, node: str | None = None) -> can.BusABC:
        """A new client of the bus, or of this node's. It is shut down with the node."""
        backend, colon, channel = self._bus_of(node).iface.partition(":")
        if not backend:
            bus = can.Bus("vcan0", "socketcand", host=self.host, port=self.port, tcp_tune=True)
        else:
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

    def _now(self, action: Callable[[], Result]) -> Result:
        async def act() -> Result:
            return self._daemon.clock.act(action)

        return asyncio.run_coroutine_threadsafe(act(), self._loop).result()

    def _play(self, playback: Playback) -> float:
        start_s, ended = time.monotonic(), Event()
        self._now(lambda: playback.start(ended.set))
        while not ended.wait(_POLL_S):
            if not self._thread.is_alive():
                raise RuntimeError("the live node has stopped")
        return time.monotonic() - start_s
