"""This module finds and maps sweeps, in which a few signals carry all cells or sensors in turn.

A sweep's message has an index signal, which says what the frame carries. With two cells in a frame, the index may
count in either of two ways:

    frame            1     2     3
    cells            1, 2  3, 4  5, 6
    page number      0     1     2
    first cell       0     2     4

The profile sends such a message with `index: {n: PAGES}`, so that n runs from 1 to PAGES. The index signal and the
number of each cell are then expressions in n. Some messages have a second index for the module. The first index then
starts again in each module.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bmsnode.pack.settings import MAX_CELLS
from bmsnode.tools.draft import numbering, words
from bmsnode.tools.draft.evidence import Evidence, doubt_all
from bmsnode.tools.draft.guess import CELL_V, Guess, Guesses, add_offset

_INDEX_TAGS = frozenset(("index", "first", "cell", "sensor", "temp", "volt", "bms", "pack", "module", "not", "pole"))
_PAGE_WORDS = frozenset(("page", "frame", "packet", "chunk", "row", "mux", "multiplexer"))
# These words say where in the pack a frame belongs, but not how the places are counted.
_PLACE_WORDS = frozenset(("address", "addr", "offset", "selector", "select", "sel", "slot", "node", "device", "unit"))
_STARTS_AT_ONE = re.compile(r"(?i)(start|begin|count)\w* (at|from|with) 1\b|\b1[- ]based|从1开始")
_MAX_FULLY_USED_INDEX_BITS = 6  # An index this narrow probably uses all its values.


class SweepMessage(NamedTuple):
    """One message of a sweep."""

    index_signal: Evidence
    members: list[Evidence]  # The signals that carry the cells or the sensors.


@dataclass
class Sweep:
    """One or more messages whose index says which cells or sensors they carry."""

    role: str
    messages: list[SweepMessage]
    module_index: Evidence | None
    flags: list[Evidence] = field(default_factory=list)  # The balancing flag of each member, if the messages have them.

    def adopt_flags(self, flags: Sequence[Evidence]) -> bool:
        """Take balancing flags into the sweep if each of its cells has one flag, and return whether that is so."""
        messages_of_cells = [member.message.name for message in self.messages for member in message.members]
        if self.flags or [flag.message.name for flag in flags] != messages_of_cells:
            return False
        self.flags = list(flags)
        return True

    @property
    def width(self) -> int:
        """Return how many cells or sensors one frame of each message carries, in total."""
        return sum(len(message.members) for message in self.messages)

    @property
    def page_size(self) -> int:
        """Return how many cells or sensors one frame of the first message carries."""
        return len(self.messages[0].members)

    @property
    def counts_pages(self) -> bool:
        """Return whether the index is a page number, rather than the number of the frame's first cell or sensor."""
        index = self.messages[0].index_signal
        names_member = index.name.tags & {"first", "cell", "sensor", "temp"}
        names_page = _PAGE_WORDS.intersection(words.split(index.signal.name)) and "first" not in index.name.tags
        return self.page_size > 1 and bool(names_page or not names_member)

    @property
    def declared_size(self) -> int:
        """Return how many cells or sensors the range of the index allows, or 0 if the range does not say."""
        size = _value_count(self.messages[0].index_signal)
        if self.counts_pages:
            size *= self.width
        else:
            size *= len(self.messages)
        if self.module_index:
            size *= _value_count(self.module_index)
        if size > MAX_CELLS:
            return 0
        return size


