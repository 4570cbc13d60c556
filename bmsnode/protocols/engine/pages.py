"""This module splits a message of the `send` section into pages, and compiles the source of every mapped signal.

Two things give a message several pages, and they can be combined:

- The DBC can have multiplexers. Each combination of multiplexer values is a *layout*, with its own set of signals. If
  the profile maps a multiplexer to a constant, only the layouts with that value are sent.
- The profile can have an `index`, such as `{n: cells}`. The message is then repeated for each n from 1 upwards.

The values of the multiplexers and of the index are constants in the expressions of that page. A signal is *absent* if
its expression names a cell or a sensor that the pack lacks. An absent signal keeps its default, and a page that exists
only for absent signals is skipped. In this way, one profile serves packs of any size.
"""

import math
import re
from collections.abc import Callable, Mapping
from itertools import product
from typing import Any

from cantools.database import Signal

from bmsnode.errors import InputError, describe_unknown
from bmsnode.expression import BUILT_IN_NAMES, Expression
from bmsnode.files.document import Document, find_in_layers
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.messages import MAX_PAGES, PageLayout, ValidMessage, layouts
from bmsnode.protocols.engine.dry_run import find_range_problem
from bmsnode.protocols.engine.encoder import PageEncoder, Source
from bmsnode.protocols.engine.keys import GeneratedKeys, SendKeys
from bmsnode.protocols.engine.scope import Scope, check_name
from bmsnode.protocols.engine.send_entries import SendEntry
from bmsnode.protocols.engine.text import Text


class PageBuilder:
    """This class builds the page encoders for the messages of one profile."""

    def __init__(
        self,
        scope: Scope,
        sample_variables: Mapping[str, Any],
        warn: Callable[[str], None],
        default_unused_bits: str | None,
    ) -> None:
        # This is the highest cell number that any signal has named so far.
        self.highest_cell = 0
        self._scope = scope
        self._sample_variables = sample_variables  # for the dry run of each expression
        self._warn = warn
        self._default_unused_bits = default_unused_bits  # for a message without its own `unused_bits`
        self._source_cache: dict[object, Source] = {}

    def build(self, entry: SendEntry, keys: SendKeys) -> list[PageEncoder]:
        """Return an encoder for each page of the message, in the order in which the pages are sent."""
        entry.message = _message_as_sent(entry, keys)
        all_layouts = layouts(entry.message)
        pages = []
        for index in self._index_values(entry, keys, len(all_layouts)):
            for layout in self._selected_layouts(entry, all_layouts, index):
                page = self._build_page(entry, keys, layout, index)
                if page is not None:
                    pages.append(page)
        return pages

    def _index_values(self, entry: SendEntry, keys: SendKeys, layout_count: int) -> list[dict[str, int]]:
        """Return every combination of values for the names under `index`. Without an index, return one empty dict."""
        ranges = {}
        for name in keys.index or {}:
            place = find_in_layers(entry.places, "index", name)
            with place.error_context():
                check_name(name, [*self._scope.parameters, *self._scope.variables])
            last = self._scope.integer(place, entry.pattern_numbers)
            ranges[name] = range(1, last + 1)

        page_count = math.prod(len(values) for values in ranges.values())
        if page_count == 0:
            return []  # `product` would first expand the other ranges, which may be huge.
        maps_a_multiplexer = any(
            signal.is_multiplexer and signal.name in entry.signals for signal in entry.message.signals
        )
        if not maps_a_multiplexer:
            page_count *= layout_count
        if page_count > MAX_PAGES:
            raise entry.at("index").error(f"gives over {MAX_PAGES} pages; use fewer")
        return [dict(zip(ranges, values, strict=True)) for values in product(*ranges.values())]

    def _selected_layouts(
        self, entry: SendEntry, all_layouts: list[PageLayout], index: dict[str, int]
    ) -> list[PageLayout]:
        """Return the layouts that agree with the value of every multiplexer that the profile maps."""
        selected = all_layouts
        for name, mapping in entry.signals.items():
            if not entry.message.get_signal_by_name(name).is_multiplexer:
                continue
            value = self._constant_or_none(mapping.place, mapping.pattern_numbers | index)
            possible_values = [layout.selectors[name] for layout in selected if name in layout.selectors]
            if value not in possible_values:
                raise mapping.place.error(
                    "pages are sent in turn; leave the multiplexer out, or give the number of one page"
                )
            # A nested multiplexer exists only in some layouts. It does not restrict the other layouts.
            selected = [layout for layout in selected if layout.selectors.get(name, value) == value]
        return selected

    def _constant_or_none(self, place: Document, constants: dict[str, int]) -> Any:
        """Return the value of a signal's source if the source is a constant expression, or else None."""
        if isinstance(place.data, dict):
            return None
        expression = self._scope.expression(place, constants)
        if expression.names or not expression.fixed_results:
            return None
        return expression.fixed_results[0]

    def _build_page(
        self, entry: SendEntry, keys: SendKeys, layout: PageLayout, index: dict[str, int]
    ) -> PageEncoder | None:
        """Return the encoder of one page, or None if the page is skipped because its signals are absent."""
        # A multiplexer with a name such as `state` must not hide the reading of that name.
        page_constants = {name: value for name, value in layout.selectors.items() if name not in BUILT_IN_NAMES}
        page_constants |= index

        sources = {}
        for signal in layout.signals:
            if signal.name in entry.signals:
                sources[signal.name] = self._source_of(entry, signal, page_constants)

        pack = self._scope.pack
        expressions = {name: source for name, source in sources.items() if isinstance(source, Expression)}
        absent = {name: source for name, source in expressions.items() if source.missing(pack.cells, pack.sensors)}
        if absent and not keys.keep_absent:
            present = {name: source for name, source in expressions.items() if name not in absent}
            if not _is_worth_sending(present, absent):
                self._warn_of_lost_signals(entry, present)
                return None

        sources = {name: source for name, source in sources.items() if name not in absent}
        places = {name: entry.signals[name].place.place for name in sources}
        return PageEncoder(entry.message, layout, sources, places, background=self._background(entry, keys))

    def _background(self, entry: SendEntry, keys: SendKeys) -> bytes:
        """Return the bytes from which the message takes the bits that no signal covers."""
        length = entry.message.length
        if isinstance(keys.unused_bits, list):
            if len(keys.unused_bits) != length:
                raise entry.at("unused_bits").error(f"{entry.message.name} has {length} bytes; list that many")
            return bytes(keys.unused_bits)
        if (keys.unused_bits or self._default_unused_bits) == "ones":
            return b"\xff" * length
        return bytes(length)

    def _source_of(self, entry: SendEntry, signal: Signal, page_constants: dict[str, int]) -> Source:
        """Return the source of a mapped signal on one page.

        Compiling is slow, so pages share a source unless its text mentions a constant that differs between the pages.
        """
        mapping = entry.signals[signal.name]
        words = set(re.findall(r"\w+", str(mapping.place.data)))
        used_constants = {name: value for name, value in page_constants.items() if name in words}
        key = (entry.message.name, signal.name, *used_constants.items())
        if key not in self._source_cache:
            constants = used_constants | mapping.pattern_numbers
            self._source_cache[key] = self._compile_source(entry.message, signal, mapping.place, constants)
        return self._source_cache[key]

    def _compile_source(
        self, message: ValidMessage, signal: Signal, place: Document, constants: dict[str, int]
    ) -> Source:
        """Compile a text, a counter, a checksum or an expression. Warn if an expression does not fit the signal."""
        if isinstance(place.data, dict):
            if place.has("text"):
                return Text(place, signal, self._scope, constants)
            return place.parse(GeneratedKeys)

        taken_names = {*BUILT_IN_NAMES, *self._scope.parameters, *self._scope.variables}
        value_table = {name: value for name, value in queries.named_values(signal).items() if name not in taken_names}
        expression = self._scope.expression(place, value_table | constants)

        for reading, number in expression.numbered:
            if reading == "cell_v":
                self.highest_cell = max(self.highest_cell, number)
        problem = find_range_problem(expression, message, signal, self._scope.pack, self._sample_variables, place)
        if problem:
            self._warn(place.describe(problem))
        return expression

    def _warn_of_lost_signals(self, entry: SendEntry, present: dict[str, Expression]) -> None:
        """Warn if a skipped page also carries a live value, such as the SOC. The number of cells does not count."""
        lost = [name for name, expression in present.items() if expression.names.keys() - {"cells"}]
        if lost:
            problem = f"{entry.message.name} is skipped where its cells are all absent, and {lost[0]} with it"
            self._warn(entry.places[-1].describe(f"{problem}; use more cells, or leave them unmapped"))


