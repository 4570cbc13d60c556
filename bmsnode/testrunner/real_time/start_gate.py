"""Lets only a few of the jobs' programs start at the same time.

A program needs far more CPU time to start than to run. If all the programs started together, they would hold up the
test cases that are already running.
"""

import asyncio
import fcntl
import os
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

_LONGEST_TURN_S = 2.0  # A program that takes longer to start is probably sleeping.
_POLL_PERIOD_S = 0.05


class StartGate:
    """A few turns that forked processes share. A turn is a lock on one byte of a file, so it ends with its process."""

    def __init__(self) -> None:
        self._descriptor, path = tempfile.mkstemp(prefix="bmsnode-")
        Path(path).unlink()
        cores = os.cpu_count() or 1
        if hasattr(os, "sched_getaffinity"):
            cores = len(os.sched_getaffinity(0))
        self._turn_count = max(1, cores // 2)

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """Wait for a turn, and keep it for the length of an `async with` block, but at most for _LONGEST_TURN_S."""
        while not any(map(self._try_to_take, range(self._turn_count))):
            await asyncio.sleep(_POLL_PERIOD_S)
        timer = asyncio.get_running_loop().call_later(_LONGEST_TURN_S, self._release)
        try:
            yield
        finally:
            timer.cancel()
            self._release()

    def _try_to_take(self, turn: int) -> bool:
        try:
            fcntl.lockf(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, turn)
        except (BlockingIOError, PermissionError):
            return False
        return True

    def _release(self) -> None:
        fcntl.lockf(self._descriptor, fcntl.LOCK_UN)
