"""What the runner needs from a way to run test cases, such as real time."""

import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol

from bmsnode.sim.network import Network
from bmsnode.testrunner.case import PreparedCase

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class CaseRunner(Protocol):
    """Runs one test case at a time."""

    def run(self, case: PreparedCase) -> None:
        """Run a test case, and fill in its result and `dut_was_absent`.

        After one of the STOP_SIGNALS, end the DUT's program and raise KeyboardInterrupt.
        """


class TimeMode(Protocol):
    """The way in which time passes for the battery and the DUT."""

    live: bool  # The networks are built to follow a real clock.
    dut_uses_c_header: bool  # The DUT reads its clock with `bmsnode_millis()`, so a test case can make that clock wrap.

    def check(self, networks: Sequence[Network]) -> None:
        """Raise InputError if the test cases with these networks cannot run in this way."""

    def open(self, log_line: Callable[[str], None]) -> AbstractContextManager[CaseRunner]:
        """Open whatever consecutive test cases share, for the length of a `with` block."""


@contextmanager
def interrupt_on_signal() -> Iterator[None]:
    """Make the first of the STOP_SIGNALS raise KeyboardInterrupt, for the length of a `with` block."""

    def interrupt_once(*_: object) -> None:
        # A second exception would interrupt the clean-up, which ends the DUT's program.
        for signal_number in STOP_SIGNALS:
            signal.signal(signal_number, lambda *_: None)
        raise KeyboardInterrupt

    earlier_handlers = {signal_number: signal.signal(signal_number, interrupt_once) for signal_number in STOP_SIGNALS}
    try:
        yield
    finally:
        for signal_number, handler in earlier_handlers.items():
            signal.signal(signal_number, handler)
