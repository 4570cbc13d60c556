"""Evaluates the expressions of a scenario, which are called formulas.

A profile's expression sees only the firmware's readings. A formula also sees these variables:

    true_soc_percent, asked_a                 the true state of the pack, which the firmware cannot know
    device.KEY, protection.KEY                the settings of the device under test (DUT) and of the protections
    heard.MESSAGE.SIGNAL, silent_s.MESSAGE    the latest value of a received signal, and the age of a message
    sent.READING, sent_age_s.READING          a reading as the battery's frames last gave it, and the age of that frame
    output.NAME, output_age_s.NAME            the value that an output of the DUT last showed, and its age
    session.STATE, reason.NAME                the state of a charging session, and the reason why it ended
    plug.d1, plug.d2, plug.k                  the signal lines of a CHAdeMO plug
"""

from collections.abc import Callable
from typing import Any

from cantools.database import Message

from bmsnode.errors import InputError, NotApplicableError, describe_unknown
from bmsnode.expression import EVALUATION_ERRORS, Expression
from bmsnode.files.document import Document
from bmsnode.firmware.readings import full_names
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.messages import layouts
from bmsnode.scenario.context import StepContext
from bmsnode.sim.joiner import check_joinable
from bmsnode.sim.node import Node
from bmsnode.sim.output_store import OutputStore
from bmsnode.sim.rx_cache import RxFrame
from bmsnode.ticks import LONGEST_S, SECOND_US, to_us

_TRUE_VALUES: dict[str, Callable[[Node], float]] = {
    "true_soc_percent": lambda node: node.pack.soc * 100,
    # This is the current that the load or the charger asks for, whether or not the FETs let it flow.
    "asked_a": lambda node: node.pack.would_flow_a(charge_fet=True, discharge_fet=True),
}
SETTING_PREFIXES = ("device.", "protection.")
_BUS_PREFIXES = ("heard.", "silent_s.")
_SESSION_PREFIXES = ("session.", "reason.", "plug.")
_SENT_PREFIXES = ("sent.", "sent_age_s.")
OUTPUT_PREFIXES = ("output.", "output_age_s.")
_ALL_PREFIXES = SETTING_PREFIXES + _BUS_PREFIXES + _SENT_PREFIXES + OUTPUT_PREFIXES + _SESSION_PREFIXES


class Formula:
    """An expression at one place in a scenario."""

    def __init__(self, place: Document) -> None:
        self.place = place
        with place.error_context():
            self._expression = Expression(place.data, variables=_TRUE_VALUES, families=_ALL_PREFIXES)
        self.text = self._expression.text
        self.names = self._expression.names
        self.watches_the_bus = any(name.startswith(_BUS_PREFIXES) for name in self.names)
        self._variable_names = [name for name in self.names if name in _TRUE_VALUES or name.startswith(_ALL_PREFIXES)]

    def check(self, node: Node) -> None:
        """Raise InputError if the formula names a cell, setting, signal, reading or session that the node lacks."""
        layout = node.firmware.monitor.layout
        for name, number in self._expression.missing(layout.cells, layout.sensors):
            last_number = layout.sensors if name == "temperature_c" else layout.cells
            raise self.place.error(f"there is no {name}[{number}]; use a number from 1 to {last_number}")
        with self.place.error_context():
            for name in self._variable_names:
                if name.startswith(SETTING_PREFIXES):
                    _setting_value(node, name)
                elif name.startswith(_BUS_PREFIXES):
                    _check_bus_variable(node, name)
                elif name.startswith(_SENT_PREFIXES):
                    _check_sent_variable(node, name)
                elif name.startswith(OUTPUT_PREFIXES):
                    _check_output_variable(node, name)
                elif name.startswith(_SESSION_PREFIXES):
                    _session_value(node, name)

    def value(self, context: StepContext) -> Any:
        """Return the present value, or None if a signal has not been received. This may raise EVALUATION_ERRORS."""
        variables = self._variables(context)
        if None in variables.values():
            return None
        return self._expression.evaluate(context.node.readings, variables)

    def number(self, context: StepContext) -> Any:
        """Return the present value for a step that cannot continue without it. Raise InputError if there is none."""
        try:
            value = self.value(context)
        except EVALUATION_ERRORS as error:
            raise self.place.error(f"cannot be worked out: {error}") from None
        if value is None:
            raise self.place.error(
                f"cannot be worked out, as {self.describe_values(context)}; expect that signal first"
            )
        return value

    def describe_values(self, context: StepContext) -> str:
        """Return the present value of each name in the formula, as text for a message."""
        node = context.node
        parts = []
        known_variables = {}
        for name, value in self._variables(context).items():
            if value is None and name.startswith(_SENT_PREFIXES):
                parts.append(f"{name} has no value in the battery's frames")
            elif value is None and name.startswith(OUTPUT_PREFIXES):
                parts.append(_describe_missing_output(node, name))
            elif value is None:
                parts.append(f"{name} has not been heard")
            else:
                known_variables[name] = value

        known_values = self._expression.describe_values(node.readings, known_variables)
        if known_values:
            parts.append(known_values)
        is_about_the_session = any(name.startswith(_SESSION_PREFIXES) for name in self._variable_names)
        if is_about_the_session and node.session:
            parts.append(f"and it was in session.{node.session.state}")
        return ", ".join(parts)

    def _variables(self, context: StepContext) -> dict[str, float | None]:
        """Return the present value of each variable in the formula. A signal that was never received is None."""
        variables: dict[str, float | None] = {}
        for name in self._variable_names:
            if name in _TRUE_VALUES:
                variables[name] = _TRUE_VALUES[name](context.node)
            elif name.startswith(SETTING_PREFIXES):
                variables[name] = _setting_value(context.node, name)
            elif name.startswith(_SESSION_PREFIXES):
                variables[name] = _session_value(context.node, name)
            elif name.startswith("sent."):
                variables[name] = _sent_value(context.node, name)
            elif name.startswith("sent_age_s."):
                variables[name] = _sent_age_s(context.node, name)
            elif name.startswith(OUTPUT_PREFIXES):
                variables[name] = _output_value(context.node, name)
            elif name.startswith("silent_s."):
                variables[name] = _silence_s(context, name)
            else:
                variables[name] = _received_value(context, name)
        return variables