def find_sweep(
    role: str, members: Sequence[Evidence], signals_by_message: Mapping[str, list[Evidence]], guesses: Guesses
) -> Sweep | None:
    """Return the sweep that similar signals form, if each of their messages has an index.

    If the signals sweep over modules of unknown size, their guesses become doubtful and the result is None.
    """
    messages = []
    module_index = None
    for message_name in dict.fromkeys(member.message.name for member in members):
        own_members = [member for member in members if member.message.name == message_name]
        is_multiplexed = any(member.signal.multiplexer_ids for member in own_members)
        index = _find_index(signals_by_message[message_name], guesses)
        if index is None or is_multiplexed or not guesses[own_members[0].key].sure:
            doubt_one_page_of_many(members, signals_by_message, guesses)
            return None
        module_index = _find_module_index(signals_by_message[message_name], index)
        neighbours = [other for other in signals_by_message[message_name] if other not in (index, module_index)]
        selectors = [other for other in neighbours if other.names_part_of_pack or _rivals_index(other, index)]
        if _doubt_beside_selector(members, selectors, guesses):
            return None
        messages.append(SweepMessage(index, own_members))
    sweep = Sweep(role, messages, module_index)

    if module_index and (len(messages) > 1 or not sweep.declared_size):
        doubt_all(members, guesses, "the DBC does not say how many each module has")
        return None

    if _numbers_continue(members):
        doubt_one_page_of_many(members, signals_by_message, guesses)
        return None
    is_per_cell_or_sensor = role == CELL_V or members[0].name.tags & {"cell", "sensor"} or len(members) > 1
    if not is_per_cell_or_sensor:
        return None
    return sweep


def _rivals_index(evidence: Evidence, index: Evidence) -> bool:
    """Return whether a second signal could as well be the one that numbers the cells."""
    return evidence.name == index.name or evidence.name.tags >= {"cell", "index"}


def doubt_one_page_of_many(
    members: Sequence[Evidence], signals_by_message: Mapping[str, list[Evidence]], guesses: Guesses
) -> None:
    """Doubt the cells or sensors of each message in which another signal seems to say where in the pack they are."""
    message_names = {member.message.name for member in members}
    is_per_cell_or_sensor = len(members) > 1 or members[0].name.tags & {"cell", "sensor"}
    if not is_per_cell_or_sensor or not numbering.share_one_page(members):
        return
    page = members[0].signal.multiplexer_ids
    numbers_continue = _numbers_continue(members)
    for message_name in message_names:
        own_members = [member for member in members if member.message.name == message_name]
        neighbours = [other for other in signals_by_message[message_name] if other.signal.multiplexer_ids == page]
        if numbers_continue:
            # Such signals need no index of pages, but they may still count within a module.
            neighbours = [neighbour for neighbour in neighbours if "module" in neighbour.name.tags]
        _doubt_beside_selector(own_members, neighbours, guesses)


def _numbers_continue(members: Sequence[Evidence]) -> bool:
    """Return whether the signals' own numbers continue from one message to the next, so that they need no index."""
    own_names = {member.signal.name.removeprefix(f"{member.message.name}_") for member in members}
    are_numbered = all(words.has_digit(name) for name in own_names)
    has_several_messages = len({member.message.name for member in members}) > 1
    return has_several_messages and are_numbered and len(own_names) == len(members)


def _doubt_beside_selector(members: Sequence[Evidence], neighbours: Sequence[Evidence], guesses: Guesses) -> bool:
    """Doubt cells or sensors if a neighbour seems to select a part of the pack, and return whether one does."""
    for evidence in neighbours:
        guess = guesses.get(evidence.key)
        is_free = guess is None or guess.role == "index" or not guess.sure
        if is_free and evidence not in members and _may_be_selector(evidence):
            doubt_all(members, guesses, f"{evidence.signal.name} seems to choose one page of many")
            return True
    return False


def _may_be_selector(evidence: Evidence) -> bool:
    """Return whether a signal may say where in the pack a frame belongs.

    A small number whose name is not understood counts too, because it could be such a selector.
    """
    if evidence.signal.is_multiplexer or _is_index(evidence) or evidence.names_part_of_pack or _names_a_place(evidence):
        return True
    is_small_number = evidence.is_small_integer and evidence.signal.length > 1 and not evidence.unit
    return is_small_number and evidence.name.tags <= _INDEX_TAGS | {"monitor"}


