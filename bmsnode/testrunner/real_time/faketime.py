"""Gives the DUT's program a faster clock with libfaketime, and detects the cases in which that does not work.

libfaketime is preloaded into the program, where it replaces the C library's functions for clocks and sleeping.
"""

import mmap
import os
import shutil
import sys
import sysconfig
import time
from contextlib import suppress
from pathlib import Path

from bmsnode.errors import InputError
from bmsnode.interfaces import procfs

_LIBRARY_NAME = "libfaketimeMT.so.1"  # This variant of the library is safe with threads.
_GO_BUILD_INFO = b"\xff Go buildinf:"  # Every executable that Go builds contains these bytes.
_YEAR_S = 365 * 86_400


def find_library() -> Path:
    """Return the path of libfaketime. Raise InputError if the library is not installed."""
    if sys.platform != "linux":
        raise InputError("--speed gives a program a faster clock on Linux only; leave it out")
    for path in _candidate_paths():
        if path.is_file():
            return path.resolve()
    raise InputError(
        "--speed needs libfaketime, to give the program the same clock; install it (Debian, Ubuntu: "
        "sudo apt install libfaketime), or set BMSNODE_FAKETIME to the path of libfaketimeMT.so.1"
    )


def environment(speed: float) -> dict[str, str]:
    """Return the environment variables that make a program's clocks run at this speed."""
    preload = str(find_library())
    existing_preload = os.environ.get("LD_PRELOAD")
    if existing_preload:
        preload = f"{existing_preload} {preload}"
    return {"LD_PRELOAD": preload, "FAKETIME": f"+0 x{speed:g}", "FAKETIME_DONT_FAKE_MONOTONIC": "0"}


def why_not_in_effect(pids: list[int]) -> str:
    """Return why one of the processes still keeps real time, or an empty string if they all have the faster clock.

    Only a process with a socket can be on the bus, so the clock of any other process does not matter.
    """
    for pid in pids:
        with suppress(OSError):  # The process has ended meanwhile.
            if not procfs.has_a_socket(pid):
                continue
            executable = procfs.executable(pid)
            if not procfs.has_loaded(pid, find_library().name):
                cause = "it is statically linked, or its environment was cleared"
                return f"{executable.readlink()} has not loaded libfaketime: {cause}"
            if _is_written_in_go(executable):
                return f"{executable.readlink()} is written in Go, which reads the clock past libfaketime"
    return ""


def has_endless_wait(pids: list[int]) -> bool:
    """Return whether a thread is in a timed wait on a lock that will never time out.

    Such a thread has given the kernel a deadline on the faked clock, which lies decades ahead on the kernel's clock.
    """
    for pid in pids:
        for deadline_s in procfs.lock_deadlines_s(pid):
            if deadline_s - time.monotonic() > _YEAR_S:
                return True
    return False


def _candidate_paths() -> list[Path]:
    """Return the paths at which libfaketime may be installed, in the order of preference."""
    chosen_path = os.environ.get("BMSNODE_FAKETIME")
    if chosen_path:
        return [Path(chosen_path)]
    prefixes = [Path("/usr"), Path("/usr/local")]
    faketime_command = shutil.which("faketime")
    if faketime_command:
        prefixes.insert(0, Path(faketime_command).resolve().parent.parent)
    paths = []
    for prefix in prefixes:
        for library_folder in (f"lib/{sysconfig.get_config_var('MULTIARCH')}", "lib64", "lib"):
            paths.append(prefix / library_folder / "faketime" / _LIBRARY_NAME)
    paths.append(Path("/usr/lib64/libfaketime") / _LIBRARY_NAME)
    return paths


def _is_written_in_go(executable: Path) -> bool:
    with executable.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as image:
        return image.find(_GO_BUILD_INFO) >= 0