class Duration:
    """A time in a scenario. The user writes a number of seconds, or a formula such as `device.react_s`."""

    def __init__(self, place: Document) -> None:
        self._formula: Formula | None = None
        # This stays 0 for a formula, whose value is not known until the step runs.
        self.fixed_us = 0
        if isinstance(place.data, str):
            self._formula = Formula(place)
        else:
            self.fixed_us = to_us(place.data or 0)

    def check(self, node: Node) -> None:
        if self._formula:
            self._formula.check(node)

    def us(self, context: StepContext) -> int:
        """Return the duration in microseconds, or raise InputError if a formula gives an impossible duration."""
        if self._formula is None:
            return self.fixed_us
        seconds = self._formula.number(context)
        if not 0 <= seconds <= LONGEST_S:
            raise self._formula.place.error(f"comes to {seconds:g} s; it must be from 0 to {LONGEST_S:g}")
        return to_us(seconds)


def _setting_value(node: Node, name: str) -> float:
    """Return the value of a name such as `device.react_s`, or raise InputError."""
    section, *keys = name.split(".")
    value: Any = node.config.device
    if section == "protection":
        # These come from the firmware, because the DUT may have changed a threshold over CAN.
        value = node.firmware.settings.protection
    for key in keys:
        known_keys = getattr(type(value), "model_fields", {})
        if key not in known_keys:
            raise InputError(f"{name}: {describe_unknown('key', key, known_keys)}")
        value = getattr(value, key)
    if not isinstance(value, int | float):
        raise InputError(f"{name} is not a number; name one, such as device.react_s")
    return value


def _session_value(node: Node, name: str) -> bool:
    """Return the value of a name such as `session.waiting`, or raise InputError."""
    if node.session is None:
        raise NotApplicableError(f"{name}: protocol {node.spec.protocol.name} has no session")
    if name not in node.session.facts:
        prefix, _, _ = name.partition(".")
        candidates = [known for known in node.session.facts if known.startswith(prefix)]
        if not candidates:
            raise NotApplicableError(f"{name}: protocol {node.spec.protocol.name} has no signal lines; chademo has")
        raise InputError(describe_unknown("name", name, candidates))
    return node.session.facts[name]


def _check_sent_variable(node: Node, name: str) -> None:
    """Raise InputError unless the name is a `sent.READING` or a `sent_age_s.READING` that the protocol carries."""
    _, _, reading = name.partition(".")
    # The first use of `node.sent` starts the decoder, which must see the frames before the formula is evaluated.
    if reading in node.sent.carriers:
        return
    layout = node.firmware.monitor.layout
    known = full_names(layout.cells, layout.sensors)
    if reading in known:
        raise NotApplicableError(f"{name}: protocol {node.spec.protocol.name} does not carry {reading}")
    field, has_number, _ = reading.partition("[")
    if has_number:
        last_number = layout.sensors if field == "temperature_c" else layout.cells
        raise InputError(f"there is no {reading}; use a number from 1 to {last_number}")
    raise InputError(f"{name}: {describe_unknown('reading', reading, known)}")


def _sent_value(node: Node, name: str) -> Any:
    """Return the value of `sent.READING`, or None if the frames have given no value."""
    sent = node.sent.latest(name.removeprefix("sent."), node.now_us)
    if sent is None:
        return None
    return sent.value


