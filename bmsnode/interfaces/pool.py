"""The pool holds the CAN interfaces of one process.

Each interface is opened once. `bmsnode test` builds a new network for each scenario, and every network uses the same
open interfaces.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from bmsnode.errors import InputError
from bmsnode.interfaces.base import CanInterface
from bmsnode.interfaces.builtin_bus import DEFAULT_ADDRESS, BuiltinBus
from bmsnode.interfaces.builtin_channel import BuiltinChannel
from bmsnode.interfaces.emulated import emulated_name
from bmsnode.interfaces.tcp_address import TcpAddress
from bmsnode.sim.bus import Bus
from bmsnode.sim.network import Network
from bmsnode.sim.second_bus import SecondBus

CLOSE_S = 0.5  # All the adapters together get this long to shut down.
_BUILTIN_IFACE = ""


@dataclass
class BusOptions:
    """The flags that say how to open the interfaces."""

    listen: TcpAddress = DEFAULT_ADDRESS  # The built-in bus listens on this address.
    wait: bool = False  # A missing interface is not an error, and is opened when it appears.
    options: dict[str, Any] = field(default_factory=dict)  # These are extra arguments for a python-can backend.


class InterfacePool:
    """The open interfaces, by the `iface` of their buses."""

    def __init__(self, options: BusOptions, log_line: Callable[[str], None], *, can_emulate: bool = False) -> None:
        """Pass `can_emulate` if this process starts the DUT's program. No other program can use an emulated bus."""
        self._options = options
        self._can_emulate = can_emulate
        self._log_line = log_line
        self._interfaces: dict[str, CanInterface] = {}

    @property
    def builtin_bus(self) -> BuiltinBus | None:
        """Return the built-in bus, or None if no network has used the built-in bus."""
        interface = self._interfaces.get(_BUILTIN_IFACE)
        if isinstance(interface, BuiltinBus):
            return interface
        return None

    @property
    def outages(self) -> int:
        """Return the number of outages that have begun on all interfaces together."""
        return sum(interface.counts["outages"] for interface in self._interfaces.values())

    @property
    def has_outage(self) -> bool:
        """Return whether any interface has an outage at present."""
        return any(interface.trouble for interface in self._interfaces.values())

    @property
    def last_trouble(self) -> str:
        """Return one line that gives the reason for each interface's latest outage."""
        reasons = []
        for interface in self._interfaces.values():
            if interface.last_trouble:
                reasons.append(f"{interface.name}: {interface.last_trouble}")
        return "; ".join(reasons)

    def of(self, bus: Bus) -> CanInterface:
        """Return the interface of a bus that has been joined."""
        return self._interfaces[_key_of(bus)]

    def check(self, network: Network) -> None:
        """Refuse --bus-option if no bus of the network would use the option, and an emulated bus without a program."""
        ifaces = [bus.iface for bus in network.all_buses]
        for iface in ifaces:
            if emulated_name(iface) and not self._can_emulate:
                raise InputError(
                    f"{iface} exists only for the COMMAND of `bmsnode test ... -- COMMAND`; otherwise use the built-in "
                    "bus, by naming no interface, and start your program with `bmsnode exec -- COMMAND`"
                )
        uses_python_can = any(_names_backend(iface) for iface in ifaces)
        if self._options.options and not uses_python_can:
            raise InputError("--bus-option is for a python-can backend; name one, as in --iface socketcand:can0")

    async def join(self, bus: Bus, unfiltered: bool) -> CanInterface:
        """Connect a bus to its interface, and open the interface if this is its first use.

        With `unfiltered`, the interface also receives the frames that no node listens to.
        """
        is_new = _key_of(bus) not in self._interfaces
        if is_new:
            self._interfaces[_key_of(bus)] = self._create(bus)
        interface = self.of(bus)
        interface.join(bus, unfiltered)  # This comes first, because opening needs the filters and the bit rates.
        if is_new:
            await interface.open(self._options.wait)
        return interface

    def poll(self, network: Network) -> None:
        """Poll the interfaces, once on each tick. After an outage, the nodes announce their present fault again."""
        for bus in network.all_buses:
            if self.of(bus).poll():
                for node in bus.nodes:
                    node.repeat_fault_report()

    def close(self) -> None:
        """Close every interface, and wait at most CLOSE_S for the adapters."""
        until_s = time.monotonic() + CLOSE_S
        for interface in self._interfaces.values():
            interface.close()
        for interface in self._interfaces.values():
            interface.wait_closed(until_s)

    def _create(self, bus: Bus) -> CanInterface:
        """Create the kind of interface that the bus names. The imports are here so that start-up stays fast."""
        iface = bus.iface
        if not iface and isinstance(bus, SecondBus):
            assert self.builtin_bus
            return BuiltinChannel(self.builtin_bus, bus.channel, self._log_line)
        if not iface:
            return BuiltinBus(self._options.listen, self._log_line)
        if emulated_name(iface):
            from bmsnode.interfaces.emulated.interface import EmulatedInterface

            return EmulatedInterface(iface, self._log_line)
        if _names_backend(iface):
            from bmsnode.interfaces.python_can import PythonCanInterface

            return PythonCanInterface(iface, self._options.options, self._log_line)
        from bmsnode.interfaces.socketcan import SocketCanInterface

        return SocketCanInterface(iface, self._log_line)


def _key_of(bus: Bus) -> str:
    """Return the `iface` of a bus. The second channel of the built-in bus has none, and gets a key of its own."""
    if not bus.iface and isinstance(bus, SecondBus):
        return f"built-in {bus.channel}"
    return bus.iface


def _names_backend(iface: str) -> bool:
    """Return whether `iface` has the form BACKEND:CHANNEL, which names a python-can backend."""
    return ":" in iface and not emulated_name(iface)
