"""Runs the DUT's program, and ends it together with every process that it started.

The supervisor is a program of its own, and imports nothing from bmsnode. It talks to bmsnode through its standard
streams:

- Standard input brings one line of JSON, with the command, its environment and its `ChildSetup` or null. When standard
  input closes, the supervisor ends the program. The kernel closes that pipe even if bmsnode is killed.
- Standard output carries the reports `started`, `unstartable REASON` and `exited STATUS`, one on a line.
- Standard error carries all the output of the program.
"""

import json
import os
import runpy
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

KILL_AFTER_S = 1.0  # SIGKILL follows this long after SIGTERM.
GIVE_UP_AFTER_S = 5.0  # A process that belongs to another user cannot be ended at all.
_POLL_PERIOD_S = 0.01
_PR_SET_CHILD_SUBREAPER = 36
_NO_SIGNAL = 0  # kill() sends nothing for this number.
_STDOUT = 1
_STDERR = 2


class ChildSetup(NamedTuple):
    """The program's process calls `install(descriptor)` of this Python file, just before the program starts."""

    path: str
    descriptor: int


def descendants(ancestor_pid: int) -> list[int]:
    """Return the IDs of a process's living descendants. On a system without /proc, the list is empty."""
    children: dict[int, list[int]] = {}
    for stat_file in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, ValueError):  # The process has ended meanwhile.
            # The file begins with "PID (NAME) STATE PARENT", and the name may contain spaces and brackets.
            _, _, after_name = stat_file.read_bytes().rpartition(b")")
            state, parent_pid = after_name.split()[:2]
            is_zombie = state == b"Z"
            if not is_zombie:
                children.setdefault(int(parent_pid), []).append(int(stat_file.parent.name))
    found = list(children.get(ancestor_pid, ()))
    for pid in found:  # The list grows while the loop runs.
        found += children.get(pid, ())
    return found


def main() -> None:
    """Start the program, wait until standard input closes or SIGTERM arrives, and end the program."""
    adopt_orphans()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    command, environment, setup_fields = json.loads(sys.stdin.readline())
    set_up_child = None
    if setup_fields:
        setup = ChildSetup(*setup_fields)
        set_up_child = partial(runpy.run_path(setup.path)["install"], setup.descriptor)
    try:
        program = subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=_STDERR,
            start_new_session=True,
            preexec_fn=set_up_child,
        )
    except OSError as error:
        _report(f"unstartable {error.strerror}")
        return
    _report("started")
    threading.Thread(target=lambda: _report(f"exited {program.wait()}"), daemon=True).start()
    with suppress(KeyboardInterrupt):
        sys.stdin.read()

    pids = [program.pid, *descendants(os.getpid())]
    end_all(program)
    if "FAKETIME" in environment:
        _remove_faketime_files(pids)


def adopt_orphans() -> None:
    """Keep every process that the program starts among this process's descendants, even a daemon."""
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def _report(line: str) -> None:
    with suppress(OSError):  # bmsnode has ended.
        os.write(_STDOUT, f"{line}\n".encode())


def end_all(program: "subprocess.Popen[bytes]") -> None:
    """Send SIGTERM to the program and its descendants, then SIGKILL, and wait until they have ended."""
    _signal_all(program, signal.SIGTERM)
    start_s = time.monotonic()
    while time.monotonic() - start_s < GIVE_UP_AFTER_S:
        time.sleep(_POLL_PERIOD_S)
        signal_number = _NO_SIGNAL
        if time.monotonic() - start_s > KILL_AFTER_S:
            signal_number = signal.SIGKILL
        if not _signal_all(program, signal_number):
            return


def _signal_all(program: "subprocess.Popen[bytes]", signal_number: int) -> bool:
    """Send a signal to the program and to each of its descendants, once. Return whether any process was left."""
    pids = descendants(os.getpid())
    program_is_running = program.returncode is None
    if program_is_running:
        # Signalling the process group also works on a system without /proc.
        with suppress(OSError):
            os.killpg(program.pid, signal_number)
    for pid in pids:
        with suppress(OSError):
            signalled_with_group = program_is_running and os.getpgid(pid) == program.pid
            if not signalled_with_group:
                os.kill(pid, signal_number)
    return bool(pids) or program_is_running


def _remove_faketime_files(pids: list[int]) -> None:
    """Remove libfaketime's shared memory. The library removes it by itself only after a normal exit."""
    for pid in pids:
        for name in (f"faketime_shm_{pid}", f"sem.faketime_sem_{pid}"):
            with suppress(OSError):
                Path("/dev/shm", name).unlink()


if __name__ == "__main__":
    main()
