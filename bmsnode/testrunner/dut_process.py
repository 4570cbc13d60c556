"""Starts the DUT's program, captures its output, and ends it.

The program is not a direct child of bmsnode. A supervisor process (`supervisor.py`) stands in between, and ends the
program with all its descendants, even if bmsnode is killed.
"""

import asyncio
import json
import os
import pty
import re
import signal
import sys
import tty
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager
from typing import NamedTuple

from bmsnode.errors import InputError
from bmsnode.testrunner import supervisor
from bmsnode.testrunner.result import OutputLine

MAX_OUTPUT_BYTES = 64 * 1024  # Only the end of a longer output is kept.
_MAX_FINAL_READS = 100  # A process that could not be ended may keep writing.
_ESCAPE_SEQUENCE = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class _OutputChunk(NamedTuple):
    """A piece of the program's output, with the battery's time at its arrival."""

    time_s: float
    data: bytes


class DutProcess:
    """One run of the DUT's program."""

    def __init__(self, time_s: Callable[[], float]) -> None:
        """`time_s` returns the battery's time, with which each line of output is stamped."""
        # If the program ends by itself, this future gets a description such as "exited with code 1".
        self.exit: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._time_s = time_s
        self._supervisor: asyncio.subprocess.Process | None = None
        self._chunks: deque[_OutputChunk] = deque()
        self._kept_bytes = 0

    @asynccontextmanager
    async def running(self, command: Sequence[str], environment: Mapping[str, str]) -> AsyncIterator[None]:
        """Run the program for the length of an `async with` block. Raise InputError if the program cannot start.

        After the block, neither the program nor any process that it started is left.
        """
        with self._capturing_terminal() as terminal:
            # The options -I and -S keep the user's Python settings and packages away from the supervisor.
            self._supervisor = await asyncio.create_subprocess_exec(
                *(sys.executable, "-I", "-S", supervisor.__file__),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=terminal,
                start_new_session=True,
            )
            to_supervisor = self._supervisor.stdin
            from_supervisor = self._supervisor.stdout
            assert to_supervisor and from_supervisor
            try:
                to_supervisor.write(json.dumps([command, dict(environment)]).encode() + b"\n")
                await self._wait_for_start(from_supervisor, program_name=command[0])
                exit_watcher = asyncio.create_task(self._wait_for_exit(from_supervisor))
                try:
                    yield
                finally:
                    exit_watcher.cancel()
            finally:
                to_supervisor.close()  # This tells the supervisor to end the program.
                await self._supervisor.wait()

    def pids(self) -> list[int]:
        """Return the IDs of the program's process and of all its living descendants."""
        if self._supervisor is None:
            return []
        return supervisor.descendants(self._supervisor.pid)

    def output(self) -> list[OutputLine]:
        """Return the program's last lines as plain text."""
        lines: list[_OutputChunk] = []
        last_line_is_open = False
        for chunk in self._chunks:
            for part in chunk.data.splitlines(keepends=True):
                if last_line_is_open:
                    beginning = lines.pop()
                    lines.append(_OutputChunk(beginning.time_s, beginning.data + part))
                else:
                    lines.append(_OutputChunk(chunk.time_s, part))
                last_line_is_open = not part.endswith((b"\n", b"\r"))
        return [OutputLine(line.time_s, _plain_text(line.data)) for line in lines]

    @contextmanager
    def _capturing_terminal(self) -> Iterator[int]:
        """Provide the descriptor of a pseudo-terminal, and keep whatever is written to it.

        On a pipe, C and Python would buffer the program's output, and a crash would lose the last lines.
        """
        loop = asyncio.get_running_loop()
        reading_end, writing_end = pty.openpty()
        tty.setraw(writing_end)
        os.set_blocking(reading_end, False)
        loop.add_reader(reading_end, self._read_output, reading_end)
        try:
            yield writing_end
        finally:
            for _ in range(_MAX_FINAL_READS):
                self._read_output(reading_end)
            loop.remove_reader(reading_end)
            os.close(reading_end)
            os.close(writing_end)

    def _read_output(self, descriptor: int) -> None:
        try:
            data = os.read(descriptor, MAX_OUTPUT_BYTES)
        except OSError:  # There is nothing to read.
            return
        self._chunks.append(_OutputChunk(self._time_s(), data))
        self._kept_bytes += len(data)
        while self._kept_bytes > MAX_OUTPUT_BYTES:
            oldest = self._chunks.popleft()
            self._kept_bytes -= len(oldest.data)

    async def _wait_for_start(self, from_supervisor: asyncio.StreamReader, program_name: str) -> None:
        """Read the supervisor's first report. Raise InputError unless the program has started."""
        report = await from_supervisor.readline()
        keyword, _, reason = report.decode().strip().partition(" ")
        if keyword == "started":
            return
        if not reason:  # The supervisor itself has failed, and its output says why.
            reason = "\n".join(line.text for line in self.output())
        raise InputError(f"{program_name}: cannot start: {reason}; check the command after --")

    async def _wait_for_exit(self, from_supervisor: asyncio.StreamReader) -> None:
        """Read the supervisor's report of the program's exit, and describe the exit in the future `exit`."""
        report = await from_supervisor.readline()
        _, _, status_text = report.partition(b" ")
        status = -signal.SIGKILL  # An empty report means that the supervisor itself was killed.
        if status_text:
            status = int(status_text)
        if status >= 0:
            self.exit.set_result(f"exited with code {status}")
        else:
            self.exit.set_result(f"was killed by signal {-status} ({signal.strsignal(-status)})")


def _plain_text(line: bytes) -> str:
    """Decode a line of output, and remove its colours and other control characters."""
    text = line.decode(errors="replace")
    text = _ESCAPE_SEQUENCE.sub("", text)
    text = _CONTROL_CHARACTER.sub("", text)
    return text.rstrip()
