"""A service that takes the profile's payloads, and sends each as a run of frames at the bus's pace."""

from binascii import crc32
from collections import deque
from collections.abc import Callable

from bmsnode.protocols.engine.outgoing import Outgoing
from bmsnode.protocols.engine.tx_scheduler import TxScheduler
from bmsnode.protocols.engine.variables import VariableStore
from bmsnode.protocols.service import Host, Service, service_of
from bmsnode.ticks import NEVER_US

MAX_WAITING = 256  # frames; with more, a request gets no answer, and with twice as many nothing more is taken


def serial_number(host: Host, bits: int) -> int:
    """`identity.serial` if it is a number that fits, else one made from it. Never 0, which means none."""
    text = host.identity["serial"]
    if text.isascii() and text.isdigit() and int(text) < 1 << bits:
        return int(text)
    return crc32(text.encode()) % ((1 << bits) - 4) + 1


class TransportService(Service):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self.follows_ticks = True
        self._variables, self._tx_scheduler = service_of(host, VariableStore).values, service_of(host, TxScheduler)
        self._tx_scheduler.carrier = self._carry
        self._waiting: deque[tuple[int, bytes]] = deque()
        self._free_us = 0  # no frame goes before this

    def run(self) -> None:
        self.host.transmitter.put(*self._waiting.popleft())
        self._free_us = self.host.now_us + self.host.gap_us
        self.due_us = self._free_us if self._waiting else NEVER_US

    def _carry(self, message: Outgoing, payload: bytes, page: int) -> None:
        raise NotImplementedError

    def _send(self, name: str, address: int, payload: bytes, page: int, split: Callable[[bytes], list[bytes]]) -> None:
        """The message's faults act on the payload, before it is split."""

        def enqueue(spoilt: bytes) -> None:
            if len(self._waiting) < 2 * MAX_WAITING:
                self._waiting += [(address, data) for data in split(spoilt)]
                self.due_us = max(self._free_us, self.host.now_us)

        self.host.transmitter.send(name, address, payload, page=page, by=enqueue)

    def _can_answer(self) -> bool:
        if len(self._waiting) >= MAX_WAITING:
            self.host.events.note("error", "requests come faster than they can be answered; some get no reply")
        return len(self._waiting) < MAX_WAITING

    def _drop_waiting(self) -> None:
        self._waiting.clear()
        self.due_us = NEVER_US
