"""This module makes a message safe to encode and decode, whatever kind of file the message came from.

`repair_message` renames or removes the signals that cannot be used. `layouts` lists the pages of a multiplexed message.
`ValidMessage` deals with signals that overlap, which cantools can neither encode nor decode correctly.
"""

import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from copy import copy
from typing import Any, NamedTuple

from cantools.database import Message, Signal
from cantools.database.utils import start_bit

from bmsnode.errors import InputError

MAX_PAGES = 4096  # for one message
_FLOAT_LENGTHS = (16, 32, 64)
_MAX_MULTIPLEXER_DEPTH = 8
_MAX_MULTIPLEXER_BITS = 64

# This function gets the index of a signal in its message, and a warning about that signal.
WarnOfSignal = Callable[[int, str], None]


class PageLayout(NamedTuple):
    """A layout describes one page of a message."""

    selectors: dict[str, int]  # the raw value of each multiplexer on this page
    signals: list[Signal]  # the other signals on this page


class ValidMessage(Message):
    """In a valid message, every signal fits into the frame and has a unique name.

    Signals may still overlap. For example, a DBC often defines a word of flags as well as each single flag.
    """

    def __init__(self, signals: list[Signal], left_out: dict[str, str], **header: Any) -> None:
        """Make the message. `header` holds the other arguments of cantools' Message, such as `name` and `length`."""
        # cantools applies the pattern only if `encode` is asked for padding. Otherwise the unused bits are 0.
        super().__init__(signals=signals, strict=False, unused_bit_pattern=0xFF, **header)
        # These are the names of the signals that cannot be used, each with the reason.
        self.left_out = left_out
        self._header = header
        self._layers: list[Message] | None = None  # built at the first decode

    def with_only(self, signals: Iterable[Signal]) -> "ValidMessage":
        """Return a copy of the message that has only the given signals."""
        return ValidMessage(list(signals), self.left_out, **self._header)

    def overlaps(self, preferred: Collection[str] = ()) -> dict[str, str]:
        """Return the signals that must be removed so that no signals overlap, each with a signal that it overlaps.

        Where signals overlap, a multiplexer wins, then a signal in `preferred`, and then the earlier signal.
        """
        removed: dict[str, str] = {}
        for page in layouts(self):
            multiplexers = [self.get_signal_by_name(name) for name in page.selectors]
            preferred_first = sorted(page.signals, key=lambda signal: signal.name not in preferred)
            kept_bits: dict[str, int] = {}
            all_kept_bits = 0
            for signal in multiplexers + preferred_first:
                if signal.name in removed:
                    continue  # The signal has already lost on another page.
                bits = bits_of(signal, self.length)
                if bits & all_kept_bits:
                    removed[signal.name] = next(name for name in kept_bits if kept_bits[name] & bits)
                else:
                    kept_bits[signal.name] = bits
                    all_kept_bits |= bits
        return removed

    def without_overlaps(self, preferred: Collection[str] = ()) -> "ValidMessage":
        """Return the message without the signals that `overlaps` names."""
        removed = self.overlaps(preferred)
        if not removed:
            return self
        return self.with_only(signal for signal in self.signals if signal.name not in removed)

    def decode_simple(self, data: bytes, *args: Any, **kwargs: Any) -> Any:
        """Decode all signals, including those that overlap.

        cantools would shift every signal that follows an overlap. So the message is decoded in layers, each of which
        is a copy of the message without overlaps.
        """
        if self._layers is None:
            self._layers = self._split_into_layers()
        values: dict[str, Any] = {}
        for layer in self._layers:
            values |= Message.decode_simple(layer, data, *args, **kwargs)
        return values

    def _split_into_layers(self) -> list[Message]:
        """Return copies of the message that have no overlaps, and that together have all signals."""
        layers: list[Message] = []
        uncovered = {signal.name for signal in self.signals}
        while uncovered:
            layer = self.without_overlaps(preferred=uncovered)
            layers.append(layer)
            covered = {signal.name for signal in layer.signals}
            if uncovered.isdisjoint(covered):
                break  # The remaining signals overlap a multiplexer, so no layer can hold them.
            uncovered -= covered
        return layers


