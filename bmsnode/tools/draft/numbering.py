"""This module reads the order and the numbers of the members of a series from their names."""

import re
from collections.abc import Sequence
from itertools import groupby, pairwise

from bmsnode.tools.draft import words
from bmsnode.tools.draft.evidence import PARTS, Evidence
from bmsnode.tools.draft.guess import SENSOR_C

_MEMBER_TAGS = frozenset(("cell", "volt", "temp", "sensor"))
_LOWEST_COMPOUND_NUMBER = 100  # From here on, a number may hold a module's number too, as Cell101 does.
_MAX_DIGITS = 9
# An editor cuts a long name to 32 characters, and makes it unique with a number that is not the cell's.
_SHORTENED_NAME = re.compile(r".{27}_0\d{3}")


def in_order(members: Sequence[Evidence]) -> list[Evidence]:
    """Return signals with distinct names in the order of their cells.

    In a name such as V3S1, either number may be the module's. The right order keeps the signals of each frame together.
    """
    by_name = sorted(members, key=lambda member: natural_order(member.signal.name))
    names_module = any(tags & PARTS for tags in words.numbered_tags(members[0].signal.name))
    if names_module or _keeps_frames_together(by_name):
        return by_name
    by_last_number = sorted(by_name, key=lambda member: numbers_in(member.signal.name)[-1:])
    if _keeps_frames_together(by_last_number):
        return by_last_number
    return by_name


def member_numbers(members: Sequence[Evidence]) -> list[int]:
    """Return each member's number, counted from 1. Members whose names do not give it are numbered in order."""
    return _numbers_from_names(members) or list(range(1, len(members) + 1))


def objection_to_numbers(members: Sequence[Evidence], role: str) -> str | None:
    """Return why the members' numbers are not certain, if there is such a reason."""
    if _has_unclear_order(members):
        return "neither the names nor the IDs make the order of its series certain"
    first = members[0].signal
    if first.multiplexer_ids and share_one_page(members) and not words.has_digit(first.name):
        return "its letter gives its place on one page, and not in the pack"
    # Sensors are often named after the cells on which they sit, so their numbers may have gaps.
    if role != SENSOR_C and not _numbers_from_names(members) and _has_gap(members):
        return "its series has a gap, which may be a cell without a signal"
    return None


def share_one_page(members: Sequence[Evidence]) -> bool:
    """Return whether all members are on the same page of a multiplexer, or none of them is multiplexed."""
    return len({tuple(member.signal.multiplexer_ids or ()) for member in members}) == 1


def _keeps_frames_together(members: Sequence[Evidence]) -> bool:
    """Return whether the members of each message, or of each page of a message, follow each other."""
    frames = [(member.message.name, *(member.signal.multiplexer_ids or ())) for member in members]
    return len(list(groupby(frames))) == len(set(frames))


def _numbers_from_names(members: Sequence[Evidence]) -> list[int] | None:
    """Return the numbers, counted from 1, if only one number in the names varies and counts the members plainly."""
    columns = _varying_columns(members)
    if len(columns) != 1:
        return None
    numbers = columns[0]
    are_unique = len(set(numbers)) == len(members)
    have_few_gaps = max(numbers) <= 1.5 * len(members)
    are_plain_numbers = min(numbers) <= 1 and max(numbers) < _LOWEST_COMPOUND_NUMBER
    if not are_unique or not (have_few_gaps or are_plain_numbers):
        return None
    if min(numbers) == 0:
        return [number + 1 for number in numbers]
    return numbers


def _varying_columns(members: Sequence[Evidence]) -> list[list[int]]:
    """Return the members' first numbers, their second numbers and so on, except those that are the same in all."""
    columns = zip(*(numbers_in(member.signal.name) for member in members), strict=False)
    return [list(column) for column in columns if len(set(column)) > 1]


def _has_gap(members: Sequence[Evidence]) -> bool:
    """Return whether the numbers in the names skip a cell or a module."""
    return not all(_counts_without_gap(column) for column in _varying_columns(members))


def _counts_without_gap(column: Sequence[int]) -> bool:
    """Return whether numbers start at 0 or 1, and skip no value. They may stay, as in 1A and 1B, or start again."""
    numbers = column
    if column[0] >= _LOWEST_COMPOUND_NUMBER:
        numbers = [number % _LOWEST_COMPOUND_NUMBER for number in column]
    first = numbers[0]
    return first <= 1 and all(number in (previous, previous + 1, first) for previous, number in pairwise(numbers))


def _has_unclear_order(members: Sequence[Evidence]) -> bool:
    """Return whether the signals' names leave the order of a series open, and the IDs do not confirm that order."""
    if any(_SHORTENED_NAME.fullmatch(member.signal.name) for member in members):
        return True
    # Names that repeat on several pages are loaded as CellA, CellA_2 and CellA_3, where the number is that of the page.
    names_in_messages = {signal.name for member in members for signal in member.message.signals}
    names_repeat_on_pages = all(
        member.signal.multiplexer_ids and member.signal.name.rpartition("_")[0] in names_in_messages
        for member in members
    )
    if _numbers_from_names(members) and not names_repeat_on_pages:
        return False
    places = [(member.message.frame_id, member.signal.multiplexer_ids or []) for member in members]
    return places not in (sorted(places), sorted(places, reverse=True))


def has_one_number_each(members: Sequence[Evidence]) -> bool:
    """Return whether every name has exactly one number, and no two names have the same number."""
    numbers = {tuple(numbers_in(member.signal.name)) for member in members}
    return len(numbers) == len(members) and all(len(in_name) == 1 for in_name in numbers)


def numbers_in(name: str) -> list[int]:
    return [int(digits[:_MAX_DIGITS]) for digits in re.findall(r"\d+", name)]


def natural_order(name: str) -> tuple[tuple[int, str], ...]:
    """Return a sort key that puts Cell2 before Cell10, and Cell2_Module1 before Cell1_Module2."""
    key = []
    numbered = words.numbered_tags(name)
    is_cell_before_module = len(numbered) > 1 and numbered[-1] & PARTS and numbered[-2] & _MEMBER_TAGS
    if is_cell_before_module:
        key.append((numbers_in(name)[-1], ""))
    for part in re.findall(r"\d+|\D+", name):
        if part.isdecimal():
            key.append((int(part[:_MAX_DIGITS]), ""))
        elif part.strip("_"):
            key.append((0, part.replace("_", "").lower()))
    return tuple(key)
