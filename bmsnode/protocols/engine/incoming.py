"""The `receive` half of a profile, bound to its DBC. Every mistake shows here, at load."""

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
    when: Expression
    send: list[str]
    delay_us: int
    gap_us: int | None
    interleave: bool


@dataclass
class Incoming:
    message: Message
    place: Document
    address: int
    mask: int | None  # the bits of the ID that must match
    commands: dict[str, Expression]
    inputs: dict[str, Expression]
    remember: dict[str, Expression]
    replies: list[Reply]
    timeout_us: int | None


def bind(receive: Document, databases: Sequence[DbcDatabase], scope: Scope, sent: Collection[str]) -> list[Incoming]:
    """Each message is taken from the first DBC that has it. `sent` names the messages that a reply may hold."""
    incoming = []
    for pattern in receive.data or {}:
        place = receive.at(pattern)
        with place.error_context():
            having = (base for base in databases if pattern in base or queries.matches(pattern, base))
            found = queries.find(next(having, databases[0]), pattern)
        incoming += [_rules(place, message, numbers, scope, sent) for message, numbers in found]
    return incoming


def _rules(
    place: Document, message: Message, numbers: Mapping[str, float], scope: Scope, sent: Collection[str]
) -> Incoming:
    keys, signals = place.parse(ReceiveKeys), [signal.name for signal in message.signals]
    numbers = _value_names(message, {*BUILT_IN_NAMES, *signals, *scope.parameters, *scope.variables}) | dict(numbers)
    for name in keys.commands:
        with place.at("commands", name).error_context():
            check_command(name)
    for name in keys.remember:
        if name not in scope.variables:
            raise place.at("remember", name).error(
                f"{describe_unknown('variable', name, scope.variables)} (see `variables`)"
            )
    if keys.mask is not None and queries.is_long(message):
        raise place.at("mask").error("a message that comes by the J1939 transport needs its whole ID; remove `mask`")

    def compiled(key: str) -> dict[str, Expression]:
        return {name: scope.expression(place.at(key, name), numbers, signals) for name in place.at(key).data or {}}

    def reply(rule: Document, keys: ReplyKeys) -> Reply:
        when = scope.expression(rule.at("when"), numbers, signals) if rule.has("when") else Expression(True)
        gap_us = None if keys.gap_ms is None else round(keys.gap_ms * MS_US)
        return Reply(when, _named(rule.at("send"), sent), round(keys.delay_ms * MS_US), gap_us, keys.interleave)

    return Incoming(
        message=message,
        place=place,
        address=queries.moved(message, scope.whole(place.at("id_offset"), numbers), place.at("id_offset")),
        mask=keys.mask,
        commands=compiled("commands"),
        inputs=compiled("set"),
        remember=compiled("remember"),
        replies=[reply(place.at("reply", index), rule) for index, rule in enumerate(keys.reply)],
        timeout_us=round(keys.timeout_ms * MS_US) if keys.timeout_ms else None,
    )


def _value_names(message: Message, taken: Collection[str]) -> dict[str, float]:
    """Those of its value tables that have one meaning in it."""
    meanings: dict[str, set[float]] = {}
    for signal in message.signals:
        for name, value in queries.named_values(signal).items():
            meanings.setdefault(name, set()).add(value)
    return {name: min(values) for name, values in meanings.items() if len(values) == 1 and name not in taken}


def _named(send: Document, sent: Collection[str]) -> list[str]:
    """A pattern stands for its messages in order of ID."""
    names: list[str] = []
    for index, pattern in enumerate(send.data):
        with send.at(index).error_context():
            found = queries.matches(pattern, sent)
        if not found:
            raise send.at(index).error(
                f"{describe_unknown('message', pattern, sent)} (a reply holds messages of `send`)"
            )
        names += found
    return names
