"""The Python API: batteries in virtual time."""

from collections.abc import Callable

import can

from bmsnode.bench.python.batteries import Batteries, Layers, Result, as_frame, seconds_of
from bmsnode.bench.python.bus import VirtualBus
from bmsnode.bench.python.timeline import Timeline
from bmsnode.bench.reports.observers import FrameWriter
from bmsnode.bench.scenario.playback import Playback
from bmsnode.loader import ConfigSource
from bmsnode.ticks import NEVER_US, SECOND_US, to_us


class Simulation(Batteries):
    """Batteries whose time passes only when asked to, the same way each time.

    `config` is a mapping with the keys of a configuration file, the path of such a file, or nothing.
    """

    def __init__(self, config: ConfigSource | Layers = None) -> None:
        super().__init__(config, live=False)
        self._timeline = Timeline(self._network)
        self._unread: list[can.Message] = []
        self._running = False
        self._network.observers.append(FrameWriter(self._keep))
        self._now(self._network.power_on)

    def send(self, message: can.Message | str, node: str | None = None) -> None:
        """Puts a frame on the bus, or on this node's. The next `run` returns any reply."""
        self._now(lambda: self._network.deliver(self._bus_of(node), as_frame(message)))

    def run(self, seconds: float) -> list[can.Message]:
        """Lets time pass, and returns the frames that the nodes sent."""
        end_us = self._network.now_us + to_us(seconds_of("seconds", seconds))
        self._forget_stale()
        self._running = True
        try:
            self._timeline.wait(end_us)
        finally:
            self._running = False
        frames, self._unread = self._unread, []
        return frames

    def bus(self, node: str | None = None) -> can.BusABC:
        """A python-can bus on which waiting for a frame makes virtual time pass."""
        return VirtualBus(self._timeline, self._bus_of(node))

    def _now(self, action: Callable[[], Result]) -> Result:
        return self._timeline.now(action)

    def _play(self, playback: Playback) -> float:
        start_us = self._network.now_us
        playback.start(self._network.halt)
        self._timeline.wait(NEVER_US, lambda: playback.over)
        return (self._network.now_us - start_us) / SECOND_US

    def _keep(self, frames: list[can.Message]) -> None:
        """`run` returns what was sent while it ran, and what was sent at the instant that it began."""
        if not self._running:
            self._forget_stale()
            frames = [frame for frame in frames if to_us(frame.timestamp) == self._network.now_us]
        self._unread += [frame for frame in frames if not frame.is_rx]

    def _forget_stale(self) -> None:
        if self._unread and to_us(self._unread[-1].timestamp) < self._network.now_us:
            self._unread = []
