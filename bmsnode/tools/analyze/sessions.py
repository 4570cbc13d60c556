"""This module follows a DC charging session in the frames of both sides, and finds its phases and why it ended."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bmsnode.protocols.protocol import LoadedProtocol

MAX_SESSIONS = 200
CHARGING = "charging"
_STOPPING = "stopping"

Signals = Mapping[str, Any]


class Phase(NamedTuple):
    name: str
    start_us: int


@dataclass
class RecordedSession:
    phases: list[Phase] = field(default_factory=list)
    # The side that ended the session comes first. Each key is an act, as in "the charger stopped", with its reasons.
    endings: dict[str, list[str]] = field(default_factory=dict)
    last_frame_us: int = 0

    @property
    def end_reason(self) -> str:
        if not self.endings:
            return f"neither side ended it; its frames stop in the phase {self.phases[-1].name}"
        acts = [f"{act} ({', '.join(reasons) or 'no reason given'})" for act, reasons in self.endings.items()]
        return ", then ".join(acts)


class SessionFollower(ABC):
    """A follower takes the messages of both sides in order. Within one session, the phases only move forward."""

    phase_names: tuple[str, ...]

    def __init__(self) -> None:
        self.sessions: list[RecordedSession] = []
        self.session_count = 0
        self.phase = ""  # This is empty before the first frame.
        self._session = RecordedSession()

    @abstractmethod
    def take(self, message: str, signals: Signals, time_us: int) -> None:
        """Take the next message."""

    @property
    def forbids_current(self) -> bool:
        """Whether the session is known to allow no current now."""
        return self.phase not in ("", CHARGING)

    def interrupt(self) -> None:
        """Forget the phase, because the recording has missed some frames."""
        self.phase = ""

    def _enter(self, phase: str, time_us: int, *, is_new_session: bool = False) -> None:
        if is_new_session or not self.phase:
            self._session = RecordedSession()
            self.session_count += 1
            if len(self.sessions) < MAX_SESSIONS:
                self.sessions.append(self._session)
        self._session.last_frame_us = time_us
        if not self._session.phases or self._is_past(phase, self.phase):
            self.phase = phase
            self._session.phases.append(Phase(phase, time_us))

    def _is_past(self, phase: str, other: str) -> bool:
        if not phase or phase == other:
            return False
        return self.phase_names.index(phase) > self.phase_names.index(other)

    def _note_ending(self, act: str, reasons: list[str]) -> None:
        known = self._session.endings.setdefault(act, [])
        known += [reason for reason in map(_in_words, reasons) if reason not in known]


_GBT_PHASES = {
    "handshake": ("CHM", "BHM"),
    "identification": ("CRM",),
    "parameters": ("CTS", "CML"),
    "preparation": ("BRO", "CRO"),
    CHARGING: ("BCL", "CCS", "BSM"),
    _STOPPING: ("BST", "CST"),
    "statistics": ("BSD", "CSD"),
    "error": ("BEM", "CEM"),
}
_GBT_PHASE_OF_MESSAGE = {message: phase for phase, messages in _GBT_PHASES.items() for message in messages}
_GBT_ENDINGS = {
    "BST": "the vehicle stopped",
    "CST": "the charger stopped",
    "BEM": "the vehicle timed out",
    "CEM": "the charger timed out",
}
_GBT_FIRST_MESSAGES = ("CHM", "BHM", "CRM")


class GbtFollower(SessionFollower):
    """In GB/T 27930, each phase has its own messages."""

    phase_names = tuple(_GBT_PHASES)

    def take(self, message: str, signals: Signals, time_us: int) -> None:
        phase = _GBT_PHASE_OF_MESSAGE.get(message)
        if phase is None:
            return
        # A side that has not noticed an error goes on with its old messages. So only a first message starts again.
        starts_again = message in _GBT_FIRST_MESSAGES and self._is_past(self.phase, "preparation")
        self._enter(phase, time_us, is_new_session=starts_again)
        if message in _GBT_ENDINGS:
            self._note_ending(_GBT_ENDINGS[message], [name for name, value in signals.items() if value == 1])


# A charger must stop for each of these flags, even if the vehicle still asks for current.
_VEHICLE_FAULTS = (
    "OverVoltage",
    "UnderVoltage",
    "CurrentDeviation",
    "TooHot",
    "VoltageDeviation",
    "NotInPark",
    "SystemFault",
)
_VEHICLE_REASONS = (*_VEHICLE_FAULTS, "StopBeforeCharging")
_CHARGER_REASONS = ("ChargerFault", "Incompatible", "SystemFault")


class ChademoFollower(SessionFollower):
    """In CHAdeMO, the flags of the two status messages show the phase."""

    phase_names = ("handshake", "vehicle ready", "insulation test", CHARGING, _STOPPING, "unlocked")

    def __init__(self) -> None:
        super().__init__()
        self._vehicle: Signals = {}
        self._charger: Signals = {}
        self._has_enabled_again = False  # The vehicle has set its flag `Enabled` again since the session ended.

    @property
    def forbids_current(self) -> bool:
        return super().forbids_current or any(self._vehicle.get(name) for name in _VEHICLE_FAULTS)

    def interrupt(self) -> None:
        super().interrupt()
        self._vehicle = {}
        self._charger = {}

    def take(self, message: str, signals: Signals, time_us: int) -> None:
        vehicle_before = self._vehicle
        charger_before = self._charger
        if message == "VehicleStatus":
            self._vehicle = signals
        elif message == "ChargerStatus":
            self._charger = signals
        else:
            return
        vehicle = self._vehicle
        charger = self._charger
        if not vehicle:
            return

        if self._starts_again(vehicle_before):
            self._enter(self._running_phase(), time_us, is_new_session=True)
            return
        self._enter(self._running_phase(), time_us)

        vehicle_reasons = [name for name in _VEHICLE_REASONS if vehicle.get(name)]
        charger_reasons = [name for name in _CHARGER_REASONS if charger.get(name)]
        # The flag `Stopped` is also set before the charge, so only its rise stops a session.
        stopped_has_risen = charger.get("Stopped") and charger_before.get("Stopped") == 0
        if charger_reasons or (stopped_has_risen and self.phase == CHARGING):
            self._note_ending("the charger stopped", charger_reasons)
        if vehicle_reasons or (vehicle_before.get("Enabled") and not vehicle.get("Enabled")):
            self._note_ending("the vehicle stopped", vehicle_reasons)
        if self._session.endings and not vehicle.get("Enabled"):
            self._enter(_STOPPING, time_us)
        if self.phase == _STOPPING and charger_before.get("Locked") and not charger.get("Locked"):
            self._enter("unlocked", time_us)

    def _starts_again(self, vehicle_before: Signals) -> bool:
        """Return whether a new session begins. Some vehicles toggle `Enabled` while the old session is still locked."""
        if not self._vehicle.get("Enabled") or not self._is_past(self.phase, CHARGING):
            self._has_enabled_again = False
        elif not vehicle_before.get("Enabled"):
            self._has_enabled_again = True
        was_unlocked = self.phase == "unlocked" or not self._charger.get("Locked")
        return self._has_enabled_again and (was_unlocked or self._running_phase() == CHARGING)

    def _running_phase(self) -> str:
        if not self._vehicle.get("Enabled"):
            return "handshake"
        if self._vehicle.get("CurrentRequest") or self._charger.get("Charging"):
            return CHARGING
        if self._charger.get("Locked"):
            return "insulation test"
        return "vehicle ready"


_FOLLOWERS = {"gbt27930": GbtFollower, "chademo": ChademoFollower}


def new_follower(protocol: LoadedProtocol) -> SessionFollower | None:
    """Return the follower of a protocol's charging session, or None if the protocol has no session."""
    return next((follower() for service, follower in _FOLLOWERS.items() if service in protocol.services), None)


def _in_words(signal_name: str) -> str:
    """Return a signal's name as words: "by hand" for ByHand, and "no CRM AA" for NoCRM_AA."""
    words = re.findall(r"[A-Z][a-z]+|[A-Z]+(?![a-z])|\d+", signal_name)
    return " ".join(word if word.isupper() else word.lower() for word in words)
