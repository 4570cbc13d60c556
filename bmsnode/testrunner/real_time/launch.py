"""Tells the DUT's program where the bus is, through its arguments, its environment and emulated SocketCAN."""

import json
import os
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, closing
from pathlib import Path
from typing import TYPE_CHECKING

from bmsnode.errors import InputError
from bmsnode.interfaces.base import CanInterface
from bmsnode.interfaces.emulated.interface import EmulatedInterface
from bmsnode.sim.network import Network
from bmsnode.testrunner.dut_process import DutProcess
from bmsnode.testrunner.real_time import faketime
from bmsnode.testrunner.real_time.bench import RealTimeBench
from bmsnode.testrunner.supervisor import ChildSetup

# The emulator can be imported only on Linux.
if TYPE_CHECKING:
    from bmsnode.interfaces.emulated.emulator import Emulator


def dut_command(template: Sequence[str], interface: CanInterface) -> list[str]:
    """Return the command with {channel}, {host} and {port} filled in. Raise InputError if one has no value."""
    _, channel, arguments = interface.client_config()
    values = {"{channel}": channel, "{host}": arguments.get("host"), "{port}": arguments.get("port")}
    command = list(template)
    for placeholder, value in values.items():
        if value is None and any(placeholder in word for word in command):
            raise InputError(f"{placeholder} is for the built-in bus; with --iface, use {{channel}}")
        command = [word.replace(placeholder, str(value)) for word in command]
    return command


def dut_environment(interface: CanInterface, control_socket: Path, speed: float) -> dict[str, str]:
    """Return the program's environment. python-can reads the CAN_ variables when `can.Bus()` has no arguments."""
    backend, channel, arguments = interface.client_config()
    environment = dict(os.environ)
    environment["CAN_INTERFACE"] = backend
    environment["CAN_CHANNEL"] = channel
    environment["CAN_CONFIG"] = json.dumps(arguments)
    environment["BMSNODE_CONTROL"] = str(control_socket)
    if speed != 1:
        environment.update(faketime.environment(speed))
    return environment


def dut_emulator(
    bench: RealTimeBench, network: Network, speed: float, on_bind: Callable[[], None]
) -> "Emulator | None":
    """Return an emulator with all the network's emulated interfaces, or None if the network has none."""
    buses = {}
    for bus in network.all_buses:
        interface = bench.interfaces.of(bus)
        if isinstance(interface, EmulatedInterface):
            buses[interface.channel] = interface.emulated_bus
    if not buses:
        return None
    from bmsnode.interfaces.emulated.emulator import Emulator

    return Emulator(buses, bench.log_line, speed=speed, on_bind=on_bind)


@asynccontextmanager
async def running_with_emulator(
    dut: DutProcess, command: Sequence[str], environment: Mapping[str, str], emulator: "Emulator"
) -> AsyncIterator[None]:
    """Run the program as `DutProcess.running` does, while the emulator answers its SocketCAN calls."""
    from bmsnode.interfaces.emulated import seccomp

    with closing(emulator):
        async with dut.running(command, environment, ChildSetup(seccomp.__file__, emulator.handover_descriptor)):
            emulator.start()
            yield
