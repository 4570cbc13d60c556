"""This module finds the page to which a payload belongs, and keeps the latest payload of each page.

A page is recognised by its *pattern*: the values of its multiplexers, and of the constant signals that differ between
the pages, such as `Part: n`. If a frame could belong to several pages, only the signals that mean the same on all of
those pages are decoded.
"""

import ast
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from cantools.database import Signal

from bmsnode.expression import EVALUATION_ERRORS, Expression
from bmsnode.protocols.decoder.bits import SignalBits, raw_as_sent
from bmsnode.protocols.engine.checksum import Checksum
from bmsnode.protocols.engine.wire import WireMessage, WirePage

# A rolling counter makes the payloads of a page repeat in a cycle, so recent results of the checksums are kept.
_CACHED_CHECKS = 256
_ALL_BITS = -1


class Payload(NamedTuple):
    data: bytes
    time_us: int


class _Pattern(NamedTuple):
    """A payload has the pattern if `payload & mask == bits`, with the payload read as a little-endian number."""

    mask: int
    bits: int


class PageStore:
    """The store keeps the latest valid payload of one page."""

    __slots__ = ("_data", "_is_valid", "_longer_payloads", "_taken_data", "_time_us", "expressions", "has_changed")

    def __init__(self, expressions: dict[Signal, Expression], is_valid: Callable[[bytes], bool] | None) -> None:
        # These signals are certain to be in every complete payload that the store gets.
        self.expressions = expressions
        # A payload has differed from the payload before it. `take_changed_bits` clears this flag.
        self.has_changed = False
        self._taken_data = b""
        self._is_valid = is_valid
        self._data = b""
        self._time_us = 0
        # These payloads came before a shorter payload, by length. They still hold the signals that were cut off.
        self._longer_payloads: dict[int, Payload] = {}

    def store(self, data: bytes, time_us: int) -> None:
        """Keep a payload, unless its checksum is wrong."""
        if data != self._data:
            if self._is_valid is not None and not self._is_valid(data):
                return
            if len(data) < len(self._data):
                self._longer_payloads[len(self._data)] = Payload(self._data, self._time_us)
            self._data = data
            self.has_changed = True
        self._time_us = time_us

    def take_changed_bits(self) -> int:
        """Return the bits that differ from the payload at the last call, read as a little-endian number."""
        before = self._taken_data
        self._taken_data = self._data
        self.has_changed = False
        if len(before) != len(self._data):
            return _ALL_BITS
        return int.from_bytes(before, "little") ^ int.from_bytes(self._data, "little")

    def latest(self, min_length: int) -> Payload | None:
        """Return the latest payload that has at least this many bytes, or None if there is none."""
        if len(self._data) >= min_length:
            return Payload(self._data, self._time_us)
        long_enough = [payload for length, payload in self._longer_payloads.items() if length >= min_length]
        return max(long_enough, key=lambda payload: payload.time_us, default=None)


class MessageStore:
    """The store passes each payload of one message to the store of the payload's page."""

    def __init__(self, message: WireMessage, id_offset: int, term_of: Callable[[Expression], ast.expr]) -> None:
        self.message = message
        self.pages: list[PageStore] = []
        # This is the time of the last payload, whether or not the payload could be decoded.
        self.last_payload_us: int | None = None
        self._pages_by_mask: dict[int, dict[int, PageStore]] = defaultdict(dict)

        patterns = _patterns_of(message.pages, term_of)
        for pattern, candidates in _candidates_by_pattern(message.pages, patterns).items():
            first = candidates[0]
            checksum_names = {tuple(checksum.name for checksum in page.checksums) for page in candidates}
            if len(checksum_names) > 1:
                continue  # Without knowing the page, the payload cannot be checked.
            is_valid = None
            if first.checksums:
                checker = _ChecksumChecker(first.checksums, message.length, message.address + id_offset)
                is_valid = lru_cache(maxsize=_CACHED_CHECKS)(checker.is_valid)
            page_store = PageStore(_shared_expressions(candidates), is_valid)
            self.pages.append(page_store)
            self._pages_by_mask[pattern.mask][pattern.bits] = page_store

        # Most messages have one page, which needs no search.
        self._only_page = None
        if list(self._pages_by_mask) == [0]:
            self._only_page = self.pages[0]

    def store(self, data: bytes, time_us: int) -> bool:
        """Keep a payload, and return whether the payload is the battery's."""
        page = self._only_page or self._page_of(data)
        if page is not None:
            page.store(data, time_us)
        elif self.message.shares_its_id:
            return False
        self.last_payload_us = time_us
        return True

    def _page_of(self, data: bytes) -> PageStore | None:
        payload = int.from_bytes(data, "little")
        for mask, pages_by_bits in self._pages_by_mask.items():
            holds_the_pattern = mask.bit_length() <= 8 * len(data)
            if holds_the_pattern and payload & mask in pages_by_bits:
                return pages_by_bits[payload & mask]
        return None


