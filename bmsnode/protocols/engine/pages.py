"""A message's pages: one for each value of its multiplexers and its `index`, with the sources of their signals."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

from cantools.database import Signal

from bmsnode.errors import InputError, describe_unknown
from bmsnode.expression import BUILT_IN_NAMES, Expression
from bmsnode.files.document import Document, find_in_layers
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.messages import MAX_PAGES, PageLayout, ValidMessage, layouts
from bmsnode.protocols.engine.dry_run import try_out
from bmsnode.protocols.engine.encoder import PageEncoder, Source
from bmsnode.protocols.engine.keys import GeneratedKeys, SendKeys
from bmsnode.protocols.engine.scope import Scope, check_name
from bmsnode.protocols.engine.text import Text


class Mapped(NamedTuple):
    place: Document
    numbers: dict[str, int]  # that the patterns matched


@dataclass
class SendEntry:
    """What the profile says of one message, perhaps under several patterns."""

    message: ValidMessage
    places: list[Document] = field(default_factory=list)
    numbers: dict[str, int] = field(default_factory=dict)  # that its own patterns matched
    signals: dict[str, Mapped] = field(default_factory=dict)

    def at(self, key: str) -> Document:
        """A key of its, in the last place that gives it."""
        return (
            find_in_layers(self.places, key)
            if any(place.has(key) for place in self.places)
            else self.places[-1].at(key)
        )


class PageMaker:
    def __init__(self, scope: Scope, variables: Mapping[str, Any], warn: Callable[[str], None]) -> None:
        """`variables` are for trying expressions out."""
        self.last_cell = 0  # the highest that any signal names
        self._scope, self._variables, self._warn = scope, variables, warn
        self._sources: dict[object, Source] = {}

    def pages(self, entry: SendEntry, keys: SendKeys, ones: bool) -> list[PageEncoder]:
        entry.message = _as_sent(entry, keys)
        possible, pages = layouts(entry.message), []
        for index in list(self._indices(entry, keys, len(possible))):
            for layout in self._chosen(entry, possible, index):
                # A multiplexer that is called `state` leaves the reading of that name alone.
                numbers = {name: page for name, page in layout.selectors.items() if name not in BUILT_IN_NAMES} | index
                sources = {s.name: self._source(entry, s, numbers) for s in layout.signals if s.name in entry.signals}
                if (kept := self._without_absent(entry, sources, keys.keep_absent)) is not None:
                    pages.append(page := PageEncoder(entry.message, layout, kept, ones))
                    page.places = {name: entry.signals[name].place.place for name in kept}
        return pages

    def _indices(self, entry: SendEntry, keys: SendKeys, layouts: int) -> Iterator[dict[str, int]]:
        counts = {}
        for name in keys.index or {}:
            place = find_in_layers(entry.places, "index", name)
            with place.error_context():
                check_name(name, [*self._scope.parameters, *self._scope.variables])
            counts[name] = max(0, self._scope.whole(place, entry.numbers))
        if math.prod(counts.values()) > MAX_PAGES or (
            not self._picks_a_page(entry) and math.prod(counts.values()) * layouts > MAX_PAGES
        ):
            raise entry.at("index").error(f"gives over {MAX_PAGES} pages; use fewer")
        for values in product(*(range(1, count + 1) for count in counts.values())):
            yield dict(zip(counts, values, strict=True))

    def _picks_a_page(self, entry: SendEntry) -> bool:
        return any(signal.is_multiplexer and signal.name in entry.signals for signal in entry.message.signals)

    def _chosen(self, entry: SendEntry, layouts: list[PageLayout], index: dict[str, int]) -> list[PageLayout]:
        """A multiplexer that is mapped picks one page."""
        for name, (place, numbers) in entry.signals.items():
            if entry.message.get_signal_by_name(name).is_multiplexer:
                source = None if isinstance(place.data, dict) else self._scope.expression(place, numbers | index)
                value = source.fixed_results[0] if source and not source.names and source.fixed_results else None
                if not any(layout.selectors.get(name, "") == value for layout in layouts):
                    raise place.error(
                        "pages are sent in turn; leave the multiplexer out, or give the number of one page"
                    )
                layouts = [layout for layout in layouts if layout.selectors.get(name, value) == value]
        return layouts

    def _source(self, entry: SendEntry, signal: Signal, of_page: dict[str, int]) -> Source:
        place, numbers = entry.signals[signal.name]
        words = set(re.findall(r"\w+", str(place.data)))
        of_page = {name: value for name, value in of_page.items() if name in words}
        key = entry.message.name, signal.name, *of_page.items()  # so pages share a source that does not depend on them
        if key not in self._sources:
            self._sources[key] = self._compile(entry, signal, place, of_page | numbers)
        return self._sources[key]

    def _compile(self, entry: SendEntry, signal: Signal, place: Document, numbers: dict[str, int]) -> Source:
        if isinstance(place.data, dict):
            return Text(place, signal, self._scope, numbers) if place.has("text") else place.parse(GeneratedKeys)
        taken = {*BUILT_IN_NAMES, *self._scope.parameters, *self._scope.variables}
        named = {name: value for name, value in queries.named_values(signal).items() if name not in taken}
        source = self._scope.expression(place, named | numbers)
        self.last_cell = max([self.last_cell, *(number for kind, number in source.numbered if kind == "cell_v")])
        if problem := try_out(source, entry.message, signal, self._scope.pack, self._variables, place):
            self._warn(place.describe(problem))
        return source

    def _without_absent(self, entry: SendEntry, sources: dict[str, Source], keep: bool) -> dict[str, Source] | None:
        """Leaves out the signals whose cell or sensor the pack lacks. None: that leaves the page nothing to tell."""
        pack = self._scope.pack
        used = {name: source for name, source in sources.items() if isinstance(source, Expression)}
        absent = {name for name, source in used.items() if source.missing(pack.cells, pack.sensors)}
        of_cells = any(kind != "temperature_c" for name in absent for kind, _ in used[name].numbered)
        # Missing sensors alone do not silence a page that has anything else to tell.
        present = [name for name, source in used.items() if (source.numbered if of_cells else source.names)]
        if keep or not absent or set(present) - absent:
            return {name: source for name, source in sources.items() if name not in absent}
        if lost := [name for name, source in used.items() if source.names.keys() - {"cells"} and name not in absent]:
            skipped = f"{entry.message.name} is skipped where its cells are all absent, and {lost[0]} with it"
            self._warn(entry.places[-1].describe(f"{skipped}; use more cells, or leave them unmapped"))
        return None


def _as_sent(entry: SendEntry, keys: SendKeys) -> ValidMessage:
    """Without the unmapped signals that overlap others, and without the ranges that the profile does not trust."""
    message, unbounded = entry.message, set[str]()
    for name, other in message.clashes(entry.signals).items():
        if name in entry.signals:
            raise entry.signals[name].place.error(f"overlaps {other} in {message.name}; map only one of them")
    for index, pattern in enumerate(keys.ignore_range):
        with entry.at("ignore_range").at(index).error_context():
            if not (found := queries.matches(pattern, (signal.name for signal in message.signals))):
                raise InputError(describe_unknown("signal", pattern, (signal.name for signal in message.signals)))
        unbounded |= found.keys()
    if unbounded:
        message = message.with_only(queries.unbounded(s) if s.name in unbounded else s for s in message.signals)
    return message.without_overlaps(entry.signals)
