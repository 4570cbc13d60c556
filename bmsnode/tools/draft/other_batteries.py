"""This module finds the messages of a second battery, which many DBCs describe beside the first.

The names of a second battery follow no rule: BMS2_Status, Slave_Status and BMSP_Status all occur. These signs show it:

- Two messages with one layout both carry the SOC. The part in which their names differ, and a sender of its own, mark
  the other messages of the second battery.
- A node such as REAR_BMS has the name of the main node after a prefix, and both nodes send a pack voltage.
"""

from collections import defaultdict
from collections.abc import Sequence, Set

from cantools.database import Message

from bmsnode.tools.draft import words
from bmsnode.tools.draft.guess import CELL_V, Guesses, sure_role
from bmsnode.tools.draft.numbering import natural_order
from bmsnode.tools.draft.senders import MessageSelection, senders_of

_ROLES_OF_BATTERY = frozenset(("voltage_v", "current_a", "cell_max_v", CELL_V))
_MIN_SIGNALS = 2  # Two messages of one signal may have the same layout by chance.


def find_other_batteries(selection: MessageSelection, guesses: Guesses) -> list[Message]:
    """Return the selected messages that belong to a second or later battery."""
    by_node = _find_by_node(selection, guesses)
    remaining = [message for message in selection.messages if message not in by_node]
    return by_node + _find_by_layout(remaining, guesses)


def _find_by_node(selection: MessageSelection, guesses: Guesses) -> list[Message]:
    """Return the messages of each node that is named after the main node, and has a pack voltage of its own."""
    if not selection.nodes:
        return []
    main_node, *further_nodes = selection.nodes
    with_voltage = [message for message in selection.messages if _has_sure(message, "voltage_v", guesses)]
    nodes_with_voltage = senders_of(with_voltage)
    if main_node not in nodes_with_voltage:
        return []
    other_nodes = {node for node in further_nodes if node.endswith(main_node)} & nodes_with_voltage
    return [message for message in selection.messages if _is_sent_only_by(message, other_nodes)]


def _find_by_layout(messages: Sequence[Message], guesses: Guesses) -> list[Message]:
    """Return the messages of each battery that repeats the layout of the first battery's messages with the SOC."""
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
    other_nodes = set()
    for twins in twins_by_layout.values():
        first, *later = sorted(twins, key=lambda message: _rank(message, guesses))
        for message in later:
            later_names.add(message.name)
            marks |= _name_parts(message) - _name_parts(first)
        other_nodes |= senders_of(later) - senders_of([first])

    others = []
    for message in messages:
        if message.name in later_names or _name_parts(message) & marks or _is_sent_only_by(message, other_nodes):
            others.append(message)

    # One battery may send two kinds of SOC, but another battery has a voltage or a current of its own.
    if not any(_roles(message, guesses) & _ROLES_OF_BATTERY for message in others):
        return []
    return others


def _rank(message: Message, guesses: Guesses) -> tuple[bool, tuple[tuple[int, str], ...]]:
    """Return a sort key that puts the first battery first. A message whose SOC is doubtful may be a 12 V battery's."""
    return not _has_sure(message, "soc_percent", guesses), natural_order(message.name)


def _has_sure(message: Message, role: str, guesses: Guesses) -> bool:
    return any(sure_role((message.name, signal.name), guesses) == role for signal in message.signals)


def _is_sent_only_by(message: Message, nodes: Set[str]) -> bool:
    return bool(message.senders) and set(message.senders) <= nodes


def _roles(message: Message, guesses: Guesses) -> set[str]:
    """Return the roles in a message. A doubtful role counts, because a reading is doubtful if it is repeated."""
    keys = ((message.name, signal.name) for signal in message.signals)
    return {guesses[key].role for key in keys if key in guesses}


def _layout(message: Message) -> tuple[object, ...]:
    return tuple((signal.start, signal.length, signal.scale, signal.offset) for signal in message.signals)


def _name_parts(message: Message) -> set[str]:
    """Return the parts of a message's name. A plain number is left out, because it may count the messages."""
    return {part for part in message.name.split("_") if not part.isdecimal()}
