"""What an attempt in virtual time needs from the code that starts the DUT's program.

The attempt makes the link and the terminal, reads both, and watches for a program that spins or blocks. A launcher
only starts and ends processes. Its methods are synchronous, and KeyboardInterrupt may interrupt any of them.
"""

import signal
from typing import Protocol


class LaunchedProcess(Protocol):
    """One run of the DUT's program."""

    pid: int
    exit_descriptor: int  # This descriptor becomes readable when the process has ended by itself.

    def exit_status(self) -> int:
        """Return the exit code, or the negated number of a signal. Call this once `exit_descriptor` is readable."""

    def end(self) -> None:
        """End the process and every process that it started, and wait until they are gone. It may have exited."""


class Launcher(Protocol):
    """Starts one COMMAND again and again, for one attempt at a time.

    Making a launcher starts nothing, so a run may fork its workers afterwards. No process may outlive bmsnode, even if
    bmsnode is killed.
    """

    uses_c_header: bool  # The program reads its clock with `bmsnode_millis()`.
    stall_advice: str  # This sentence tells the user what lets time pass in this kind of program.
    stack_signal: signal.Signals | None  # This signal makes the program print where it stands, and exit.

    def start(self, link: int, terminal: int) -> LaunchedProcess:
        """Start a fresh process, outside bmsnode's process group. Raise InputError if the program cannot start.

        The process gets a copy of the descriptor `link`, and the copy's number in the variable `LINK_VARIABLE`. Its
        standard output and error go to `terminal`, and its standard input is empty. The caller closes both descriptors.
        """

    def close(self) -> None:
        """End whatever the launcher keeps between attempts, and any process that is still running."""
