"""The second channel of the built-in bus, which is the second bus of a gateway."""

from collections.abc import Callable
from typing import Any

from bmsnode.interfaces.builtin_bus import BuiltinBus


class BuiltinChannel(BuiltinBus):
    """A bus that has no server of its own. It takes over each client of the first bus that opens its channel."""

    def __init__(self, server: BuiltinBus, channel: str, log_line: Callable[[str], None]) -> None:
        super().__init__(server.address, log_line)
        self.name = f"{server.name}, channel {channel}"
        self._channel = channel
        server.other_channels[channel.encode()] = self

    async def open(self, wait: bool) -> None:
        """Do nothing, because the first bus is already listening."""

    def client_config(self) -> tuple[str, str, dict[str, Any]]:
        backend, _, arguments = super().client_config()
        return backend, self._channel, arguments
