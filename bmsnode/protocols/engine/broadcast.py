"""Sends a profile's messages: each at its period and offset, or once for every fault event."""

from collections import deque
from heapq import heapify, heapreplace

from cantools.database import Signal

from bmsnode.firmware.faults import Fault
from bmsnode.firmware.protection import Change
from bmsnode.firmware.readings import Readings, about
from bmsnode.protocols.engine.schedule import Outgoing
from bmsnode.protocols.service import Host, Service
from bmsnode.ticks import LEAD_US, NEVER_US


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
                    after_us = self._events[-1][0] + self.host.gap_us if self._events else 0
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
        if any(page.measurements for page in pages):
            faults += ("impossible",)
        return faults

    def signals_of(self, message: str) -> dict[str, Signal]:
        return {signal.name: signal for page in self._by_name[message].pages for signal in page.signals}

    def carries(self, one: Readings, other: Readings) -> bool:
        return any(page.raw(one) != page.raw(other) for message in self._messages for page in message.pages)

    def told_by_us(self, one: Readings, other: Readings) -> int:
        told_us = max((due_us for due_us, _, _ in self._events), default=0)
        for due_us, index in self._periodic:
            if due_us != NEVER_US:
                message, count = self._messages[index], self._counts[index]
                for number, page in enumerate(message.pages):
                    if page.raw(one) != page.raw(other):
                        turns = (number - count) % len(message.pages)
                        told_us = max(told_us, due_us + turns * message.period_us)
        return told_us

    def payload(self, address: int) -> bytes | None:
        for message, count in zip(self._messages, self._counts, strict=True):
            if message.address == address:
                return self._encode(message, self.host.firmware.readings, count)
        return None

    def _encode(self, message: Outgoing, readings: Readings, count: int) -> bytes:
        turn, number = divmod(count, len(message.pages))
        page, transmitter = message.pages[number], self.host.transmitter
        fault, instead = transmitter.faults.get(message.name), transmitter.overrides.get(message.name)
        raw = page.raw(readings, self._fail)
        if fault == "impossible":
            raw |= page.impossible(turn)
        address = message.address + self.host.id_offset
        return page.pack(raw, 0 if fault == "bad_counter" else count, address, fault == "bad_checksum", instead)

    def _plan(self) -> None:
        self.due_us = self._periodic[0][0]
        if self._events:
            self.due_us = min(self.due_us, self._events[0][0])

    def _fail(self, signal: str, error: Exception) -> None:
        if signal not in self._failed:
            self._failed.add(signal)
            self.host.events.note("error", f"{signal}: {error}; it takes its default whenever that happens")
