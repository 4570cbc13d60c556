"""This module runs the state machine of a DC charging session from a table. GB/T 27930 and CHAdeMO each have a table.

An event is a string, and comes from one of three sources:

- A received frame raises its message's name, and any events that its signals stand for.
- A condition, such as "unplugged", raises its event at every tick and every received frame for as long as it holds.
- A timeout of the present state raises its event when it expires.

Each state lists the events that leave it. Any other event is ignored in that state, so a charger that sends frames out
of order runs into a timeout. Some events are reasons: they explain why a session ended, and are remembered until the
next session begins.

The state machine sends nothing itself. It publishes `session.STATE` and `reason.EVENT` as variables, and the profile's
expressions use these variables to decide which messages go out and what the messages hold.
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

# Every protocol has these reasons. Each event maps to its text for the event log.
FAULT_REASONS = {rule.name: f"fault {rule.name}" for rule in RULES if Blocks.CHARGE in rule.blocks}
FAULT_ALIASES = {f"reason.{name}": f"fault.{name}" for name in FAULT_REASONS}
FULL_REASONS = {"soc_reached": "the target SOC is reached", "cell_full": "a cell is full"}
UNPLUGGED_REASON = {"unplugged": "the plug is out"}

SAFE_TO_OPEN_A = 5.0  # The contactor may open at or below this current.

# A charge ends when its current has tapered below the larger of these two values.
_END_OF_CHARGE_A = 1.0
_END_OF_CHARGE_C_RATE = 0.01


class Timeout(NamedTuple):
    """A timer starts when its state is entered, and raises `event` when it expires."""

    seconds: float
    event: str
    restarted_by: str = ""  # Each occurrence of this event starts the timer again.


class SessionState(NamedTuple):
    """One row of a state table describes one state."""

    # Each event maps to the next state. If several events occur together, the first one listed wins.
    transitions: Mapping[str, str]
    timeouts: tuple[Timeout, ...] = ()
    # Entering the state closes (True) or opens (False) the contactor. None leaves the contactor as it is.
    contactor_closed: bool | None = None
    # Entering the state clears the reasons of the previous session.
    begins_session: bool = False


class StateTable(NamedTuple):
    """The table defines the whole state machine of a protocol."""

    states: Mapping[str, SessionState]  # The first state is the initial state.
    reasons: Mapping[str, str]  # Each event that is a reason maps to its text for the event log.
    event_texts: Mapping[str, str]  # Any other event is logged with this text, or else with its name.

    @property
    def facts(self) -> tuple[str, ...]:
        """Return the names of the variables that the state machine publishes."""
        state_facts = [f"session.{state}" for state in self.states]
        reason_facts = [f"reason.{event}" for event in self.reasons]
        return (*state_facts, *reason_facts)


def leading_to(state: str, *event_groups: Iterable[str]) -> dict[str, str]:
    """Return transitions that take every event of the groups to the same state."""
    transitions: dict[str, str] = {}
    for events in event_groups:
        transitions |= dict.fromkeys(events, state)
    return transitions


class ChargingSession(Service):
    """The service is the vehicle's side of a session.

    A protocol's subclass supplies the table, and overrides `_frame_events`, `_condition_events` and `_on_enter`.
    """

    def __init__(
        self, host: Host, table: StateTable, requirements: ServiceRequirements, settings: SessionSettings
    ) -> None:
        super().__init__(host)
        self.follows_ticks = True
        self.facts: dict[str, bool] = dict.fromkeys(table.facts, False)
        self._table = table
        self._required_signals = requirements.reads
        self._target_soc_percent = settings.target_soc_percent
        self._variables = service_of(host, VariableStore).values
        self._tx_scheduler = service_of(host, TxScheduler)
        charger_messages = [host.database[name] for name in requirements.reads]
        self._messages_by_address = {address_of_message(message): message for message in charger_messages}
        self.listens = set(self._messages_by_address)

    def start(self) -> None:
        self._last_event_us: dict[str, int] = {}  # This holds the time at which each event last occurred.
        self._clear_reasons()
        initial_state = next(iter(self._table.states))
        self._enter(initial_state)

    def receive(self, address: int, data: bytes) -> bool:
        """Raise the events of a charger's frame. Return False if the frame is too short for the signals needed."""
        message = self._messages_by_address[address]
        signals = queries.decoded(message, data)
        lacks_signal = any(name not in signals for name in self._required_signals[message.name])
        if not data or lacks_signal:
            return False

        # The order matters. `_frame_events` must see when the message came before, and the conditions must see that
        # the message has come now.
        events = [*self._frame_events(message.name, signals), message.name]
        self._last_event_us[message.name] = self.host.now_us
        events.extend(self._condition_events())
        self._handle_events(events)
        return True

    def on_tick(self) -> None:
        self._handle_events(list(self._condition_events()))

    def run(self) -> None:
        """Raise the event of each timeout that has expired."""
        timeouts = self._table.states[self.state].timeouts
        expired = [timeout.event for timeout in timeouts if self._deadline_us(timeout) <= self.host.now_us]
        self._handle_events(expired)

    def _frame_events(self, message: str, signals: Mapping[str, Any]) -> Iterable[str]:
        """Return the events that a frame stands for, in addition to its message's name."""
        return ()

    def _condition_events(self) -> Iterator[str]:
        """Yield the event of each condition that holds now."""
        readings = self.host.firmware.readings
        if self.host.inputs.get("plug.inserted", True):
            yield "plugged"
        else:
            yield "unplugged"

        if readings.connected:
            yield "closed"
        else:
            yield "opened"

        # A fault also takes the charge current limit to zero, which must not be reported as a full battery.
        if readings.faulted:
            faults = [name for name in FAULT_REASONS if getattr(readings.fault, name)]
            if faults:
                yield from faults
                return

        is_at_charge_voltage = readings.cell_max_v * readings.cells >= readings.charge_limit_v
        if readings.soc_percent >= self._target_soc_percent:
            yield "soc_reached"
        elif is_at_charge_voltage:
            end_of_charge_a = max(_END_OF_CHARGE_A, _END_OF_CHARGE_C_RATE * readings.capacity_ah)
            if readings.charge_available_a < end_of_charge_a:
                yield "cell_full"

    def _on_enter(self, previous_state: str) -> None:
        """Update the protocol's own variables. `self.state` is already the new state."""

    def _handle_events(self, events: list[str]) -> None:
        """Take at most one transition for events that occur together."""
        self._last_event_us |= dict.fromkeys(events, self.host.now_us)
        transitions = self._table.states[self.state].transitions
        for trigger, next_state in transitions.items():
            if trigger in events:
                causes = [event for event in events if transitions.get(event) == next_state]
                self._transition(next_state, causes)
                break
        self._update_due_time()

    def _transition(self, next_state: str, causes: list[str]) -> None:
        """Remember the causes that are reasons, log the change, and enter the next state."""
        if self._table.states[next_state].begins_session:
            self._clear_reasons()
        for event in causes:
            if event in self._table.reasons:
                self.facts[f"reason.{event}"] = True
        self._log_transition(next_state, causes)
        self._enter(next_state)

    def _log_transition(self, next_state: str, causes: list[str]) -> None:
        """Log why the state changes. The entry for the end of a session repeats all the reasons of that session."""
        table = self._table
        texts = [table.reasons.get(event) or table.event_texts.get(event, event) for event in causes]
        if next_state == "ended":
            texts += [text for event, text in table.reasons.items() if self.facts[f"reason.{event}"]]
        explanation = "; ".join(dict.fromkeys(texts))  # The dictionary removes duplicates and keeps the order.
        self.host.events.record("session", f"session {next_state}: {explanation}")

    def _enter(self, state: str) -> None:
        """Publish the new state to the profile, switch the contactor, and start the state's timers."""
        previous_state = self.state
        self.state = state
        self._entered_us = self.host.now_us
        for name in self._table.states:
            self.facts[f"session.{name}"] = name == state
        self._on_enter(previous_state)
        self._variables |= self.facts
        self._tx_scheduler.reevaluate()

        contactor_closed = self._table.states[state].contactor_closed
        if contactor_closed is not None:
            self._switch_contactor(closed=contactor_closed)
        self._update_due_time()

    def _switch_contactor(self, closed: bool) -> None:
        """Command the contactor, unless it already has that command."""
        if closed == self.host.firmware.contactor.wanted:
            return
        if closed:
            self.host.command("contactor-close")
        else:
            self.host.command("contactor-open")

    def _clear_reasons(self) -> None:
        for event in self._table.reasons:
            self.facts[f"reason.{event}"] = False

    def _time_since_us(self, event: str) -> int:
        """Return how long ago the event last occurred. The time is practically infinite if it never has."""
        return self.host.now_us - self._last_event_us.get(event, -NEVER_US)

    def _deadline_us(self, timeout: Timeout) -> int:
        """Return the time at which a timeout of the present state expires."""
        started_us = max(self._entered_us, self._last_event_us.get(timeout.restarted_by, 0))
        return started_us + to_us(timeout.seconds)

    def _update_due_time(self) -> None:
        timeouts = self._table.states[self.state].timeouts
        self.due_us = min(map(self._deadline_us, timeouts), default=NEVER_US)
