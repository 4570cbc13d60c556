"""One frame's worth of signals: readings in, bytes out. cantools does the packing."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache
from typing import Any

from cantools.database import Message, Signal

from bmsnode.expression import FAILURES, Expression, all_in_steps, nearest
from bmsnode.firmware.readings import MEASUREMENTS, Readings
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.messages import PageLayout
from bmsnode.protocols.engine.checksum import Checksum
from bmsnode.protocols.engine.keys import GeneratedKeys
from bmsnode.protocols.engine.text import Text

Source = Expression | GeneratedKeys | Text
Failed = Callable[[str, Exception], None]
_NUMBER_BITS = 6  # anything narrower is a flag


class PageEncoder:
    def __init__(self, message: Message, layout: PageLayout, sources: Mapping[str, Source], ones: bool) -> None:
        """With `ones`, the bits that no signal has are set."""
        self.signals, self.sources = layout.signals, sources
        self.places: dict[str, object] = {}  # where the profile maps each
        self.counters: list[tuple[str, int, int]] = []
        self.checksums: list[Checksum] = []
        self.measurements: list[Signal] = []
        self._message, self._ones = message, ones
        self._defaults: dict[str, Any] = {signal.name: queries.raw_default(signal) for signal in layout.signals}
        self._defaults |= layout.selectors
        self._fields = []
        self._texts: list[tuple[str, Text]] = []
        self._escapes: dict[str, dict[float, float]] = {}
        self._packed: tuple[dict[str, Any] | None, bytes] = (None, b"")  # the last raw values, and their bytes
        for signal in layout.signals:
            source = sources.get(signal.name)
            low, high = queries.raw_range(signal)
            if isinstance(source, Expression):
                fit = (signal.offset, signal.scale, low, high, not signal.is_float)
                self._fields.append((signal.name, source.evaluate, *fit))
                self._escapes[signal.name] = queries.escapes(signal, source.fixed_results)
                if signal.length >= _NUMBER_BITS and any(n.partition("[")[0] in MEASUREMENTS for n in source.names):
                    self.measurements.append(signal)
            elif isinstance(source, Text):
                self._texts.append((signal.name, source))
            elif source and source.counter:
                first = int(max(low, min(0, high)))
                last = (
                    int(high)
                    if source.last is None
                    else max(first, min(source.last, int(queries.bit_range(signal)[1])))
                )
                self.counters.append((signal.name, first, last - first + 1))
            elif source:
                self.checksums.append(Checksum(source, message, signal))
                self._defaults[signal.name] = 0

    def encode_fast(self, readings: Readings, variables: Mapping[str, Any]) -> bytes | None:
        """What `raw` and `pack` would give, for a page of whole numbers in their ranges. Otherwise None."""
        try:
            return _remembered(self, self._steps(readings, variables)) if self._steps else None
        except FAILURES:
            return None

    @cached_property
    def _steps(self) -> Callable[..., tuple[int, ...]] | None:
        if self.counters or self.checksums or self._texts or not all(whole for *_, whole in self._fields):
            return None
        sources: Mapping[str, Any] = self.sources
        return all_in_steps((sources[name], offset, scale) for name, _, offset, scale, *_ in self._fields)

    def _pack_steps(self, steps: tuple[int, ...]) -> bytes | None:
        raw = self._defaults.copy()
        for step, (name, _, _, _, low, high, _) in zip(steps, self._fields, strict=True):
            if not low <= step <= high:
                return None
            raw[name] = step
        return self._message.encode(raw, False, self._ones, False)

    def raw(
        self, readings: Readings, variables: Mapping[str, Any], failed: Failed = lambda signal, error: None
    ) -> dict[str, Any]:
        """A signal that cannot be worked out is reported to `failed`, and keeps its default."""
        raw = self._defaults.copy()
        for name, evaluate, offset, scale, low, high, whole in self._fields:
            try:
                value = evaluate(readings, variables)
                steps = (value - offset) / scale
                steps = nearest(steps) if whole else steps
                if steps < low or steps > high:
                    steps = self._escapes[name].get(value, low if steps < low else high)
                raw[name] = steps
            except FAILURES as error:
                failed(f"{self._message.name}.{name}", error)
        for name, text in self._texts:
            try:
                raw[name] = text.raw(readings, variables)
            except FAILURES as error:
                failed(f"{self._message.name}.{name}", error)
        return raw

    def impossible(self, turn: int) -> dict[str, float]:
        """Raw values that no measurement has, of another kind in each turn."""
        return {signal.name: _impossible(signal)[turn % 4] for signal in self.measurements}

    def pack(
        self, raw: dict[str, Any], count: int, address: int, wrong_checksum: bool, instead: Mapping[str, float] | None
    ) -> bytes:
        """Fills in the counters and checksums. Signals in `instead` take those raw values, whatever they are."""
        for name, first, span in self.counters:
            raw[name] = first + count % span
        checksums = self.checksums
        if instead:
            raw |= {name: value for name, value in instead.items() if name in raw}
            checksums = [checksum for checksum in checksums if checksum.name not in instead]
        last_raw, data = self._packed
        if raw != last_raw:
            data = self._message.encode(raw, False, self._ones, False)
            self._packed = raw, data
        for checksum in checksums:
            raw = raw | {checksum.name: checksum.raw(data, address, wrong_checksum)}
            data = self._message.encode(raw, False, self._ones, False)
        return data


# Readings mostly stand still, or jitter among a few values, and packing is the dearest part of a frame.
_remembered = lru_cache(maxsize=2048)(PageEncoder._pack_steps)


def _impossible(signal: Signal) -> tuple[float, float, float, float]:
    """5 % past its range, every bit set, and the most and the least that its bits hold."""
    (least, most), (low, high) = queries.bit_range(signal), queries.raw_range(signal)
    beyond = min(most, high + math.ceil((high - low) / 20))
    ones = math.nan if signal.is_float else -1 if signal.is_signed else most
    return beyond, ones, most, least
