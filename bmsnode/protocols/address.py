"""This module identifies frames by their address, and finds the listeners of an address.

An *address* is a CAN ID with two flag bits above it, like the `can_id` of SocketCAN. Because of the flags, an extended
(29-bit) frame or a remote frame never has the same address as a standard data frame with the same ID.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

import can

EXTENDED = 1 << 31
REMOTE = 1 << 30
ID_BITS = (1 << 29) - 1
LAST_STANDARD_ID = 0x7FF

_CACHED_ADDRESSES = 1024

Listener = TypeVar("Listener")


def address_of(frame: can.Message) -> int:
    """Return the frame's ID together with its flag bits."""
    return frame.arbitration_id | (frame.is_extended_id * EXTENDED) | (frame.is_remote_frame * REMOTE)


def format_id(address: int) -> str:
    """Format the ID as candump does: three hex digits for a standard ID, and eight for an extended ID."""
    can_id = address & ID_BITS
    if address & EXTENDED:
        return f"{can_id:08X}"
    return f"{can_id:03X}"


class Subscription(NamedTuple, Generic[Listener]):
    """A subscription is one acceptance filter, together with the listener that gets the accepted frames."""

    address: int  # without the node's `id_offset`
    mask: int | None  # the ID bits that must match; None stands for all bits
    id_offset: int
    listener: Listener

    def accepts(self, address: int) -> bool:
        """Return whether an address on the bus passes the filter. The flag bits must always match."""
        id_mask = self.mask
        if id_mask is None:
            id_mask = ID_BITS
        differing_bits = (address - self.id_offset) ^ self.address
        return not differing_bits & (id_mask | EXTENDED | REMOTE)


class Listeners(Generic[Listener]):
    """This table finds the listeners of an address. A listener can be any object, such as a service or a node."""

    def __init__(self, wanted: Iterable[tuple[int, int | None, int, Listener]]) -> None:
        """Build the table from subscriptions, or from plain tuples with the same fields."""
        self.wanted = [Subscription(*fields) for fields in wanted]
        self.masked = [subscription for subscription in self.wanted if subscription.mask is not None]
        # These are the addresses as they appear on the bus. A mask accepts further addresses, which are not listed.
        self.addresses = {subscription.address + subscription.id_offset for subscription in self.wanted}

        self._search_cached = lru_cache(maxsize=_CACHED_ADDRESSES)(self._search)
        self._by_exact_address: dict[int, list[Listener]] = {}
        for address, mask, id_offset, listener in self.wanted:
            if mask is None:
                listeners = self._by_exact_address.setdefault(address + id_offset, [])
                if listener not in listeners:
                    listeners.append(listener)

    def of(self, address: int) -> list[Listener]:
        """Return every listener of the address once. The caller must not change the list."""
        if self.masked:
            return self._search_cached(address)
        return self._by_exact_address.get(address, [])

    def _search(self, address: int) -> list[Listener]:
        """Return the listeners of the exact address, followed by the listeners whose mask accepts the address."""
        listeners = list(self._by_exact_address.get(address, ()))
        for subscription in self.masked:
            if subscription.listener not in listeners and subscription.accepts(address):
                listeners.append(subscription.listener)
        return listeners
