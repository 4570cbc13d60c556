"""This module finds the messages of a second battery, which many DBCs describe beside the first.

The names of a second battery follow no rule: BMS2_Status, Slave_Status and BMSP_Status all occur. But its messages have
the same layout as those of the first battery. So two messages with one layout that both carry the SOC belong to two
batteries, and the part in which their names differ marks the other messages of the second battery.
"""

from collections import defaultdict
from collections.abc import Sequence

from cantools.database import Message

from bmsnode.tools.draft import words
from bmsnode.tools.draft.guess import CELL_V, Guesses, sure_role
from bmsnode.tools.draft.numbering import natural_order

_ROLES_OF_BATTERY = frozenset(("voltage_v", "current_a", "cell_max_v", CELL_V))
_MIN_SIGNALS = 2  # Two messages of one signal may have the same layout by chance.


def find_other_batteries(messages: Sequence[Message], guesses: Guesses) -> list[Message]:
    """Return the messages that belong to a second or later battery."""
    twins_by_layout: dict[tuple[object, ...], list[Message]] = defaultdict(list)
    for message in messages:
        is_of_module = words.topic(message.name) & {"module", "cell"}
        if "soc_percent" in _roles(message, guesses) and not is_of_module:
            twins_by_layout[_layout(message)].append(message)

    # Beside a message for the whole pack, messages with one layout are those of its modules.
    if any(len(twins) == 1 or len(twins[0].signals) < _MIN_SIGNALS for twins in twins_by_layout.values()):
        return []

    later_names = set()
    marks = set()
    for twins in twins_by_layout.values():
        first, *later = sorted(twins, key=lambda message: _rank(message, guesses))
        for message in later:
            later_names.add(message.name)
            marks |= _name_parts(message) - _name_parts(first)
    others = [message for message in messages if message.name in later_names or _name_parts(message) & marks]

    # One battery may send two kinds of SOC, but another battery has a voltage or a current of its own.
    if not any(_roles(message, guesses) & _ROLES_OF_BATTERY for message in others):
        return []
    return others


def _rank(message: Message, guesses: Guesses) -> tuple[bool, tuple[tuple[int, str], ...]]:
    """Return a sort key that puts the first battery first. A message whose SOC is doubtful may be a 12 V battery's."""
    has_sure_soc = any(sure_role((message.name, signal.name), guesses) == "soc_percent" for signal in message.signals)
    return not has_sure_soc, natural_order(message.name)


def _roles(message: Message, guesses: Guesses) -> set[str]:
    """Return the roles in a message. A doubtful role counts, because a reading is doubtful if it is repeated."""
    keys = ((message.name, signal.name) for signal in message.signals)
    return {guesses[key].role for key in keys if key in guesses}


def _layout(message: Message) -> tuple[object, ...]:
    return tuple((signal.start, signal.length, signal.scale, signal.offset) for signal in message.signals)


def _name_parts(message: Message) -> set[str]:
    """Return the parts of a message's name. A plain number is left out, because it may count the messages."""
    return {part for part in message.name.split("_") if not part.isdecimal()}
