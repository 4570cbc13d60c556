"""Starts a program once for each attempt, and ends it together with every process that it started.

The spawner is a process of its own, which lasts for the whole run. So an attempt costs little more than the program's
own start, and the program is ended even if bmsnode is killed. `main` is the spawner of a compiled program, and its
arguments are the program's command. For a Python program, a fork server calls `serve`.

Standard input is a socket to bmsnode. The requests are single bytes, and the reports are lines:

    bmsnode  START, with the descriptors of the link and the terminal
    spawner  `started PID`, or `unstartable REASON` and nothing more
    spawner  `exited STATUS`, when the program has ended for whatever reason
    bmsnode  END, before or after that report
    spawner  `ended`, when no process is left

When the socket closes, the spawner ends the program and exits.
"""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from bmsnode.testrunner import supervisor
from bmsnode.testrunner.virtual_time.link import LINK_VARIABLE

START = b"s"
END = b"e"
_POLL_PERIOD_S = 0.002


class SpawnedChild(Protocol):
    """One run of the program, which leads its own process group."""

    pid: int

    def wait(self) -> int:
        """Wait until the process has ended, and return its exit code or the negated number of a signal."""

    def ask_to_exit(self) -> None:
        """Give the program a chance to clean up before it is killed."""


# This function starts the program with the descriptors of a link and a terminal, or raises OSError.
StartProgram = Callable[[int, int], SpawnedChild]


class _CompiledProgram:
    """One run of the command in the spawner's arguments."""

    def __init__(self, link: int, terminal: int) -> None:
        self._process = subprocess.Popen(
            sys.argv[1:],
            env={**os.environ, LINK_VARIABLE: str(link)},
            stdin=subprocess.DEVNULL,
            stdout=terminal,
            stderr=terminal,
            pass_fds=[link],
            start_new_session=True,
        )
        self.pid = self._process.pid

    def wait(self) -> int:
        return self._process.wait()

    def ask_to_exit(self) -> None:
        """Do nothing. The program cannot clean up after SIGTERM, because its clock has stopped."""


def main() -> None:
    """Start the command in the spawner's arguments whenever bmsnode asks for it."""
    serve(_CompiledProgram)


def serve(start_program: StartProgram) -> None:
    """Serve bmsnode's requests until the socket closes or SIGTERM arrives."""
    supervisor.adopt_orphans()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with socket.socket(fileno=sys.stdin.fileno()) as connection, suppress(KeyboardInterrupt, ConnectionError):
        while True:
            request, descriptors, _, _ = socket.recv_fds(connection, len(START), maxfds=2)
            if request != START:
                return
            link, terminal = descriptors
            _run_program(connection, start_program, link, terminal)


def _run_program(connection: socket.socket, start_program: StartProgram, link: int, terminal: int) -> None:
    """Run the program until bmsnode's next request."""
    try:
        program = start_program(link, terminal)
    except OSError as error:
        _report(connection, f"unstartable {error.strerror}")
        return
    finally:
        os.close(link)
        os.close(terminal)

    _report(connection, f"started {program.pid}")
    exit_watcher = threading.Thread(target=lambda: _report(connection, f"exited {program.wait()}"))
    exit_watcher.start()
    try:
        connection.recv(len(END))
    finally:
        program.ask_to_exit()
        with suppress(OSError):
            os.killpg(program.pid, signal.SIGKILL)
        exit_watcher.join()
        _kill_orphans()
    _report(connection, "ended")


def _kill_orphans() -> None:
    """Kill the processes that the program has left behind. The spawner has adopted them, and usually there are none."""
    deadline_s = time.monotonic() + supervisor.GIVE_UP_AFTER_S
    with suppress(ChildProcessError):  # No child is left.
        while time.monotonic() < deadline_s:
            ended_pid, _ = os.waitpid(-1, os.WNOHANG)
            if ended_pid:
                continue
            for pid in supervisor.descendants(os.getpid()):
                with suppress(OSError):
                    os.kill(pid, signal.SIGKILL)
            time.sleep(_POLL_PERIOD_S)


def _report(connection: socket.socket, line: str) -> None:
    with suppress(OSError):  # bmsnode has ended.
        connection.sendall(f"{line}\n".encode())