def shift_of(signal: Signal, length: int) -> int:
    """Return the place of the signal's lowest bit, if a frame of `length` bytes is one number in its byte order."""
    if signal.byte_order == "little_endian":
        return signal.start
    return 8 * length - start_bit(signal) - signal.length


def bits_of(signal: Signal, length: int) -> int:
    """Return the bits that the signal occupies in a frame of `length` bytes. Bit 0 is the lowest bit of byte 0."""
    ones = (1 << signal.length) - 1
    bits = ones << shift_of(signal, length)
    if signal.byte_order == "little_endian":
        return bits
    # A big-endian signal is contiguous only if the frame is read as one big-endian number.
    return int.from_bytes(bits.to_bytes(length, "big"), "little")


def layouts(message: Message) -> list[PageLayout]:
    """Return the layout of every page of the message. Raise InputError if there are more than MAX_PAGES."""
    return _layouts_of_tree(message, message.signal_tree or [])


def _layouts_of_tree(message: Message, tree: Sequence[Any]) -> list[PageLayout]:
    """Return the layouts of a signal tree of cantools, or of one branch of such a tree.

    An element of the tree is either the name of a signal, or a dict of the form `{multiplexer: {value: branch}}`.
    """
    plain_signals = [message.get_signal_by_name(element) for element in tree if isinstance(element, str)]
    multiplexers: dict[str, dict[int, Any]] = {}
    for element in tree:
        if isinstance(element, dict):
            multiplexers |= element

    # Multiplexers at the same level are independent, so every combination of their pages is a page.
    pages = [PageLayout({}, plain_signals)]
    for name, branches in multiplexers.items():
        choices = _layouts_of_multiplexer(message, name, branches)
        if len(pages) * len(choices) > MAX_PAGES:
            raise InputError(f"message {message.name} has over {MAX_PAGES} pages; leave it out")
        pages = [
            PageLayout(page.selectors | choice.selectors, page.signals + choice.signals)
            for page in pages
            for choice in choices
        ]
    return pages


def _layouts_of_multiplexer(message: Message, name: str, branches: dict[int, Any]) -> list[PageLayout]:
    """Return the layouts that one multiplexer selects, in order of its value. There is always at least one."""
    multiplexer = message.get_signal_by_name(name)
    possible_values = [value for value in sorted(branches) if _can_hold(multiplexer, value)]
    if not possible_values:
        return [PageLayout({name: 0}, [])]
    # A value table can name values that select no signal. They count only if no value selects any signal.
    values_with_signals = [value for value in possible_values if branches[value]]

    pages = []
    for value in values_with_signals or possible_values:
        for page in _layouts_of_tree(message, branches[value]):
            pages.append(PageLayout({name: value} | page.selectors, page.signals))
    return pages


def _can_hold(multiplexer: Signal, raw: int) -> bool:
    """Return whether the raw value fits into the bits of the multiplexer."""
    length = min(multiplexer.length, _MAX_MULTIPLEXER_BITS)
    if multiplexer.is_signed:
        limit = 1 << (length - 1)
        return -limit <= raw < limit
    return 0 <= raw < (1 << length)


