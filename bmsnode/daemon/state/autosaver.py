"""Decides when each node's state is written, and does it off the tick."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from bmsnode.daemon.clock import Clock
from bmsnode.daemon.state.file import StateFile
from bmsnode.sim.network import Network
from bmsnode.sim.node import Node

EVERY_S = 10.0


class Autosaver:
    def __init__(self, file: StateFile, node: Node, disk: Executor, log_line: Callable[[str], None]) -> None:
        self.file = file
        self.errors = 0 if file.usable else 1
        self.wanted = asyncio.Event()  # the node has asked for a save
        self._node, self._disk, self._log_line = node, disk, log_line
        self._written: dict[str, Any] = {}
        self._failing = self._stopping = False
        node.nvm.wake_autosaver = self.wanted.set

    async def run(self, clock: Clock, network: Network) -> None:
        """Until `stop`, and then once more."""
        node = self._node
        while True:
            timer = asyncio.get_running_loop().call_later(EVERY_S, self.wanted.set)
            await self.wanted.wait()
            timer.cancel()
            while node.nvm.waiting:
                request = node.nvm.waiting[0]
                safe = await self._save({request.section: request.values})
                del node.nvm.waiting[0]
                clock.act(network.act, node, node.nvm.finish, request, safe)
            self.wanted.clear()
            last = self._stopping
            if self.file.snapshot() != self._written:
                await self._save({})
            if last:
                return

    def stop(self) -> None:
        self._stopping = True
        self.wanted.set()

    async def _save(self, changes: dict[str, Any]) -> bool:
        if not self.file.usable:
            return False
        snapshot = self.file.snapshot() | changes
        try:
            await asyncio.get_running_loop().run_in_executor(self._disk, self.file.write, snapshot)
        except OSError as error:
            self.errors += 1
            if not self._failing:
                self._log_line(f"{self.file.path}: cannot save: {error.strerror}; make room, or check the permissions")
            self._failing = True
            return False
        self._written, self._failing = snapshot, False
        return True
