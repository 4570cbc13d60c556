"""The links of one process: each is opened once, and serves whichever network has that bus."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from bmsnode.errors import InputError
from bmsnode.interfaces.base import Link
from bmsnode.interfaces.builtin_bus import DEFAULT_ADDRESS, EmbeddedLink
from bmsnode.interfaces.tcp_address import Address
from bmsnode.sim.network import Bus, Network

CLOSE_S = 0.5


@dataclass
class BusOptions:
    listen: Address = DEFAULT_ADDRESS
    wait: bool = False
    options: dict[str, Any] = field(default_factory=dict)  # for python-can


class Links:
    def __init__(self, options: BusOptions, say: Callable[[str], None]) -> None:
        self._options, self._say = options, say
        self._links: dict[str, Link] = {}

    @property
    def embedded(self) -> EmbeddedLink | None:
        return link if isinstance(link := self._links.get(""), EmbeddedLink) else None

    @property
    def outages(self) -> int:
        return sum(link.counts["outages"] for link in self._links.values())

    @property
    def troubled(self) -> bool:
        return any(link.trouble for link in self._links.values())

    @property
    def last_trouble(self) -> str:
        return "; ".join(f"{link.name}: {link.last_trouble}" for link in self._links.values() if link.last_trouble)

    def of(self, bus: Bus) -> Link:
        return self._links[bus.iface]

    def check(self, network: Network) -> None:
        if self._options.options and not any(":" in iface for iface in network.buses):
            raise InputError("--bus-option is for a python-can backend; name one, as in --iface socketcand:can0")

    async def join(self, bus: Bus, hear_all: bool) -> Link:
        """With `hear_all`, a link does not filter by what the nodes listen to."""
        new = bus.iface not in self._links
        if new:
            self._links[bus.iface] = self._make(bus.iface)
        link = self._links[bus.iface]
        link.join(bus, hear_all)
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
        for link in self._links.values():
            link.close()
        for link in self._links.values():
            link.wait_closed(until_s)

    def _make(self, iface: str) -> Link:
        if not iface:
            return EmbeddedLink(self._options.listen, self._say)
        if ":" in iface:
            from bmsnode.interfaces.python_can import BackendLink

            return BackendLink(iface, self._options.options, self._say)
        from bmsnode.interfaces.socketcan import SocketCanLink

        return SocketCanLink(iface, self._say)
