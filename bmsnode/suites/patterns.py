"""Matches the names of test cases with the patterns of `--only`, `--skip` and `device.skip`."""

from collections.abc import Iterable
from fnmatch import fnmatchcase

from bmsnode.sim.node import Node


def name_matches(name: str, pattern: str) -> bool:
    """Return whether the pattern matches the name, with or without any of the name's leading folders."""
    parts = name.split("/")
    for start in range(len(parts)):
        tail = "/".join(parts[start:])
        # The plain comparison finds a name that contains wildcard characters.
        if tail == pattern or fnmatchcase(tail, pattern):
            return True
    return False


def configured_skips(nodes: Iterable[Node]) -> dict[str, str]:
    """Return the user's reason for each pattern under `device.skip` of any node."""
    skips: dict[str, str] = {}
    for node in nodes:
        skips |= node.config.device.skip
    return skips


def skip_reason(name: str, skips: dict[str, str]) -> str:
    """Return why `device.skip` leaves the named test case out, or an empty string if it does not."""
    for pattern, reason in skips.items():
        if name_matches(name, pattern):
            return f"by device.skip: {reason}".removesuffix(": ")
    return ""
