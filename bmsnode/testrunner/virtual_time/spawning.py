"""bmsnode's side of the conversation with a `spawner`, which every launcher uses."""

import signal
import socket
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress

from bmsnode.errors import InputError
from bmsnode.testrunner.virtual_time import spawner


class SpawningLauncher:
    """Starts a program through a spawner, which the first attempt starts."""

    def __init__(self, name: str, spawner_command: Sequence[str], environment: Mapping[str, str]) -> None:
        self._name = name
        self._spawner_command = spawner_command
        self._environment = environment
        self._spawner: subprocess.Popen[bytes] | None = None
        self._connection: socket.socket | None = None

    def start(self, link: int, terminal: int) -> "_SpawnedProcess":
        """Start a fresh process. Raise InputError if the program cannot start."""
        try:
            connection = self._connection or self._start_spawner()
        except OSError as error:
            raise InputError(f"{self._name}: cannot start: {error.strerror}; check the command after --") from None
        keyword = ""
        detail = ""
        with suppress(ConnectionError):
            socket.send_fds(connection, [spawner.START], [link, terminal])
            keyword, detail = _read_report(connection)
        if keyword != "started":
            reason = detail or "the process that starts it has ended"
            raise InputError(f"{self._name}: cannot start: {reason}; check the command after --")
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
        with spawners_end:
            self._spawner = subprocess.Popen(
                self._spawner_command,
                env=self._environment,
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
