"""The `send` half of a profile, bound to its DBC and to a pack's size. Every mistake shows here, at load."""

from collections.abc import Callable
from dataclasses import dataclass, field

from cantools.database import Database, Message

from bmsnode.ad7280a.layout import Layout
from bmsnode.errors import InputError, unknown
from bmsnode.expression import FAILURES, Expression
from bmsnode.files.document import Document, compose
from bmsnode.firmware.faults import Flags
from bmsnode.firmware.readings import Numbered, Readings
from bmsnode.protocols.engine import dbc
from bmsnode.protocols.engine.bus_load import FAST_BITRATE, Wire
from bmsnode.protocols.engine.keys import Generated, Send
from bmsnode.protocols.engine.page import Page, Source
from bmsnode.ticks import LEAD_US, MS_US, NEVER_US, TICK_US

_VOLTAGES = ("cell_v", "cell_max_v", "cell_min_v", "voltage_v")
_SLOTS_US = TICK_US - LEAD_US  # on a fast bus, default offsets stay inside the first tick


@dataclass
class Outgoing:
    name: str
    address: int
    length: int
    fd: bool
    pages: list[Page]
    period_us: int  # 0: sent for each fault event
    offset_us: int


@dataclass
class _Entry:
    """What the profile says of one message, perhaps under several patterns."""

    message: Message
    places: list[Document] = field(default_factory=list)
    sources: dict[str, Source] = field(default_factory=dict)
    place_of: dict[str, Document] = field(default_factory=dict)


def schedule(
    send: Document, database: Database, pack: Layout, wire: Wire, warn: Callable[[str], None]
) -> list[Outgoing]:
    outgoing = []
    slot_us = 0
    window_us = _SLOTS_US if wire.bitrate >= FAST_BITRATE else NEVER_US
    entries = sorted(_entries(send, database), key=lambda entry: entry.message.frame_id)
    for entry in entries:
        message, place = entry.message, entry.places[-1]
        fd = message.is_fd or message.length > 8
        timing = compose(Send, entry.places)
        if timing.trigger and (timing.period_ms or timing.offset_ms is not None):
            raise place.error("`trigger` replaces `period_ms` and `offset_ms`; remove one or the other")
        period_us = 0 if timing.trigger else round((timing.period_ms or message.cycle_time or 0) * MS_US)
        if period_us <= 0 and not timing.trigger:
            raise place.error(f"{message.name} has no cycle time in the DBC; give it a `period_ms`")
        offset_us = round((timing.offset_ms or 0) * MS_US)
        if period_us:
            offset_us = slot_us % min(period_us, window_us) if timing.offset_ms is None else offset_us
            slot_us += wire.gap_us(dbc.address(message), message.length, fd)
        _try_out(entry, pack, warn)
        with place.blamed():
            layouts = dbc.layouts(message)
        if pages := _pages(entry, layouts, pack, warn):
            outgoing.append(
                Outgoing(message.name, dbc.address(message), message.length, fd, pages, period_us, offset_us)
            )
    for event in outgoing:
        if not event.period_us:
            event.offset_us = min(slot_us, _SLOTS_US - 15 * MS_US)
    sources = (source for entry in entries for source in entry.sources.values() if isinstance(source, Expression))
    last = max((number for source in sources for kind, number in source.numbered if kind == "cell_v"), default=0)
    if 0 < last < pack.cells:
        warn(send.describe(f"no signal carries cells {last + 1} to {pack.cells}; is `pack.cells` right?"))
    return outgoing


def _names_last(patterns: Document) -> list[str]:
    """So that a plain name overrides a pattern."""
    return sorted(patterns.data or {}, key=lambda pattern: "{" not in pattern)


def _entries(send: Document, database: Database) -> list[_Entry]:
    entries: dict[str, _Entry] = {}
    for pattern in _names_last(send):
        place = send.at(pattern)
        with place.blamed():
            found = dbc.find(database, pattern)
        for message, _ in found:
            entries.setdefault(message.name, _Entry(message)).places.append(place)
        for signals in _names_last(place.at("signals")):
            _map_signals(place.at("signals", signals), [(entries[m.name], numbers) for m, numbers in found])
    return list(entries.values())


