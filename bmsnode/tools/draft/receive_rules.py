"""This module suggests `receive` rules, by which a charger's current or a contactor request drives the pack.

A draft always comments these rules out, because a wrong rule would let an unrelated frame control the battery.
"""

from collections.abc import Set
from typing import NamedTuple

from bmsnode.protocols.dbc import queries
from bmsnode.tools.draft import words
from bmsnode.tools.draft.battery import DraftBattery
from bmsnode.tools.draft.evidence import Evidence
from bmsnode.tools.draft.guess import format_number

_CHARGER_TIMEOUT_MS = 3000
_BARE_REQUEST_TAGS = frozenset(("enable", "closed", "request", "pack", "traction", "bms"))
_MAINS_WORDS = frozenset(("ac", "input", "mains", "grid", "pilot"))


class _CommandPair(NamedTuple):
    """The two commands that a request signal with a certain tag chooses between."""

    tag: str
    on: str
    off: str


_COMMAND_PAIRS = (
    _CommandPair("contactor", on="contactor-close", off="contactor-open"),
    _CommandPair("balance", on="balance-start", off="balance-stop"),
)


def suggest_receive_rules(battery: DraftBattery) -> dict[str, list[str]]:
    """Return the YAML lines of a rule for each message that may drive the pack. Its first suitable signal is used."""
    sent = {message.name for message in battery.messages}
    rules: dict[str, list[str]] = {}
    for evidence in battery.all_signals:
        message_name = evidence.message.name
        if message_name in sent or message_name in rules:
            continue
        all_tags = evidence.name.tags | evidence.message_tags
        for sender in evidence.message.senders:
            all_tags |= words.parse(sender).tags
        lines = _charger_current_lines(evidence, all_tags) + _command_lines(evidence, all_tags)
        if lines:
            rules[message_name] = lines
    return rules


def _charger_current_lines(evidence: Evidence, all_tags: Set[str]) -> list[str]:
    """Return the lines that set the pack's current, if the signal is the measured output current of a charger."""
    unit = evidence.unit
    is_current = "amp" in evidence.name.tags
    if unit:
        is_current = unit.quantity == "amp"
    if not is_current or "charger" not in all_tags:
        return []
    is_mains_current = _MAINS_WORDS.intersection(words.split(evidence.signal.name))
    if is_mains_current or all_tags & {"limit", "max", "request", "aux", "other"}:
        return []

    current_a = evidence.signal.name
    if unit and unit.factor != 1:
        current_a += f" / {format_number(unit.factor)}"
    return [f"set: {{current_a: {current_a}}}", f"timeout_ms: {_CHARGER_TIMEOUT_MS}"]


def _command_lines(evidence: Evidence, all_tags: Set[str]) -> list[str]:
    """Return the line that gives commands, if the signal asks the battery to switch its contactor or its balancing."""
    # The name may start with that of its sender, which is another device.
    sender_words = {word for sender in evidence.message.senders for word in words.split(sender)}
    own_words = [word for word in words.split(evidence.signal.name) if word not in sender_words]
    tags = words.parse(" ".join(own_words)).tags
    # A name such as Enable leaves it to the message's name to say what is switched.
    if tags & {"enable", "closed"} and tags <= _BARE_REQUEST_TAGS:
        tags |= evidence.message_tags & {commands.tag for commands in _COMMAND_PAIRS}
    is_request = all_tags & {"request", "inbound"}
    may_mean_something_else = evidence.unknown_words or tags & {"precharge", "other", "foreign"}
    if not is_request or may_mean_something_else:
        return []

    name = evidence.signal.name
    for commands in _COMMAND_PAIRS:
        if commands.tag not in tags:
            continue
        on_value = _on_value(evidence)
        if on_value is not None:
            value = format_number(on_value)
            return [f"commands: {{{commands.on}: {name} == {value}, {commands.off}: {name} != {value}}}"]
    return []


def _on_value(evidence: Evidence) -> float | None:
    """Return the value of a request that means "close" or "start", or None if the DBC does not say."""
    values_by_label = queries.named_values(evidence.signal)
    for label, value in values_by_label.items():
        tags = words.parse(label).tags
        if tags & {"closed", "true", "enable"} and "not" not in tags:
            return value
    if values_by_label or evidence.signal.length != 1:
        return None
    if evidence.name.tags & {"open", "disable"}:
        return 0
    return 1
