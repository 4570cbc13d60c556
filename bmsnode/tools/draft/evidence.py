"""All that a DBC says about each signal, gathered for the rules, and what they make of it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from cantools.database import Message, Signal

from bmsnode.protocols.dbc import queries
from bmsnode.tools.draft import words

SUBJECTS = frozenset(("pack", "sum", "cell", "link", "module"))
Key = tuple[str, str]  # the names of a message and of its signal


@dataclass
class Guess:
    source: str  # in a series, {n} stands for the number of the cell or sensor
    role: str = ""  # the reading, before any conversion
    sure: bool = True
    note: str = ""
    ignore_range: bool = False
    number: int | str | None = None  # in a series: from 1, or an expression in the index


@dataclass
class Evidence:
    message: Message
    signal: Signal
    context: frozenset[str]  # the tags of its message's name
    brands: frozenset[str]  # unknown words that only say whose it is
    trusts_range: bool
    in_a_strange_message: bool  # whose name has a word that is neither known nor common in the file

    @property
    def key(self) -> Key:
        return self.message.name, self.signal.name

    @cached_property
    def name(self) -> words.Words:
        return words.read(self.signal.name)

    @cached_property
    def unknown(self) -> list[str]:
        return [word for word in self.name.unknown if word not in self.brands]

    @cached_property
    def comment(self) -> words.Words:
        """Its first clause, which says what the signal is."""
        return words.read(re.split(r"[.,;:(\[\n，。（]| - ", self.signal.comment or "")[0][:120])  # noqa: RUF001

    @cached_property
    def unit(self) -> words.Unit | None:
        unit = words.unit_of(self.signal.unit)
        return unit if unit and unit.quantity else None

    @property
    def has_an_odd_unit(self) -> bool:
        return words.unit_of(self.signal.unit) is not None and self.unit is None

    @property
    def lacks_its_neighbours_unit(self) -> bool:
        """It has none, where the measurements beside it have."""
        return not self.signal.unit and any(
            (unit := words.unit_of(signal.unit)) and unit.quantity in ("volt", "temp")
            for signal in self.message.signals
        )

    def in_own_unit(self, value: float) -> float:
        """In bmsnode's."""
        return value / (self.unit.factor if self.unit else 1)

    @property
    def top(self) -> float:
        return self.in_own_unit(self.span[1])

    @cached_property
    def bits_span(self) -> tuple[float, float]:
        return queries.span(self.signal, queries.bit_range(self.signal))

    @cached_property
    def span(self) -> tuple[float, float]:
        return queries.span(self.signal, queries.raw_range(self.signal)) if self.trusts_range else self.bits_span

    @property
    def is_bounded(self) -> bool:
        """Whether its range tells more than its width does."""
        return self.span[1] < 0.97 * self.bits_span[1] or (self.span[1] == 1000 < self.bits_span[1])

    @property
    def step(self) -> float:
        return 0 if self.signal.is_float else abs(self.signal.scale)


def gather(messages: Sequence[Message]) -> list[Evidence]:
    everything = [signal for message in messages for signal in message.signals]
    placeholder = _placeholder_range(everything)
    brands = _leading_words(everything, 0.25) | {w for m in messages for s in m.senders for w in words.read(s).unknown}
    found = []
    for message in messages:
        name = words.read(message.name)
        own = frozenset(brands | _leading_words(message.signals, 0.6) | set(name.unknown))
        context, strange = words.topic(message.name) - {"neutral"}, any(len(w) > 3 for w in {*name.unknown} - brands)
        for signal in message.signals:
            bounds = signal.minimum, signal.maximum
            # Editors offer 0 to 1 for any new signal.
            trusted = bounds != placeholder and (bounds != (0, 1) or signal.is_float or abs(signal.scale) < 0.01)
            found.append(Evidence(message, signal, context, own, trusted or signal.length == 1, strange))
    return found


def number(value: float) -> str:
    return f"{value:.10g}"


def plus(expression: str, amount: int) -> str:
    return f"{expression} {'-' if amount < 0 else '+'} {abs(amount)}" if amount else expression


def _placeholder_range(signals: Sequence[Signal]) -> tuple[float | None, float | None] | None:
    """One that a generator gave to nearly every signal, whatever its width."""
    wide = [signal for signal in signals if signal.length > 1]
    for bounds, count in Counter((signal.minimum, signal.maximum) for signal in wide).most_common(1):
        widths = {signal.length for signal in wide if (signal.minimum, signal.maximum) == bounds}
        if bounds[1] is not None and count >= max(8, 0.9 * len(wide)) and len(widths) > 1:
            return bounds
    return None


def _leading_words(signals: Sequence[Signal], share: float) -> set[str]:
    shapes = {re.sub(r"\d+", "", signal.name) for signal in signals}
    counts = Counter(words.read(shape).first for shape in shapes)
    return {word for word, count in counts.items() if count >= max(2, share * len(shapes))}
