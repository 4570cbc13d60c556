"""The base class of the CAN interfaces, which connect one bus of the network to the outside.

A subclass opens, reads and writes one kind of bus. This module does the work that is the same for every kind:

- `join` works out from the nodes which CAN IDs the interface must receive, and whether it needs CAN FD.
- `transmit` stamps each frame with the time of day, and sends the nodes' frames. An interface may put a frame in a
  bounded queue, but must not block. `FrameByFrameInterface` drops and counts a frame that its subclass cannot take.
- An outage lasts from a failure until the bus has worked for RECOVERED_S. The log gets a line when the outage begins,
  a line for each new reason (MAX_REASONS in all), and a line when the outage ends. The nodes run on meanwhile.
- `poll` reports when frames were lost and the failures have stopped, so that the nodes can announce a fault again.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import can

from bmsnode.protocols.frame_copy import received_copy
from bmsnode.sim.bus import Bus
from bmsnode.sim.node import Node

QUIET_S = 0.3  # After this long without a failure, it is worth announcing the present fault again.
MAX_REASONS = 4  # One outage puts at most this many reasons in the log.
RECOVERED_S = 1.5  # This is longer than the slowest usual period, so that a bus that still fails does not flap.


class CanInterface(ABC):
    """A connection to one CAN bus outside the simulator.

    An interface can outlive a network: `bmsnode test` opens the interface once, and joins it to a new network for each
    scenario. The callbacks and the clock are therefore set after construction.
    """

    def __init__(self, name: str, log_line: Callable[[str], None]) -> None:
        self.name = name
        # The interface must receive these addresses. None means all addresses.
        self.addresses: set[int] | None = None
        # Only the nodes send these addresses, so a received frame with such an address is the adapter's echo.
        self.own_addresses: set[int] = set()
        # This is true if any node on the bus sends CAN FD frames.
        self.fd = False
        # `time_s` gives the time of day for frames, and runs `speed` times as fast as real time.
        self.speed = 1.0
        self.time_s: Callable[[], float] = time.time
        # The interface calls this with each frame that it receives.
        self.deliver: Callable[[can.Message], None] = _ignore_frame
        # The interface calls this with each illegal frame that it has dropped.
        self.report_illegal: Callable[[can.Message], None] = _ignore_frame
        # `bmsnode status` shows these counters. A subclass may add its own.
        self.counts = {"outages": 0, "frames_dropped": 0}
        # `trouble` is the reason for the present outage. `last_trouble` keeps the reason after the outage.
        self.trouble: str | None = None
        self.last_trouble: str | None = None
        self._log_line = log_line
        self._last_failure_s = 0.0
        self._needs_announcement = False
        self._logged_reasons: set[str] = set()
        # This tells the bus that a node's frame was not sent after all.
        self._report_lost: Callable[[can.Message], None] = _ignore_frame

    @abstractmethod
    async def open(self, wait: bool) -> None:
        """Open the bus. Raise InputError if the bus is missing, unless `wait` says to go on without the bus."""

    @abstractmethod
    def close(self) -> None:
        """Begin to close the bus, without blocking."""

    def wait_closed(self, until_s: float) -> None:  # noqa: B027 - most interfaces have nothing to wait for
        """Give an adapter until this time on the monotonic clock to shut down."""

    @abstractmethod
    def client_config(self) -> tuple[str, str, dict[str, Any]]:
        """Return the backend, the channel and the other arguments with which python-can connects to this bus."""

    @abstractmethod
    def transmit(self, frames: list[can.Message]) -> list[can.Message]:
        """Stamp the frames with the time of day, send the nodes' frames, and return every frame that was not dropped.

        A frame that came from outside (`is_rx`) is already on the bus, so it is only stamped.
        """

    def join(self, bus: Bus, unfiltered: bool) -> None:
        """Connect a bus of the network to this interface.

        With `unfiltered`, the interface also receives the frames that no node listens to.
        """
        bus.transmit = self.transmit
        bus.transmit_injected = self.transmit_injected
        self._report_lost = bus.on_frame_lost
        self.report_illegal = bus.on_illegal_frame
        if unfiltered or bus.listeners.masked:
            self.addresses = None
        else:
            self.addresses = bus.listeners.addresses
        self.own_addresses = set()
        for node in bus.nodes:
            self.own_addresses |= _send_only_addresses(node)
        self.fd = bus.carries_fd
        self._config = bus.config

    def leave(self) -> None:
        """Discard received frames until the interface joins another bus."""
        self.deliver = _ignore_frame
        self.report_illegal = _ignore_frame

    def set_clock(self, time_s: Callable[[], float], speed: float) -> None:
        """Set the clock that stamps frames. The clock runs `speed` times as fast as real time."""
        self.time_s = time_s
        self.speed = speed

    def transmit_injected(self, frame: can.Message) -> bool:
        """Send a frame of the step `inject`, and return whether the frame was not dropped."""
        outgoing = received_copy(frame)
        outgoing.is_rx = False
        return bool(self.transmit([outgoing]))

    def poll(self) -> bool:
        """Return True once when frames were lost and the failures have stopped. The daemon calls this on each tick."""
        if self._needs_announcement and time.monotonic() - self._last_failure_s > QUIET_S:
            self._needs_announcement = False
            return True
        return False

    def unread_bytes(self) -> list[int | None]:
        """Return how much each client has received and not read. Most interfaces cannot see their clients."""
        return []

    def status(self) -> dict[str, Any]:
        """Return the interface's part of the control API's answer."""
        return {"name": self.name, "trouble": self.trouble, **self.counts}

    def _record_success(self) -> None:
        """End the outage, if there is an outage and its last failure was long enough ago."""
        if self.trouble and time.monotonic() - self._last_failure_s > RECOVERED_S:
            self.trouble = None
            self._log_line(f"{self.name}: frames are flowing again")

    def _drop(self, frame: can.Message) -> None:
        """Count a frame that could not be sent, and tell the bus about the frame."""
        self.counts["frames_dropped"] += 1
        self._last_failure_s = time.monotonic()
        self._needs_announcement = True
        self._report_lost(frame)

    def _record_failure(self, reason: str) -> None:
        """Begin or extend an outage, and log the reason if the reason is new."""
        self._last_failure_s = time.monotonic()
        self._needs_announcement = True
        if self.trouble is None:
            self.counts["outages"] += 1
            self._logged_reasons = {reason}
            self._log_line(f"{self.name}: {reason}; the battery carries on, and its frames are dropped meanwhile")
        elif reason not in self._logged_reasons and len(self._logged_reasons) < MAX_REASONS:
            self._logged_reasons.add(reason)
            self._log_line(f"{self.name}: now {reason}")
        self.trouble = reason
        self.last_trouble = reason


class FrameByFrameInterface(CanInterface):
    """An interface that takes one frame at a time, and that may have to drop a frame."""

    def transmit(self, frames: list[can.Message]) -> list[can.Message]:
        on_the_bus = []
        for frame in frames:
            frame.timestamp = self.time_s()
            if frame.is_rx or self._send(frame):
                on_the_bus.append(frame)
        return on_the_bus

    @abstractmethod
    def _write_frame(self, frame: can.Message) -> bool:
        """Send or queue a frame without blocking. Return False if the frame must be dropped."""

    def _send(self, frame: can.Message) -> bool:
        if not self._write_frame(frame):
            self._drop(frame)
            return False
        self._record_success()
        return True


def _ignore_frame(frame: can.Message) -> None:
    """Discard a frame. This is the callback while the interface has no network."""


def _send_only_addresses(node: Node) -> set[int]:
    """Return the addresses that a node sends and never needs to receive."""
    addresses = set()
    for address in node.sends.values():
        # A node that claims its source address must receive the claim of a rival for the same address.
        may_be_contested = node.claimed_name is not None and node.listens.of(address)
        if address not in node.listens.addresses and not may_be_contested:
            addresses.add(address)
    return addresses
