"""The autosaver decides when a node's state is written, and writes the state in a thread so that no tick is delayed.

The state is written in three cases:

- The node asks for a save, as after a CANopen "store parameters". The node acknowledges the request only when the
  file is on the disk.
- SAVE_PERIOD_S has passed, and the state has changed.
- The daemon stops, and the state has changed.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from bmsnode.daemon.clock import Clock
from bmsnode.daemon.state.file import StateFile
from bmsnode.sim.network import Network
from bmsnode.sim.node import Node

SAVE_PERIOD_S = 10.0


class Autosaver:
    """The task that writes one node's state file."""

    def __init__(self, file: StateFile, node: Node, disk: Executor, log_line: Callable[[str], None]) -> None:
        """Connect the autosaver to the node's non-volatile memory. `disk` runs the blocking writes."""
        self.file = file
        # This counts the failed writes. A file that could not be restored counts as one error.
        self.errors = 0
        if not file.usable:
            self.errors = 1
        self._node = node
        self._disk = disk
        self._log_line = log_line
        # The node, the timer and `stop` all wake the task with this event.
        self._wake = asyncio.Event()
        self._last_written: dict[str, Any] = {}
        # Only the first of several consecutive failures is logged.
        self._last_write_failed = False
        self._stopping = False
        node.nvm.wake_autosaver = self._wake.set

    async def run(self, clock: Clock, network: Network) -> None:
        """Save the state until `stop` is called, and then save the state once more."""
        while True:
            timer = asyncio.get_running_loop().call_later(SAVE_PERIOD_S, self._wake.set)
            await self._wake.wait()
            timer.cancel()
            await self._serve_requests(clock, network)
            self._wake.clear()
            # If `stop` is called during the save below, the state may change again, and needs another round.
            is_last_round = self._stopping
            if self.file.snapshot() != self._last_written:
                await self._save({})
            if is_last_round:
                return

    def stop(self) -> None:
        """Make `run` save for the last time and return."""
        self._stopping = True
        self._wake.set()

    async def _serve_requests(self, clock: Clock, network: Network) -> None:
        """Write each save that the node has asked for, and tell the node the result."""
        node = self._node
        while node.nvm.waiting:
            request = node.nvm.waiting[0]
            succeeded = await self._save({request.section: request.values})
            del node.nvm.waiting[0]
            clock.act(network.act, node, node.nvm.finish, request, succeeded)

    async def _save(self, new_sections: dict[str, Any]) -> bool:
        """Write the present state together with `new_sections`, and return whether the file is on the disk."""
        if not self.file.usable:
            return False
        snapshot = self.file.snapshot() | new_sections
        try:
            await asyncio.get_running_loop().run_in_executor(self._disk, self.file.write, snapshot)
        except OSError as error:
            self.errors += 1
            if not self._last_write_failed:
                remedy = "free some disk space, or check the permissions"
                self._log_line(f"{self.file.path}: cannot save: {error.strerror}; {remedy}")
            self._last_write_failed = True
            return False
        self._last_written = snapshot
        self._last_write_failed = False
        return True