def _map_signals(place: Document, entries: list[tuple[_Entry, dict[str, int]]]) -> None:
    pattern = str(place.place[-1])
    generated = place.parse(Generated) if isinstance(place.data, dict) else None
    with place.blamed():
        hits = [
            (entry, name, outer | inner)
            for entry, outer in entries
            for name, inner in dbc.matches(pattern, (signal.name for signal in entry.message.signals)).items()
        ]
        if not hits:
            raise InputError(unknown("signal", pattern, (s.name for e, _ in entries for s in e.message.signals)))
        for entry, name, numbers in hits:
            entry.sources[name] = generated or Expression(place.data, numbers)
            entry.place_of[name] = place


def _pages(entry: _Entry, layouts: list[dbc.Layout], pack: Layout, warn: Callable[[str], None]) -> list[Page]:
    for name, source in entry.sources.items():
        if entry.message.get_signal_by_name(name).is_multiplexer:
            fixed = isinstance(source, Expression) and not source.names and source.text.isdecimal()
            value = int(source.text) if isinstance(source, Expression) and fixed else None
            if not any(layout.selectors.get(name, "") == value for layout in layouts):
                raise entry.place_of[name].error(
                    "pages are sent in turn; leave the multiplexer out, or give the number of one page"
                )
            layouts = [layout for layout in layouts if layout.selectors.get(name, value) == value]
    pages = []
    for layout in layouts:
        sources = {s.name: entry.sources[s.name] for s in layout.signals if s.name in entry.sources}
        used = {name: source for name, source in sources.items() if isinstance(source, Expression)}
        absent = {name for name, source in used.items() if source.missing(pack.cells, pack.chips)}
        of_cells = any(kind != "temperature_c" for name in absent for kind, _ in used[name].numbered)
        # Missing sensors alone do not silence a page that has anything else to tell.
        present = [name for name, source in used.items() if (source.numbered if of_cells else source.names)]
        if not absent or set(present) - absent:
            pages.append(Page(entry.message, layout, {n: s for n, s in sources.items() if n not in absent}))
        elif lost := [name for name, source in used.items() if source.names.keys() - {"cells"} and name not in absent]:
            skipped = f"{entry.message.name} is skipped where its cells are all absent, and {lost[0]} with it"
            warn(entry.places[-1].describe(f"{skipped}; use more cells, or leave them unmapped"))
    return pages


def _try_out(entry: _Entry, pack: Layout, warn: Callable[[str], None]) -> None:
    trials = [trial_readings(pack, sign) for sign in (1.0, -1.0)]
    for name, source in entry.sources.items():
        if not isinstance(source, Expression) or source.missing(pack.cells, pack.chips):
            continue
        place, signal = entry.place_of[name], entry.message.get_signal_by_name(name)
        values = []
        for readings in trials:
            try:
                values.append(source.evaluate(readings))
            except TypeError as error:
                raise place.error(f"{error}; bit operators need whole numbers, so use round()") from None
            except FAILURES:
                pass  # it depends on the readings, so it is reported if it ever happens
        low, high = sorted(raw * signal.scale + signal.offset for raw in dbc.raw_range(signal))
        of_voltages = source.names and all(used.partition("[")[0] in _VOLTAGES for used in source.names)
        if values and min(values) < 0 <= low:
            problem = f"{source.text} can be negative, but {entry.message.name}.{name} is unsigned and stops at {low:g}"
            warn(place.describe(f"{problem}; if that is meant, write max(0, ...)"))
        elif values and of_voltages and not low <= values[0] <= high:
            problem = f"{source.text} is {values[0]:g} with cells at 3.3 V, outside the range {low:g} to {high:g}"
            warn(place.describe(f"{problem}; check the unit and `pack.cells`"))


def trial_readings(pack: Layout, sign: float) -> Readings:
    """Plausible readings of the right types, with the current and the temperatures of this sign."""
    values: dict[str, object] = {}
    for name, kind in Readings.__annotations__.items():
        signed = name in ("current_a", "power_w") or name.startswith("temperature")
        values[name] = (20.0 * sign if signed else 3.3) if kind is float else 1
    values |= dict.fromkeys(("soc_percent", "soh_percent", "capacity_ah"), 60.0)
    values |= {"cells": pack.cells, "voltage_v": 3.3 * pack.cells, "fault": Flags(), "warning": Flags()}
    values["cell_v"] = Numbered([3.3] * pack.cells)
    values["cell_balancing"] = Numbered([False] * pack.cells)
    values["temperature_c"] = Numbered([20.0 * sign] * pack.chips)
    return Readings._make(values.values())
