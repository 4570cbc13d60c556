"""This module reads from /proc what Linux knows about other processes and their sockets.

The built-in bus and the test runner use these facts to see whether the DUT has connected, is reading, and gets enough
CPU time. On a system without /proc, a function finds nothing, or raises OSError where its docstring says so.
"""

import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_FUTEX_WAIT_BITSET = 9  # This operation waits until an absolute time, by default on the monotonic clock.
# The mask removes FUTEX_PRIVATE_FLAG. It keeps FUTEX_CLOCK_REALTIME, so that a wait on the wall clock does not match.
_FUTEX_OPERATION_MASK = 0x17F
_TIME_T = struct.Struct("l")  # This is the first field of a timespec, which holds the whole seconds.
_SECOND_NS = 1e9
_CPU_TIME_FIELDS = slice(11, 15)  # These are utime, stime, cutime and cstime.
_AWAKE_STATES = (b"R", b"D", b"t")


def unread_bytes(own_port: int, peer_port: int) -> int | None:
    """Return how many bytes the peer of a TCP connection has not read, or None if the peer is on another machine."""
    for table in ("tcp", "tcp6"):
        with suppress(OSError), Path(f"/proc/net/{table}").open() as lines:
            for line in lines:
                _, local, remote, _, queues = line.split()[:5]
                is_peers_socket = local.endswith(f":{peer_port:04X}") and remote.endswith(f":{own_port:04X}")
                if is_peers_socket:
                    _, _, receive_queue = queues.partition(":")
                    return int(receive_queue, 16)
    return None


def can_receivers(iface: str) -> int | None:
    """Return how many receive filters are set on a SocketCAN interface, or None if the kernel does not list them.

    Every CAN socket starts with one filter, so the number rises when a program connects.
    """
    tables = list(Path("/proc/net/can").glob("rcvlist_*"))
    if not tables:
        return None
    filters = 0
    for table in tables:
        for line in table.read_text().splitlines():
            words = line.split()
            if words and words[0] in (iface, "any"):
                filters += 1
    return filters


def lack_can_sockets(pids: list[int]) -> bool:
    """Return True only if it is certain that none of the processes holds a CAN socket."""
    for pid in pids:
        try:
            descriptors = list(Path(f"/proc/{pid}/fd").iterdir())
        except PermissionError:
            return False
        except OSError:  # The process has just ended.
            continue
        for descriptor in descriptors:
            with suppress(OSError):
                if os.getxattr(descriptor, "system.sockprotoname").startswith(b"CAN"):
                    return False
    return True


def scheduled_s(pids: list[int]) -> tuple[float, float]:
    """Return how long the threads of the processes have run, and how long the threads have waited for a CPU."""
    total_ran_ns = 0
    total_waited_ns = 0
    for pid in pids:
        for schedstat in Path(f"/proc/{pid}/task").glob("*/schedstat"):
            with suppress(OSError, ValueError):
                ran_ns, waited_ns = map(int, schedstat.read_text().split()[:2])
                total_ran_ns += ran_ns
                total_waited_ns += waited_ns
    return total_ran_ns / _SECOND_NS, total_waited_ns / _SECOND_NS


def waits_by_thread_s(pids: list[int]) -> dict[int, float]:
    """Return how long each thread of the processes has waited for a CPU, by the thread's ID."""
    waits_s = {}
    for pid in pids:
        with suppress(OSError):  # The process has ended meanwhile.
            for thread in Path(f"/proc/{pid}/task").iterdir():
                with suppress(OSError, ValueError):
                    _, waited_ns = map(int, (thread / "schedstat").read_bytes().split()[:2])
                    waits_s[int(thread.name)] = waited_ns / _SECOND_NS
    return waits_s


def cpu_s(pids: list[int]) -> float:
    """Return the CPU time of the processes, including their threads and children that have ended."""
    clock_ticks = 0
    for pid in pids:
        clock_ticks += sum(map(int, stat_fields(Path(f"/proc/{pid}"))[_CPU_TIME_FIELDS]))
    return clock_ticks / os.sysconf("SC_CLK_TCK")


def are_asleep(pids: list[int]) -> bool:
    """Return whether no thread of the processes runs, waits for a CPU or a disk, or is held by a debugger."""
    for pid in pids:
        with suppress(OSError):  # The process has ended meanwhile.
            for thread in Path(f"/proc/{pid}/task").iterdir():
                fields = stat_fields(thread)
                if fields and fields[0] in _AWAKE_STATES:
                    return False
    return True


def stat_fields(folder: Path) -> list[bytes]:
    """Return the fields of a process's or a thread's `stat` from its state on, or nothing if it has ended."""
    try:
        # The file begins with "PID (NAME) STATE", and the name may contain spaces and brackets.
        _, _, after_name = (folder / "stat").read_bytes().rpartition(b")")
    except OSError:
        return []
    return after_name.split()


def executable(pid: int) -> Path:
    """Return the symbolic link that leads to the program of a process."""
    return Path(f"/proc/{pid}/exe")


def has_a_socket(pid: int) -> bool:
    """Return whether a process holds a socket of any kind. Raise OSError if the process cannot be inspected."""
    descriptors = Path(f"/proc/{pid}/fd").iterdir()
    return any(str(descriptor.readlink()).startswith("socket:") for descriptor in descriptors)


def has_loaded(pid: int, library: str) -> bool:
    """Return whether a process has loaded a shared library. Raise OSError if the process cannot be inspected."""
    return library.encode() in Path(f"/proc/{pid}/maps").read_bytes()


def lock_deadlines_s(pid: int) -> Iterator[int]:
    """Yield the deadline, on the monotonic clock, of each thread of a process that is in a timed wait for a lock."""
    for task in Path(f"/proc/{pid}/task").glob("*"):
        with suppress(OSError, ValueError, IndexError, struct.error):
            # The file holds the number of the system call, and then the call's arguments.
            words = (task / "syscall").read_text().split()
            _, _, operation, _, deadline_pointer = (int(word, 0) for word in words[:5])
            has_monotonic_deadline = operation & _FUTEX_OPERATION_MASK == _FUTEX_WAIT_BITSET and deadline_pointer
            # The number of the futex call differs between CPUs, but the name of the kernel's function does not.
            if has_monotonic_deadline and "futex" in (task / "wchan").read_text():
                with (task / "mem").open("rb", buffering=0) as memory:
                    (deadline_s,) = _TIME_T.unpack(os.pread(memory.fileno(), _TIME_T.size, deadline_pointer))
                yield deadline_s
