"""A scenario's expressions. Beside the readings they see the truth, the device and the configuration."""

from collections.abc import Callable, Iterator
from typing import Any

from cantools.database import Message

from bmsnode.errors import InputError, NotApplicableError, describe_unknown
from bmsnode.expression import FAILURES, Expression
from bmsnode.files.document import Document
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.messages import layouts
from bmsnode.scenario.context import StepContext
from bmsnode.sim.node import Node
from bmsnode.ticks import LONGEST_S, SECOND_US, to_us

_TRUTHS: dict[str, Callable[[Node], float]] = {
    "true_soc_percent": lambda node: node.pack.soc * 100,
    "asked_a": lambda node: node.pack.would_flow_a(charge_fet=True, discharge_fet=True),
}
SETTINGS = ("device.", "protection.")
_OF_THE_BUS = ("heard.", "silent_s.")
_OF_THE_SESSION = ("session.", "reason.")
_FAMILIES = SETTINGS + _OF_THE_BUS + _OF_THE_SESSION


class Formula:
    def __init__(self, place: Document) -> None:
        self.place = place
        with place.error_context():
            self._expression = Expression(place.data, variables=_TRUTHS, families=_FAMILIES)
        self.text, self.names = self._expression.text, self._expression.names
        self.watches_the_bus = any(name.startswith(_OF_THE_BUS) for name in self.names)
        self._variables = [name for name in self.names if name in _TRUTHS or name.startswith(_FAMILIES)]

    def check(self, node: Node) -> None:
        layout = node.firmware.monitor.layout
        for name, number in self._expression.missing(layout.cells, layout.sensors):
            last = layout.sensors if name == "temperature_c" else layout.cells
            raise self.place.error(f"there is no {name}[{number}]; use a number from 1 to {last}")
        with self.place.error_context():
            for name in self._variables:
                if name.startswith(SETTINGS):
                    _setting(node, name)
                elif name.startswith(_OF_THE_BUS):
                    _check_heard(node, name)
                elif name.startswith(_OF_THE_SESSION):
                    _fact(node, name)

    def value(self, context: StepContext) -> Any:
        """None while it uses a signal that has not been heard. May raise one of FAILURES."""
        variables = dict(self._values(context))
        return None if None in variables.values() else self._expression.evaluate(context.node.readings, variables)

    def number(self, context: StepContext) -> Any:
        """For a value that a step needs in order to go on."""
        try:
            value = self.value(context)
        except FAILURES as error:
            raise self.place.error(f"cannot be worked out: {error}") from None
        if value is None:
            raise self.place.error(f"cannot be worked out, as {self.seen(context)}; expect that signal first")
        return value

    def seen(self, context: StepContext) -> str:
        """The value of each name, for a message."""
        variables = dict(self._values(context))
        unheard = [f"{name} has not been heard" for name, value in variables.items() if value is None]
        known = {name: value for name, value in variables.items() if value is not None}
        session = context.node.session if any(name.startswith(_OF_THE_SESSION) for name in variables) else None
        state = f"and it was in session.{session.state}" if session else ""
        return ", ".join(filter(None, [*unheard, self._expression.seen(context.node.readings, known), state]))

    def _values(self, context: StepContext) -> Iterator[tuple[str, float | None]]:
        for name in self._variables:
            if name in _TRUTHS:
                yield name, _TRUTHS[name](context.node)
            elif name.startswith(SETTINGS):
                yield name, _setting(context.node, name)
            elif name.startswith(_OF_THE_SESSION):
                yield name, _fact(context.node, name)
            else:
                yield name, _overheard(context, *name.split("."))


class Duration:
    """Seconds: a number, or a formula such as `device.react_s`."""

    def __init__(self, place: Document) -> None:
        self._formula = Formula(place) if isinstance(place.data, str) else None
        self.fixed_us = 0 if self._formula else to_us(place.data or 0)

    def check(self, node: Node) -> None:
        if self._formula:
            self._formula.check(node)

    def us(self, context: StepContext) -> int:
        if self._formula is None:
            return self.fixed_us
        if not 0 <= (seconds := self._formula.number(context)) <= LONGEST_S:
            raise self._formula.place.error(f"comes to {seconds:g} s; it must be from 0 to {LONGEST_S:g}")
        return to_us(seconds)


def _setting(node: Node, name: str) -> float:
    family, *keys = name.split(".")
    value: Any = node.config.device if family == "device" else node.firmware.settings.protection
    for key in keys:
        known = getattr(type(value), "model_fields", {})
        if key not in known:
            raise InputError(f"{name}: {describe_unknown('key', key, known)}")
        value = getattr(value, key)
    if not isinstance(value, int | float):
        raise InputError(f"{name} is not a number; name one, such as device.react_s")
    return value


def _fact(node: Node, name: str) -> bool:
    if node.session is None:
        raise NotApplicableError(f"{name}: protocol {node.spec.protocol.name} has no session")
    if name not in node.session.facts:
        family = name.partition(".")[0]
        raise InputError(
            describe_unknown("name", name, (known for known in node.session.facts if known.startswith(family)))
        )
    return node.session.facts[name]


def _message(node: Node, name: str) -> Message:
    if name not in (messages := node.spec.messages_by_name):
        remedy = describe_unknown("message", name, messages) if messages else f"no DBC has a message {name}"
        raise InputError(remedy + ("" if node.config.device.dbc else " (a device's own DBC goes in `device.dbc`)"))
    return messages[name]


def _check_heard(node: Node, name: str) -> None:
    family, message_name, *rest = name.split(".")
    message = _message(node, message_name)
    signals = [signal.name for signal in message.signals]
    if len(rest) != (1 if family == "heard" else 0):
        raise InputError(f"{name}: write heard.MESSAGE.SIGNAL or silent_s.MESSAGE")
    if rest and rest[0] not in signals:
        raise InputError(f"{name}: {describe_unknown('signal', rest[0], signals)}")
    if node.spec.takes_several_frames(message_name):
        raise InputError(
            f"{name}: a message that takes several frames cannot be watched; `receive` it, and expect what it sets"
        )
    if rest:
        layouts(message)  # it may have too many pages


def _overheard(context: StepContext, family: str, message_name: str, signal: str = "") -> float | None:
    node, message = context.node, _message(context.node, message_name)
    latest = context.rx_cache.received_by(node, node.spec.addresses_by_name[message_name])
    if family == "silent_s":
        return (context.network.now_us - latest[0].time_us if latest else node.now_us) / SECOND_US
    for said in latest:
        if (value := queries.decoded(message, bytes(said.frame.data)).get(signal)) is not None:
            # 0.1 times 3 is not 0.3, but a device that sends 3 steps of 0.1 means just that.
            return float(f"{value:.12g}") if isinstance(value, float) else int(value)
    return None
