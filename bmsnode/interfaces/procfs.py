"""What Linux tells of other processes and their sockets. Elsewhere each answer is that nothing is known."""

import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_FUTEX_KIND, _MONOTONIC_DEADLINE = 0x17F, 9  # FUTEX_WAIT_BITSET, without FUTEX_CLOCK_REALTIME


def unread_bytes(own_port: int, peer_port: int) -> int | None:
    """What the far end of a TCP connection has not yet read, if it is on this machine."""
    for table in ("tcp", "tcp6"):
        with suppress(OSError), Path(f"/proc/net/{table}").open() as lines:
            for line in lines:
                _, local, remote, _, queues = line.split()[:5]
                if local.endswith(f":{peer_port:04X}") and remote.endswith(f":{own_port:04X}"):
                    return int(queues.partition(":")[2], 16)
    return None


def can_receivers(iface: str) -> int | None:
    """How many receive filters are set on a SocketCAN interface. Every socket starts with one."""
    tables = list(Path("/proc/net/can").glob("rcvlist_*"))
    lines = (line.split() for table in tables for line in table.read_text().splitlines())
    return sum(words[:1] in ([iface], ["any"]) for words in lines) if tables else None


def lack_can_sockets(pids: list[int]) -> bool:
    """Whether it can be seen that none of them holds one."""
    for pid in pids:
        try:
            descriptors = list(Path(f"/proc/{pid}/fd").iterdir())
        except PermissionError:
            return False
        except OSError:  # it has just ended
            continue
        for descriptor in descriptors:
            with suppress(OSError):
                if os.getxattr(descriptor, "system.sockprotoname").startswith(b"CAN"):
                    return False
    return True


def scheduled_s(pids: list[int]) -> tuple[float, float]:
    """How long their threads have run, and how long they have waited for a core."""
    ran_ns = waited_ns = 0
    for pid in pids:
        for stats in Path(f"/proc/{pid}/task").glob("*/schedstat"):
            with suppress(OSError, ValueError):
                ran, waited = stats.read_text().split()[:2]
                ran_ns, waited_ns = ran_ns + int(ran), waited_ns + int(waited)
    return ran_ns / 1e9, waited_ns / 1e9


def executable(pid: int) -> Path:
    return Path(f"/proc/{pid}/exe")


def has_a_socket(pid: int) -> bool:
    """OSError if the process has ended."""
    return any(str(file.readlink()).startswith("socket:") for file in Path(f"/proc/{pid}/fd").iterdir())


def has_loaded(pid: int, library: str) -> bool:
    return library.encode() in Path(f"/proc/{pid}/maps").read_bytes()


def lock_deadlines_s(pid: int) -> Iterator[int]:
    """On the monotonic clock, of its threads that are in a timed wait on a lock."""
    for task in Path(f"/proc/{pid}/task").glob("*"):
        with suppress(OSError, ValueError, IndexError, struct.error):
            _, _, operation, _, deadline_at = (int(word, 0) for word in (task / "syscall").read_text().split()[:5])
            is_timed = operation & _FUTEX_KIND == _MONOTONIC_DEADLINE and deadline_at
            if is_timed and "futex" in (task / "wchan").read_text():
                with (task / "mem").open("rb", buffering=0) as memory:
                    yield struct.unpack("l", os.pread(memory.fileno(), struct.calcsize("l"), deadline_at))[0]