def repair_message(
    signals: Sequence[Signal], warn: WarnOfSignal, left_out: dict[str, str], **header: Any
) -> ValidMessage:
    """Make a valid message from signals as a file gives them, and warn of each signal that is removed or renamed.

    `left_out` holds the signals that could not even be parsed, and this function adds the signals that it removes.
    """
    multiplexers: dict[str, Signal] = {}
    for signal in signals:
        if signal.is_multiplexer:
            multiplexers.setdefault(signal.name, signal)
    taken_names = {signal.name for signal in signals}
    names_warned_of: set[str] = set()

    kept: dict[str, Signal] = {}
    for index, signal in enumerate(signals):
        subject = f"signal {signal.name} of {header['name']}"
        flaw = _find_flaw(signal, header["length"]) or _fit_to_multiplexer(signal, multiplexers)
        if flaw:
            left_out[signal.name] = f"{subject} {flaw}"
            warn(index, f"{subject} {flaw}, so it is left out")
            continue

        if signal.length == 1 and signal.is_signed:
            # A signal of one bit is a flag. If it stayed signed, true would be -1.
            signal.is_signed = False
            signal.minimum = None
            signal.maximum = None

        name_problem = _find_name_problem(signal.name, kept)
        if name_problem:
            new_name = unique_name(signal.name, taken_names)
            taken_names.add(new_name)
            # A message can have dozens of filler signals with the same name, and one warning is enough.
            if signal.name not in names_warned_of:
                names_warned_of.add(signal.name)
                warn(index, f"{subject} {name_problem}, so it is called {new_name}")
            signal = copy(signal)
            signal.name = new_name
        kept[signal.name] = signal

    reachable = [signal for signal in kept.values() if _is_reachable(signal, kept)]
    return ValidMessage(reachable, left_out, **header)


def unique_name(name: str, taken: Collection[str]) -> str:
    """Return an identifier that resembles the name and is not taken, such as `_5V` for `5V` or `Pad_2` for `Pad`."""
    stem = name
    if not name.isidentifier():
        # Replace each character that is not allowed, and put an underscore before a leading digit.
        stem = re.sub(r"\W|^(?=\d)", "_", name, flags=re.ASCII)
    candidate = stem
    number = 1
    while candidate in taken:
        number += 1
        candidate = f"{stem}_{number}"
    return candidate


def _find_name_problem(name: str, earlier_names: Collection[str]) -> str:
    """Return the reason why a signal needs another name, or else ""."""
    if name in earlier_names:
        return "repeats a name"
    if not name.isidentifier():
        return "has a name that expressions cannot use"
    return ""


def _find_flaw(signal: Signal, message_length: int) -> str:
    """Return the reason why the signal cannot be encoded, or else ""."""
    first_bit = signal.start
    if signal.byte_order == "big_endian":
        first_bit = start_bit(signal)
    if signal.length < 1 or first_bit + signal.length > 8 * message_length:
        return f"does not fit in its {message_length} bytes"
    if not signal.scale or not math.isfinite(signal.scale + signal.offset):
        return f"has a scale of {signal.scale} and an offset of {signal.offset}"
    if signal.is_float and (signal.length not in _FLOAT_LENGTHS or signal.is_multiplexer):
        return f"cannot be a float of {signal.length} bits"
    return ""


def _fit_to_multiplexer(signal: Signal, multiplexers: dict[str, Signal]) -> str:
    """Take the signal off every page that its multiplexer cannot select. Return a flaw if no page is left, or ""."""
    multiplexer = multiplexers.get(signal.multiplexer_signal or "")
    if multiplexer is None:
        return ""
    pages = signal.multiplexer_ids or []
    # A file may declare a multiplexer as signed, and still number its pages up to the unsigned maximum.
    if multiplexer.is_signed and not all(_can_hold(multiplexer, page) for page in pages):
        multiplexer.is_signed = False
    signal.multiplexer_ids = [page for page in pages if _can_hold(multiplexer, page)]
    if signal.multiplexer_ids:
        return ""
    first_page = min(pages, default="none")
    return f"is on page {first_page}, which the {multiplexer.length} bits of {multiplexer.name} cannot hold"


def _is_reachable(signal: Signal, signals: dict[str, Signal]) -> bool:
    """Return whether the chain of multiplexers above the signal ends at a signal that is on every page.

    The chain is broken if a multiplexer was left out. The chain never ends if multiplexers select each other.
    """
    for _ in range(_MAX_MULTIPLEXER_DEPTH):
        if signal.multiplexer_signal is None:
            return True
        if signal.multiplexer_signal not in signals:
            return False
        signal = signals[signal.multiplexer_signal]
    return False
