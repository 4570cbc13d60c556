"""This module gathers everything that a DBC says about each signal, in the form that the rules need."""

import re
from collections import Counter
from collections.abc import Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from cantools.database import Message, Signal

from bmsnode.protocols.dbc import queries
from bmsnode.tools.draft import words
from bmsnode.tools.draft.guess import Guesses, SignalKey
from bmsnode.tools.draft.vocabulary import UNKNOWN_UNIT, Unit, parse_unit, unit_in_name

# These tags say which part of the battery a signal is about.
SUBJECTS = frozenset(("pack", "sum", "cell", "link", "module"))
# These tags name a group of cells.
PARTS = frozenset(("module", "monitor"))
# These tags say that a signal sums up many cells or sensors.
EXTREMES = frozenset(("max", "min"))
STATISTICS = frozenset((*EXTREMES, "avg"))
# These tags name something other than the traction battery.
OTHER_DEVICES = frozenset(("foreign", "aux", "charger"))

# A voltage signal whose maximum lies between these two values belongs to a single cell.
_LOWEST_CELL_RANGE_V = 3.5
HIGHEST_CELL_RANGE_V = 10

_CHIP_WORDS = frozenset(("chip", "ic", "asic", "board"))
_END_OF_CLAUSE = re.compile(r"[.,;:(\[\n，。（]| - ")  # noqa: RUF001
_MAX_CLAUSE_LENGTH = 120

# A word that starts this share of the signal names is only a prefix, such as the name of the maker.
_PREFIX_SHARE_OF_FILE = 0.25
_PREFIX_SHARE_OF_MESSAGE = 0.6
_MAX_ABBREVIATION_LENGTH = 3

# A declared range that this many signals share is a placeholder.
_PLACEHOLDER_MIN_SIGNALS = 8
_PLACEHOLDER_MIN_SHARE = 0.9

# Elcon chargers, and many others, take the charge limits from the BMS in the frame with this ID.
_CHARGER_COMMAND_ID = 0x1806E5F4

_DeclaredRange = tuple[float | None, float | None]


class ValueRange(NamedTuple):
    """The lowest and the highest value of a signal, in the signal's unit."""

    low: float
    high: float

    def includes(self, value: float) -> bool:
        return self.low <= value <= self.high


