"""This module encodes one page of a message: readings and variables go in, and the bytes of a frame come out.

Theory of operation
-------------------

The profile maps each signal to one of four sources: an expression, a text, a rolling counter or a checksum. A signal
without a source keeps its default, which is the DBC's start value or else the legal value nearest to 0.

The general path has two steps. Between the steps, the caller can inject a fault into the raw values.

1. `raw` evaluates the expressions and the texts. A physical value becomes the raw value `(value - offset) / scale`,
   which saturates at the range of the signal. Two kinds of value may lie outside the declared range: a constant that
   the signal's value table names, such as 255 for "not available", and a value that uses an overridden reading.
2. `pack` adds the counters and the overrides, and lets cantools pack the bits. The checksums come last, because they
   cover the packed bytes. The frame is packed again after each checksum.

Encoding is most of the cost of a simulation, so the usual case also has a fast path, `encode_fast`. It serves pages
whose mapped signals are all integers with an expression. One generated function computes all raw values of the page as
a tuple, and that tuple is the key to a cache of packed frames. The cache works well because readings mostly stand
still, or jitter among a few values. For a new tuple, the fast path shifts each raw value to its place in the frame,
which is several times as fast as cantools. The fast path returns None for anything unusual, such as a value out of
range or a division by zero. The caller then takes the general path. Both paths must give the same bytes.

Nodes share their encoders, so an encoder holds no state of a node. The caller keeps the count of frames.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from cantools.database import Message, Signal

from bmsnode.expression import EVALUATION_ERRORS, Expression, compile_raw_values, round_to_raw
from bmsnode.firmware.readings import MEASUREMENTS, Readings
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.messages import PageLayout, bits_of, shift_of
from bmsnode.protocols.engine.checksum import Checksum
from bmsnode.protocols.engine.keys import GeneratedKeys
from bmsnode.protocols.engine.text import Text
from bmsnode.protocols.overrides import ReadingOverrides

# A source says where the value of a signal comes from. GeneratedKeys stands for a counter or a checksum.
Source = Expression | GeneratedKeys | Text
# A failure handler gets the name of a signal, as "Message.Signal", and the error that its source raised.
FailureHandler = Callable[[str, Exception], None]

_MIN_MEASUREMENT_BITS = 6  # a narrower signal is a flag or a state, even if it is computed from a measurement
_CACHED_FRAMES = 2048  # for all encoders together


class _ExpressionSignal:
    """This class holds all that is needed to turn the value of an expression into the raw value of its signal."""

    def __init__(self, signal: Signal, expression: Expression, frame_length: int) -> None:
        self.name = signal.name
        self.expression = expression
        self.offset = signal.offset
        self.scale = signal.scale
        self.is_integer = not signal.is_float
        self.raw_min, self.raw_max = queries.raw_range(signal)
        self.bits_min, self.bits_max = queries.bit_range(signal)
        # The fast path puts the raw value into the frame with this mask and this shift.
        self.mask = (1 << signal.length) - 1
        self.shift = shift_of(signal, frame_length)
        self.is_big_endian = signal.byte_order == "big_endian"
        # These constants of the expression do not saturate. The dict maps each physical value to its raw value.
        self.special_values = queries.special_raw_values(signal, expression.fixed_results)

    def saturate(self, value: float, raw_value: float, overrides: ReadingOverrides | None) -> float:
        """Return the raw value to send for a physical value whose raw value is outside the declared range."""
        if value in self.special_values:
            return self.special_values[value]
        if overrides and overrides.values and overrides.affect(self.expression):
            return max(self.bits_min, min(self.bits_max, raw_value))
        return max(self.raw_min, min(self.raw_max, raw_value))


class _RollingCounter(NamedTuple):
    """A rolling counter counts the frames of its message, and wraps around."""

    name: str
    first: int  # the raw value in the first frame
    modulus: int  # the number of different values


def _ignore_failure(signal_name: str, error: Exception) -> None:
    """Do nothing. This handler is for callers that only inspect the values, and send no frame."""


class PageEncoder:
    """This class encodes the frames of one page of a message."""

    def __init__(
        self,
        message: Message,
        layout: PageLayout,
        sources: Mapping[str, Source],
        places: Mapping[str, object],
        *,
        background: bytes,
    ) -> None:
        self.message = message
        self.signals = layout.signals
        self.selectors = layout.selectors
        # These are the sources of the mapped signals, by signal name.
        self.sources = sources
        # These are the profile's keys that map the signals, by signal name. Signals of one pattern have the same key.
        self.places = places
        self.counters: list[_RollingCounter] = []
        self.checksums: list[Checksum] = []
        # These signals carry a measured quantity. The injected fault "impossible" replaces their values.
        self.measurements: list[Signal] = []

        # The bits that no signal of this page covers come from the `background`, which is as long as the message.
        self._unused_bits = int.from_bytes(background, "little")
        if self._unused_bits:
            for signal in (*layout.signals, *map(message.get_signal_by_name, layout.selectors)):
                self._unused_bits &= ~bits_of(signal, message.length)
        self._expression_signals: list[_ExpressionSignal] = []
        self._texts: dict[str, Text] = {}
        # Every frame starts from these raw values. They include the multiplexer values that select this page.
        self._defaults: dict[str, Any] = {signal.name: queries.raw_default(signal) for signal in layout.signals}
        self._defaults |= layout.selectors
        # `pack` reuses the last bytes while the raw values stay the same.
        self._last_raw: dict[str, Any] | None = None
        self._last_data = b""

        for signal in layout.signals:
            if signal.name in sources:
                self._add_source(signal, sources[signal.name])

    def _add_source(self, signal: Signal, source: Source) -> None:
        """File a mapped signal under the kind of its source."""
        if isinstance(source, Expression):
            self._expression_signals.append(_ExpressionSignal(signal, source, self.message.length))
            if _is_measurement(signal, source):
                self.measurements.append(signal)
        elif isinstance(source, Text):
            self._texts[signal.name] = source
        elif source.counter:
            self.counters.append(_rolling_counter(signal, source.last))
        else:
            self.checksums.append(Checksum(source, self.message, signal))
            self._defaults[signal.name] = 0  # A checksum is computed with its own bits at 0.

    # The general path

    def raw(
        self,
        readings: Readings,
        variables: Mapping[str, Any],
        on_failure: FailureHandler = _ignore_failure,
        overrides: ReadingOverrides | None = None,
    ) -> dict[str, Any]:
        """Return the raw value of every signal, by name. Counters and checksums are not yet filled in.

        A signal whose source fails keeps its default, and is reported to `on_failure`. A signal that uses one of the
        `overrides` saturates only at its bit width.
        """
        raw = self._defaults.copy()
        for signal in self._expression_signals:
            evaluate = signal.expression.evaluate
            try:
                value = evaluate(readings, variables)
                raw_value = (value - signal.offset) / signal.scale
                if signal.is_integer:
                    raw_value = round_to_raw(raw_value)
                if raw_value < signal.raw_min or raw_value > signal.raw_max:
                    raw_value = signal.saturate(value, raw_value, overrides)
                raw[signal.name] = raw_value
            except EVALUATION_ERRORS as error:
                on_failure(f"{self.message.name}.{signal.name}", error)
        for name in self._texts:
            try:
                raw[name] = self._texts[name].raw(readings, variables)
            except EVALUATION_ERRORS as error:
                on_failure(f"{self.message.name}.{name}", error)
        return raw

    def impossible_values(self, turn: int) -> dict[str, float]:
        """Return, for each measurement, a raw value that no real pack would send. Each turn gives another kind."""
        raw = {}
        for signal in self.measurements:
            candidates = _impossible_raw_values(signal)
            raw[signal.name] = candidates[turn % len(candidates)]
        return raw

    def pack(
        self,
        raw: dict[str, Any],
        frame_count: int,
        address: int,
        *,
        wrong_checksum: bool,
        overrides: Mapping[str, float] | None,
    ) -> bytes:
        """Fill in the counters and the checksums, and return the bytes of the frame.

        `frame_count` drives the counters. `address` is needed because a checksum may cover the ID. A signal in
        `overrides` takes that raw value, even if the signal is a counter or a checksum. The encoder changes and keeps
        `raw`, so the caller must not use that dict again.
        """
        for counter in self.counters:
            raw[counter.name] = counter.first + frame_count % counter.modulus
        checksums = self.checksums
        if overrides:
            # An override may be meant for a signal on another page.
            raw |= {name: value for name, value in overrides.items() if name in raw}
            checksums = [checksum for checksum in checksums if checksum.name not in overrides]

        if raw != self._last_raw:
            self._last_data = self._pack_bits(raw)
            self._last_raw = raw
        data = self._last_data
        for checksum in checksums:
            # The | operator makes a new dict, so `_last_raw` stays without the checksums.
            raw = raw | {checksum.name: checksum.raw(data, address, wrong_checksum)}
            data = self._pack_bits(raw)
        return data

    def _pack_bits(self, raw: dict[str, Any]) -> bytes:
        """Pack the raw value of every signal, and fill in the unused bits."""
        data = self.message.encode(raw, scaling=False, strict=False)
        if not self._unused_bits:
            return data
        return (int.from_bytes(data, "little") | self._unused_bits).to_bytes(len(data), "little")

    # The fast path

    def encode_fast(self, readings: Readings, variables: Mapping[str, Any]) -> bytes | None:
        """Return the bytes that `raw` and `pack` would give, or None if this frame needs the general path."""
        compute_raw_values = self._compute_raw_values
        if compute_raw_values is None:
            return None
        try:
            return _pack_in_range_cached(self, compute_raw_values(readings, variables))
        except EVALUATION_ERRORS:
            return None

    @cached_property
    def _compute_raw_values(self) -> Callable[..., tuple[int, ...]] | None:
        """Generate one function that returns the raw values of all expressions, or None if the page does not suit."""
        has_other_sources = bool(self.counters or self.checksums or self._texts)
        has_floats = not all(signal.is_integer for signal in self._expression_signals)
        if has_other_sources or has_floats:
            return None
        return compile_raw_values(
            (signal.expression, signal.offset, signal.scale) for signal in self._expression_signals
        )

    @cached_property
    def _constant_bits(self) -> int:
        """Return the frame in which every expression has the raw value 0, as a little-endian number."""
        zeros = {signal.name: 0 for signal in self._expression_signals}
        return int.from_bytes(self._pack_bits(self._defaults | zeros), "little")

    def _pack_in_range(self, raw_values: tuple[int, ...]) -> bytes | None:
        """Pack the result of `_compute_raw_values`. Return None if any raw value is outside its signal's range."""
        little_endian_bits = self._constant_bits
        big_endian_bits = 0
        for raw_value, signal in zip(raw_values, self._expression_signals, strict=True):
            if not signal.raw_min <= raw_value <= signal.raw_max:
                return None
            bits = (raw_value & signal.mask) << signal.shift
            if signal.is_big_endian:
                big_endian_bits |= bits
            else:
                little_endian_bits |= bits
        length = self.message.length
        if big_endian_bits:
            little_endian_bits |= int.from_bytes(big_endian_bits.to_bytes(length, "big"), "little")
        return little_endian_bits.to_bytes(length, "little")


