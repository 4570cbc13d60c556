"""Makes one message sound, whatever kind of file it came from. cantools does the packing."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from copy import copy
from typing import Any, NamedTuple

from cantools.database import Message, Signal
from cantools.database.utils import start_bit

from bmsnode.errors import InputError

MAX_PAGES = 4096
_FLOAT_BITS = (16, 32, 64)


class PageLayout(NamedTuple):
    """One page of a message: the value of each multiplexer, and the other signals that it carries."""

    selectors: dict[str, int]
    signals: list[Signal]


class ValidMessage(Message):
    """Its signals fit, and have names of their own. They may overlap, as a word of flags overlaps each flag."""

    def __init__(self, signals: list[Signal], left_out: dict[str, str], **head: Any) -> None:
        super().__init__(signals=signals, strict=False, unused_bit_pattern=0xFF, **head)
        self.left_out = left_out  # why, by the signal's name
        self._head = head
        self._layers: list[Message] | None = None

    def with_only(self, signals: Iterable[Signal]) -> "ValidMessage":
        return ValidMessage(list(signals), self.left_out, **self._head)

    def clashes(self, first: Collection[str] = ()) -> dict[str, str]:
        """The signals that must go for the rest not to overlap, each with one that it overlaps. `first` go last."""
        lost: dict[str, str] = {}
        for page in layouts(self):
            kept: dict[str, int] = {}
            taken = 0
            for signal in (*map(self.get_signal_by_name, page.selectors), *_ranked(page.signals, first)):
                bits = 0 if signal.name in lost else bits_of(signal, self.length)
                if bits & taken:
                    lost[signal.name] = next(name for name, others in kept.items() if others & bits)
                else:
                    kept[signal.name], taken = bits, taken | bits
        return lost

    def without_overlaps(self, first: Collection[str] = ()) -> "ValidMessage":
        lost = self.clashes(first)
        return self.with_only(s for s in self.signals if s.name not in lost) if lost else self

    def decode_simple(self, data: bytes, *args: Any, **kwargs: Any) -> Any:
        """cantools would shift the signals that follow an overlap, so such a message is read in layers."""
        if self._layers is None:
            self._layers, unread = [], [signal.name for signal in self.signals]
            while unread:
                layer = self.without_overlaps(unread)
                rest = [name for name in unread if name not in {signal.name for signal in layer.signals}]
                self._layers.append(layer)
                unread = rest if len(rest) < len(unread) else []
        signals: dict[str, Any] = {}
        for each in self._layers:
            signals |= Message.decode_simple(each, data, *args, **kwargs)
        return signals


def repaired(
    signals: Sequence[Signal], warn: Callable[[int, str], None], left_out: dict[str, str], **head: Any
) -> ValidMessage:
    """`warn` is given the signal's index, and what was done about it."""
    kept: dict[str, Signal] = {}
    switches = {signal.name: signal for signal in reversed(signals) if signal.is_multiplexer}
    names, renamed = {signal.name for signal in signals}, set[str]()
    for index, signal in enumerate(signals):
        title = f"signal {signal.name} of {head['name']}"
        if flaw := _flaw(signal, head["length"], switches):
            left_out[signal.name] = f"{title} {flaw}"
            warn(index, f"{title} {flaw}, so it is left out")
            continue
        if signal.length == 1 and signal.is_signed:  # a flag, whose true would otherwise be -1
            signal.is_signed, signal.minimum, signal.maximum = False, None, None
        if signal.name in kept or not signal.name.isidentifier():
            problem = "repeats a name" if signal.name in kept else "has a name that expressions cannot use"
            signal, given = copy(signal), signal.name
            signal.name = spare_name(given, names)
            names.add(signal.name)
            if given not in renamed:  # fillers come by the dozen
                warn(index, f"{title} {problem}, so it is called {signal.name}")
            renamed.add(given)
        kept[signal.name] = signal
    return ValidMessage([signal for signal in kept.values() if _is_reached(signal, kept)], left_out, **head)


def spare_name(name: str, taken: Collection[str]) -> str:
    stem = name if name.isidentifier() else re.sub(r"\W|^(?=\d)", "_", name, flags=re.ASCII)
    return next(spare for n in range(1, len(taken) + 3) if (spare := f"{stem}_{n}" if n > 1 else stem) not in taken)


def layouts(message: Message) -> list[PageLayout]:
    def walk(tree: Sequence[Any]) -> list[PageLayout]:
        pages = [PageLayout({}, [message.get_signal_by_name(name) for name in tree if isinstance(name, str)])]
        for name, branches in (item for node in tree if isinstance(node, dict) for item in node.items()):
            # A value table can name multiplexer values that carry nothing.
            fitting = {value: b for value, b in branches.items() if _holds(message.get_signal_by_name(name), value)}
            used = {value: branch for value, branch in fitting.items() if branch} or fitting or {0: []}
            inner = [(value, page) for value in sorted(used) for page in walk(used[value])]
            if len(pages) * len(inner) > MAX_PAGES:
                raise InputError(f"message {message.name} has over {MAX_PAGES} pages; leave it out")
            pages = [
                PageLayout(outer.selectors | {name: value} | page.selectors, outer.signals + page.signals)
                for outer in pages
                for value, page in inner
            ]
        return pages

    return walk(message.signal_tree or [])


def _flaw(signal: Signal, length: int, switches: dict[str, Signal]) -> str:
    first = start_bit(signal) if signal.byte_order == "big_endian" else signal.start
    if signal.length < 1 or first + signal.length > 8 * length:
        return f"does not fit in its {length} bytes"
    if not signal.scale or not math.isfinite(signal.scale + signal.offset):
        return f"has a scale of {signal.scale} and an offset of {signal.offset}"
    if signal.is_float and (signal.length not in _FLOAT_BITS or signal.is_multiplexer):
        return f"cannot be a float of {signal.length} bits"
    if switch := switches.get(signal.multiplexer_signal or ""):
        pages = signal.multiplexer_ids or []
        if switch.is_signed and not all(_holds(switch, page) for page in pages):
            switch.is_signed = False
        signal.multiplexer_ids = [page for page in pages if _holds(switch, page)]
        if not signal.multiplexer_ids:
            return (
                f"is on page {min(pages, default='none')}, which the {switch.length} bits of {switch.name} cannot hold"
            )
    return ""


def _holds(signal: Signal, raw: int) -> bool:
    return raw >> min(signal.length, 64) - signal.is_signed in ((0, -1) if signal.is_signed else (0,))


def _is_reached(signal: Signal, signals: dict[str, Signal]) -> bool:
    """Not if its multiplexer was left out, or if multiplexers select each other."""
    for _ in range(8):
        if signal.multiplexer_signal is None:
            return True
        if signal.multiplexer_signal not in signals:
            break
        signal = signals[signal.multiplexer_signal]
    return False


def _ranked(signals: list[Signal], first: Collection[str]) -> list[Signal]:
    return sorted(signals, key=lambda signal: signal.name not in first)


def bits_of(signal: Signal, length: int) -> int:
    ones = (1 << signal.length) - 1
    if signal.byte_order == "little_endian":
        return ones << signal.start
    return int.from_bytes((ones << 8 * length - start_bit(signal) - signal.length).to_bytes(length, "big"), "little")
