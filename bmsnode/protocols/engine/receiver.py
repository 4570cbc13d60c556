"""The `receive` half of a profile: the user's signals become commands and inputs."""

from dataclasses import dataclass

from cantools.database import Database, DecodeError, Message

from bmsnode.errors import InputError
from bmsnode.expression import FAILURES, Expression
from bmsnode.files.document import Document
from bmsnode.firmware.controller import check_command
from bmsnode.protocols.engine import dbc
from bmsnode.protocols.engine.keys import Receive
from bmsnode.protocols.service import Host, Service
from bmsnode.ticks import MS_US, NEVER_US


@dataclass
class Incoming:
    message: Message
    place: Document
    commands: dict[str, Expression]
    inputs: dict[str, Expression]
    timeout_us: int | None


def bind(receive: Document, *databases: Database) -> list[Incoming]:
    """Each message is taken from the first DBC that has it."""
    incoming = []
    for pattern in receive.data or {}:
        place = receive.at(pattern)
        rules = place.parse(Receive)
        for name in rules.commands:
            with place.at("commands", name).blamed():
                check_command(name)
        with place.blamed():
            having = (base for base in databases if dbc.matches(pattern, (m.name for m in base.messages)))
            found = dbc.find(next(having, databases[0]), pattern)
        for message, numbers in found:
            commands, inputs = (_compile(place.at(key), message, numbers) for key in ("commands", "set"))
            timeout_us = round(rules.timeout_ms * MS_US) if rules.timeout_ms else None
            incoming.append(Incoming(message, place, commands, inputs, timeout_us))
    return incoming


def _compile(rules: Document, message: Message, numbers: dict[str, int]) -> dict[str, Expression]:
    compiled = {}
    for name, text in (rules.data or {}).items():
        with rules.at(name).blamed():
            compiled[name] = Expression(text, numbers, [signal.name for signal in message.signals])
    return compiled


class Receiver(Service):
    def __init__(self, host: Host, rules: Incoming) -> None:
        super().__init__(host)
        self.listens = {dbc.address(rules.message)}
        self._rules = rules
        self.lapsed = ""  # its message's name, while that has outstayed its time-out
        self._signals = {signal.name for signal in rules.message.signals}

    def receive(self, address: int, data: bytes) -> bool:
        rules, host = self._rules, self.host
        if not data and rules.message.length:
            return False
        try:
            values = self._decode(data)
            on_page = values if len(data) >= rules.message.length else self._decode(data + bytes(64))
        except DecodeError:
            return False
        try:
            # A rule is for other pages if it uses their signals; one cut short by the frame is a KeyError.
            commands, inputs = (
                {
                    name: expression.evaluate(host.firmware.readings, values)
                    for name, expression in expressions.items()
                    if all(used in on_page for used in expression.names if used in self._signals)
                }
                for expressions in (rules.commands, rules.inputs)
            )
            host.set(inputs, quiet=True)
        except KeyError:
            return False
        except FAILURES as error:
            reason = str(error).split(", not ")[0] if isinstance(error, InputError) else error
            host.events.note("error", f"{rules.message.name} ignored: {reason}")
            return False
        if inputs and rules.timeout_us:
            self.due_us, self.lapsed = host.now_us + rules.timeout_us, ""
        wanted = [name for name, holds in commands.items() if holds]
        for name in wanted:
            host.command(name)
        return bool(wanted or inputs or not commands)

    def run(self) -> None:
        self.due_us, self.lapsed = NEVER_US, self._rules.message.name
        self.host.events.note("input", f"{self._rules.message.name} fell silent; its inputs are removed")
        self.host.set(dict.fromkeys(self._rules.inputs), quiet=True)

    def _decode(self, data: bytes) -> dict[str, object]:
        return dict(self._rules.message.decode_simple(data, decode_choices=False, allow_truncated=True))
