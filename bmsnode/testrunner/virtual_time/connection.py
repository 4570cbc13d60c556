"""The battery's connection to one process of the DUT: its link, its terminal and its exit.

One `poll` watches all three, so a program that prints a lot, or dies, can never hold the battery up. What the battery
learns does not depend on the order in which the host delivers them. The records that a program wrote come before its
exit, and the terminal is read to its end before any time passes.
"""

import os
import select
import signal
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from bmsnode.testrunner.dut_output import MAX_OUTPUT_BYTES, open_terminal
from bmsnode.testrunner.dut_process import describe_exit
from bmsnode.testrunner.virtual_time.launcher import LaunchedProcess, Launcher
from bmsnode.testrunner.virtual_time.link import Record, RecordDecoder
from bmsnode.testrunner.virtual_time.stall import SAMPLE_PERIOD_S, StallDetector

_READ_BYTES = 64 * 1024
_LAST_WORDS_S = 5.0  # A program has this long to print its stack and exit.
_MAX_TERMINAL_READS = 100  # Another thread or process of the program may never stop printing.


class DutExitedError(Exception):
    """The program has ended by itself. The message says how, as in "exited with code 1"."""


class DutStalledError(Exception):
    """The program keeps its turn for ever. The message says how, as in "spins: …"."""


class DutConnection:
    """Exchanges records with a running process, and keeps what the process prints."""

    def __init__(
        self, process: LaunchedProcess, link: socket.socket, terminal: int, on_printed: Callable[[bytes], None]
    ) -> None:
        self.stall_detector = StallDetector(process.pid)
        self._process = process
        self._link = link
        self._terminal = terminal
        self._on_printed = on_printed
        self._decoder = RecordDecoder()
        self._unsent = b""
        self._printed = b""
        self._poll = select.poll()
        for descriptor in (link.fileno(), terminal, process.exit_descriptor):
            self._poll.register(descriptor, select.POLLIN)
        self._link_is_open = True

    def send(self, records: list[Record]) -> None:
        """Send records to the program. Whatever does not fit into the socket is sent during `receive`."""
        self._unsent += b"".join([record.encode() for record in records])
        self._write_link()

    def receive(self) -> list[Record]:
        """Wait for at least one record. Raise DutExitedError or DutStalledError if none will come."""
        while True:
            ready = dict(self._poll.poll(SAMPLE_PERIOD_S * 1000))
            if self._terminal in ready:
                self._read_terminal()
            if self._unsent:
                self._write_link()
            records = self._read_link()
            if records:
                return records
            if self._process.exit_descriptor in ready:
                raise DutExitedError(describe_exit(self._process.exit_status()))
            stall = self.stall_detector.check()
            if stall:
                raise DutStalledError(stall)

    def take_printed(self) -> bytes:
        """Return what the program has printed since the last call. Of a very long text, only the end is returned."""
        self._read_terminal()
        printed = self._printed
        self._printed = b""
        return printed

    def end_with(self, signal_number: signal.Signals) -> None:
        """Send a signal that ends the program, and wait for the exit, so that its last output can be taken."""
        with suppress(OSError):
            os.kill(self._process.pid, signal_number)
        select.select([self._process.exit_descriptor], [], [], _LAST_WORDS_S)

    def _write_link(self) -> None:
        if not self._link_is_open:
            return
        try:
            self._unsent = self._unsent[self._link.send(self._unsent) :]
        except BlockingIOError:
            pass
        except ConnectionError:  # The program has closed the link. Its exit will follow.
            self._unsent = b""
        events = select.POLLIN
        if self._unsent:
            events |= select.POLLOUT
        self._poll.modify(self._link, events)

    def _read_link(self) -> list[Record]:
        if not self._link_is_open:
            return []
        try:
            received = self._link.recv(_READ_BYTES)
        except BlockingIOError:
            return []
        except ConnectionError:
            received = b""
        if not received:
            self._link_is_open = False
            self._poll.unregister(self._link)
        return self._decoder.feed(received)

    def _read_terminal(self) -> None:
        for _ in range(_MAX_TERMINAL_READS):
            try:
                data = os.read(self._terminal, _READ_BYTES)
            except OSError:  # There is nothing more to read.
                return
            self._printed = (self._printed + data)[-MAX_OUTPUT_BYTES:]
            self._on_printed(data)


@contextmanager
def connect_to_fresh_dut(launcher: Launcher, on_printed: Callable[[bytes], None]) -> Iterator[DutConnection]:
    """Run the program for the length of a `with` block. Raise InputError if the program cannot start."""
    with ExitStack() as stack:
        reading_end, writing_end = stack.enter_context(open_terminal())
        own_end, duts_end = socket.socketpair()
        stack.enter_context(own_end)
        own_end.setblocking(False)
        with duts_end:
            process = launcher.start(duts_end.fileno(), writing_end)
        stack.callback(process.end)
        yield DutConnection(process, own_end, reading_end, on_printed)