# All encoders share one cache, so that its memory does not grow with the number of pages.
_pack_in_range_cached = lru_cache(maxsize=_CACHED_FRAMES)(PageEncoder._pack_in_range)


def _is_measurement(signal: Signal, expression: Expression) -> bool:
    """Return whether the signal carries a measured quantity, such as a voltage."""
    if signal.length < _MIN_MEASUREMENT_BITS:
        return False
    return any(name.partition("[")[0] in MEASUREMENTS for name in expression.names)


def _rolling_counter(signal: Signal, last: int | None) -> _RollingCounter:
    """Make a counter that starts at the legal value nearest to 0, and ends at `last` or at the end of the range."""
    raw_min, raw_max = queries.raw_range(signal)
    first = int(max(raw_min, min(0, raw_max)))
    if last is None:
        last = int(raw_max)
    else:
        # The profile's `last` may exceed the declared range, but not the width of the signal.
        _, bits_max = queries.bit_range(signal)
        last = max(first, min(last, int(bits_max)))
    return _RollingCounter(signal.name, first, modulus=last - first + 1)


def _impossible_raw_values(signal: Signal) -> tuple[float, float, float, float]:
    """Return four raw values: 5 % above the range, all bits set, and the largest and smallest that the bits hold."""
    bits_min, bits_max = queries.bit_range(signal)
    raw_min, raw_max = queries.raw_range(signal)
    five_percent = math.ceil((raw_max - raw_min) / 20)
    above_range = min(bits_max, raw_max + five_percent)
    if signal.is_float:
        all_bits_set = math.nan
    elif signal.is_signed:
        all_bits_set = -1
    else:
        all_bits_set = bits_max
    return above_range, all_bits_set, bits_max, bits_min
