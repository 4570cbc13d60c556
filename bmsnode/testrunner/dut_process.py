"""Starts the DUT's program, captures its output, and ends it.

The program is not a direct child of bmsnode. A supervisor process (`supervisor.py`) stands in between, and ends the
program with all its descendants, even if bmsnode is killed.
"""

import asyncio
import json
import os
import signal
import sys
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager

from bmsnode.errors import InputError
from bmsnode.testrunner import supervisor
from bmsnode.testrunner.dut_output import MAX_OUTPUT_BYTES, DutOutput, open_terminal
from bmsnode.testrunner.result import OutputLine

_MAX_FINAL_READS = 100  # A process that could not be ended may keep writing.


class DutProcess:
    """One run of the DUT's program."""

    def __init__(self, time_s: Callable[[], float], on_printed: Callable[[bytes], None] = lambda data: None) -> None:
        """`time_s` returns the battery's time, with which each line of output is stamped.

        `on_printed` gets the output as it arrives.
        """
        # If the program ends by itself, this future gets a description such as "exited with code 1".
        self.exit: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._time_s = time_s
        self._on_printed = on_printed
        self._supervisor: asyncio.subprocess.Process | None = None
        self._output = DutOutput()

    @asynccontextmanager
    async def running(
        self, command: Sequence[str], environment: Mapping[str, str], setup: supervisor.ChildSetup | None = None
    ) -> AsyncIterator[None]:
        """Run the program for the length of an `async with` block. Raise InputError if the program cannot start.

        After the block, neither the program nor any process that it started is left.
        """
        inherited_descriptors = []
        if setup:
            inherited_descriptors.append(setup.descriptor)
        with self._capturing_terminal() as terminal:
            # The options -I and -S keep the user's Python settings and packages away from the supervisor.
            self._supervisor = await asyncio.create_subprocess_exec(
                *(sys.executable, "-I", "-S", supervisor.__file__),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=terminal,
                start_new_session=True,
                pass_fds=inherited_descriptors,
            )
            to_supervisor = self._supervisor.stdin
            from_supervisor = self._supervisor.stdout
            assert to_supervisor and from_supervisor
            try:
                to_supervisor.write(json.dumps([command, dict(environment), setup]).encode() + b"\n")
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
        return self._output.lines()

    @contextmanager
    def _capturing_terminal(self) -> Iterator[int]:
        """Provide the descriptor of a pseudo-terminal, and keep whatever is written to it."""
        loop = asyncio.get_running_loop()
        with open_terminal() as (reading_end, writing_end):
            loop.add_reader(reading_end, self._read_output, reading_end)
            try:
                yield writing_end
            finally:
                for _ in range(_MAX_FINAL_READS):
                    self._read_output(reading_end)
                loop.remove_reader(reading_end)

    def _read_output(self, descriptor: int) -> None:
        try:
            data = os.read(descriptor, MAX_OUTPUT_BYTES)
        except OSError:  # There is nothing to read.
            return
        self._output.add(self._time_s(), data)
        self._on_printed(data)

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
        self.exit.set_result(describe_exit(status))


def describe_exit(status: int) -> str:
    """Return the words for an exit code, or for the negated number of a signal."""
    if status >= 0:
        return f"exited with code {status}"
    return f"was killed by signal {-status} ({signal.strsignal(-status)})"