@dataclass
class Evidence:
    """Everything that the DBC says about one signal."""

    message: Message
    signal: Signal
    message_tags: frozenset[str]  # The tags of the message's name.
    prefixes: frozenset[str]  # Words that only say whose the signal is, and so raise no doubt if they are unknown.
    owner_prefixes: frozenset[str]  # The prefixes that start many signals' names, or that name the sender.
    trusts_range: bool  # The declared range is not a placeholder.
    in_unknown_message: bool  # The message's name has a word that is neither known nor common in the file.

    @property
    def key(self) -> SignalKey:
        return self.message.name, self.signal.name

    @property
    def is_from_bms(self) -> bool:
        return any("bms" in words.topic(sender) for sender in self.message.senders)

    @cached_property
    def name(self) -> words.Words:
        """Return the words of the signal's name."""
        return words.parse(self.signal.name)

    @cached_property
    def unknown_words(self) -> list[str]:
        """Return the words of the signal's name that are not understood, and that may change its meaning."""
        return [word for word in self.name.unknown if word not in self.prefixes]

    @property
    def unknown_word_doubt(self) -> str | None:
        """Return the reason for a doubt if the signal's name has a word that is not understood."""
        return describe_unknown_word(self.unknown_words)

    @cached_property
    def own_name(self) -> str:
        """Return the signal's name without the start that it shares with its message: SOC for BMS_SOC in BMS_Main."""
        parts = self.signal.name.split("_")
        # A message's name that ends in a number needs no underscore after it, as in Status2Voltage.
        if len(parts) == 1 and self.message.name[-1].isdecimal():
            return self.signal.name.removeprefix(self.message.name) or self.signal.name
        for message_part in self.message.name.split("_"):
            if len(parts) == 1 or parts[0] != message_part:
                break
            del parts[0]
        return "_".join(parts)

    @property
    def strange_words(self) -> list[str]:
        """Return the unknown words of the signal's own name, even if its message's name has them too."""
        return [word for word in words.parse(self.own_name).unknown if word not in self.owner_prefixes]

    @property
    def only_first_word_is_unknown(self) -> bool:
        """Return whether the name's only unknown word is its first, which is probably a maker's or a node's name."""
        return self.unknown_words == [self.name.first]

    @cached_property
    def comment(self) -> words.Words:
        """Return the words of the comment's first clause, which usually says what the signal is."""
        return _parse_first_clause(self.signal.comment)

    @cached_property
    def message_comment(self) -> words.Words:
        """Return the words of the first clause of the message's comment."""
        return _parse_first_clause(self.message.comment)

    @cached_property
    def unit(self) -> Unit | None:
        """Return the signal's unit, or None if the unit is missing or not understood. The name may end in a unit."""
        if self.has_unknown_unit:
            return None
        return parse_unit(self.signal.unit) or unit_in_name(self.signal.name, self.signal.scale)

    @property
    def has_unknown_unit(self) -> bool:
        return parse_unit(self.signal.unit) == UNKNOWN_UNIT

    @property
    def has_known_scale(self) -> bool:
        """Return whether the signal has a unit or a scale, and so is more than a plain number."""
        return self.unit is not None or self.resolution != 1

    @property
    def is_unitless_among_measurements(self) -> bool:
        """Return whether the signal has no unit, although a voltage or a temperature in its message has a unit."""
        if self.signal.unit:
            return False
        units = (parse_unit(neighbour.unit) for neighbour in self.message.signals)
        return any(unit and unit.quantity in ("volt", "temp") for unit in units)

    def to_bmsnode_unit(self, value: float) -> float:
        """Scale a value from the signal's unit to bmsnode's unit, such as mV to V. The unit's offset is ignored."""
        if self.unit:
            return value / self.unit.factor
        return value

    @cached_property
    def bit_range(self) -> ValueRange:
        """Return the values that the signal's bits can hold."""
        return ValueRange(*queries.physical_range(self.signal, queries.bit_range(self.signal)))

    @cached_property
    def valid_range(self) -> ValueRange:
        """Return the values that fit the bits and, unless it is a placeholder, the declared range."""
        if not self.trusts_range:
            return self.bit_range
        return ValueRange(*queries.physical_range(self.signal, queries.raw_range(self.signal)))

    @property
    def minimum(self) -> float:
        """Return the lowest valid value, in bmsnode's unit."""
        return self.to_bmsnode_unit(self.valid_range.low)

    @property
    def maximum(self) -> float:
        """Return the highest valid value, in bmsnode's unit."""
        return self.to_bmsnode_unit(self.valid_range.high)

    @property
    def has_cell_voltage_range(self) -> bool:
        return _LOWEST_CELL_RANGE_V <= self.maximum <= HIGHEST_CELL_RANGE_V

    @property
    def is_bounded(self) -> bool:
        """Return whether the declared range says more than the signal's width does."""
        declared_high = self.valid_range.high
        # A range that only leaves out a few codes at the top, such as "not available", says nothing.
        if declared_high < 0.97 * self.bit_range.high:
            return True
        # A round 1000 is deliberate, although it is close to the 1023 that 10 bits hold.
        return declared_high == 1000 and declared_high < self.bit_range.high

    @property
    def is_small_integer(self) -> bool:
        return self.resolution == 1 and self.signal.length <= 8 and not self.signal.offset

    @property
    def is_plain_integer(self) -> bool:
        signal = self.signal
        takes_part_in_multiplexing = signal.multiplexer_ids or signal.is_multiplexer
        return signal.length > 1 and self.resolution == 1 and not self.unit and not takes_part_in_multiplexing

    def with_chip_as_monitor(self, tags: Set[str]) -> set[str]:
        """Return the tags, with a word such as "IC" in the name taken for a cell monitor and not for another device."""
        if _CHIP_WORDS.intersection(words.split(self.signal.name)):
            return {*tags, "monitor"} - {"foreign"}
        return set(tags)

    @property
    def names_part_of_pack(self) -> bool:
        """Return whether the signal is a small number with a name such as Chip, CellBoardID or TempGroupNum."""
        tags = self.with_chip_as_monitor(self.name.tags) - {"index", "bms", "plural"}
        if "index" in self.name.tags:
            tags -= {"volt", "temp"} | (self.message_tags & {"pack"})
        is_number_of_cells = "plural" in self.name.tags and tags == {"cell"}
        names_part = tags and tags <= {"module", "monitor", "cell"} and not is_number_of_cells
        return bool(names_part) and self.signal.length <= 8 and self.is_plain_integer

    @property
    def resolution(self) -> float:
        """Return the size of one step in the signal's unit, or 0 for a floating-point signal."""
        if self.signal.is_float:
            return 0
        return abs(self.signal.scale)


def describe_unknown_word(unknown_words: Sequence[str]) -> str | None:
    """Return the reason for a doubt that names the first unknown word, or None if there is no such word."""
    if not unknown_words:
        return None
    return f"`{unknown_words[0]}` is not understood"


