"""`Simulation`, the main class of the Python API: batteries in virtual time."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import can

from bmsnode.api.batteries import Batteries, ConfigLayers, Result, check_seconds
from bmsnode.api.timeline import Timeline
from bmsnode.api.virtual_bus import VirtualBus
from bmsnode.errors import ExpectationError, InputError, describe_unknown
from bmsnode.output.observers import FrameWriter
from bmsnode.scenario.executor import ScenarioExecutor
from bmsnode.scenario.parser import Scenario
from bmsnode.sim.bus import Bus, ifaces_of
from bmsnode.sim.loader import ConfigSource
from bmsnode.sim.node import Node
from bmsnode.ticks import LONGEST_S, SECOND_US, to_us


class Simulation(Batteries):
    """One or more simulated batteries in virtual time.

    Time passes only while the caller waits: in `run`, `run_until` and `play`, or in `recv` on a `bus()`. The simulation
    runs as fast as the host can, and the same calls always give the same frames.

    Example::

        sim = Simulation({"pack": {"soc_percent": 20}})
        sim.set({"current_a": -40})
        frames = sim.run(60)
        sim.run_until("fault.cell_under_voltage", within_s=3600)
        print(sim.readings.soc_percent)
    """

    def __init__(self, config: ConfigSource | ConfigLayers = None) -> None:
        """Build the batteries and power them on, at time 0.

        :param config: A mapping with the keys of a configuration file, the path of such a file, or the name of a
            bundled pack, such as ``"storage-48v"``. Without it, there is one battery with the default configuration.
        :raises InputError: If the configuration cannot be read or is not valid.
        """
        super().__init__(config, live=False)
        self._timeline = Timeline(self._network)
        self._frames_for_run: list[can.Message] = []  # `run` returns these frames.
        self._inside_run = False
        self._network.add_observer(FrameWriter(self._collect_frames))
        self._act(self._network.power_on)

    def run(self, seconds: float) -> list[can.Message]:
        """Let virtual time pass.

        :param seconds: The time to simulate. It may be 0.
        :return: The frames that the batteries sent, in order of time. They include the frames from the instant at
            which the call began, so ``run(0)`` returns an immediate reply to `send`.
        :raises InputError: If `seconds` is negative, too large or not a number.
        """
        end_us = self._network.now_us + to_us(check_seconds("seconds", seconds))
        self._drop_old_frames()
        self._inside_run = True
        try:
            self._timeline.wait(end_us)
        finally:
            self._inside_run = False
        frames = self._frames_for_run
        self._frames_for_run = []
        return frames

    def bus(self, node: str | None = None) -> can.BusABC:
        """Open a python-can bus that is connected to the batteries.

        `recv(timeout)` on that bus moves virtual time to the next frame, or by the timeout. Filters and `send_periodic`
        work, and several buses receive each other's frames.

        :param node: The name of a battery, whose bus is opened. It is needed only if there are several buses.
        :return: A new bus, which receives the frames that are sent from now on.
        :raises InputError: If `node` is unknown, or is needed and missing.
        """
        return VirtualBus(self._timeline, self._bus_of(node))

    def virtual_time(self) -> AbstractContextManager[None]:
        """Make ordinary Python code follow the batteries' clock, inside a `with` block.

        Inside the block, `time.sleep`, Python's clocks, new threads and asyncio use virtual time, and any `can.Bus`
        joins the batteries' bus. One thread runs at a time, and time passes only when every thread waits.

        :return: A context manager. At its end, threads that still wait get SystemExit, and real time is restored.
        """
        from bmsnode.api.virtual_time import virtual_time

        return virtual_time(self._timeline, self._bus_for_channel)

    def _act(self, action: Callable[[], Result]) -> Result:
        return self._timeline.act(action)

    def _execute(self, executor: ScenarioExecutor) -> float:
        __tracebackhide__ = True
        start_us = self._network.now_us
        # Under `virtual_time`, the scheduler adds to this list when a thread dies of an exception.
        crashes = []
        if self._timeline.scheduler:
            crashes = self._timeline.scheduler.crashes
        self._act(lambda: executor.start(self._network.halt))
        try:
            self._timeline.wait(start_us + to_us(LONGEST_S), lambda: executor.ended or crashes)
        finally:
            executor.stop()
        if crashes:
            # A DUT that has crashed must not pass as a DUT that has stopped its current.
            raise ExpectationError(crashes.pop())
        return (self._network.now_us - start_us) / SECOND_US

    def _apply_config(self, scenario: Scenario) -> None:
        """Replace the nodes with fresh ones. The buses stay, so that their clients stay connected."""
        nodes = self._build_nodes(scenario.config)
        if set(ifaces_of(nodes)) != set(self._network.buses):
            raise scenario.config.error("changes the buses; give the Simulation the same `iface` keys")
        if _second_channel(nodes) != _second_channel(self._network.nodes):
            raise scenario.config.error("changes the buses; give the Simulation the same device.forwards.channel")
        self._act(lambda: self._network.connect(nodes))
        self._act(self._network.power_on)

    def _bus_for_channel(self, channel: object) -> Bus:
        """Return the bus that `can.Bus(channel)` joins. If there is only one battery's bus, any name means it."""
        second_bus = self._network.second_bus
        if second_bus and channel == second_bus.channel:
            return second_bus
        buses = {bus.channel: bus for bus in self._network.buses.values()}
        if len(buses) == 1:
            return next(iter(buses.values()))
        if channel not in buses:
            raise InputError(f"can.Bus: {describe_unknown('channel', channel, buses)}")
        return buses[str(channel)]

    def _collect_frames(self, frames: list[can.Message]) -> None:
        """Keep the nodes' frames for `run`. Outside `run`, keep only the frames of the present instant."""
        if not self._inside_run:
            if to_us(frames[-1].timestamp) < self._network.now_us:
                return
            self._drop_old_frames()
            frames = [frame for frame in frames if to_us(frame.timestamp) == self._network.now_us]
        self._frames_for_run += [frame for frame in frames if not frame.is_rx]

    def _drop_old_frames(self) -> None:
        """Drop the kept frames if time has passed since they were sent."""
        if self._frames_for_run and to_us(self._frames_for_run[-1].timestamp) < self._network.now_us:
            self._frames_for_run = []


def _second_channel(nodes: list[Node]) -> str | None:
    spec = nodes[0].spec.second_bus
    if spec is None:
        return None
    return spec.channel
