"""Runs a charging session's table of states.

A state is left on an *event*: a frame that has come, a condition that holds, or a time-out. Any other event is ignored
there, so a peer that is out of order meets a time-out. Some events are *reasons*, and are remembered until the next
session begins. The profile sees both, as `session.STATE` and `reason.EVENT`, and sends its messages by them.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from bmsnode.firmware.faults import RULES, Blocks
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.database import address as address_of_message
from bmsnode.protocols.engine.service_requirements import ServiceRequirements
from bmsnode.protocols.engine.tx_scheduler import TxScheduler
from bmsnode.protocols.engine.variables import VariableStore
from bmsnode.protocols.service import Host, Service, service_of
from bmsnode.protocols.services.keys import SessionSettings
from bmsnode.ticks import NEVER_US, to_us

FAULTS = {rule.name: f"fault {rule.name}" for rule in RULES if Blocks.CHARGE in rule.blocks}
FULL = {"soc_reached": "the target SOC is reached", "cell_full": "a cell is full"}
UNPLUGGED = {"unplugged": "the plug is out"}
FALLEN_A = 5.0  # a contactor may open under this
_TRICKLE_A, _TRICKLE_C_RATE = 1.0, 0.01


class Timeout(NamedTuple):
    seconds: float
    event: str
    since: str = ""  # an event that starts it again


class Row(NamedTuple):
    leaves: Mapping[str, str]  # each event, and the state that it leads to; the first that holds wins
    timeouts: tuple[Timeout, ...] = ()
    contactor: bool | None = None  # closed or open, from entering it
    begins: bool = False  # a session, so the reasons of the last are forgotten


class StateTable(NamedTuple):
    rows: Mapping[str, Row]  # it starts in the first
    reasons: Mapping[str, str]  # with their words for the log
    steps: Mapping[str, str]  # the other events, likewise

    @property
    def facts(self) -> tuple[str, ...]:
        return *(f"session.{state}" for state in self.rows), *(f"reason.{event}" for event in self.reasons)


def leading_to(state: str, *events: Iterable[str]) -> dict[str, str]:
    return {event: state for group in events for event in group}


class ChargingSession(Service):
    def __init__(
        self, host: Host, table: StateTable, requirements: ServiceRequirements, settings: SessionSettings
    ) -> None:
        super().__init__(host)
        self.follows_ticks = True
        self.facts: dict[str, bool] = dict.fromkeys(table.facts, False)
        self._table, self._reads, self._target_percent = table, requirements.reads, settings.target_soc_percent
        self._variables, self._tx_scheduler = service_of(host, VariableStore).values, service_of(host, TxScheduler)
        self._messages = {address_of_message(host.database[name]): host.database[name] for name in requirements.reads}
        self.listens = set(self._messages)

    def start(self) -> None:
        self._last_us: dict[str, int] = {}  # when each event last came
        self._forget_reasons()
        self._enter(next(iter(self._table.rows)))

    def receive(self, address: int, data: bytes) -> bool:
        message = self._messages[address]
        signals = queries.decoded(message, data)
        if not data or any(name not in signals for name in self._reads[message.name]):
            return False
        events = [*self._heard(message.name, signals), message.name]
        self._last_us[message.name] = self.host.now_us
        self._happen([*events, *self._conditions()])
        return True

    def on_tick(self) -> None:
        self._happen(list(self._conditions()))

    def run(self) -> None:
        timeouts = self._table.rows[self.state].timeouts
        self._happen([timeout.event for timeout in timeouts if self._deadline_us(timeout) <= self.host.now_us])

    def _heard(self, message: str, signals: Mapping[str, Any]) -> Iterable[str]:
        """The events that a frame stands for, beside its name."""
        return ()

    def _conditions(self) -> Iterator[str]:
        """The events that hold now."""
        readings = self.host.firmware.readings
        is_at_the_top = readings.cell_max_v * readings.cells >= readings.charge_limit_v
        yield "plugged" if self.host.inputs.get("plug.inserted", True) else "unplugged"
        yield "closed" if readings.connected else "opened"
        if readings.faulted and (faults := [name for name in FAULTS if getattr(readings.fault, name)]):
            yield from faults
        elif readings.soc_percent >= self._target_percent:
            yield "soc_reached"
        elif is_at_the_top and readings.charge_available_a < max(_TRICKLE_A, _TRICKLE_C_RATE * readings.capacity_ah):
            yield "cell_full"

    def _entered(self, last_state: str) -> None:
        """`state` has just changed."""

    def _happen(self, events: list[str]) -> None:
        self._last_us |= dict.fromkeys(events, self.host.now_us)
        leaves = self._table.rows[self.state].leaves
        if state := next((state for event, state in leaves.items() if event in events), None):
            self._leave_for(state, [event for event in events if leaves.get(event) == state])
        self._plan()

    def _leave_for(self, state: str, events: list[str]) -> None:
        table = self._table
        if table.rows[state].begins:
            self._forget_reasons()
        self.facts |= {f"reason.{event}": True for event in events if event in table.reasons}
        words = [table.reasons.get(event) or table.steps.get(event, event) for event in events]
        if state == "ended":
            words += [text for event, text in table.reasons.items() if self.facts[f"reason.{event}"]]
        self.host.events.record("session", f"session {state}: {'; '.join(dict.fromkeys(words))}")
        self._enter(state)

    def _enter(self, state: str) -> None:
        last_state, self.state, self._entered_us = self.state, state, self.host.now_us
        self.facts |= {f"session.{name}": name == state for name in self._table.rows}
        self._entered(last_state)
        self._variables |= self.facts
        self._tx_scheduler.reevaluate()
        self._switch(self._table.rows[state].contactor)
        self._plan()

    def _switch(self, closed: bool | None) -> None:
        if closed not in (None, self.host.firmware.contactor.wanted):
            self.host.command("contactor-close" if closed else "contactor-open")

    def _forget_reasons(self) -> None:
        self.facts |= {f"reason.{event}": False for event in self._table.reasons}

    def _since_us(self, event: str) -> int:
        return self.host.now_us - self._last_us.get(event, -NEVER_US)

    def _deadline_us(self, timeout: Timeout) -> int:
        return max(self._entered_us, self._last_us.get(timeout.since, 0)) + to_us(timeout.seconds)

    def _plan(self) -> None:
        self.due_us = min(map(self._deadline_us, self._table.rows[self.state].timeouts), default=NEVER_US)
