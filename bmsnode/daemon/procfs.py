"""What Linux tells of other processes and their sockets. Elsewhere each answer is that nothing is known."""

import os
from contextlib import suppress
from pathlib import Path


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


def busy_s(pids: list[int]) -> float:
    """How long their threads have run, or waited for a core."""
    total_ns = 0
    for pid in pids:
        for stats in Path(f"/proc/{pid}/task").glob("*/schedstat"):
            with suppress(OSError):
                total_ns += sum(map(int, stats.read_text().split()[:2]))
    return total_ns / 1e9
