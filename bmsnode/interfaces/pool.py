"""The links of one process: each is opened once, and serves whichever network has that bus."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from bmsnode.errors import InputError
from bmsnode.interfaces.base import CanInterface
from bmsnode.interfaces.builtin_bus import DEFAULT_ADDRESS, BuiltinBus
from bmsnode.interfaces.tcp_address import TcpAddress
from bmsnode.sim.bus import Bus
from bmsnode.sim.network import Network

CLOSE_S = 0.5


@dataclass
class BusOptions:
    listen: TcpAddress = DEFAULT_ADDRESS
    wait: bool = False
    options: dict[str, Any] = field(default_factory=dict)  # for python-can


class InterfacePool:
    def __init__(self, options: BusOptions, log_line: Callable[[str], None]) -> None:
        self._options, self._log_line = options, log_line
        self._interfaces: dict[str, CanInterface] = {}

    @property
    def builtin_bus(self) -> BuiltinBus | None:
        return link if isinstance(link := self._interfaces.get(""), BuiltinBus) else None

    @property
    def outages(self) -> int:
        return sum(link.counts["outages"] for link in self._interfaces.values())

    @property
    def troubled(self) -> bool:
        return any(link.trouble for link in self._interfaces.values())

    @property
    def last_trouble(self) -> str:
        return "; ".join(f"{link.name}: {link.last_trouble}" for link in self._interfaces.values() if link.last_trouble)

    def of(self, bus: Bus) -> CanInterface:
        return self._interfaces[bus.iface]

    def check(self, network: Network) -> None:
        if self._options.options and not any(":" in iface for iface in network.buses):
            raise InputError("--bus-option is for a python-can backend; name one, as in --iface socketcand:can0")

    async def join(self, bus: Bus, unfiltered: bool) -> CanInterface:
        """With `unfiltered`, a link does not filter by what the nodes listen to."""
        new = bus.iface not in self._interfaces
        if new:
            self._interfaces[bus.iface] = self._make(bus.iface)
        link = self._interfaces[bus.iface]
        link.join(bus, unfiltered)
        if new:
            await link.open(self._options.wait)
        return link

    def poll(self, network: Network) -> None:
        """Once a tick. After an outage, the nodes announce their present fault again."""
        for bus in network.buses.values():
            if self.of(bus).poll():
                for node in bus.nodes:
                    node.announce()

    def close(self) -> None:
        until_s = time.monotonic() + CLOSE_S
        for link in self._interfaces.values():
            link.close()
        for link in self._interfaces.values():
            link.wait_closed(until_s)

    def _make(self, iface: str) -> CanInterface:
        if not iface:
            return BuiltinBus(self._options.listen, self._log_line)
        if ":" in iface:
            from bmsnode.interfaces.python_can import PythonCanInterface

            return PythonCanInterface(iface, self._options.options, self._log_line)
        from bmsnode.interfaces.socketcan import SocketCanInterface

        return SocketCanInterface(iface, self._log_line)
