"""Runs one message's `receive` rules: its signals become commands, inputs, variables and replies."""

from collections.abc import Mapping
from typing import Any

from cantools.database import DecodeError

from bmsnode.errors import InputError
from bmsnode.expression import FAILURES, Expression
from bmsnode.protocols.engine.incoming import Incoming
from bmsnode.protocols.engine.tx_scheduler import TxScheduler
from bmsnode.protocols.engine.variables import VariableStore
from bmsnode.protocols.service import Host, Service
from bmsnode.ticks import NEVER_US


class Receiver(Service):
    def __init__(self, host: Host, rules: Incoming, memory: VariableStore, tx_scheduler: TxScheduler) -> None:
        super().__init__(host)
        self.listens = {rules.address}
        self.masks = {} if rules.mask is None else {rules.address: rules.mask}
        self.lapsed = ""  # its message's name, while that has outstayed its time-out
        self._rules, self._memory, self._tx_scheduler = rules, memory, tx_scheduler
        self._signals = {signal.name for signal in rules.message.signals}

    def receive(self, address: int, data: bytes) -> bool:
        """Every expression sees the variables as they were before the frame; the replies carry them as after it."""
        rules, host = self._rules, self.host
        if not data and rules.message.length and (rules.commands or rules.inputs):
            return False
        try:
            signals = self._decode(data)
            on_page = signals if len(data) >= rules.message.length else self._decode(data + bytes(rules.message.length))
        except DecodeError:
            return False
        known = {name: value for name, value in self._memory.values.items() if name not in self._signals} | signals

        def evaluated(expressions: Mapping[Any, Expression]) -> dict[Any, Any]:
            """A rule is for other pages if it uses their signals; one cut short by the frame is a KeyError."""
            return {
                key: expression.evaluate(host.firmware.readings, known)
                for key, expression in expressions.items()
                if all(used in on_page for used in expression.names if used in self._signals)
            }

        try:
            commands = [name for name, holds in evaluated(rules.commands).items() if holds]
            inputs, remembered = evaluated(rules.inputs), evaluated(rules.remember)
            asked = evaluated({index: reply.when for index, reply in enumerate(rules.replies)})
            host.set(inputs, quiet=True)
            self._memory.remember(remembered)
        except KeyError:
            return False
        except FAILURES as error:
            reason = str(error).split(", not ")[0] if isinstance(error, InputError) else error
            host.events.note("error", f"{rules.message.name} ignored: {reason}")
            return False
        if inputs and rules.timeout_us:
            self.due_us, self.lapsed = host.now_us + rules.timeout_us, ""
        for name in commands:
            host.command(name)
        replies = [rules.replies[index] for index, holds in asked.items() if holds]
        answered = [self._tx_scheduler.reply(r.send, r.delay_us, r.gap_us, r.interleave) for r in replies]
        return all(answered) and bool(
            commands or inputs or remembered or replies or not (rules.commands or rules.replies)
        )

    def run(self) -> None:
        self.due_us, self.lapsed = NEVER_US, self._rules.message.name
        self.host.events.note("input", f"{self._rules.message.name} fell silent; its inputs are removed")
        self.host.set(dict.fromkeys(self._rules.inputs), quiet=True)

    def _decode(self, data: bytes) -> dict[str, object]:
        return dict(self._rules.message.decode_simple(data, decode_choices=False, allow_truncated=True))
