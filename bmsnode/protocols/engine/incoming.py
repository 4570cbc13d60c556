"""This module compiles the `receive` section of a profile against the DBC.

Mistakes in the section are reported here, at load. The module `receiver` runs the compiled rules.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from cantools.database import Message

from bmsnode.errors import describe_unknown
from bmsnode.expression import BUILT_IN_NAMES, Expression
from bmsnode.files.document import Document
from bmsnode.firmware.controller import check_command
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.database import DbcDatabase
from bmsnode.protocols.engine.keys import ReceiveKeys, ReplyKeys
from bmsnode.protocols.engine.scope import Scope
from bmsnode.ticks import MS_US


@dataclass
class Reply:
    """A reply rule sends messages in answer to a received frame."""

    when: Expression  # the rule applies to a frame for which this condition holds
    send: list[str]  # the names of the messages, in the order in which they are sent
    delay_us: int  # from the request to the first frame
    gap_us: int | None  # between the frames; None stands for the node's usual gap
    interleave: bool  # whether the first page of every message goes before any second page, and so on


@dataclass
class Incoming:
    """This class holds the compiled rules for one received message."""

    message: Message
    place: Document  # where the rules are written
    address: int  # with the message's own `id_offset`, but without the node's `id_offset`
    mask: int | None  # the ID bits that must match; None stands for all bits
    commands: dict[str, Expression]  # the condition for each firmware command
    inputs: dict[str, Expression]  # the new value of each input, from the key `set`
    remember: dict[str, Expression]  # the new value of each variable
    replies: list[Reply]
    timeout_us: int | None  # the inputs are removed if the message is missing for this long


def compile_incoming(
    receive: Document, databases: Sequence[DbcDatabase], scope: Scope, send_names: Collection[str]
) -> list[Incoming]:
    """Compile the rules of every message in a `receive` section.

    Each message is taken from the first database that has it. A reply may hold only the messages in `send_names`.
    """
    incoming = []
    for pattern in receive.data or {}:
        place = receive.at(pattern)
        with place.error_context():
            matches = queries.find_messages(_database_with(pattern, databases), pattern)
        for message, pattern_numbers in matches:
            incoming.append(_compile_rules(place, message, pattern_numbers, scope, send_names))
    return incoming


def _database_with(pattern: str, databases: Sequence[DbcDatabase]) -> DbcDatabase:
    """Return the first database that has a matching message. Failing that, return the first, for the error text."""
    for database in databases:
        if pattern in database or queries.matches(pattern, database):
            return database
    return databases[0]


def _compile_rules(
    place: Document, message: Message, pattern_numbers: Mapping[str, float], scope: Scope, send_names: Collection[str]
) -> Incoming:
    """Compile the rules of one message."""
    keys = place.parse(ReceiveKeys)
    _check_keys(place, keys, message, scope)

    signal_names = [signal.name for signal in message.signals]
    taken_names = {*BUILT_IN_NAMES, *signal_names, *scope.parameters, *scope.variables}
    constants = _value_table_constants(message, taken_names) | dict(pattern_numbers)

    def compile_section(key: str) -> dict[str, Expression]:
        names = place.at(key).data or {}
        return {name: scope.expression(place.at(key, name), constants, signal_names) for name in names}

    def compile_reply(rule: Document, reply_keys: ReplyKeys) -> Reply:
        when = Expression("True")
        if rule.has("when"):
            when = scope.expression(rule.at("when"), constants, signal_names)
        gap_us = None
        if reply_keys.gap_ms is not None:
            gap_us = round(reply_keys.gap_ms * MS_US)
        return Reply(
            when=when,
            send=_expand_patterns(rule.at("send"), send_names),
            delay_us=round(reply_keys.delay_ms * MS_US),
            gap_us=gap_us,
            interleave=reply_keys.interleave,
        )

    id_offset = scope.integer(place.at("id_offset"), constants)
    timeout_us = None
    if keys.timeout_ms:
        timeout_us = round(keys.timeout_ms * MS_US)
    return Incoming(
        message=message,
        place=place,
        address=queries.address_with_offset(message, id_offset, place.at("id_offset")),
        mask=keys.mask,
        commands=compile_section("commands"),
        inputs=compile_section("set"),
        remember=compile_section("remember"),
        replies=[compile_reply(place.at("reply", index), rule) for index, rule in enumerate(keys.reply)],
        timeout_us=timeout_us,
    )


def _check_keys(place: Document, keys: ReceiveKeys, message: Message, scope: Scope) -> None:
    """Raise InputError for an unknown command, an unknown variable, or a mask that cannot work."""
    for name in keys.commands:
        with place.at("commands", name).error_context():
            check_command(name)
    for name in keys.remember:
        if name not in scope.variables:
            problem = describe_unknown("variable", name, scope.variables)
            raise place.at("remember", name).error(f"{problem} (see `variables`)")
    if keys.mask is not None and queries.is_long(message):
        raise place.at("mask").error("a message that comes by the J1939 transport needs its whole ID; remove `mask`")


def _value_table_constants(message: Message, taken_names: Collection[str]) -> dict[str, float]:
    """Return the names in the message's value tables that expressions can use, each with its physical value.

    A name is left out if it is already taken, or if two signals give it different values.
    """
    values_by_name: dict[str, set[float]] = {}
    for signal in message.signals:
        for name, value in queries.named_values(signal).items():
            values_by_name.setdefault(name, set()).add(value)

    constants = {}
    for name, values in values_by_name.items():
        if len(values) == 1 and name not in taken_names:
            constants[name] = values.pop()
    return constants


def _expand_patterns(send: Document, send_names: Collection[str]) -> list[str]:
    """Return the names of the messages in a reply's `send` list. A pattern expands to its messages in order of ID."""
    names: list[str] = []
    for index, pattern in enumerate(send.data):
        place = send.at(index)
        with place.error_context():
            matches = queries.matches(pattern, send_names)
        if not matches:
            problem = describe_unknown("message", pattern, send_names)
            raise place.error(f"{problem} (a reply holds messages of `send`)")
        names += matches
    return names
