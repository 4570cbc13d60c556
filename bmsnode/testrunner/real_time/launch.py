"""Tells the DUT's program where the bus is, through its arguments and its environment."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

from bmsnode.errors import InputError
from bmsnode.interfaces.base import CanInterface
from bmsnode.testrunner.real_time import faketime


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
