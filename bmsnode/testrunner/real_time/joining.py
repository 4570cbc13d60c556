"""Detects the moment at which the DUT's program has joined the bus.

The evidence depends on the kind of bus:

- On the built-in bus, a client completes its handshake.
- On an emulated interface, the program binds a CAN socket.
- On SocketCAN, the kernel lists one more receiver, and one of the program's processes holds a CAN socket.
- On any other interface, joining cannot be seen. The program gets a fixed time to start.

On every kind of bus, a request to the control socket also counts as joining.
"""

import asyncio
import math
import os
import time
from collections.abc import Callable

from bmsnode.interfaces import procfs
from bmsnode.interfaces.base import CanInterface
from bmsnode.interfaces.emulated import emulated_name
from bmsnode.sim.bus import Bus
from bmsnode.testrunner.dut_process import DutProcess

UNSEEN_START_S = 2.0  # A program whose joining cannot be seen gets this long to start.
_POLL_PERIOD_S = 0.02
_SET_FILTERS_S = 0.01  # python-can sets a socket's filters just after it has bound the socket.


def is_shared(bus: Bus) -> bool:
    """Return whether a bus exists outside bmsnode, so that other devices than the DUT may be on it."""
    return bool(bus.iface) and not emulated_name(bus.iface)


class JoinDetector:
    """Watches for one program to join one bus."""

    def __init__(self, bus: Bus, dut: DutProcess, on_join: Callable[[], None]) -> None:
        """`on_join` is called for each proof that the program is on the bus."""
        self.joined = False  # The program has joined, or it may have joined without being seen.
        self._bus = bus
        self._dut = dut
        self._on_join = on_join
        self._deadline_s = math.inf  # `wait` gives up at this time on the monotonic clock.
        self._joins_at_s = math.inf  # The program's emulated socket is ready at this time.
        # The SocketCAN interface had this many receivers before the program started. None means that it is unknown.
        self._earlier_receivers: int | None = None

    def count_existing_sockets(self, interface: CanInterface) -> None:
        """Note the receivers that a SocketCAN interface already has. Call this before the program starts."""
        backend, channel, _ = interface.client_config()
        if backend == "socketcan" and is_shared(self._bus):
            self._earlier_receivers = procfs.can_receivers(channel)

    async def wait(self, timeout_s: float, is_over: Callable[[], bool]) -> None:
        """Watch for the program until `is_over` returns True, or until the timeout.

        The timeout is in real seconds at any speed, because a faster clock does not make a program start faster.
        The time for which the program or bmsnode waits for a core does not count.
        """
        joining_is_visible = not is_shared(self._bus) or self._earlier_receivers is not None
        if joining_is_visible:
            self._give_up_after(timeout_s)
        else:
            self._give_up_after(UNSEEN_START_S)
        earlier_waits_s = procfs.waits_by_thread_s([os.getpid()])
        waited_s = 0.0
        while not is_over():
            if time.monotonic() >= self._deadline_s + waited_s:
                waited_s = self._longest_wait_for_core_s(earlier_waits_s)
            if time.monotonic() >= self._deadline_s + waited_s:
                break
            await asyncio.sleep(_POLL_PERIOD_S)
            self.look_for_socket()
        if not joining_is_visible:
            self.joined = True

    def confirm(self) -> None:
        """Record a proof that the program is on the bus."""
        self.joined = True
        self._on_join()

    def note_bound_socket(self) -> None:
        """Record that the program has bound an emulated socket. The battery waits a moment for the socket's filters."""
        self.joined = True
        self._joins_at_s = min(self._joins_at_s, time.monotonic() + _SET_FILTERS_S)

    def look_for_socket(self) -> None:
        """Confirm the joining if the program has opened a socket on the SocketCAN interface, real or emulated."""
        if time.monotonic() >= self._joins_at_s:
            self.confirm()
        if self._earlier_receivers is None:
            return
        receivers = procfs.can_receivers(self._bus.iface) or 0
        # A new receiver may also belong to another process, such as the user's candump.
        if receivers > self._earlier_receivers and not procfs.lack_can_sockets(self._dut.pids()):
            self.confirm()

    def note_frame_from_unknown_sender(self) -> None:
        """Record a frame that may be from the program or from another device. The program gets a little more time."""
        self.joined = True
        self._give_up_after(UNSEEN_START_S)

    def _longest_wait_for_core_s(self, earlier_waits_s: dict[int, float]) -> float:
        waits_s = procfs.waits_by_thread_s([os.getpid(), *self._dut.pids()])
        return max((wait_s - earlier_waits_s.get(thread, 0.0) for thread, wait_s in waits_s.items()), default=0.0)

    def _give_up_after(self, seconds: float) -> None:
        self._deadline_s = min(self._deadline_s, time.monotonic() + seconds)
