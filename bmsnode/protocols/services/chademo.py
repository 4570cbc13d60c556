"""The vehicle's side of CHAdeMO 0.9 and 1.0. The profile says which bits tell each state and reason.

Lines d1 and d2 are inputs. Where they are not set, they are guessed from the charger's frames.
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
    FALLEN_A,
    FAULTS,
    FULL,
    UNPLUGGED,
    ChargingSession,
    Row,
    StateTable,
    Timeout,
    leading_to,
)
from bmsnode.ticks import NEVER_US, SECOND_US, TICK_US, to_us

RAMP_A = 2  # a frame
SILENCE_US = SECOND_US
INLET_DOWN = 0.25  # of the pack's voltage
DEVIATION, DEVIATION_A, DEVIATING_FRAMES, DEVIATION_AFTER_US = 1 / 8, 3.0, 5, 10 * SECOND_US
_REACTION_FRAMES = 25  # that a charger may take before it follows a lower request
# A guessed d1 stays on this long after the end, and then off for one of these: with a charger, and with none heard.
_LINGER_US, _REST_US, _RETRY_US = SECOND_US // 2, 10 * SECOND_US, SECOND_US

_OWN_CHOICE = {**FULL, "refused": "the battery allows no charge", **FAULTS}
_TROUBLE = {
    "charger_fault": "the charger reports a fault",
    "incompatible": "the charger's voltage does not suit the battery",
    "no_frames": "the charger has fallen silent",
}
_DEVIATIONS = {"voltage_deviation": "the voltage deviates", "current_deviation": "the current deviates"}
_REASONS = {
    **_OWN_CHOICE,
    "charger": "the charger has stopped it",
    **_TROUBLE,
    "unlocked": "the connector is unlocked",
    "d2_off": "d2 has gone",
    **_DEVIATIONS,
    "opened": "the contactor has opened",
    "no_offer": "the charger made no offer in 8 s",
    "no_d2": "d2 did not come in 20 s",
    "no_closing": "the contactor did not close in 4 s",
    "no_start": "the charger did not start in 4 s",
    "no_stop": "the current did not fall in 2.5 s",
    "no_opening": "the inlet's voltage did not fall in 4 s",
    "d1_off": "d1 has gone",
    **UNPLUGGED,
}
_STEPS = {
    "plugged": "the plug is in",
    "d1": "d1 is on",
    "no d1": "d1 is off",
    "offer": "the charger's voltage will do",
    "d2": "d2 is on",
    "closed": "the contactor is closed",
    "started": "the charger has started",
    "fallen": "the current has fallen",
    "inlet down": "the contactor is open",
}
_OUT = {"unplugged": "unplugged", "d1_off": "waiting"}
_OPEN = _OUT | leading_to("stop", _OWN_CHOICE, _TROUBLE, ["unlocked"])
_CLOSED = _OUT | {"d2_off": "weld_check"} | _OPEN  # d2 feeds the contactor's coil

TABLE = StateTable(
    {
        "waiting": Row({"unplugged": "unplugged", "d1": "exchange"}, contactor=False),
        "exchange": Row(_OPEN | {"offer": "enabled", "no_offer": "stop"}, (Timeout(8, "no_offer"),), begins=True),
        "enabled": Row(_OPEN | {"d2": "closing", "no_d2": "stop"}, (Timeout(20, "no_d2"),)),
        "closing": Row(
            _CLOSED | {"closed": "request", "no_closing": "stop"}, (Timeout(4, "no_closing"),), contactor=True
        ),
        "request": Row(
            _CLOSED | {"opened": "stop", "started": "charge", "no_start": "stop"}, (Timeout(4, "no_start"),)
        ),
        "charge": Row(_CLOSED | leading_to("stop", ["charger", "opened"], _DEVIATIONS)),
        "stop": Row(_OUT | leading_to("weld_check", ["fallen", "no_stop"]), (Timeout(2.5, "no_stop"),)),
        "weld_check": Row(
            _OUT | leading_to("ended", ["inlet down", "contactor_welded", "no_opening"]),
            (Timeout(4, "no_opening"),),
            contactor=False,
        ),
        "ended": Row({"unplugged": "unplugged", "no d1": "waiting"}),
        "unplugged": Row({"plugged": "waiting"}, contactor=False),
    },
    _REASONS,
    _STEPS,
)
REQUIREMENTS = ServiceRequirements(
    variables=(*TABLE.facts, "request_a", "has_closed", "charger_protocol", "highest_v"),
    reads={
        "ChargerLimits": ("AvailableVoltage", "AvailableCurrent"),
        "ChargerStatus": (
            *("Protocol", "OutputVoltage", "OutputCurrent"),
            *("Charging", "ChargerFault", "Locked", "Incompatible", "SystemFault", "Stopped"),
        ),
    },
)


def attach(host: Host, _: bool, settings: ChademoSettings) -> list[Service]:
    return [Chademo(host, settings)]


class Chademo(ChargingSession):
    wires = WIRES
    _excused_a: int  # the most that a charger which follows the request may still give

    def __init__(self, host: Host, settings: ChademoSettings) -> None:
        super().__init__(host, TABLE, REQUIREMENTS, settings)
        self._d2_after_us = to_us(settings.d2_after_s)

    def start(self) -> None:
        self.state, self._d1_from_us = "", 0  # when a guessed d1 comes on
        self._forget_charger()
        super().start()

    def on_tick(self) -> None:
        super().on_tick()
        variables = self._variables
        most_a = {"request": RAMP_A, "charge": variables["request_a"] + RAMP_A}.get(self.state, 0)
        limit_a = floor(self.host.firmware.readings.charge_limit_a)
        variables["request_a"] = min(most_a, limit_a, self._charger.get("AvailableCurrent", 0))
        self._requests_a.append(variables["request_a"])
        self._excused_a = max(*self._requests_a, self._excused_a - RAMP_A)

    def carries(self, one: Readings, other: Readings) -> bool:
        return (one.charge_limit_a, one.charge_enabled) != (other.charge_limit_a, other.charge_enabled)

    def next_tx_time_us(self, one: Readings, other: Readings) -> int:
        return self.host.now_us + TICK_US if self.carries(one, other) else 0

    def _forget_charger(self) -> None:
        self._charger: dict[str, Any] = {}  # the latest of its signals
        self._locked_us, self._was_locked = NEVER_US, False
        self._deviating = dict.fromkeys(_DEVIATIONS, 0)
        self._requests_a = deque([0], maxlen=_REACTION_FRAMES)
        self._excused_a = 0

    def _heard(self, message: str, signals: Mapping[str, Any]) -> Iterator[str]:
        if self._is_silent(message) and self.state == "waiting":
            self._d1_from_us = 0  # a charger that begins to speak wants a session
        self._charger |= signals
        if message == "ChargerLimits":
            self._variables["request_a"] = min(self._variables["request_a"], signals["AvailableCurrent"])
            return
        self._variables["charger_protocol"] = signals["Protocol"]
        self._locked_us = min(self._locked_us, self.host.now_us) if signals["Locked"] else NEVER_US
        self._was_locked |= signals["Locked"]
        if self.state == "charge" and self.host.now_us - self._entered_us >= DEVIATION_AFTER_US:
            for event, deviates in self._deviations(signals["OutputVoltage"], signals["OutputCurrent"]).items():
                self._deviating[event] = self._deviating[event] + 1 if deviates else 0
                if self._deviating[event] >= DEVIATING_FRAMES:
                    yield event

    def _deviations(self, reported_v: float, reported_a: float) -> dict[str, bool]:
        readings = self.host.firmware.readings
        mismeasured = abs(reported_a - readings.current_a) > max(DEVIATION_A, DEVIATION * reported_a)
        excessive = reported_a - self._excused_a > max(DEVIATION_A, DEVIATION * self._excused_a)
        return {
            "voltage_deviation": abs(reported_v - readings.voltage_v) > DEVIATION * readings.voltage_v,
            "current_deviation": mismeasured or excessive,
        }

    def _conditions(self) -> Iterator[str]:
        own, readings = list(super()._conditions()), self.host.firmware.readings
        if not _OWN_CHOICE.keys() & own:
            disabled = readings.connected and not readings.charge_enabled
            own += ["refused"] if (disabled if self.state == "charge" else readings.charge_available_a < 1) else []
        yield from own
        yield from self._lines(wants_a_charge=not _OWN_CHOICE.keys() & own)
        yield from (event for event, holds in self._of_the_charger().items() if holds)
        if readings.link_v <= INLET_DOWN * readings.voltage_v:
            yield "inlet down"

    def _lines(self, wants_a_charge: bool) -> Iterator[str]:
        inputs, now_us = self.host.inputs, self.host.now_us
        if self.state == "waiting":
            guess = not self._d1_from_us or (wants_a_charge and now_us >= self._d1_from_us)
        else:
            is_held = self._locked_us != NEVER_US and not self._is_silent("ChargerStatus")
            guess = self.state != "ended" or is_held or now_us - self._entered_us < _LINGER_US
        yield from ("d1",) if inputs.get("plug.d1", guess) else ("no d1", "d1_off")
        if inputs.get("plug.d2", now_us - self._locked_us >= self._d2_after_us):
            yield "d2"
        elif "plug.d2" in inputs:
            yield "d2_off"

    def _of_the_charger(self) -> dict[str, object]:
        readings, charger = self.host.firmware.readings, self._charger
        if "Locked" not in charger or "AvailableVoltage" not in charger:
            return {"fallen": abs(readings.current_a) <= FALLEN_A}
        offered_v, target_v = charger["AvailableVoltage"], round(readings.charge_limit_v)
        reported_a = 0 if self._is_silent("ChargerStatus") else charger["OutputCurrent"]
        is_charging = charger["Charging"] and not charger["Stopped"]
        return {
            "offer": offered_v >= target_v,
            "incompatible": charger["Incompatible"] or (self.state == "exchange" and 0 < offered_v < target_v),
            "charger_fault": charger["ChargerFault"] or charger["SystemFault"],
            "no_frames": any(map(self._is_silent, REQUIREMENTS.reads)),
            "unlocked": self._was_locked and not charger["Locked"],
            "started": is_charging,
            "charger": not is_charging,
            "fallen": max(abs(readings.current_a), reported_a) <= FALLEN_A,
        }

    def _is_silent(self, message: str) -> bool:
        return self._since_us(message) >= SILENCE_US

    def _entered(self, last_state: str) -> None:
        variables, firmware = self._variables, self.host.firmware
        variables["has_closed"] = self.state != "exchange" and (variables["has_closed"] or firmware.readings.connected)
        variables["highest_v"] = (
            firmware.settings.protection.pack_over_voltage.limit_v_per_cell * firmware.readings.cells
        )
        if self.state == "exchange":
            self._forget_charger()
        elif self.state == "waiting":
            rest_us = _REST_US if self._charger else _RETRY_US
            self._d1_from_us = self.host.now_us + rest_us if last_state == "ended" else 0
