"""What every kind of bus has in common: it never blocks, never queues, and says its troubles once."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import can

from bmsnode.sim.bus import Bus

QUIET_S = 0.3  # without a failure for this long, it is worth repeating the present fault
MAX_REASONS = 4  # that one outage puts in the log
RECOVERED_S = 1.5  # longer than the slowest usual period, so that a bus that still fails does not flap


class CanInterface(ABC):
    def __init__(self, name: str, log_line: Callable[[str], None]) -> None:
        self.name = name
        self.addresses: set[int] | None = None  # those that it must receive; None for all
        self.own_addresses: set[int] = set()  # those that they only send, and for which no rival may contend
        self.fd = False
        self.speed = 1.0
        self.time_s: Callable[[], float] = time.time
        self.deliver: Callable[[can.Message], None] = lambda frame: None
        self.counts = {"outages": 0, "frames_dropped": 0}
        self.trouble: str | None = None
        self.last_trouble: str | None = None
        self._log_line = log_line
        self._failed_s = 0.0
        self._owed = False
        self._reasons: set[str] = set()
        self._lost: Callable[[can.Message], None] = lambda frame: None

    @abstractmethod
    async def open(self, wait: bool) -> None:
        """Raises InputError if the bus is not there, unless told to wait for it."""

    @abstractmethod
    def close(self) -> None: ...

    def wait_closed(self, until_s: float) -> None:  # noqa: B027 - most have nothing to wait for
        """Gives an adapter until this monotonic time to shut down in good order."""

    @abstractmethod
    def _write_frame(self, frame: can.Message) -> bool: ...

    def join(self, bus: Bus, unfiltered: bool) -> None:
        """Becomes this bus's way to the outside."""
        bus.transmit, self._lost = self.transmit, bus.lost
        self.addresses = None if unfiltered or bus.listeners.masked else bus.listeners.addresses
        self.own_addresses = {
            address
            for node in bus.nodes
            for address in node.sends.values()
            if address not in node.listens.addresses
            and not (node.claimed_name is not None and node.listens.of(address))
        }
        self.fd = any(node.spec.sends_fd for node in bus.nodes)
        self._config = bus.nodes[0].config  # a bus's nodes agree on its bit rates

    def leave(self) -> None:
        """Until it joins another bus, what it receives goes nowhere."""
        self.deliver = lambda frame: None

    @abstractmethod
    def client_config(self) -> tuple[str, str, dict[str, Any]]:
        """How python-can joins this bus: the interface, the channel and any other arguments."""

    def keep_time(self, time_s: Callable[[], float], speed: float) -> None:
        """The time of day for its frames, and how much faster than real time that runs."""
        self.time_s, self.speed = time_s, speed

    def transmit(self, frames: list[can.Message]) -> list[can.Message]:
        """Sends those that the nodes sent, and returns all that were not dropped, with the time of day."""
        carried = []
        for frame in frames:
            frame.timestamp = self.time_s()
            if frame.is_rx or self._send(frame):
                carried.append(frame)
        return carried

    def poll(self) -> bool:
        """Called once a tick. Returns True when frames were lost and the bus now seems well."""
        if self._owed and time.monotonic() - self._failed_s > QUIET_S:
            self._owed = False
            return True
        return False

    def status(self) -> dict[str, Any]:
        return {"name": self.name, "trouble": self.trouble, **self.counts}

    def _send(self, frame: can.Message) -> bool:
        if not self._write_frame(frame):
            self._drop(frame)
            return False
        self._recover()
        return True

    def _recover(self) -> None:
        """The bus seems well just now."""
        if self.trouble and time.monotonic() - self._failed_s > RECOVERED_S:
            self.trouble = None
            self._log_line(f"{self.name}: frames are flowing again")

    def _drop(self, frame: can.Message) -> None:
        self.counts["frames_dropped"] += 1
        self._failed_s, self._owed = time.monotonic(), True
        self._lost(frame)

    def _fail(self, reason: str) -> None:
        self._failed_s, self._owed = time.monotonic(), True
        if self.trouble is None:
            self.counts["outages"] += 1
            self._reasons = {reason}
            self._log_line(f"{self.name}: {reason}; the battery carries on, and its frames are dropped meanwhile")
        elif reason not in self._reasons and len(self._reasons) < MAX_REASONS:
            self._reasons.add(reason)
            self._log_line(f"{self.name}: now {reason}")
        self.trouble = self.last_trouble = reason