def _is_worth_sending(present: dict[str, Expression], absent: dict[str, Expression]) -> bool:
    """Return whether a page with absent signals still has something to report."""
    absent_readings = {reading for expression in absent.values() for reading, _ in expression.numbered}
    only_sensors_are_absent = absent_readings == {"temperature_c"}
    if only_sensors_are_absent:
        # Any reading or variable is a reason to send the page.
        return any(expression.names for expression in present.values())
    # A page of cells is sent only if the pack has at least one of the page's cells or sensors.
    return any(expression.numbered for expression in present.values())


def _message_as_sent(entry: SendEntry, keys: SendKeys) -> ValidMessage:
    """Return the message without the ranges that `ignore_range` names, and without overlapping signals.

    Where signals overlap, the mapped signal stays. Raise InputError if two mapped signals overlap.
    """
    message = entry.message
    for name, other_name in message.overlaps(entry.signals).items():
        if name in entry.signals:
            raise entry.signals[name].place.error(f"overlaps {other_name} in {message.name}; map only one of them")

    ignored_ranges = _names_with_ignored_range(entry, keys)
    if ignored_ranges:
        signals = []
        for signal in message.signals:
            if signal.name in ignored_ranges:
                signals.append(queries.without_range(signal))
            else:
                signals.append(signal)
        message = message.with_only(signals)
    return message.without_overlaps(entry.signals)


def _names_with_ignored_range(entry: SendEntry, keys: SendKeys) -> set[str]:
    """Return the names of the signals that match a pattern under `ignore_range`."""
    signal_names = [signal.name for signal in entry.message.signals]
    names: set[str] = set()
    for index, pattern in enumerate(keys.ignore_range):
        with entry.at("ignore_range").at(index).error_context():
            matches = queries.matches(pattern, signal_names)
            if not matches:
                raise InputError(describe_unknown("signal", pattern, signal_names))
        names.update(matches)
    return names
