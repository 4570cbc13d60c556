"""An *address* is a CAN ID with two flag bits above it, as in SocketCAN.

So a 29-bit or a remote frame never equals a plain one with the same number.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Generic, TypeVar

import can

EXTENDED = 1 << 31
REMOTE = 1 << 30
ID_BITS = (1 << 29) - 1
LAST_STANDARD_ID = 0x7FF

Listener = TypeVar("Listener")


def address_of(frame: can.Message) -> int:
    return frame.arbitration_id | frame.is_extended_id * EXTENDED | frame.is_remote_frame * REMOTE


def _fits(address: int, wanted: int, mask: int) -> bool:
    """Whether the flags, and the ID bits of the mask, are the same."""
    return not (address ^ wanted) & (mask | EXTENDED | REMOTE)


def format_id(address: int) -> str:
    return f"{address & ID_BITS:0{8 if address & EXTENDED else 3}X}"


class Listeners(Generic[Listener]):
    """Who listens to which address. Each comes with its mask, if it has one, and its node's `id_offset`."""

    def __init__(self, wanted: Iterable[tuple[int, int | None, int, Listener]]) -> None:
        self.wanted = list(wanted)
        self.addresses = {address + offset for address, _, offset, _ in self.wanted}
        self.masked = [entry for entry in self.wanted if entry[1] is not None]
        self._matching = lru_cache(maxsize=1024)(self._match)
        self._exact: dict[int, list[Listener]] = {}
        for address, mask, offset, listener in self.wanted:
            if mask is None and listener not in self._exact.setdefault(address + offset, []):
                self._exact[address + offset].append(listener)

    def of(self, address: int) -> list[Listener]:
        return self._matching(address) if self.masked else self._exact.get(address, [])

    def _match(self, address: int) -> list[Listener]:
        found = self._exact.get(address, [])
        for wanted, mask, offset, listener in self.masked:
            if listener not in found and _fits(address - offset, wanted, mask or 0):
                found = [*found, listener]
        return found