def _sent_age_s(node: Node, name: str) -> float:
    """Return the value of `sent_age_s.READING`: the time since a frame last carried the reading, or since power-on."""
    carried_us = node.sent.last_carried_us(name.removeprefix("sent_age_s."), node.now_us)
    return (node.now_us - (carried_us or 0)) / SECOND_US


def _store_of(node: Node, output_name: str) -> OutputStore:
    """Return the store in which to look for an output. A mapped output comes before a reading on the second bus."""
    is_unmapped = output_name not in node.outputs.names
    if node.forwarded and is_unmapped and (output_name in node.forwarded.names or not node.outputs.names):
        return node.forwarded
    return node.outputs


def _check_output_variable(node: Node, name: str) -> None:
    """Raise InputError unless the name is an `output.NAME` or an `output_age_s.NAME` of an output that is mapped."""
    _, _, output_name = name.partition(".")
    names = _store_of(node, output_name).names
    if not names:
        raise InputError(f"{name}: the DUT has no outputs; say in `device.outputs` where it shows {output_name}")
    if output_name not in names:
        raise InputError(f"{name}: {describe_unknown('output', output_name, names)}")


def _output_value(node: Node, name: str) -> float | None:
    """Return the value of `output.NAME` or `output_age_s.NAME`. An output that was never shown is as old as the run."""
    prefix, _, output_name = name.partition(".")
    store = _store_of(node, output_name)
    store.refresh()
    output = store.by_name[output_name]
    if prefix == "output_age_s":
        return (node.now_us - (output.shown_us or 0)) / SECOND_US
    if output.latest is None:
        return None
    return output.latest.value


def _describe_missing_output(node: Node, name: str) -> str:
    output_name = name.removeprefix("output.")
    problem = _store_of(node, output_name).by_name[output_name].problem
    if problem:
        return f"{name} has no value ({problem})"
    return f"{name} has no value"


def _find_message(node: Node, name: str) -> Message:
    """Return the named message from the protocol's DBC or the DUT's DBC, or raise InputError."""
    messages = node.spec.messages_by_name
    if name in messages:
        return messages[name]
    problem = f"no DBC has a message {name}"
    if messages:
        problem = describe_unknown("message", name, messages)
    if not node.config.device.dbc:
        problem += " (a device's own DBC goes in `device.dbc`)"
    raise InputError(problem)


def check_watchable(node: Node, message_name: str) -> None:
    """Raise InputError unless a scenario can watch the frames of this message."""
    _find_message(node, message_name)
    if node.spec.takes_several_frames(message_name):
        raise InputError(
            f"{message_name}: a message that takes several frames cannot be watched; "
            "expect its signals with `heard`, or its age with `silent_s`"
        )


def _check_bus_variable(node: Node, name: str) -> None:
    """Raise InputError unless the name is a valid `heard.MESSAGE.SIGNAL` or `silent_s.MESSAGE` for the node."""
    prefix, message_name, *signal_names = name.split(".")
    message = _find_message(node, message_name)
    needs_a_signal = prefix == "heard"
    if len(signal_names) != int(needs_a_signal):
        raise InputError(f"{name}: write heard.MESSAGE.SIGNAL or silent_s.MESSAGE")
    known_signals = [signal.name for signal in message.signals]
    if needs_a_signal and signal_names[0] not in known_signals:
        raise InputError(f"{name}: {describe_unknown('signal', signal_names[0], known_signals)}")
    check_joinable(node.spec, message_name)
    if needs_a_signal:
        layouts(message)  # This raises InputError if the message has too many multiplexer pages to decode.


def _latest_frames(context: StepContext, message_name: str) -> list[RxFrame]:
    """Return the latest frames of a message that the node has received, with the newest first."""
    node = context.node
    return context.rx_cache.received_by(node, node.spec.addresses_by_name[message_name])


def _silence_s(context: StepContext, name: str) -> float:
    """Return the value of `silent_s.MESSAGE`: the time since the message was last received, or since power-on."""
    frames = _latest_frames(context, name.removeprefix("silent_s."))
    if not frames:
        return context.node.now_us / SECOND_US
    return (context.network.now_us - frames[0].time_us) / SECOND_US


def _received_value(context: StepContext, name: str) -> float | None:
    """Return the value of `heard.MESSAGE.SIGNAL`, from the newest frame that contains the signal."""
    _, message_name, signal_name = name.split(".")
    message = context.node.spec.messages_by_name[message_name]
    for received in _latest_frames(context, message_name):
        value = queries.decoded(message, bytes(received.frame.data)).get(signal_name)
        if isinstance(value, float):
            # In floating point, 3 times 0.1 is not 0.3. But a DUT that sends 3 steps of 0.1 means exactly 0.3.
            return float(f"{value:.12g}")
        if value is not None:
            return int(value)
    return None
