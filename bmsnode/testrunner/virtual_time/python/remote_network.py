"""This module is the program's end of the lock-step link. To the timeline it looks like the simulator's network.

The program's clock starts at 0 when the process starts, and goes through three stages:

1. Until the program opens a bus, the battery is off, and time passes without asking anybody.
2. From then on, time passes in turns with the battery. The battery's clock is behind by the length of stage 1.
3. When the link closes, the test is over. Time passes freely again for a little while, so the program can clean up.
"""

import os
import sys
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

import can

from bmsnode.protocols.frame_rules import describe_illegal
from bmsnode.testrunner.virtual_time import link
from bmsnode.testrunner.virtual_time.frames import frame_of_record, record_of_frame
from bmsnode.testrunner.virtual_time.link import Kind, Record, RecordDecoder
from bmsnode.ticks import SECOND_US

# The program has this much of its own time to open a bus, and to exit after the test.
MAX_START_S = 600
MAX_CLEAN_UP_S = 5
_READ_BYTES = 64 * 1024


class RemoteBus:
    """One bus of the battery, with the program's python-can buses that have joined it."""

    def __init__(self, network: "RemoteNetwork", number: int, channel: str) -> None:
        self.number = number
        self.channel = channel
        self.clients: list[Any] = []
        self._network = network

    def on_illegal_frame(self, frame: can.Message) -> None:
        """End the attempt, which an illegal frame fails."""
        self._network.end_attempt(Kind.ILLEGAL_FRAME, describe_illegal(frame))


class RemoteNetwork:
    """The batteries at the other end of the link. Only the thread that has the turn uses this object."""

    def __init__(self, link_descriptor: int, on_test_over: Callable[[], None]) -> None:
        self.now_us = 0
        self.buses: list[RemoteBus] = []
        self.second_bus: RemoteBus | None = None  # A gateway has this bus, which is the last of `buses`.
        # A bus sets this flag if the program may wait for its frames in `select`, where the scheduler cannot tell.
        self.always_wakes_on_frames = False
        self._link = link_descriptor
        self._on_test_over = on_test_over
        self._decoder = RecordDecoder()
        self._unsent: list[Record] = []
        self._unread: deque[Record] = deque()
        self._power_on_us = 0
        # The clock may move to any time before this deadline without asking the battery.
        self._deadline_us = MAX_START_S * SECOND_US
        self._test_is_over = False

    @property
    def moment(self) -> str:
        """Return the words that say when something has happened."""
        if not self.buses:
            return "before it joined the bus"
        return f"at {self._battery_time_us / SECOND_US:.1f} s"

    def join(self) -> None:
        """Make the battery power on, and learn its buses. A second call does nothing."""
        if self.buses:
            return
        self._power_on_us = self.now_us
        self._unsent.append(Record(Kind.HELLO, number=link.VERSION))
        self._take_turns()
        if not self.buses:  # bmsnode has gone.
            _exit_at_once()

    def advance(self, until_us: int) -> None:
        """Let time pass until `until_us`."""
        if self.always_wakes_on_frames:
            self._wait(until_us, link.WAKE_ON_FRAME)
        else:
            self._wait(until_us, flags=0)

    def advance_by_instants(self, until_us: int) -> None:
        """Let time pass until `until_us`, or until the battery sends a frame."""
        self._wait(until_us, link.WAKE_ON_FRAME)

    def halt(self) -> None:
        """Do nothing, because the battery has ended the wait before its frames arrive here."""

    def publish(self) -> None:
        """Do nothing, because the frames that are sent in one turn go out together at its end."""

    def deliver(self, bus: RemoteBus, frame: can.Message, sender: object) -> None:
        """Pass a frame to the battery, and to the program's own buses except `sender`."""
        frame.timestamp = self._battery_time_us / SECOND_US
        self._unsent.append(record_of_frame(frame, bus.number))
        if not self._test_is_over:
            self._deadline_us = 0
        frame.timestamp = self.now_us / SECOND_US
        for client in bus.clients:
            if client is not sender:
                client.receive_frames([frame])

    def finish(self) -> None:
        """Tell the battery the time at which the program has ended. Nothing that it does afterwards is sent."""
        if self.buses:
            self._unsent.append(Record(Kind.WAIT, self._battery_time_us, until_us=self._battery_time_us))
        self._write_unsent()
        self._start_clean_up()

    def end_attempt(self, kind: Kind, text: str) -> NoReturn:
        """Send one of the records that end the attempt, and exit."""
        _flush_output()
        self._unsent.append(Record(kind, self._battery_time_us, data=text.encode(errors="replace")))
        self._write_unsent()
        _exit_at_once()

    def refuse(self, problem: str, remedy: str) -> NoReturn:
        """End the whole run without a verdict. The problem follows the words "the program"."""
        self.end_attempt(Kind.REFUSAL, f"--virtual-time: the program {problem}; {remedy}")

    @property
    def _battery_time_us(self) -> int:
        if not self.buses:
            return 0
        return self.now_us - self._power_on_us

    def _wait(self, until_us: int, flags: int) -> None:
        until_us = max(until_us, self.now_us)
        if until_us < self._deadline_us:
            self.now_us = until_us
        elif self._test_is_over:
            _exit_at_once()
        elif self.buses:
            self._unsent.append(Record(Kind.WAIT, self._battery_time_us, until_us - self._power_on_us, flags=flags))
            self._take_turns()
        else:
            self.end_attempt(Kind.FAILURE, f"has not opened a bus with can.Bus after {MAX_START_S} s of virtual time")

    def _take_turns(self) -> None:
        """Send the records of this turn, and act on the battery's answer."""
        self._write_unsent()
        while record := self._read_record():
            if record.kind == Kind.FRAME:
                frame = frame_of_record(record)
                frame.timestamp = (record.time_us + self._power_on_us) / SECOND_US
                for client in self.buses[record.bus].clients:
                    client.receive_frames([frame])
            elif record.kind == Kind.CHANNEL:
                self.buses.append(RemoteBus(self, record.bus, record.text))
                if record.flags & link.SECOND_BUS:
                    self.second_bus = self.buses[-1]
            elif record.kind == Kind.TIME:
                self.now_us = record.time_us + self._power_on_us
                self._deadline_us = record.until_us + self._power_on_us
                return
        self._start_clean_up()
        self._on_test_over()

    def _start_clean_up(self) -> None:
        if not self._test_is_over:
            self._test_is_over = True
            self._deadline_us = self.now_us + MAX_CLEAN_UP_S * SECOND_US

    def _write_unsent(self) -> None:
        data = b"".join([record.encode() for record in self._unsent])
        self._unsent.clear()
        with suppress(ConnectionError):  # The next read finds the link closed.
            while data and not self._test_is_over:
                data = data[os.write(self._link, data) :]

    def _read_record(self) -> Record | None:
        """Return the battery's next record, or None if the link has closed."""
        while not self._unread:
            try:
                received = os.read(self._link, _READ_BYTES)
            except ConnectionError:
                return None
            if not received:
                return None
            self._unread += self._decoder.feed(received)
        return self._unread.popleft()


def _flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):  # The program has replaced or closed the stream.
            stream.flush()


def _exit_at_once() -> NoReturn:
    """Exit from any thread, in a way that the program cannot catch."""
    os._exit(1)
