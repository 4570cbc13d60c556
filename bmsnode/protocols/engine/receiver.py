"""This module runs the `receive` rules of one message: its signals become commands, inputs, variables and replies.

All expressions are evaluated before anything is changed, so every expression sees the variables as they were before
the frame. The replies are queued last, and carry the variables as they are after the frame.

A rule may use a signal that the frame does not contain. There are two cases:

- The signal belongs to another page of a multiplexed message. The rule is skipped, and the other rules apply.
- The signal belongs to this page, but the frame is too short. The whole frame is rejected.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

from cantools.database import DecodeError

from bmsnode.errors import InputError
from bmsnode.expression import EVALUATION_ERRORS, Expression
from bmsnode.firmware.readings import Readings
from bmsnode.protocols.engine.incoming import Incoming
from bmsnode.protocols.engine.tx_scheduler import TxScheduler
from bmsnode.protocols.engine.variables import VariableStore
from bmsnode.protocols.service import Host, Service
from bmsnode.ticks import NEVER_US

Key = TypeVar("Key")


class Receiver(Service):
    """This service receives one message on one node. Its deadline is the timeout of that message."""

    def __init__(self, host: Host, rules: Incoming, variables: VariableStore, tx_scheduler: TxScheduler) -> None:
        super().__init__(host)
        self.listens = {rules.address}
        if rules.mask is not None:
            self.masks = {rules.address: rules.mask}
        # This is the name of the message while the message has timed out. Otherwise it is empty.
        self.timed_out_message = ""

        self._rules = rules
        self._variables = variables
        self._tx_scheduler = tx_scheduler
        self._signal_names = {signal.name for signal in rules.message.signals}
        self._reply_conditions = {index: reply.when for index, reply in enumerate(rules.replies)}

    def receive(self, address: int, data: bytes) -> bool:
        """Apply the rules to one frame, and return False if the frame is rejected."""
        rules = self._rules
        host = self.host
        lacks_all_data = not data and rules.message.length > 0
        if lacks_all_data and (rules.commands or rules.inputs):
            return False  # An empty frame may serve as a poll, but must not control the battery.

        try:
            signals = self._decode(data)
            signals_on_page = signals
            if len(data) < rules.message.length:
                # Padding the frame shows which signals a frame of full length would have had.
                signals_on_page = self._decode(data + bytes(rules.message.length))
        except DecodeError:
            return False

        # A signal hides a variable of the same name, even if the signal is missing from this frame.
        values = {name: value for name, value in self._variables.values.items() if name not in self._signal_names}
        values |= signals
        readings = host.firmware.readings
        try:
            command_conditions = self._evaluate(rules.commands, readings, values, signals_on_page)
            inputs = self._evaluate(rules.inputs, readings, values, signals_on_page)
            new_variables = self._evaluate(rules.remember, readings, values, signals_on_page)
            reply_conditions = self._evaluate(self._reply_conditions, host.reported_readings, values, signals_on_page)
            host.set_from_frame(inputs)
            self._variables.remember(new_variables)
        except KeyError:
            return False  # The frame is too short for a signal that a rule uses.
        except EVALUATION_ERRORS as error:
            self._log_rejection(error)
            return False

        if inputs and rules.timeout_us:
            self.due_us = host.now_us + rules.timeout_us
            self.timed_out_message = ""

        commands = [name for name, holds in command_conditions.items() if holds]
        for name in commands:
            host.command(name)

        replies = [rules.replies[index] for index, holds in reply_conditions.items() if holds]
        all_replies_queued = True
        for reply in replies:
            if not self._tx_scheduler.queue_reply(reply):
                all_replies_queued = False

        # A frame that only selects among commands or replies is rejected if it selects none of them.
        had_an_effect = bool(commands or inputs or new_variables or replies)
        must_have_an_effect = bool(rules.commands or rules.replies)
        return all_replies_queued and (had_an_effect or not must_have_an_effect)

    def run(self) -> None:
        """Remove the inputs that the message has set, because the message has timed out."""
        name = self._rules.message.name
        self.due_us = NEVER_US
        self.timed_out_message = name
        self.host.events.record_rate_limited("input", f"{name} fell silent; its inputs are removed")
        self.host.set_from_frame(dict.fromkeys(self._rules.inputs, None))

    def _decode(self, data: bytes) -> dict[str, object]:
        """Return the physical value of each signal that fits into the data."""
        return dict(self._rules.message.decode_simple(data, decode_choices=False, allow_truncated=True))

    def _evaluate(
        self,
        expressions: Mapping[Key, Expression],
        readings: Readings,
        values: Mapping[str, Any],
        signals_on_page: Mapping[str, Any],
    ) -> dict[Key, Any]:
        """Evaluate the expressions, except those that use a signal of another page.

        Raise KeyError if an expression uses a signal of this page that is missing from `values`.
        """
        results = {}
        for key, expression in expressions.items():
            used_signals = self._signal_names.intersection(expression.names)
            if used_signals <= signals_on_page.keys():
                results[key] = expression.evaluate(readings, values)
        return results

    def _log_rejection(self, error: Exception) -> None:
        reason = str(error)
        if isinstance(error, InputError):
            # Without the refused value, a stream of bad frames gives the same line, which the event log can fold.
            reason = reason.partition(", not ")[0]
        self.host.events.record_rate_limited("error", f"{self._rules.message.name} ignored: {reason}")
