"""Keeps the programs of a shell pipeline from holding their output back.

The DUT's program writes to a terminal, so it passes each line on at once. But in `candump can0 | grep 351 | display`,
every program except the last writes to a pipe, and would collect several kilobytes first.
"""

import subprocess
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import PurePath

_SHELLS = ("sh", "bash", "dash", "zsh", "ksh")


def line_buffering(command: Sequence[str], environment: Mapping[str, str]) -> dict[str, str]:
    """Return the environment variables that make the programs of a shell command write line by line."""
    if not any(PurePath(word).name in _SHELLS or word.endswith(".sh") for word in command):
        return {}
    variables = {"PYTHONUNBUFFERED": "1"}
    library = _stdbuf_library()
    if library:
        variables["_STDBUF_O"] = "L"
        variables["LD_PRELOAD"] = f"{environment.get('LD_PRELOAD', '')} {library}".strip()
    return variables


@cache
def _stdbuf_library() -> str:
    """Return the path of the library with which coreutils' `stdbuf` works, or an empty string if there is none."""
    try:
        command = ["stdbuf", "-oL", "printenv", "LD_PRELOAD"]
        preloaded = subprocess.run(command, capture_output=True, text=True, check=False).stdout
    except OSError:
        return ""
    _, _, library = preloaded.strip().rpartition(":")
    return library