def doubt_all(signals: Sequence[Evidence], guesses: Guesses, objection: str | None) -> None:
    """Doubt the guess of every signal, if there is an objection."""
    for evidence in signals:
        guesses[evidence.key].doubt(objection)


def gather_evidence(messages: Sequence[Message]) -> list[Evidence]:
    """Return the evidence about every signal of the messages, in the DBC's order."""
    all_signals = [signal for message in messages for signal in message.signals]
    placeholder = _placeholder_range(all_signals)
    file_prefixes = _common_first_words(all_signals, _PREFIX_SHARE_OF_FILE)

    gathered = []
    for message in messages:
        unknown_words = set(words.parse(message.name).unknown)
        message_prefixes = _common_first_words(message.signals, _PREFIX_SHARE_OF_MESSAGE)
        # Only the message's own sender is a prefix. A name that mentions another node may be about that node.
        shared_prefixes = file_prefixes.union(*(words.parse(sender).unknown for sender in message.senders))
        owner_prefixes = frozenset(shared_prefixes | message_prefixes)
        prefixes = owner_prefixes | unknown_words
        message_tags = _message_tags(message)
        is_unknown_message = any(len(word) > _MAX_ABBREVIATION_LENGTH for word in unknown_words - shared_prefixes)
        for signal in message.signals:
            evidence = Evidence(
                message=message,
                signal=signal,
                message_tags=message_tags,
                prefixes=prefixes,
                owner_prefixes=owner_prefixes,
                trusts_range=_is_range_trusted(signal, placeholder),
                in_unknown_message=is_unknown_message,
            )
            gathered.append(evidence)
    return gathered


def _message_tags(message: Message) -> frozenset[str]:
    """Return the tags of a message's name. In a name such as BMS_VCU_1, the receiver says nothing about the signals."""
    tags = words.topic(message.name) - {"neutral"}
    # A message for debugging can have present values. A message of settings and a log of faults do not.
    other_words = [word for word in words.split(message.name) if "other" in words.topic(word)]
    if all("service" in words.topic(word) for word in other_words) and not tags & {"fault", "warn"}:
        tags -= {"other"}
    if message.frame_id == _CHARGER_COMMAND_ID:
        return tags | {"limit"}
    sender, _, rest = message.name.partition("_")
    receiver, _, topic = rest.partition("_")
    is_route = sender in message.senders and any(receiver in signal.receivers for signal in message.signals)
    # In MCU_BMS_Limits, the sender MCU is the controller of the BMS.
    if sender in message.senders and receiver.lower() == "bms" and not is_route:
        tags_of_sender_alone = words.topic(sender) - words.topic(rest)
        return tags - tags_of_sender_alone
    if is_route and "bms" in words.topic(sender) and "foreign" in words.topic(receiver):
        return words.topic(f"{sender}_{topic}") - {"neutral"}
    return tags


def _parse_first_clause(comment: str | None) -> words.Words:
    first_clause = _END_OF_CLAUSE.split(comment or "")[0]
    return words.parse(first_clause[:_MAX_CLAUSE_LENGTH])


def _declared_range(signal: Signal) -> _DeclaredRange:
    return signal.minimum, signal.maximum


def _is_range_trusted(signal: Signal, placeholder: _DeclaredRange | None) -> bool:
    """Return whether the DBC's author chose the signal's declared range."""
    if signal.length == 1:
        return True
    if _declared_range(signal) == placeholder:
        return False
    # Editors offer 0 to 1 for any new signal. That range is only meant if the signal is fine enough for a fraction.
    if _declared_range(signal) == (0, 1):
        return signal.is_float or abs(signal.scale) < 0.01
    return True


def _placeholder_range(signals: Sequence[Signal]) -> _DeclaredRange | None:
    """Return the range that a generator gave to nearly every signal whatever its width, if there is such a range."""
    multi_bit = [signal for signal in signals if signal.length > 1]
    if not multi_bit:
        return None
    commonest, count = Counter(_declared_range(signal) for signal in multi_bit).most_common(1)[0]
    _, maximum = commonest
    widths = {signal.length for signal in multi_bit if _declared_range(signal) == commonest}
    is_nearly_everywhere = count >= max(_PLACEHOLDER_MIN_SIGNALS, _PLACEHOLDER_MIN_SHARE * len(multi_bit))
    if maximum is not None and is_nearly_everywhere and len(widths) > 1:
        return commonest
    return None


def _common_first_words(signals: Sequence[Signal], share: float) -> set[str]:
    """Return the words that start at least a share of the names. Names that differ only in digits count once."""
    names = {words.without_digits(signal.name) for signal in signals}
    counts = Counter(words.parse(name).first for name in names)
    min_count = max(2, share * len(names))
    return {word for word, count in counts.items() if count >= min_count}
