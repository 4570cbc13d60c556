"""Connects a network to its CAN interfaces, and starts its scenario in real time.

The daemon and the test runner both use this module, so a battery behaves the same under `run` and under `test`.
"""

import asyncio
from collections.abc import Callable
from functools import partial

import can

from bmsnode.daemon.clock import Clock
from bmsnode.interfaces.pool import InterfacePool
from bmsnode.output.observers import TickCallback
from bmsnode.scenario.executor import ScenarioExecutor
from bmsnode.sim.bus import Bus
from bmsnode.sim.network import Network
from bmsnode.sim.node import Node
from bmsnode.ticks import NEVER_US


class RealTimeRun:
    """One run of a network in real time.

    The owner calls `join_buses` and `start_receiving`, powers the network on, and calls `start`. It then waits in
    `wait_for_end` until something calls `end`.
    """

    def __init__(
        self,
        network: Network,
        interfaces: InterfacePool,
        *,
        speed: float,
        max_lag_us: int,
        on_stall: Callable[[int], None],
        housekeeping: Callable[[], None] | None = None,
    ) -> None:
        """Prepare the run on the running event loop.

        `Clock` describes `max_lag_us` and `on_stall`. `housekeeping` is called after each tick of the first node.
        """
        self.clock = Clock(network, speed=speed, max_lag_us=max_lag_us, on_stall=on_stall, on_error=self.end)
        self.started = False
        self._network = network
        self._interfaces = interfaces
        self._speed = speed
        self._housekeeping = housekeeping
        self._end: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    @property
    def ended(self) -> bool:
        """Whether `end` has been called."""
        return self._end.done()

    async def join_buses(self, *, unfiltered: bool) -> None:
        """Connect each bus of the network to its interface. Raise InputError if an interface cannot be opened.

        With `unfiltered`, the interfaces also receive the frames that no node listens to.
        """
        self._interfaces.check(self._network)
        for bus in self._network.all_buses:
            decodes_dut_frames = bus is self._network.second_bus or any(node.config.device.dbc for node in bus.nodes)
            interface = await self._interfaces.join(bus, unfiltered=unfiltered or decodes_dut_frames)
            interface.set_clock(self.clock.time_of_day_s, self._speed)

    def start_receiving(self, on_frame: Callable[[Bus, can.Message], None]) -> None:
        """Pass each frame that an interface receives to `on_frame`, together with its bus."""
        for bus in self._network.all_buses:
            self._interfaces.of(bus).deliver = partial(on_frame, bus)

    def stop_receiving(self) -> None:
        """Discard received frames. The interfaces stay open, so that another run can use them."""
        for bus in self._network.all_buses:
            self._interfaces.of(bus).leave()

    def start(self, executor: ScenarioExecutor, on_scenario_end: Callable[[], None], end_us: int = NEVER_US) -> None:
        """Start the scenario and the clock. The network must be powered on."""
        self.started = True
        self._network.add_observer(TickCallback(self._on_tick))
        executor.start(on_scenario_end)
        self.clock.start(end_us)

    def end(self, error: BaseException | None = None) -> None:
        """Make `wait_for_end` return, or raise the error. Only the first call counts."""
        if self._end.done():
            return
        if error:
            self._end.set_exception(error)
        else:
            self._end.set_result(None)

    async def wait_for_end(self) -> None:
        """Wait until `end` is called, and then stop the clock."""
        try:
            await self._end
        finally:
            self.clock.stop()

    def _on_tick(self, node: Node, time_us: int) -> None:
        if node is self._network.nodes[0]:
            if self._housekeeping:
                self._housekeeping()
            self._interfaces.poll(self._network)
