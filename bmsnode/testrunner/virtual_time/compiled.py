"""The launcher for a program that is built with the C header, `bmsnode.h`."""

import mmap
import os
import shutil
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import bmsnode
from bmsnode.testrunner.virtual_time import spawner
from bmsnode.testrunner.virtual_time.spawning import SpawningLauncher

# Every program that uses the header contains this text, whichever version of the header it is.
_MARKER = b"This program is built with bmsnode.h, and runs only in lock-step with a battery."
_START_SPAWNER = f"import sys; sys.path.append(sys.argv.pop(1)); from {spawner.__name__} import main; main()"


def uses_c_header(command: Sequence[str]) -> bool:
    """Return whether a word of the command names a program with the header, as in `valgrind ./firmware`."""
    for path in filter(None, map(shutil.which, command)):
        with (
            suppress(OSError, ValueError),  # The file is unreadable or empty.
            Path(path).open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
        ):
            if content.find(_MARKER) >= 0:
                return True
    return False


class CompiledLauncher(SpawningLauncher):
    """Starts the program as a plain process."""

    uses_c_header = True
    stall_advice = "Only bmsnode_delay_ms(), or polling bmsnode_millis() or bmsnode_receive(), lets time pass"
    stack_signal: signal.Signals | None = None

    def __init__(self, command: Sequence[str]) -> None:
        package_folder = str(Path(bmsnode.__file__).parent.parent)
        # The options -I and -S keep the user's Python settings and packages away from the spawner.
        spawner_command = [sys.executable, "-I", "-S", "-c", _START_SPAWNER, package_folder, *command]
        super().__init__(command[0], spawner_command, os.environ)
