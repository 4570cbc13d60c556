"""The `send` half of a profile, bound to its DBC and to a pack's size. Every mistake shows here, at load."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from bmsnode.errors import InputError, describe_unknown
from bmsnode.expression import Expression
from bmsnode.files.document import Document, compose
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.database import DbcDatabase
from bmsnode.protocols.engine.bus_load import FAST_BITRATE, BusTiming
from bmsnode.protocols.engine.encoder import PageEncoder
from bmsnode.protocols.engine.keys import SendKeys
from bmsnode.protocols.engine.pages import Mapped, PageMaker, SendEntry
from bmsnode.protocols.engine.scope import Scope
from bmsnode.protocols.engine.service_requirements import ServiceRequirements
from bmsnode.ticks import LEAD_US, MS_US, NEVER_US, TICK_US

_SLOTS_US = TICK_US - LEAD_US  # on a fast bus, default offsets stay inside the first tick


@dataclass
class Outgoing:
    name: str
    address: int
    length: int
    fd: bool
    long: bool  # it takes several frames: by a service's transport, or else by J1939's
    pages: list[PageEncoder]
    trigger: str | None
    condition: Expression | None  # its `while`
    governed: bool  # only a service can change that, and says when it has
    period_us: int  # 0: only by its trigger
    offset_us: int


def schedule(
    profile: Document,
    database: DbcDatabase,
    scope: Scope,
    wire: BusTiming,
    variables: Mapping[str, Any],
    warn: Callable[[str], None],
    requirements: ServiceRequirements,
) -> list[Outgoing]:
    """In order of ID. A message whose cells are all absent has no pages."""
    maker, outgoing, slot_us = PageMaker(scope, variables, warn), [], 0
    window_us = _SLOTS_US if wire.bitrate >= FAST_BITRATE else NEVER_US
    for entry in sorted(_entries(profile.at("send"), database), key=lambda entry: entry.message.frame_id):
        message, keys = entry.message, compose(SendKeys, entry.places, unquote=True)
        long = requirements.is_long(message)
        if message.length > requirements.longest_bytes:
            raise entry.places[-1].error(
                f"has {message.length} bytes, and its transport carries {requirements.longest_bytes}"
            )
        fd = not long and (message.is_fd or message.length > 8)
        address = queries.moved(message, scope.whole(entry.at("id_offset"), entry.numbers), entry.at("id_offset"))
        period_us = _period_us(entry, keys)
        offset_us = round((keys.offset_ms or 0) * MS_US)
        if period_us:
            offset_us = slot_us % min(period_us, window_us) if keys.offset_ms is None else offset_us
            slot_us += wire.gap_us(address, 8 if long else message.length, fd)
        condition = scope.expression(entry.at("while"), entry.numbers) if entry.at("while").data is not None else None
        pages = maker.pages(entry, keys, (keys.unused_bits or profile.at("unused_bits").data) == "ones")
        outgoing.append(
            Outgoing(
                name=message.name,
                address=address,
                length=message.length,
                fd=fd,
                long=long,
                pages=pages,
                trigger=keys.trigger,
                condition=condition,
                governed=bool(
                    condition and requirements.variables and condition.names.keys() <= set(requirements.variables)
                ),
                period_us=period_us,
                offset_us=offset_us,
            )
        )
    for event in outgoing:
        if not event.period_us:
            event.offset_us = min(slot_us, _SLOTS_US - 15 * MS_US)
    if 0 < maker.last_cell < scope.pack.cells:
        uncarried = f"{maker.last_cell + 1} to {scope.pack.cells}"
        warn(profile.at("send").describe(f"no signal carries cells {uncarried}; is `pack.cells` right?"))
    return outgoing


def _period_us(entry: SendEntry, keys: SendKeys) -> int:
    message, place = entry.message, entry.places[-1]
    if keys.trigger == "change" and keys.period_ms:
        return round(keys.period_ms * MS_US)
    if keys.trigger:
        if keys.period_ms or keys.offset_ms is not None:
            raise place.error("`trigger` replaces `period_ms` and `offset_ms`; remove one or the other")
        return 0
    if (period_us := round((keys.period_ms or message.cycle_time or 0) * MS_US)) <= 0:
        raise place.error(f"{message.name} has no cycle time in the DBC; give it a `period_ms`")
    return period_us


def _names_last(patterns: Document) -> list[str]:
    """So that a plain name overrides a pattern."""
    return sorted(patterns.data or {}, key=lambda pattern: "{" not in pattern)


def _entries(send: Document, database: DbcDatabase) -> list[SendEntry]:
    entries: dict[str, SendEntry] = {}
    for pattern in _names_last(send):
        place = send.at(pattern)
        with place.error_context():
            found = queries.find(database, pattern)
        for message, numbers in found:
            entry = entries.setdefault(message.name, SendEntry(message))
            entry.places.append(place)
            entry.numbers |= numbers
        for signals in _names_last(place.at("signals")):
            _map_signals(place.at("signals", signals), [(entries[m.name], numbers) for m, numbers in found])
    return list(entries.values())


def _map_signals(place: Document, entries: list[tuple[SendEntry, dict[str, int]]]) -> None:
    pattern, hit = str(place.place[-1]), False
    with place.error_context():
        for entry, outer in entries:
            for name, inner in queries.matches(pattern, (signal.name for signal in entry.message.signals)).items():
                entry.signals[name], hit = Mapped(place, outer | inner), True
        for entry, _ in entries if not hit else ():
            if pattern in entry.message.left_out:
                raise InputError(f"{entry.message.left_out[pattern]}; mend it in the DBC, or leave it unmapped")
        if not hit:
            raise InputError(
                describe_unknown("signal", pattern, (s.name for e, _ in entries for s in e.message.signals))
            )
