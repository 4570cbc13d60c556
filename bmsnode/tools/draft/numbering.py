"""This module reads the order and the numbers of the members of a series from their names."""

import re
from collections.abc import Sequence

from bmsnode.tools.draft import words
from bmsnode.tools.draft.evidence import PARTS, Evidence

_MEMBER_TAGS = frozenset(("cell", "volt", "temp", "sensor"))
_LOWEST_COMPOUND_NUMBER = 100  # From here on, a number may hold a module's number too, as Cell101 does.
_MAX_DIGITS = 9
# An editor cuts a long name to 32 characters, and makes it unique with a number that is not the cell's.
_SHORTENED_NAME = re.compile(r".{27}_0\d{3}")


def member_numbers(members: Sequence[Evidence]) -> list[int]:
    """Return each member's number, counted from 1.

    The numbers come from the names if only one number in the names varies, and it counts the members plainly.
    Otherwise the members are numbered in order.
    """
    numbers_in_names = [numbers_in(member.signal.name) for member in members]
    varying_columns = [column for column in zip(*numbers_in_names, strict=False) if len(set(column)) > 1]
    if len(varying_columns) == 1:
        numbers = list(varying_columns[0])
        are_unique = len(set(numbers)) == len(members)
        have_few_gaps = max(numbers) <= 1.5 * len(members)
        are_plain_numbers = min(numbers) <= 1 and max(numbers) < _LOWEST_COMPOUND_NUMBER
        if are_unique and (have_few_gaps or are_plain_numbers):
            if min(numbers) == 0:
                return [number + 1 for number in numbers]
            return numbers
    return list(range(1, len(members) + 1))


def lacks_its_start(members: Sequence[Evidence]) -> bool:
    """Return whether the members count on from a number, as Cell13 to Cell16 do, and would be numbered from 1."""
    if not has_one_number_each(members):
        return False
    numbers = [numbers_in(member.signal.name)[0] for member in members]
    return numbers[0] > 1 and numbers[-1] < _LOWEST_COMPOUND_NUMBER and member_numbers(members) != numbers


def has_unclear_order(members: Sequence[Evidence]) -> bool:
    """Return whether the signals' names leave the order of a series open, and the IDs do not confirm that order."""
    if any(_SHORTENED_NAME.fullmatch(member.signal.name) for member in members):
        return True
    # Names that repeat on several pages are loaded as CellA, CellA_2 and CellA_3, where the number is that of the page.
    names_in_messages = {signal.name for member in members for signal in member.message.signals}
    names_repeat_on_pages = all(
        member.signal.multiplexer_ids and member.signal.name.rpartition("_")[0] in names_in_messages
        for member in members
    )
    if len({member.signal.name for member in members}) == len(members) and not names_repeat_on_pages:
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
