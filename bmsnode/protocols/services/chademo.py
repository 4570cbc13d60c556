"""This module is the vehicle's side of a CHAdeMO 0.9 or 1.0 DC charging session.

CHAdeMO uses wires as well as CAN. The charger drives two charge sequence signals: d1 starts the session, and d2 powers
the coil of the vehicle's contactor. A session goes through these states:

    waiting      The vehicle is silent until the charger switches d1 on.
    exchange     Both sides exchange their limits, and the vehicle checks that the charger's voltage is high enough.
    enabled      The vehicle sets "charging enabled". The charger locks the connector, tests the insulation and
                 switches d2 on.
    closing      The vehicle closes its contactor.
    request      The vehicle sends its first current request, and waits for the charger to report that it charges.
    charge       The vehicle ramps its current request, and watches for voltage and current deviation.
    stop         The vehicle clears "charging enabled", and waits for the current to fall to 5 A.
    weld_check   The vehicle opens its contactor. Welding detection waits for the inlet voltage to fall.
    ended        The vehicle reports that its contactor is open, until the charger switches d1 off.

The inputs `plug.d1` and `plug.d2` are the two signals. A signal whose input is not set is inferred from the charger's
frames, so that a charger with only a CAN connection works. The vehicle answers on line k, its charge permission signal.

Some chargers begin with a *discovery*: they read the vehicle's limits, and switch d1 off before they lock the
connector. That is no fault. The vehicle returns to `waiting`, and the real session follows when the charger is ready.

`session.py` runs the table. The profile defines which bits report each state and each reason.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from math import floor
from typing import Any

from bmsnode.firmware.readings import Readings
from bmsnode.protocols.engine.service_requirements import ServiceRequirements
from bmsnode.protocols.service import WIRES, Host, Service
from bmsnode.protocols.services.keys import ChademoSettings
from bmsnode.protocols.services.session import (
    FAULT_ALIASES,
    FAULT_REASONS,
    FULL_REASONS,
    SAFE_TO_OPEN_A,
    UNPLUGGED_REASON,
    ChargingSession,
    SessionState,
    StateTable,
    Timeout,
    leading_to,
)
from bmsnode.ticks import NEVER_US, SECOND_US, TICK_US, to_us

_RAMP_STEP_A = 2  # The current request rises by this much in each frame.
_SMALLEST_REQUEST_A = 1
_CAN_TIMEOUT_US = SECOND_US
_OPEN_INLET_RATIO = 0.25  # The contactor counts as open when the inlet has at most this part of the pack voltage.

# A reported value deviates if it is off by more than this ratio. A current must also be off by more than this current.
_DEVIATION_RATIO = 1 / 8
_MIN_DEVIATION_A = 3.0
_DEVIATION_DEBOUNCE_FRAMES = 5
_DEVIATION_BLANKING_US = 10 * SECOND_US  # Deviation is not checked for this long at the start of the charge.
_CHARGER_RESPONSE_FRAMES = 25  # A charger may take this many frames before it follows a lower request.

# After a session, an inferred d1 stays on for a moment, and then stays off until the next session.
_D1_HOLD_US = SECOND_US // 2
_D1_OFF_US = 10 * SECOND_US
_D1_OFF_WITHOUT_CHARGER_US = SECOND_US
_AT_ONCE_US = 0

# Each event maps to its text for the event log.
_VEHICLE_REASONS = {**FULL_REASONS, "refused": "the battery allows no charge", **FAULT_REASONS}
_CHARGER_ERROR_REASONS = {
    "charger_fault": "the charger reports a fault",
    "incompatible": "the charger's voltage does not suit the battery",
    "no_frames": "the charger has fallen silent",
}
_DEVIATION_REASONS = {"voltage_deviation": "the voltage deviates", "current_deviation": "the current deviates"}
_REASONS = {
    **_VEHICLE_REASONS,
    "charger": "the charger has stopped it",
    **_CHARGER_ERROR_REASONS,
    "unlocked": "the connector is unlocked",
    "d2_off": "d2 has gone",
    **_DEVIATION_REASONS,
    "opened": "the contactor has opened",
    "no_offer": "the charger made no offer in 8 s",
    "no_d2": "d2 did not come in 20 s",
    "no_closing": "the contactor did not close in 4 s",
    "no_start": "the charger did not start in 4 s",
    "no_stop": "the current did not fall in 2.5 s",
    "no_opening": "the inlet's voltage did not fall in 4 s",
    "d1_off": "d1 has gone",
    "discovery": "the charger has left before it locked the connector",
    **UNPLUGGED_REASON,
}
_EVENT_TEXTS = {
    "plugged": "the plug is in",
    "d1": "d1 is on",
    "no d1": "d1 is off",  # This occurs together with `d1_off`, but is the normal end of a session and not a reason.
    "compatible": "the charger's voltage will do",
    "d2": "d2 is on",
    "closed": "the contactor is closed",
    "started": "the charger has started",
    "current down": "the current has fallen",
    "inlet down": "the contactor is open",
}

# Several states share these transitions.
_ON_DISCONNECT = {"unplugged": "unplugged", "d1_off": "waiting", "discovery": "waiting"}
_BEFORE_D2 = _ON_DISCONNECT | leading_to("stop", _VEHICLE_REASONS, _CHARGER_ERROR_REASONS, ["unlocked"])
_AFTER_D2 = _ON_DISCONNECT | {"d2_off": "weld_check"} | _BEFORE_D2  # Without d2, the contactor opens at once.

_STATES = {
    "waiting": SessionState(transitions={"unplugged": "unplugged", "d1": "exchange"}, contactor_closed=False),
    "exchange": SessionState(
        transitions=_BEFORE_D2 | {"compatible": "enabled", "no_offer": "stop"},
        timeouts=(Timeout(8, "no_offer", restarted_by="charger away"),),
        begins_session=True,
    ),
    "enabled": SessionState(
        transitions=_BEFORE_D2 | {"d2": "closing", "no_d2": "stop"},
        timeouts=(Timeout(20, "no_d2"),),
    ),
    "closing": SessionState(
        transitions=_AFTER_D2 | {"closed": "request", "no_closing": "stop"},
        timeouts=(Timeout(4, "no_closing"),),
        contactor_closed=True,
    ),
    "request": SessionState(
        transitions=_AFTER_D2 | {"opened": "stop", "started": "charge", "no_start": "stop"},
        timeouts=(Timeout(4, "no_start"),),
    ),
    "charge": SessionState(transitions=_AFTER_D2 | leading_to("stop", ["charger", "opened"], _DEVIATION_REASONS)),
    "stop": SessionState(
        transitions=_ON_DISCONNECT | leading_to("weld_check", ["current down", "no_stop"]),
        timeouts=(Timeout(2.5, "no_stop"),),
    ),
    "weld_check": SessionState(
        transitions=_ON_DISCONNECT | leading_to("ended", ["inlet down", "contactor_welded", "no_opening"]),
        timeouts=(Timeout(4, "no_opening"),),
        contactor_closed=False,
    ),
    "ended": SessionState(transitions={"unplugged": "unplugged", "no d1": "waiting"}),
    "unplugged": SessionState(transitions={"plugged": "waiting"}, contactor_closed=False),
}
TABLE = StateTable(_STATES, _REASONS, _EVENT_TEXTS)

_STATES_WITH_LINE_K = ("enabled", "closing", "request", "charge")
_STATUS_VALUES = ("Protocol", "OutputVoltage", "OutputCurrent")
_STATUS_FLAGS = ("Charging", "ChargerFault", "Locked", "Incompatible", "SystemFault", "Stopped")
REQUIREMENTS = ServiceRequirements(
    variables=(*TABLE.facts, "request_a", "has_closed", "charger_protocol", "highest_v"),
    aliases={"request_a": "charge_limit_a", **FAULT_ALIASES},
    reads={
        "ChargerLimits": ("AvailableVoltage", "AvailableCurrent"),
        "ChargerStatus": (*_STATUS_VALUES, *_STATUS_FLAGS),
    },
)


def attach(host: Host, _: bool, settings: ChademoSettings) -> list[Service]:
    """Create the CHAdeMO session of a node."""
    return [Chademo(host, settings)]


class Chademo(ChargingSession):
    """The service computes the current request, and turns the charger's frames and signals into events."""

    wires = WIRES
    _tolerated_a: int  # A charger that follows the request in time may still deliver this current.

    def __init__(self, host: Host, settings: ChademoSettings) -> None:
        super().__init__(host, TABLE, REQUIREMENTS, settings)
        self._d2_after_us = to_us(settings.d2_after_s)
        self.facts |= {"plug.d1": False, "plug.d2": False, "plug.k": False}

    def start(self) -> None:
        self.state = ""  # A reset in the state `ended` must not delay the next session.
        self._inferred_d1_on_us = _AT_ONCE_US
        self._is_charger_away = False  # The charger has ended a discovery, and has sent nothing since.
        self._ramp_a = 0  # The request may be this high until the next tick.
        self._forget_charger()
        super().start()

    def on_tick(self) -> None:
        """Run the table, and compute the current request for the next frame."""
        super().on_tick()
        if self.state == "charge":
            self._ramp_a = self._variables["request_a"] + _RAMP_STEP_A
        elif self.state == "request":
            self._ramp_a = _RAMP_STEP_A
        else:
            self._ramp_a = 0
        self._update_request()

        # After a lower request, the charger has its response time, and must then ramp down.
        self._recent_requests_a.append(self._variables["request_a"])
        self._tolerated_a = max(*self._recent_requests_a, self._tolerated_a - _RAMP_STEP_A)

    def on_frame_inputs_changed(self) -> None:
        self._update_request()

    def _update_request(self) -> None:
        """Request the current that the ramp has reached, within the limits of the battery and the charger."""
        battery_limit_a = max(0, floor(self.host.reported_readings.charge_limit_a))
        charger_limit_a = self._charger_signals.get("AvailableCurrent", 0)
        self._variables["request_a"] = min(self._ramp_a, battery_limit_a, charger_limit_a)

    def distinguishes(self, one: Readings, other: Readings) -> bool:
        """Return whether the readings differ in a value that the current request or the session depends on."""
        return one.charge_limit_a != other.charge_limit_a or one.charge_enabled != other.charge_enabled

    def next_tx_time_us(self, one: Readings, other: Readings) -> int:
        if self.distinguishes(one, other):
            return self.host.now_us + TICK_US
        return 0

    def _forget_charger(self) -> None:
        """Discard everything that is known about the charger, so that a session starts afresh."""
        self._charger_signals: dict[str, Any] = {}  # This holds the latest value of each signal.
        self._locked_since_us = NEVER_US
        self._was_locked = False
        self._deviating_frames = dict.fromkeys(_DEVIATION_REASONS, 0)  # These count consecutive frames.
        self._recent_requests_a = deque([0], maxlen=_CHARGER_RESPONSE_FRAMES)
        self._tolerated_a = 0

    def _frame_events(self, message: str, signals: Mapping[str, Any]) -> Iterator[str]:
        """Store the signals of a charger's frame, and yield the deviations that the frame confirms."""
        now_us = self.host.now_us
        if self.state == "waiting" and self._has_timed_out(message):
            self._inferred_d1_on_us = _AT_ONCE_US  # A charger that begins to transmit wants a session.
        self._charger_signals |= signals
        self._is_charger_away = False

        if message == "ChargerLimits":
            self._variables["request_a"] = min(self._variables["request_a"], signals["AvailableCurrent"])
            return

        self._variables["charger_protocol"] = signals["Protocol"]
        if signals["Locked"]:
            self._locked_since_us = min(self._locked_since_us, now_us)
            self._was_locked = True
        else:
            self._locked_since_us = NEVER_US

        if self.state == "charge" and now_us - self._entered_us >= _DEVIATION_BLANKING_US:
            yield from self._deviation_events(signals["OutputVoltage"], signals["OutputCurrent"])

    def _deviation_events(self, reported_v: float, reported_a: float) -> Iterator[str]:
        """Compare the charger's reported output with the vehicle's measurements, and yield the lasting deviations."""
        readings = self.host.firmware.readings
        voltage_differs = abs(reported_v - readings.voltage_v) > _DEVIATION_RATIO * readings.voltage_v
        current_differs = abs(reported_a - readings.current_a) > max(_MIN_DEVIATION_A, _DEVIATION_RATIO * reported_a)
        exceeds_request = reported_a - self._tolerated_a > max(_MIN_DEVIATION_A, _DEVIATION_RATIO * self._tolerated_a)

        deviations = {"voltage_deviation": voltage_differs, "current_deviation": current_differs or exceeds_request}
        for event, deviates in deviations.items():
            if deviates:
                self._deviating_frames[event] += 1
            else:
                self._deviating_frames[event] = 0
            if self._deviating_frames[event] >= _DEVIATION_DEBOUNCE_FRAMES:
                yield event

    def _condition_events(self) -> Iterator[str]:
        readings = self.host.firmware.readings
        battery_events = list(super()._condition_events())
        yield from battery_events

        # CHAdeMO has no pause, so a battery that allows no current ends the session.
        if self.state == "charge":
            allows_no_charge = readings.connected and not readings.charge_enabled
        else:
            allows_no_charge = readings.charge_available_a < _SMALLEST_REQUEST_A
        wants_charge = _VEHICLE_REASONS.keys().isdisjoint(battery_events)
        if wants_charge and allows_no_charge:
            wants_charge = False
            yield "refused"

        yield from self._sequence_signal_events(wants_charge)
        yield from self._charger_events()
        if readings.link_v <= _OPEN_INLET_RATIO * readings.voltage_v:
            yield "inlet down"

    def _sequence_signal_events(self, wants_charge: bool) -> Iterator[str]:
        """Yield the events of d1 and d2. Each signal follows its input if that is set, and is inferred otherwise."""
        inputs = self.host.inputs
        now_us = self.host.now_us
        is_silent = self._has_timed_out("ChargerStatus")
        is_locked = self._locked_since_us != NEVER_US and not is_silent
        may_be_discovery = self.state == "enabled" and wants_charge and not self._was_locked
        if self.state == "waiting":
            off_time_is_over = now_us >= self._inferred_d1_on_us
            inferred_d1 = self._inferred_d1_on_us == _AT_ONCE_US or (wants_charge and off_time_is_over)
        elif self.state == "ended":
            inferred_d1 = is_locked or now_us - self._entered_us < _D1_HOLD_US
        else:
            inferred_d1 = not (may_be_discovery and is_silent)

        self.facts["plug.d1"] = inputs.get("plug.d1", inferred_d1)
        if self.facts["plug.d1"]:
            yield "d1"
        else:
            yield "no d1"
            yield "d1_off"
            if may_be_discovery:
                yield "discovery"
        # Without the real d1, the vehicle cannot know when the charger is back, so it must not time out meanwhile.
        if self._is_charger_away and "plug.d1" not in inputs:
            yield "charger away"

        inferred_d2 = is_locked and now_us - self._locked_since_us >= self._d2_after_us
        self.facts["plug.d2"] = inputs.get("plug.d2", inferred_d2)
        if self.facts["plug.d2"]:
            yield "d2"
        elif "plug.d2" in inputs:  # Only the real signal can drop the contactor.
            yield "d2_off"

    def _charger_events(self) -> Iterator[str]:
        """Yield the events that follow from the charger's latest limits and status."""
        readings = self.host.firmware.readings
        charger = self._charger_signals
        has_both_messages = "Locked" in charger and "AvailableVoltage" in charger
        if not has_both_messages:
            if abs(readings.current_a) <= SAFE_TO_OPEN_A:
                yield "current down"
            return

        available_v = charger["AvailableVoltage"]
        target_v = round(readings.charge_limit_v)
        if available_v >= target_v:
            yield "compatible"
        is_voltage_too_low = self.state == "exchange" and 0 < available_v < target_v
        if charger["Incompatible"] or is_voltage_too_low:
            yield "incompatible"

        if charger["ChargerFault"] or charger["SystemFault"]:
            yield "charger_fault"
        status_timed_out = self._has_timed_out("ChargerStatus")
        if status_timed_out or self._has_timed_out("ChargerLimits"):
            yield "no_frames"
        if self._was_locked and not charger["Locked"]:
            yield "unlocked"

        if charger["Charging"] and not charger["Stopped"]:
            yield "started"
        else:
            yield "charger"

        charger_current_is_down = status_timed_out or charger["OutputCurrent"] <= SAFE_TO_OPEN_A
        if charger_current_is_down and abs(readings.current_a) <= SAFE_TO_OPEN_A:
            yield "current down"

    def _has_timed_out(self, message: str) -> bool:
        return self._time_since_us(message) >= _CAN_TIMEOUT_US

    def _on_enter(self, previous_state: str) -> None:
        variables = self._variables
        readings = self.host.firmware.readings
        over_voltage = self.host.firmware.settings.protection.pack_over_voltage
        variables["highest_v"] = over_voltage.limit_v_per_cell * readings.cells

        if self.state == "exchange":
            variables["has_closed"] = False
            self._forget_charger()
        else:
            variables["has_closed"] = variables["has_closed"] or readings.connected

        self.facts["plug.k"] = self.state in _STATES_WITH_LINE_K
        if self.state == "waiting":
            self._inferred_d1_on_us = self._next_d1_on_us(previous_state)
            self._is_charger_away = self.facts["reason.discovery"]

    def _next_d1_on_us(self, previous_state: str) -> int:
        """Return the time at which an inferred d1 comes on, for a vehicle that has just begun to wait."""
        if previous_state != "ended":
            return _AT_ONCE_US
        if self._charger_signals:
            return self.host.now_us + _D1_OFF_US
        return self.host.now_us + _D1_OFF_WITHOUT_CHARGER_US
