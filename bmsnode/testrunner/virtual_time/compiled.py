"""The launcher for a program that is built with the C header, `bmsnode.h`."""

import mmap
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import bmsnode
from bmsnode.errors import InputError
from bmsnode.testrunner.virtual_time import spawner

# Every program that uses the header contains this text, whichever version of the header it is.
_MARKER = b"This program is built with bmsnode.h, and runs only in lock-step with a battery."
_START_SPAWNER = f"import sys; sys.path.append(sys.argv.pop(1)); from {spawner.__name__} import main; main()"


def uses_c_header(command: Sequence[str]) -> bool:
    """Return whether a word of the command names a program with the header, as in `valgrind ./firmware`."""
    for path in filter(None, map(shutil.which, command)):
        with (
            suppress(OSError, ValueError),  # The file is unreadable or empty.
            Path(path).open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
        ):
            if content.find(_MARKER) >= 0:
                return True
    return False


class CompiledLauncher:
    """Starts the program as a plain process, through a `spawner` that the first attempt starts."""

    uses_c_header = True

    def __init__(self, command: Sequence[str]) -> None:
        self._command = command
        self._spawner: subprocess.Popen[bytes] | None = None
        self._connection: socket.socket | None = None

    def start(self, link: int, terminal: int) -> "_SpawnedProcess":
        """Start a fresh process. Raise InputError if the program cannot start."""
        connection = self._connection or self._start_spawner()
        keyword = ""
        detail = ""
        with suppress(ConnectionError):
            socket.send_fds(connection, [spawner.START], [link, terminal])
            keyword, detail = _read_report(connection)
        if keyword != "started":
            reason = detail or "the process that starts it has been killed"
            raise InputError(f"{self._command[0]}: cannot start: {reason}; check the command after --")
        return _SpawnedProcess(int(detail), connection)

    def close(self) -> None:
        """End the spawner, which first ends the program."""
        if self._connection:
            self._connection.close()
            self._connection = None
        if self._spawner:
            self._spawner.wait()
            self._spawner = None

    def _start_spawner(self) -> socket.socket:
        self._connection, spawners_end = socket.socketpair()
        package_folder = Path(bmsnode.__file__).parent.parent
        with spawners_end:
            # The options -I and -S keep the user's Python settings and packages away from the spawner.
            self._spawner = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _START_SPAWNER, package_folder, *self._command],
                stdin=spawners_end.fileno(),
                stdout=subprocess.DEVNULL,
                start_new_session=True,
            )
        return self._connection


class _SpawnedProcess:
    """One run of the program. The only report that the spawner sends unasked is the report of the exit."""

    def __init__(self, pid: int, connection: socket.socket) -> None:
        self.pid = pid
        self.exit_descriptor = connection.fileno()
        self._connection = connection

    def exit_status(self) -> int:
        keyword, status = _read_report(self._connection)
        if keyword != "exited":  # The spawner itself has been killed.
            return -signal.SIGKILL
        return int(status)

    def end(self) -> None:
        with suppress(ConnectionError):
            self._connection.sendall(spawner.END)
            keyword, _ = _read_report(self._connection)
            if keyword == "exited":
                _read_report(self._connection)


def _read_report(connection: socket.socket) -> tuple[str, str]:
    """Return the first word and the rest of the spawner's next line. Both are empty if the spawner has ended."""
    # An unbuffered read leaves the next report in the socket, where `poll` can see it.
    with connection.makefile("rb", buffering=0) as reports:
        keyword, _, detail = reports.readline().decode().strip().partition(" ")
    return keyword, detail
