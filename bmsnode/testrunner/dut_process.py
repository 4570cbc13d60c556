"""The user's program, while a scenario runs: its start, its output and its end."""

import asyncio
import json
import os
import pty
import re
import signal
import sys
import tty
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress

from bmsnode.errors import InputError
from bmsnode.testrunner import supervisor

KEPT_BYTES = 64 * 1024
_ESCAPES = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]")
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class DutProcess:
    def __init__(self, time_s: Callable[[], float]) -> None:
        """`time_s` gives the battery's time, for each line of output."""
        self.ending: asyncio.Future[str] = asyncio.get_running_loop().create_future()  # how it ended by itself
        self._time_s = time_s
        self._chunks: deque[tuple[float, bytes]] = deque()
        self._kept_bytes = 0

    @asynccontextmanager
    async def running(self, command: Sequence[str], environment: Mapping[str, str]) -> AsyncIterator[None]:
        """Raises InputError if it cannot start. Afterwards nothing of it is left."""
        loop = asyncio.get_running_loop()
        reader, writer = pty.openpty()  # a terminal, or C's and Python's buffers would hold the last lines back
        tty.setraw(writer)
        os.set_blocking(reader, False)
        loop.add_reader(reader, self._read, reader)
        try:
            pipes = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.PIPE, "stderr": writer}
            self._supervisor = await asyncio.create_subprocess_exec(
                *(sys.executable, "-I", "-S", supervisor.__file__),
                start_new_session=True,
                **pipes,  # type: ignore[arg-type]
            )
            async with self._supervised(command, environment):
                yield
        finally:
            for _ in range(100):
                self._read(reader)
            loop.remove_reader(reader)
            os.close(reader)
            os.close(writer)

    def pids(self) -> list[int]:
        return supervisor.descendants(self._supervisor.pid)

    def output(self) -> list[tuple[float, str]]:
        """Its last lines as plain text, each with the time at which it began."""
        lines: list[tuple[float, bytes]] = []
        open_line = False
        for time_s, chunk in self._chunks:
            for part in chunk.splitlines(keepends=True):
                if open_line:
                    lines[-1] = lines[-1][0], lines[-1][1] + part
                else:
                    lines.append((time_s, part))
                open_line = not part.endswith((b"\n", b"\r"))
        return [
            (time_s, _CONTROLS.sub("", _ESCAPES.sub("", line.decode(errors="replace"))).rstrip())
            for time_s, line in lines
        ]

    @asynccontextmanager
    async def _supervised(self, command: Sequence[str], environment: Mapping[str, str]) -> AsyncIterator[None]:
        orders, reports = self._supervisor.stdin, self._supervisor.stdout
        assert orders and reports
        try:
            orders.write(json.dumps([command, dict(environment)]).encode() + b"\n")
            word, _, reason = (await reports.readline()).decode().strip().partition(" ")
            if word != "started":
                raise InputError(f"{command[0]}: cannot start: {reason or self.output()}; check the command after --")
            watching = asyncio.create_task(self._await_ending(reports))
            try:
                yield
            finally:
                watching.cancel()
        finally:
            orders.close()
            await self._supervisor.wait()

    async def _await_ending(self, reports: asyncio.StreamReader) -> None:
        status = int((await reports.readline()).partition(b" ")[2] or -signal.SIGKILL)
        self.ending.set_result(
            f"exited with code {status}"
            if status >= 0
            else f"was killed by signal {-status} ({signal.strsignal(-status)})"
        )

    def _read(self, reader: int) -> None:
        with suppress(OSError):
            chunk = os.read(reader, KEPT_BYTES)
            self._chunks.append((self._time_s(), chunk))
            self._kept_bytes += len(chunk)
            while self._kept_bytes > KEPT_BYTES:
                self._kept_bytes -= len(self._chunks.popleft()[1])
