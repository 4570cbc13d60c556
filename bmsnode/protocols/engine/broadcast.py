"""Sends a profile's messages: each at its period and offset, or once for every fault event."""

from collections import deque
from heapq import heapify, heapreplace

from bmsnode.firmware.faults import Fault
from bmsnode.firmware.protection import Change
from bmsnode.firmware.readings import Readings, about
from bmsnode.protocols.engine.schedule import Outgoing
from bmsnode.protocols.service import Host, Service
from bmsnode.ticks import LEAD_US, MS_US, NEVER_US


class Broadcaster(Service):
    def __init__(self, host: Host, messages: list[Outgoing]) -> None:
        super().__init__(host)
        self.sends = {message.name: message.address for message in messages}
        self._messages = messages
        self._by_name = {message.name: message for message in messages}
        self._failed: set[str] = set()

    def start(self) -> None:
        first_us = self.host.now_us + LEAD_US
        self._counts = [0] * len(self._messages)
        self._events: deque[tuple[int, int, Fault]] = deque(maxlen=256)
        self._periodic = [(first_us + m.offset_us, n) for n, m in enumerate(self._messages) if m.period_us]
        self._periodic.append((NEVER_US, 0))
        heapify(self._periodic)
        self._plan()

    def report(self, changes: list[Change]) -> None:
        for change in changes:
            for index, message in enumerate(self._messages):
                if not message.period_us:
                    after_us = self._events[-1][0] + MS_US if self._events else 0
                    due_us = max(self.host.now_us + LEAD_US + message.offset_us, after_us)
                    self._events.append((due_us, index, change.fault))
        self._plan()

    def run(self) -> None:
        readings = self.host.firmware.readings
        due_us, index = self._periodic[0]
        if due_us == self.due_us:
            heapreplace(self._periodic, (due_us + self._messages[index].period_us, index))
        else:
            _, index, fault = self._events.popleft()
            readings = about(readings, fault)
        message, count = self._messages[index], self._counts[index]
        self._counts[index] = count + 1
        page = count % len(message.pages)
        self.host.transmitter.send(
            message.name, message.address, self._encode(message, readings, count), message.fd, page
        )
        self._plan()

    def faults_of(self, message: str) -> tuple[str, ...]:
        pages, faults = self._by_name[message].pages, super().faults_of(message)
        if any(page.counters for page in pages):
            faults += ("bad_counter",)
        if any(page.checksums for page in pages):
            faults += ("bad_checksum",)
        return faults

    def payload(self, address: int) -> bytes | None:
        for message, count in zip(self._messages, self._counts, strict=True):
            if message.address == address:
                return self._encode(message, self.host.firmware.readings, count)
        return None

    def _encode(self, message: Outgoing, readings: Readings, count: int) -> bytes:
        page = message.pages[count % len(message.pages)]
        fault = self.host.transmitter.faults.get(message.name)
        address = message.address + self.host.id_offset
        return page.encode(
            readings, self._fail, 0 if fault == "bad_counter" else count, address, fault == "bad_checksum"
        )

    def _plan(self) -> None:
        self.due_us = self._periodic[0][0]
        if self._events:
            self.due_us = min(self.due_us, self._events[0][0])

    def _fail(self, signal: str, error: Exception) -> None:
        if signal not in self._failed:
            self._failed.add(signal)
            self.host.events.note("error", f"{signal}: {error}; it takes its default whenever that happens")
