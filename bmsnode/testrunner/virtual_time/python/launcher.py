"""The launcher for a Python program."""

import os
import signal
from collections.abc import Sequence
from pathlib import Path

from bmsnode.errors import InputError
from bmsnode.testrunner import second_channel
from bmsnode.testrunner.virtual_time.python.command import PythonCommand, parse_python_command
from bmsnode.testrunner.virtual_time.python.fork_server import STACK_SIGNAL
from bmsnode.testrunner.virtual_time.python.program_bus import FIRST_CHANNEL, SECOND_CHANNEL
from bmsnode.testrunner.virtual_time.spawning import SpawningLauncher

_BOOTSTRAP = Path(__file__).with_name("bootstrap.py")


class PythonLauncher(SpawningLauncher):
    """Starts the program by forking a server, which runs in the user's own interpreter."""

    uses_c_header = False
    stall_advice = (
        "Its output shows where. Only time.sleep, a bus's recv, asyncio, select, a socket's recv, and the classes of "
        "threading and queue let time pass. For any other wait, leave out --virtual-time"
    )
    stack_signal: signal.Signals | None = STACK_SIGNAL

    def __init__(self, command: PythonCommand) -> None:
        # The seed fixes the order of a set of strings.
        environment = dict(command.environment)
        if not environment.get("PYTHONHASHSEED"):
            environment["PYTHONHASHSEED"] = "0"
        server_command = [*command.interpreter, str(_BOOTSTRAP), *command.program]
        super().__init__(command.interpreter[0], server_command, environment)


def python_launcher_for(command: Sequence[str]) -> PythonLauncher | None:
    """Return a launcher, or None if the command runs no Python program. Raise InputError if it cannot work."""
    # A child process of the program that calls `can.Bus()` must not reach a real adapter.
    environment = {**os.environ, "CAN_INTERFACE": "virtual", "CAN_CHANNEL": FIRST_CHANNEL, "CAN_CONFIG": "{}"}
    words = [word.replace("{channel}", FIRST_CHANNEL) for word in command]
    environment[second_channel.VARIABLE] = SECOND_CHANNEL
    words = second_channel.with_second_channel(words, SECOND_CHANNEL)
    python_command = parse_python_command(words, environment)
    if not python_command:
        return None
    for placeholder in ("{host}", "{port}"):
        if any(placeholder in word for word in command):
            raise InputError(
                f"{placeholder} has no value with --virtual-time, where any can.Bus joins the battery; "
                "put any value in its place"
            )
    return PythonLauncher(python_command)
