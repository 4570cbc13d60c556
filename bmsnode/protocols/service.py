"""How a protocol's parts meet the node.

An *address* is a CAN ID with two flag bits above it, as in SocketCAN, so that a 29-bit or a remote
frame never equals a plain one with the same number.
"""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import can

from bmsnode.firmware.controller import Firmware
from bmsnode.firmware.protection import Change
from bmsnode.firmware.settings import Settings
from bmsnode.ticks import NEVER_US

EXTENDED = 1 << 31
REMOTE = 1 << 30
ID_BITS = (1 << 29) - 1
LAST_STANDARD_ID = 0x7FF


def address_of(frame: can.Message) -> int:
    return frame.arbitration_id | frame.is_extended_id * EXTENDED | frame.is_remote_frame * REMOTE


def spell(address: int) -> str:
    return f"{address & ID_BITS:0{8 if address & EXTENDED else 3}X}"


class Host(Protocol):
    """What a service may ask of the node."""

    name: str
    now_us: int
    id_offset: int
    firmware: Firmware
    configured: Settings
    message_faults: dict[str, str]
    saved: dict[str, dict[str, Any]]

    def send(self, name: str, address: int, data: bytes, fd: bool = False, page: int = 0) -> None: ...
    def command(self, name: str) -> None: ...
    def set(self, inputs: Mapping[str, Any], quiet: bool = False) -> None: ...
    def note(self, kind: str, text: str) -> None: ...
    def counters(self) -> dict[str, int]: ...
    def store(self, section: str, values: dict[str, Any], done: Callable[[bool], None]) -> None:
        """Replaces `saved[section]`, and calls `done` once that is safe, or has failed."""


class Service:
    """One part of a protocol. It has no timers: it names its next deadline, and the node calls `run`."""

    def __init__(self, host: Host) -> None:
        self.host = host
        self.due_us = NEVER_US
        self.sends: dict[str, int] = {}  # by the name that `message.NAME.fault` uses
        self.listens: set[int] = set()

    def start(self) -> None:
        """The firmware has started, at power-on or after a reset."""

    def report(self, changes: list[Change]) -> None:
        """Faults have come or gone, in the tick that runs now."""

    def run(self) -> None:
        """`due_us` has come."""

    def receive(self, address: int, data: bytes) -> bool:
        """Returns whether the frame made sense."""
        return False

    def check_saved(self, saved: Mapping[str, dict[str, Any]]) -> None:
        """Raises InputError if this service cannot start from these saved values."""
