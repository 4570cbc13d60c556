"""This module is the base of the services that carry a profile's messages on a transport of their own.

The profile decides what each payload holds and when the payload is due. The service splits the payload into frames,
queues the frames, and sends one frame in each inter-frame gap. DroneCAN and NMEA 2000 work in this way.
"""

from abc import ABC, abstractmethod
from binascii import crc32
from collections import deque
from collections.abc import Callable

from bmsnode.protocols.engine.outgoing import Outgoing
from bmsnode.protocols.engine.tx_scheduler import TxScheduler
from bmsnode.protocols.engine.variables import VariableStore
from bmsnode.protocols.service import Host, Service, service_of
from bmsnode.ticks import NEVER_US

BUSY_QUEUE_FRAMES = 256  # From this many queued frames on, a request gets no answer.
FULL_QUEUE_FRAMES = 2 * BUSY_QUEUE_FRAMES  # From this many queued frames on, every new message is dropped.


def serial_number(host: Host, bits: int) -> int:
    """Return `identity.serial` if it is a number that fits in `bits` bits, or else a hash of its text.

    The hash is never 0, which means that a device has no serial number.
    """
    text = host.identity["serial"]
    value_count = 1 << bits
    if text.isascii() and text.isdigit() and int(text) < value_count:
        return int(text)
    return crc32(text.encode()) % (value_count - 4) + 1


class TransportService(Service, ABC):
    """The service owns a queue of frames. A subclass implements `_send_message`, which fills the queue."""

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self.follows_ticks = True
        self._variables = service_of(host, VariableStore).values
        self._tx_scheduler = service_of(host, TxScheduler)
        self._tx_scheduler.transport = self._send_message
        self._tx_queue: deque[tuple[str, int, bytes]] = deque()  # Each entry is a frame's message, address and data.
        self._earliest_tx_us = 0

    def run(self) -> None:
        """Send the oldest queued frame."""
        name, address, data = self._tx_queue.popleft()
        self.host.transmitter.put(name, address, data)
        self._earliest_tx_us = self.host.now_us + self.host.gap_us
        if self._tx_queue:
            self.due_us = self._earliest_tx_us
        else:
            self.due_us = NEVER_US

    @abstractmethod
    def _send_message(self, message: Outgoing, payload: bytes, page: int) -> None:
        """Send a payload that the profile has encoded. The scheduler calls this instead of sending a frame."""

    def _enqueue(
        self, name: str, address: int, payload: bytes, page: int, split: Callable[[bytes], list[bytes]]
    ) -> None:
        """Apply the message's injected fault to the payload, split the result with `split`, and queue the frames."""

        def enqueue_frames(final_payload: bytes) -> None:
            if len(self._tx_queue) < FULL_QUEUE_FRAMES:
                self._tx_queue += [(name, address, data) for data in split(final_payload)]
                self.due_us = max(self._earliest_tx_us, self.host.now_us)

        self.host.transmitter.send(name, address, payload, page=page, by=enqueue_frames)

    def _accepts_request(self) -> bool:
        """Return whether the queue has space for an answer, and log an error if it has none."""
        if len(self._tx_queue) < BUSY_QUEUE_FRAMES:
            return True
        self.host.events.record_rate_limited(
            "error", "requests come faster than they can be answered; some get no reply"
        )
        return False

    def _clear_tx_queue(self) -> None:
        self._tx_queue.clear()
        self.due_us = NEVER_US
