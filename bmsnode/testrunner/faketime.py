"""A faster clock for another program, through libfaketime, and the signs that it has not taken."""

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

ENDLESS_WAIT = (
    "under --speed, a timed wait on a lock never ends, and a thread of the program is in one (in Python: Event.wait, "
    "Queue.get, Timer); use sleep there, or leave out --speed"
)
_LIBRARY = "faketime/libfaketimeMT.so.1"  # the one that is safe with threads
_GO_MARK = b"\xff Go buildinf:"
_YEAR_S = 365 * 86_400


def library() -> Path:
    if sys.platform != "linux":
        raise InputError("--speed gives a program a faster clock on Linux only; leave it out")
    if named := os.environ.get("BMSNODE_FAKETIME"):
        places = [Path(named)]
    else:
        prefixes = [Path(command).resolve().parent.parent for command in filter(None, [shutil.which("faketime")])]
        folders = (f"lib/{sysconfig.get_config_var('MULTIARCH')}", "lib64", "lib")
        places = [
            prefix / folder / _LIBRARY for prefix in (*prefixes, Path("/usr"), Path("/usr/local")) for folder in folders
        ]
        places += [Path("/usr/lib64/libfaketime") / Path(_LIBRARY).name]
    for place in places:
        if place.is_file():
            return place.resolve()
    raise InputError(
        "--speed needs libfaketime, to give the program the same clock; install it (Debian, Ubuntu: "
        "sudo apt install libfaketime), or set BMSNODE_FAKETIME to the path of libfaketimeMT.so.1"
    )


def environment(speed: float) -> dict[str, str]:
    preload = " ".join(filter(None, (os.environ.get("LD_PRELOAD"), str(library()))))
    return {"LD_PRELOAD": preload, "FAKETIME": f"+0 x{speed:g}", "FAKETIME_DONT_FAKE_MONOTONIC": "0"}


def unreached(pids: list[int]) -> str | None:
    """Why a process that has a socket keeps real time, if one does."""
    for pid in pids:
        with suppress(OSError):  # it has ended meanwhile
            if procfs.has_a_socket(pid) and (reason := _out_of_reach(pid)):
                return f"{procfs.executable(pid).readlink()} {reason}"
    return None


def _out_of_reach(pid: int) -> str | None:
    if not procfs.has_loaded(pid, library().name):
        return "has not loaded libfaketime: it is statically linked, or its environment was cleared"
    with procfs.executable(pid).open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as image:
        return "is written in Go, which reads the clock past libfaketime" if image.find(_GO_MARK) >= 0 else None


def has_endless_wait(pids: list[int]) -> bool:
    """Whether a thread has given the kernel a deadline on the faked clock, which lies decades ahead on the real one."""
    return any(deadline_s - time.monotonic() > _YEAR_S for pid in pids for deadline_s in procfs.lock_deadlines_s(pid))