def map_sweep(sweep: Sweep, size: int, guesses: Guesses, pages_by_message: dict[str, int]) -> int:
    """Map a sweep onto about `size` cells or sensors, and return how many its whole pages cover.

    The number of pages is recorded in `pages_by_message`. A message that an earlier sweep has mapped keeps its pages.
    """
    first_message = sweep.messages[0].index_signal.message
    pages = pages_by_message.get(first_message.name) or math.ceil(size / sweep.width)
    covered = 0
    for message in sweep.messages:
        page_size = len(message.members)
        for number_on_first_page, member in enumerate(message.members, start=covered + 1):
            guesses[member.key].number = _progression(number_on_first_page, page_size)
        _map_index(sweep, message, guesses)
        pages_by_message[message.index_signal.message.name] = pages
        covered += pages * page_size

    members = [member for message in sweep.messages for member in message.members]
    for flag, member in zip(sweep.flags, members, strict=False):
        guesses[flag.key].number = guesses[member.key].number
    return covered


def _map_index(sweep: Sweep, message: SweepMessage, guesses: Guesses) -> None:
    """Add the guesses for the index signals of one message."""
    index = message.index_signal
    first_value = 0
    if index.valid_range.low == 1 or _STARTS_AT_ONE.search(index.signal.comment or ""):
        first_value = 1
    if sweep.counts_pages:
        step = 1
        note = f"counts pages from {first_value}"
    else:
        step = len(message.members)
        note = f"counts cells or sensors from {first_value}"

    if sweep.module_index:
        pages_per_module = max(1, _value_count(index) // step)
        within_module = f"(n - 1) % {pages_per_module}"
        if step > 1:
            within_module += f" * {step}"
        guesses[index.key] = Guess(add_offset(within_module, first_value), "index", note=note)
        first_module = int(sweep.module_index.valid_range.low)
        guesses[sweep.module_index.key] = Guess(add_offset(f"(n - 1) // {pages_per_module}", first_module), "index")
    elif index.key not in guesses:
        source = _progression(first_value, step)
        guesses[index.key] = Guess(source, "index", note=note, ignore_range=not index.trusts_range)


def _progression(first: int, step: int) -> str:
    """Return an expression that is `first` when n is 1, and rises by `step` with each page."""
    if step == 1:
        return add_offset("n", first - step)
    return add_offset(f"{step} * n", first - step)


def _find_index(signals: Sequence[Evidence], guesses: Guesses) -> Evidence | None:
    """Return a message's first index signal that has no guess. An index of modules is the last choice."""
    free = [evidence for evidence in signals if evidence.key not in guesses]
    candidates = [evidence for evidence in free if _is_index(evidence) and not _names_a_place(evidence)]
    return min(candidates, key=lambda index: ("module" in index.name.tags, index.signal.start), default=None)


def _find_module_index(signals: Sequence[Evidence], index: Evidence) -> Evidence | None:
    """Return the signal, other than `index`, that says which module a frame is about."""
    for evidence in signals:
        tags = evidence.name.tags
        if evidence is index or "module" not in tags:
            continue
        if _is_index(evidence) or (tags == {"module"} and evidence.is_plain_integer):
            return evidence
    return None


def _is_index(evidence: Evidence) -> bool:
    """Return whether the signal has the name and the form of an index, as CellID and FirstCell do."""
    tags = evidence.name.tags
    if not tags & {"index", "first"} or not tags <= _INDEX_TAGS:
        return False
    # ModuleID is an index, but a longer name that mentions a module is ambiguous.
    if "module" in tags and len(tags) > 2:
        return False
    return evidence.is_plain_integer


def _names_a_place(evidence: Evidence) -> bool:
    """Return whether the signal is a small number with a name such as Address or Offset."""
    return evidence.is_plain_integer and bool(_PLACE_WORDS.intersection(words.split(evidence.signal.name)))


def _value_count(index: Evidence) -> int:
    """Return how many values an index takes, or 0 if its range does not say."""
    low, high = index.valid_range
    range_is_meaningful = index.is_bounded or index.signal.length <= _MAX_FULLY_USED_INDEX_BITS
    if range_is_meaningful and low in (0, 1):
        return int(high - low + 1)
    return 0
