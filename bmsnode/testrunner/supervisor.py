"""Runs the user's program, and ends all that it started once standard input closes: so even if bmsnode is killed.

It is a program of its own, and imports nothing of bmsnode's. Its input is one line of JSON, with the command and its
environment. It reports `started`, `unstartable REASON` and `exited STATUS`; the program writes to its standard error.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

GRACE_S = 1.0  # between SIGTERM and SIGKILL
_SET_CHILD_SUBREAPER = 36


def descendants(ancestor: int) -> list[int]:
    """The living ones. Without /proc there are none."""
    children: dict[int, list[int]] = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, ValueError):
            state, parent = stat.read_bytes().rpartition(b")")[2].split()[:2]
            if state != b"Z":
                children.setdefault(int(parent), []).append(int(stat.parent.name))
    found = list(children.get(ancestor, ()))
    for pid in found:
        found += children.get(pid, ())
    return found


def _report(line: str) -> None:
    with suppress(OSError):  # bmsnode has gone
        os.write(1, f"{line}\n".encode())


def _signal_all(program: "subprocess.Popen[bytes]", number: int) -> bool:
    """Returns whether any was left."""
    left = descendants(os.getpid())
    if program.returncode is None:
        with suppress(OSError):
            os.killpg(program.pid, number)
    for pid in left:
        with suppress(OSError):
            if program.returncode is not None or os.getpgid(pid) != program.pid:
                os.kill(pid, number)
    return bool(left) or program.returncode is None


def main() -> None:
    if sys.platform == "linux":  # so that what the program leaves behind, even as a daemon, stays a descendant
        import ctypes

        ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    command, environment = json.loads(sys.stdin.readline())
    try:
        program = subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, stdout=2, start_new_session=True)
    except OSError as error:
        _report(f"unstartable {error.strerror}")
        return
    _report("started")
    threading.Thread(target=lambda: _report(f"exited {program.wait()}"), daemon=True).start()
    with suppress(KeyboardInterrupt):
        sys.stdin.read()
    pids = [program.pid, *descendants(os.getpid())]
    _signal_all(program, signal.SIGTERM)
    start_s = time.monotonic()
    while time.monotonic() - start_s < 5 * GRACE_S:  # one that belongs to another user cannot be ended
        time.sleep(0.01)
        if not _signal_all(program, signal.SIGKILL if time.monotonic() - start_s > GRACE_S else 0):
            break
    for pid in pids if "FAKETIME" in environment else ():  # libfaketime clears up only after a normal exit
        for name in (f"faketime_shm_{pid}", f"sem.faketime_sem_{pid}"):
            with suppress(OSError):
                Path("/dev/shm", name).unlink()


if __name__ == "__main__":
    main()
