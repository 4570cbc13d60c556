"""The Python API: batteries in virtual time."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import can

from bmsnode.api.batteries import Batteries, ConfigLayers, Result, seconds_of
from bmsnode.api.timeline import Timeline
from bmsnode.api.virtual_bus import VirtualBus
from bmsnode.errors import ExpectationError, InputError, describe_unknown
from bmsnode.output.observers import FrameWriter
from bmsnode.scenario.executor import ScenarioExecutor
from bmsnode.scenario.parser import Scenario
from bmsnode.sim.bus import Bus, ifaces_of
from bmsnode.sim.loader import ConfigSource, build_nodes
from bmsnode.ticks import LONGEST_S, SECOND_US, to_us


class Simulation(Batteries):
    """Batteries whose time passes only when asked to, the same way each time.

    `config` is a mapping with the keys of a configuration file, the path of such a file, or nothing.
    """

    def __init__(self, config: ConfigSource | ConfigLayers = None) -> None:
        super().__init__(config, live=False)
        self._timeline = Timeline(self._network)
        self._unread: list[can.Message] = []
        self._running = False
        self._network.add_observer(FrameWriter(self._keep))
        self._now(self._network.power_on)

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

    def virtual_time(self) -> AbstractContextManager[None]:
        """Inside it, Python's clocks, threads and asyncio follow the battery, and any `can.Bus` joins its bus."""
        from bmsnode.api.virtual_time import virtual_time

        return virtual_time(self._timeline, self._bus_on)

    def _now(self, action: Callable[[], Result]) -> Result:
        return self._timeline.now(action)

    def _play(self, executor: ScenarioExecutor) -> float:
        __tracebackhide__ = True
        start_us, threads = self._network.now_us, self._timeline.threads
        crashes = threads.crashes if threads else []
        self._now(lambda: executor.start(self._network.halt))
        try:
            self._timeline.wait(start_us + to_us(LONGEST_S), lambda: executor.over or crashes)
        finally:
            executor.stop()
        if crashes:  # or a device that has died would pass for one that has stopped
            raise ExpectationError(crashes.pop())
        return (self._network.now_us - start_us) / SECOND_US

    def _renew(self, scenario: Scenario) -> None:
        nodes = build_nodes([*self._layers, scenario.config])
        if set(ifaces_of(nodes)) != set(self._network.buses):
            raise scenario.config.error("changes the buses; give the Simulation the same `iface` keys")
        self._now(lambda: self._network.connect(nodes))
        self._now(self._network.power_on)

    def _bus_on(self, channel: object) -> Bus:
        """With one bus, any channel is that one."""
        buses = {bus.nodes[0].transmitter.channel: bus for bus in self._network.buses.values()}
        if len(buses) > 1 and channel not in buses:
            raise InputError(f"can.Bus: {describe_unknown('channel', channel, buses)}")
        return buses.get(str(channel)) or next(iter(buses.values()))

    def _keep(self, frames: list[can.Message]) -> None:
        """`run` returns what was sent while it ran, and what was sent at the instant that it began."""
        if not self._running:
            if to_us(frames[-1].timestamp) < self._network.now_us:
                return
            self._forget_stale()
            frames = [frame for frame in frames if to_us(frame.timestamp) == self._network.now_us]
        self._unread += [frame for frame in frames if not frame.is_rx]

    def _forget_stale(self) -> None:
        if self._unread and to_us(self._unread[-1].timestamp) < self._network.now_us:
            self._unread = []
