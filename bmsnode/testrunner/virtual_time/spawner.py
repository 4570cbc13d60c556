"""Starts a compiled program once for each attempt, and ends it together with every process that it started.

The spawner is a process of its own, which lasts for the whole run. So an attempt costs little more than the program's
own start, and the program is ended even if bmsnode is killed. The spawner's arguments are the program's command.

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
from contextlib import suppress

from bmsnode.testrunner import supervisor
from bmsnode.testrunner.virtual_time.link import LINK_VARIABLE

START = b"s"
END = b"e"
_POLL_PERIOD_S = 0.002


def main() -> None:
    """Serve bmsnode's requests until the socket closes or SIGTERM arrives."""
    supervisor.adopt_orphans()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with socket.socket(fileno=sys.stdin.fileno()) as connection, suppress(KeyboardInterrupt, ConnectionError):
        while True:
            request, descriptors, _, _ = socket.recv_fds(connection, len(START), maxfds=2)
            if request != START:
                return
            link, terminal = descriptors
            _run_program(connection, link, terminal)


def _run_program(connection: socket.socket, link: int, terminal: int) -> None:
    """Run the program until bmsnode's next request."""
    try:
        program = subprocess.Popen(
            sys.argv[1:],
            env={**os.environ, LINK_VARIABLE: str(link)},
            stdin=subprocess.DEVNULL,
            stdout=terminal,
            stderr=terminal,
            pass_fds=[link],
            start_new_session=True,
        )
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
        # The program cannot clean up after SIGTERM, because its clock has stopped.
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
