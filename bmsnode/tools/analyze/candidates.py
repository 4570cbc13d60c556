"""This module proposes the protocols and the addresses whose IDs occur in a trace.

A *shift* is the difference between the IDs on the bus and the IDs in the protocol's DBC. Each pair of a recorded ID and
a protocol's ID votes for one shift. This module looks only at IDs, and `recognition` then looks at the values.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, NamedTuple

from bmsnode.files import bundled, yaml
from bmsnode.files.document import Document
from bmsnode.protocols.address import EXTENDED, REMOTE, Listeners
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.decoder import ReadingsDecoder
from bmsnode.protocols.engine.wire import WireMessage
from bmsnode.protocols.protocol import LoadedProtocol
from bmsnode.sim.loader import build_nodes, load_protocol
from bmsnode.sim.node_spec import NodeSpec


class _Addressing(NamedTuple):
    """This is a protocol's own setting for the address of a battery."""

    section: str
    key: str
    values: range
    unshifted: int = 0  # With this value, the IDs are those of the DBC.
    step: int = 1  # The IDs rise by this much for each value.


_ADDRESSING = {
    "dronecan": _Addressing("dronecan", "node_id", range(1, 128)),
    "elcon": _Addressing("parameters", "charger", range(0xE5, 0xEA), unshifted=0xE5, step=0x100),
    "jk": _Addressing("parameters", "address", range(12)),
    "nmea2000": _Addressing("nmea2000", "address", range(252)),
    "pylontech-hv": _Addressing("parameters", "address", range(16)),
    "rv-c": _Addressing("parameters", "source_address", range(254), unshifted=0x45),
    "tabos": _Addressing("tabos", "switch", range(16)),
}
# The highest bits of a 29-bit ID are a priority in most protocols, and so do not vote.
_VOTING_BITS = EXTENDED | 0xFFFFFF
# Any few IDs fit some protocol at some offset. So an `id_offset` needs this many of the protocol's IDs.
MIN_IDS_FOR_OFFSET = 3
_MIN_SHARE_FOR_OFFSET = 0.3
_MAX_OFFSETS = 16  # for one protocol
# A bundled protocol that numbers at most this many cells is decoded with all of them, whatever its default pack.
_MAX_NUMBERED_CELLS = 48


@dataclass(eq=False)
class Candidate:
    """A candidate is one protocol at one address."""

    protocol: str  # This is a bundled name, or the user's own choice.
    config: Document
    flags: dict[str, Any]  # These keys override the configuration.
    # These keys set the address, as in {"parameters.address": 1}. They are empty for the configured address.
    address: dict[str, int] = field(default_factory=dict)

    @cached_property
    def spec(self) -> NodeSpec:
        flags = dict(self.flags)
        for dotted_key, value in self.address.items():
            section, _, key = dotted_key.rpartition(".")
            if section:
                flags[section] = {key: value}
        return build_nodes([self.config], flags)[0].spec

    @property
    def has_offset(self) -> bool:
        return "id_offset" in self.address

    @property
    def id_offset(self) -> int:
        return self.address.get("id_offset", self.spec.config.id_offset)

    @cached_property
    def wire_messages(self) -> list[WireMessage]:
        return self.spec.protocol.describe_wire(self.spec.compiled_profile)

    def new_decoder(self) -> ReadingsDecoder:
        return ReadingsDecoder(self.spec.protocol, self.spec.compiled_profile, self.id_offset)

    def message_name(self, address: int) -> str:
        """Return the name of the battery's or its peer's message with this address, or an empty string."""
        return next(iter(self._names.of(address)), "")

    @cached_property
    def _names(self) -> Listeners[str]:
        known = [(message.address, message.mask, message.name) for message in self.wire_messages]
        known += [(rules.address, rules.mask, rules.message.name) for rules in self.spec.incoming]
        named = {name for _, _, name in known}
        for database in (self.spec.protocol.database, self.spec.device.database):
            known += [(address, None, name) for name, address in database.addresses.items() if name not in named]
        return Listeners((address, mask, self.id_offset, name) for address, mask, name in known)


def bundled_candidates(addresses: Collection[int]) -> Iterator[Candidate]:
    """Yield each bundled protocol at each address at which some of its IDs are among the recorded addresses."""
    for name in bundled.names("protocol"):
        protocol = _bundled_protocol(name)
        flags: dict[str, Any] = {"protocol": name}
        if protocol.profile.max_cells <= _MAX_NUMBERED_CELLS:
            flags["pack"] = {"cells": protocol.profile.max_cells}
        unshifted = Candidate(name, Document({}), flags)
        yield from _shifted(unshifted, protocol, addresses, _ADDRESSING.get(name))


def chosen_candidates(addresses: Collection[int], config: Document, flags: Mapping[str, Any]) -> Iterator[Candidate]:
    """Yield the user's protocol as it is configured, and then at each other address at which its IDs were recorded."""
    protocol = Candidate("", config, dict(flags)).spec.protocol
    addressing = _ADDRESSING.get(protocol.name)
    all_flags = dict(flags)
    is_bundled = protocol.document.path == bundled.folder_of("protocol") / f"{protocol.name}.yaml"
    if not is_bundled:
        addressing = None
    elif protocol.profile.max_cells <= _MAX_NUMBERED_CELLS and not config.has("pack") and not config.has("nodes"):
        all_flags["pack"] = {"cells": protocol.profile.max_cells}

    configured = Candidate(protocol.name, config, all_flags)
    yield configured
    names_an_address = config.has("id_offset") or (addressing and config.has(addressing.section, addressing.key))
    if not names_an_address:
        yield from (
            candidate for candidate in _shifted(configured, protocol, addresses, addressing) if candidate.address
        )


@cache
def _bundled_protocol(name: str) -> LoadedProtocol:
    return load_protocol(yaml.load(bundled.find("protocol", name)))


def _shifted(
    unshifted: Candidate, protocol: LoadedProtocol, addresses: Collection[int], addressing: _Addressing | None
) -> Iterator[Candidate]:
    own_addresses = _battery_addresses(unshifted, protocol)
    votes = Counter(
        (recorded & _VOTING_BITS) - (own & _VOTING_BITS)
        for recorded in addresses
        for own in own_addresses
        if not (recorded ^ own) & (EXTENDED | REMOTE)
    )

    def at(address: dict[str, int]) -> Candidate:
        return Candidate(unshifted.protocol, unshifted.config, unshifted.flags, address)

    if addressing:
        for value in addressing.values:
            if votes.pop((value - addressing.unshifted) * addressing.step, 0):
                yield at({f"{addressing.section}.{addressing.key}": value})
    elif votes.pop(0, 0):
        yield unshifted

    if protocol.own_framing:
        return
    min_votes = max(MIN_IDS_FOR_OFFSET, _MIN_SHARE_FOR_OFFSET * len(own_addresses))
    for shift, count in votes.most_common(_MAX_OFFSETS):
        if count >= min_votes:
            shifted = at({"id_offset": shift})
            shifted.spec = unshifted.spec  # The offset is no part of a compiled profile.
            yield shifted


def _battery_addresses(candidate: Candidate, protocol: LoadedProtocol) -> set[int]:
    """Return the addresses of the battery's messages. Compiling is slow, so they come from the DBC if there is one."""
    if not protocol.profile.send:
        return {message.address for message in candidate.wire_messages}
    addresses = protocol.database.addresses
    return {addresses[name] for pattern in protocol.profile.send for name in queries.matches(pattern, addresses)}