class _ChecksumChecker:
    """This class checks the checksums of one page."""

    def __init__(self, checksums: Sequence[Checksum], length: int, address: int) -> None:
        self._checksums = [(checksum, SignalBits(checksum.signal)) for checksum in checksums]
        self._length = length
        self._address = address

    def is_valid(self, data: bytes) -> bool:
        """Return whether every checksum is right. A short payload cannot be checked, so it is not valid."""
        if len(data) < self._length:
            return False
        # The encoder computes each checksum before any padding, while this and all later checksums are still 0.
        covered = int.from_bytes(data[: self._length], "little")
        for checksum, bits in reversed(self._checksums):
            covered &= ~bits.payload_mask
            expected = checksum.raw(covered.to_bytes(self._length, "little"), self._address, wrong=False)
            if bits.read(data) != expected:
                return False
        return True


def _patterns_of(pages: Sequence[WirePage], term_of: Callable[[Expression], ast.expr]) -> list[_Pattern]:
    """Return the pattern of each page."""
    constants_by_page = [_constant_raws(page, term_of) for page in pages]
    raws_by_signal: dict[Signal, set[int]] = defaultdict(set)
    for constants in constants_by_page:
        for signal, raw in constants.items():
            raws_by_signal[signal].add(raw)

    patterns = []
    for page, constants in zip(pages, constants_by_page, strict=True):
        # Any other constant, such as a version, may differ in a real battery, and must not hide the page.
        indices = {signal: raw for signal, raw in constants.items() if len(raws_by_signal[signal]) > 1}
        mask = 0
        bits = 0
        for signal, raw in {**page.selectors, **indices}.items():
            signal_bits = SignalBits(signal)
            mask |= signal_bits.payload_mask
            bits |= signal_bits.placed(raw)
        patterns.append(_Pattern(mask, bits))
    return patterns


def _constant_raws(page: WirePage, term_of: Callable[[Expression], ast.expr]) -> dict[Signal, int]:
    """Return the raw value of each integer signal whose expression is a constant on this page."""
    raws = {}
    for signal, expression in page.expressions.items():
        term = term_of(expression)
        if isinstance(term, ast.Constant) and isinstance(term.value, int | float) and not signal.is_float:
            with suppress(*EVALUATION_ERRORS):
                raws[signal] = int(raw_as_sent(signal, term.value, expression))
    return raws


def _candidates_by_pattern(pages: Sequence[WirePage], patterns: list[_Pattern]) -> dict[_Pattern, list[WirePage]]:
    """Return, for each pattern, all the pages whose frames can have that pattern."""
    candidates: dict[_Pattern, list[WirePage]] = {pattern: [] for pattern in patterns}
    for own_mask in {pattern.mask for pattern in patterns}:
        # Only the bits that two patterns both fix can tell their pages apart.
        pages_by_shared_bits: dict[_Pattern, list[WirePage]] = defaultdict(list)
        for page, pattern in zip(pages, patterns, strict=True):
            pages_by_shared_bits[_Pattern(pattern.mask & own_mask, pattern.bits & own_mask)].append(page)
        shared_masks = {shared.mask for shared in pages_by_shared_bits}

        for pattern, pattern_candidates in candidates.items():
            if pattern.mask == own_mask:
                for mask in shared_masks:
                    pattern_candidates += pages_by_shared_bits.get(_Pattern(mask, pattern.bits & mask), [])
    return candidates


def _shared_expressions(pages: list[WirePage]) -> dict[Signal, Expression]:
    """Return the signals that have the same expression on all the pages."""
    shared = dict(pages[0].expressions)
    for page in pages[1:]:
        shared = {signal: source for signal, source in shared.items() if page.expressions.get(signal) is source}
    return shared
