"""Sends a profile's messages: each at its period and offset, on its trigger, or in a reply."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from heapq import heapify, heappop, heappush, heapreplace
from typing import Any, NamedTuple

from cantools.database import Signal

from bmsnode.expression import FAILURES
from bmsnode.firmware.faults import Fault
from bmsnode.firmware.protection import FaultChange
from bmsnode.firmware.readings import Readings, with_fault
from bmsnode.protocols.engine.long_messages import LongMessages
from bmsnode.protocols.engine.outgoing import Outgoing
from bmsnode.protocols.engine.variables import VariableStore
from bmsnode.protocols.service import Host, Service
from bmsnode.ticks import LEAD_US, NEVER_US, TICK_US

MAX_WAITING = 256  # frames of replies, and of triggered messages; with more waiting, a request gets no answer


class _Waiting(NamedTuple):
    due_us: int
    message: int
    page: int | None = None  # None: the next in turn
    variables: Mapping[str, Any] | None = None  # as they were when it was asked for
    fault: Fault | None = None


class TxScheduler(Service):
    def __init__(self, host: Host, messages: list[Outgoing], memory: VariableStore, long: LongMessages) -> None:
        super().__init__(host)
        self.sends = {message.name: message.address for message in messages}
        self.carrier: Callable[[Outgoing, bytes, int], None] | None = None  # takes each message's payload and page
        self._messages, self._memory, self._long = messages, memory, long
        self._index = {message.name: index for index, message in enumerate(messages)}
        self._watched = [index for index, message in enumerate(messages) if message.trigger in ("once", "change")]
        self.follows_ticks = bool(self._watched)

    def start(self) -> None:
        first_us = self.host.now_us + LEAD_US
        self._counts = [0] * len(self._messages)  # of frames, for the counters
        self._turns = [0] * len(self._messages)  # of pages
        self._last: dict[int, object] = {}  # what each watched message last had to tell
        self._triggered: deque[_Waiting] = deque()
        self._replies: deque[_Waiting] = deque()
        self._resting: list[int] = []  # governed messages whose `while` is false
        self._reply_us = 0  # no reply goes before this
        self._periodic = [(first_us + m.offset_us, n) for n, m in enumerate(self._messages) if m.period_us]
        self._periodic.append((NEVER_US, 0))
        heapify(self._periodic)
        self._plan()

    def on_fault_changes(self, changes: list[FaultChange]) -> None:
        for change in changes:
            for index, message in enumerate(self._messages):
                if message.trigger == "fault":
                    self._trigger(index, None, change.fault)
        self._plan()

    def on_tick(self) -> None:
        readings, variables = self.host.firmware.readings, self._memory.values
        for index in self._watched:
            message = self._messages[index]
            if message.condition and not self._memory.holds(message.condition):
                self._last.pop(index, None)
                continue
            news = [page.raw(readings, variables) for page in message.pages] if message.trigger == "change" else ()
            known = index in self._last or not message.period_us  # or its period is about to tell it anyway
            if self._last.get(index) != news and len(self._triggered) < MAX_WAITING:
                self._last[index] = news
                for page in range(len(message.pages)) if known else ():
                    self._trigger(index, page, None)
        self._plan()

    def reply(self, names: Sequence[str], delay_us: int, gap_us: int | None, interleave: bool) -> bool:
        """Every page of each message, after any replies that still wait. Returns False if too many do."""
        if len(self._replies) >= MAX_WAITING:
            self.host.events.note("error", "requests come faster than they can be answered; some get no reply")
            return False
        indices = [self._index[name] for name in names if name in self._index]
        frames = [(index, page) for index in indices for page in range(len(self._messages[index].pages))]
        if interleave:
            frames.sort(key=lambda frame: frame[1])
        variables, gap_us = dict(self._memory.values), self.host.gap_us if gap_us is None else gap_us
        due_us = max(self._reply_us, self.host.now_us + delay_us)
        for index, page in frames:
            if not (condition := self._messages[index].condition) or self._memory.holds(condition):
                self._replies.append(_Waiting(due_us, index, page, variables))
                # Never two replies at once, so that two nodes which answer each other take their time.
                self._reply_us, due_us = due_us + self.host.gap_us, due_us + gap_us
        while self._replies and self._replies[0].due_us <= self.host.now_us:
            self._send(self._replies.popleft())
        self._plan()
        return True

    def reevaluate(self) -> None:
        """A service has changed its variables. A message that they now allow starts at once, after its offset."""
        self._resting += [index for due_us, index in self._periodic if due_us != NEVER_US and self._is_barred(index)]
        self._periodic = [entry for entry in self._periodic if entry[0] == NEVER_US or entry[1] not in self._resting]
        heapify(self._periodic)
        for index in [index for index in self._resting if not self._is_barred(index)]:
            self._resting.remove(index)
            heappush(self._periodic, (self.host.now_us + self._messages[index].offset_us, index))
        self._plan()

    def send_now(self, name: str) -> None:
        """Every page of it, whatever its `while`."""
        index = self._index[name]
        for page in range(len(self._messages[index].pages)):
            self._send_page(index, page, self.host.firmware.readings, self._memory.values)

    def run(self) -> None:
        due_us, index = self._periodic[0]
        if due_us == self.due_us:
            message = self._messages[index]
            if message.condition is None or self._memory.holds(message.condition):
                heapreplace(self._periodic, (due_us + message.period_us, index))
                self._send_page(index, None, self.host.firmware.readings, self._memory.values)
            elif message.governed:
                self._resting.append(heappop(self._periodic)[1])
            else:  # it looks again soon, so that a long period does not put off its first frame
                heapreplace(self._periodic, (due_us + min(message.period_us, TICK_US), index))
        elif self._triggered and self._triggered[0].due_us == self.due_us:
            self._send(self._triggered.popleft())
        else:
            self._send(self._replies.popleft())
        self._plan()

    def faults_of(self, message: str) -> tuple[str, ...]:
        pages, faults = self._messages[self._index[message]].pages, super().faults_of(message)
        if any(page.counters for page in pages):
            faults += ("bad_counter",)
        if any(page.checksums for page in pages):
            faults += ("bad_checksum",)
        if any(page.measurements for page in pages):
            faults += ("impossible",)
        return faults

    def signals_of(self, message: str) -> dict[str, Signal]:
        return {signal.name: signal for page in self._messages[self._index[message]].pages for signal in page.signals}

    def payload(self, address: int) -> bytes | None:
        for index, message in enumerate(self._messages):
            if message.address == address:
                page = self._turns[index] % len(message.pages)
                return self._encode(index, page, self.host.firmware.readings, self._memory.values)
        return None

    def carries(self, one: Readings, other: Readings) -> bool:
        # The answer must not depend on how far a session has come, so the present variables are not used.
        at_start = self._memory.values | self._memory.rules.starts
        return any(self._telling_pages(message, one, other, at_start) for message in self._messages)

    def next_tx_time_us(self, one: Readings, other: Readings) -> int:
        present = self._memory.values
        unasked = (m for m in self._messages if m.trigger not in (None, "reply"))
        triggered = (m for m in unasked if self._telling_pages(m, one, other, present))
        told_us = self.host.now_us + TICK_US - 1 if any(triggered) else 0
        for due_us, index in self._periodic:
            if due_us != NEVER_US:
                message = self._messages[index]
                for page in self._telling_pages(message, one, other, present):
                    turns = (page - self._turns[index]) % len(message.pages)
                    told_us = max(told_us, due_us + turns * message.period_us)
        return told_us

    def _telling_pages(self, message: Outgoing, one: Readings, other: Readings, values: Mapping[str, Any]) -> list[int]:
        """Those that differ between the two, before or after whatever handshake the variables stand for."""

        def told(page: int, readings: Readings, variables: Mapping[str, Any]) -> object:
            with suppress(*FAILURES):
                if message.condition is None or message.condition.evaluate(readings, variables):
                    return message.pages[page].raw(readings, variables)
            return None

        trials = [values, self._memory.rules.trials(1)]
        return [n for n in range(len(message.pages)) if any(told(n, one, v) != told(n, other, v) for v in trials)]

    def _is_barred(self, index: int) -> bool:
        message = self._messages[index]
        return message.governed and message.condition is not None and not self._memory.holds(message.condition)

    def _trigger(self, index: int, page: int | None, fault: Fault | None) -> None:
        message = self._messages[index]
        if fault and (
            len(self._triggered) >= MAX_WAITING
            or not (message.condition is None or self._memory.holds(message.condition))
        ):
            return
        after_us = self._triggered[-1].due_us + self.host.gap_us if self._triggered else 0
        due_us = max(self.host.now_us + LEAD_US + (0 if message.period_us else message.offset_us), after_us)
        self._triggered.append(_Waiting(due_us, index, page, None, fault))

    def _send(self, waiting: _Waiting) -> None:
        readings = self.host.firmware.readings
        readings = with_fault(readings, waiting.fault) if waiting.fault else readings
        self._send_page(waiting.message, waiting.page, readings, waiting.variables or self._memory.values)

    def _send_page(self, index: int, page: int | None, readings: Readings, variables: Mapping[str, Any]) -> None:
        message, transmitter = self._messages[index], self.host.transmitter
        if page is None:
            page = self._turns[index] % len(message.pages)
            self._turns[index] += 1
        data = (
            None
            if transmitter.faults or transmitter.overrides
            else message.pages[page].encode_fast(readings, variables)
        )
        if data is None:
            data = self._encode(index, page, readings, variables)
        self._counts[index] += 1
        if self.carrier:
            self.carrier(message, data, page)
        elif message.long:
            self._long.send(message.name, message.address, data, page)
        else:
            transmitter.send(message.name, message.address, data, message.fd, page)

    def _encode(self, index: int, number: int, readings: Readings, variables: Mapping[str, Any]) -> bytes:
        message, count, transmitter = self._messages[index], self._counts[index], self.host.transmitter
        page = message.pages[number]
        fault, instead = transmitter.faults.get(message.name), transmitter.overrides.get(message.name)
        raw = page.raw(readings, variables, self._memory.fail)
        if fault == "impossible":
            raw |= page.impossible(count // len(message.pages))
        address = message.address + self.host.id_offset
        return page.pack(raw, 0 if fault == "bad_counter" else count, address, fault == "bad_checksum", instead)

    def _plan(self) -> None:
        self.due_us = self._periodic[0][0]
        if self._triggered:
            self.due_us = min(self.due_us, self._triggered[0].due_us)
        if self._replies:
            self.due_us = min(self.due_us, self._replies[0].due_us)
