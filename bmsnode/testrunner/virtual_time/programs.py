"""Chooses the launcher for the user's COMMAND, and refuses a program that cannot run in virtual time."""

import shutil
from collections.abc import Sequence

from bmsnode.errors import InputError
from bmsnode.testrunner.virtual_time.compiled import CompiledLauncher, uses_c_header
from bmsnode.testrunner.virtual_time.launcher import Launcher
from bmsnode.testrunner.virtual_time.python.launcher import python_launcher_for


def launcher_for(command: Sequence[str]) -> Launcher:
    """Return a launcher that has started nothing yet. Raise InputError if the program cannot run in virtual time."""
    program = command[0]
    if not shutil.which(program):
        raise InputError(f"{program}: cannot start: there is no such program; check the command after --")
    python_launcher = python_launcher_for(command)
    if python_launcher:
        return python_launcher
    if uses_c_header(command):
        return CompiledLauncher(command)
    raise InputError(
        f"{program}: --virtual-time cannot control the clock of this program, because it is neither a Python program "
        "nor built with the header from `bmsnode export c-header`. If it is a script that starts such a program, name "
        "that program after --. Otherwise leave out --virtual-time, and try --speed or --jobs"
    )
