"""Describes the last frames that a battery has sent, for a reader who wants to see at a glance what they say.

The DBC alone would give a name as character codes, and would bury an active alarm among dozens of inactive ones. The
profile knows better, because it says where each signal's value comes from.
"""

from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import TypeGuard

import can
from cantools.database import Message

from bmsnode.expression import EVALUATION_ERRORS, Expression
from bmsnode.firmware.faults import Flags
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.engine.encoder import Source
from bmsnode.protocols.engine.text import Text
from bmsnode.protocols.frame_text import format_frame
from bmsnode.scenario.evidence import explain_frame
from bmsnode.sim.node import Node
from bmsnode.terminal import printable

# An expression that reads only names with these beginnings is an alarm.
_ALARM_PREFIXES = ("fault.", "warning.", "faulted", "warned", "reason.")


def describe_last_frames(node: Node) -> Iterator[str]:
    """Yield one line for the latest frame of each of the node's messages and pages."""
    pages_by_message = {message.name: message.pages for message in node.spec.outgoing}
    for (name, page_index), frame in node.transmitter.latest.items():
        pages = pages_by_message.get(name, [])
        if page_index < len(pages):
            yield _describe(node, frame, node.database[name], pages[page_index].sources)
        else:
            yield explain_frame(frame, node.database.get(name))  # A service has built this frame.


def _describe(node: Node, frame: can.Message, message: Message, sources: Mapping[str, Source]) -> str:
    data = bytes(frame.data)
    numbers = queries.decoded(message, data)
    shown_values = queries.decode_for_display(message, data)

    parts = []
    inactive_alarms = 0
    # One text may be spread over several signals, such as Character_1 to Character_8.
    for stem, names in groupby(shown_values, key=lambda name: name.rstrip("_0123456789")):
        text = ""
        for name in names:
            source = sources.get(name)
            value = shown_values[name]
            if isinstance(source, Text):
                text += source.decode(int(numbers[name]))
            elif _is_alarm(source) and numbers[name] == _healthy_value(node, source):
                inactive_alarms += 1
            elif isinstance(value, str):
                parts.append(f"{name} = {value}")
            else:
                unit = message.get_signal_by_name(name).unit or ""
                parts.append(f"{name} = {value:.10g} {unit}".strip())
        if text:
            parts.append(f'{stem} = "{printable(text.rstrip())}"')

    if inactive_alarms:
        parts.append(f"inactive alarms: {inactive_alarms}")
    heading = f"{format_frame(frame)}  {message.name}"
    if not parts:
        return heading
    return f"{heading}: {', '.join(parts)}"


def _is_alarm(source: Source | None) -> TypeGuard[Expression]:
    if not isinstance(source, Expression) or not source.names:
        return False
    return all(name.startswith(_ALARM_PREFIXES) for name in source.names)


def _healthy_value(node: Node, alarm: Expression) -> object:
    """Return the value of an alarm on a healthy battery. That is mostly 0, but Victron and SMA send 2."""
    healthy = node.readings._replace(fault=Flags(), warning=Flags(), faulted=False, warned=False)
    try:
        return alarm.evaluate(healthy, dict.fromkeys(alarm.names, False))
    except EVALUATION_ERRORS:
        return 0
