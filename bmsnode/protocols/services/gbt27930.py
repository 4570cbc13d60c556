"""The vehicle's side of GB/T 27930-2015. The profile says what each state sends, and which bits tell each reason."""

from collections.abc import Iterator, Mapping
from typing import Any

from bmsnode.protocols.engine.long_messages import LongMessages
from bmsnode.protocols.engine.service_requirements import ServiceRequirements
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.keys import SessionSettings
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
from bmsnode.ticks import SECOND_US

MAX_RESTARTS = 3
_NEW_PLUG_US = SECOND_US  # a CHM after this long without one begins a session
_BSD_AFTER_CSD_US = SECOND_US  # a real car goes on sending BSD for about this long after the first CSD
_ANY_PRIORITY = (1 << 26) - 1
_YES = 0xAA

_TIMEOUTS = {
    "no_crm": "no CRM came in time",
    "no_crm_aa": "no CRM AA came in time",
    "no_cml": "no CML came in time",
    "no_cro": "no CRO AA came in time",
    "no_ccs": "no CCS came in time",
    "no_cst": "no CST came in time",
    "no_csd": "no CSD came in time",
}
_REASONS = {
    **FULL,
    **FAULTS,
    "opened": "the contactor has opened",
    "long_pause": "it has paused for 10 minutes",
    "charger": "the charger has stopped it",
    "charger_error": "the charger reports a time-out",
    **_TIMEOUTS,
    "restart": "CRM 00 has restarted it",
    **UNPLUGGED,
}
_STEPS = {
    "plugged": "the plug is in",
    "new CHM": "CHM",
    "closed": "the contactor is closed",
    "told": "BST has gone ten times",
}
_OUT = {"unplugged": "unplugged"}
_TROUBLE = _OUT | {"charger_error": "charger_error"} | leading_to("error", _TIMEOUTS)
_UNDER_WAY = _TROUBLE | {"charger": "stopped"}  # the charger may send CST in any phase from the handshake on
_AGAIN = _OUT | {"new CHM": "handshake", "restart": "identify"}

TABLE = StateTable(
    {
        "waiting": Row(
            {"CHM": "handshake", "CRM 00": "identify", "no_crm": "error"} | _OUT, (Timeout(60, "no_crm"),), begins=True
        ),
        "handshake": Row(_UNDER_WAY | {"CRM 00": "identify"}, (Timeout(30, "no_crm"),), begins=True),
        "identify": Row(_UNDER_WAY | {"CRM AA": "parameters"}, (Timeout(5, "no_crm_aa"),), begins=True),
        "parameters": Row(_UNDER_WAY | {"CML": "prepare"}, (Timeout(5, "no_cml"),)),
        "prepare": Row(_UNDER_WAY | leading_to("stop", FAULTS) | {"closed": "ready"}, contactor=True),
        "ready": Row(
            _UNDER_WAY | leading_to("stop", FAULTS, ["opened"]) | {"CRO AA": "charge"},
            (Timeout(5, "no_cro", since="CRO"), Timeout(60, "no_cro")),
        ),
        "charge": Row(
            _UNDER_WAY | leading_to("stop", FAULTS, FULL, ["opened", "long_pause"]),
            (Timeout(1, "no_ccs", since="CCS"), Timeout(600, "long_pause", since="unpaused")),
        ),
        "stop": Row(_TROUBLE | {"CST": "statistics"}, (Timeout(5, "no_cst"),)),
        "stopped": Row(_TROUBLE | {"told": "statistics"}, (Timeout(0.095, "told"),)),
        "statistics": Row(_TROUBLE | {"CSD": "ended"}, (Timeout(10, "no_csd"),)),
        "ended": Row(_OUT | {"new CHM": "handshake", "CRM 00": "identify"}, contactor=False),
        "error": Row(_AGAIN | {"charger_error": "charger_error"}, contactor=False),
        "charger_error": Row(_AGAIN, contactor=False),
        "unplugged": Row({"plugged": "waiting"}, contactor=False),
    },
    _REASONS,
    _STEPS,
)
REQUIREMENTS = ServiceRequirements(
    variables=(*TABLE.facts, "ccs_heard", "highest_cell_v", "highest_c", "highest_a", "just_ended"),
    reads={
        "CHM": ("Version",),
        "CRM": ("Recognised",),
        "CML": ("HighestVoltage", "LargestCurrent"),
        "CRO": ("Ready",),
        "CCS": ("OutputCurrent",),
        "CST": ("VoltageWrong",),
        "CSD": ("Energy",),
        "CEM": ("NoBSD",),
    },
    woken_by=("CHM", "CRM"),
)


def attach(host: Host, _: bool, settings: SessionSettings) -> list[Service]:
    return [Gbt27930(host, settings)]


class Gbt27930(ChargingSession):
    wires = ("plug.inserted",)

    def __init__(self, host: Host, settings: SessionSettings) -> None:
        super().__init__(host, TABLE, REQUIREMENTS, settings)
        self.masks = dict.fromkeys(self.listens, _ANY_PRIORITY)
        self._exact = {address & _ANY_PRIORITY: address for address in self.listens}
        self._transports = [service for service in host.services if isinstance(service, LongMessages)]
        self._restarts, self._charger_pauses = 0, False

    def receive(self, address: int, data: bytes) -> bool:
        return super().receive(self._exact[address & _ANY_PRIORITY], data)

    def on_tick(self) -> None:
        super().on_tick()
        if self.state == "statistics" and abs(self.host.firmware.readings.current_a) <= FALLEN_A:
            self._switch(closed=False)
        if self._variables["just_ended"] and self.host.now_us - self._entered_us >= _BSD_AFTER_CSD_US:
            self._variables["just_ended"] = False
            self._tx_scheduler.reevaluate()

    def _heard(self, message: str, signals: Mapping[str, Any]) -> Iterator[str]:
        match message:
            case "CHM" if self._since_us("CHM") > _NEW_PLUG_US:
                yield "new CHM"
            case "CRM" if signals["Recognised"] == 0:
                yield "CRM 00"
                if self._restarts < MAX_RESTARTS:
                    yield "restart"
                elif self.state in ("error", "charger_error"):
                    self.host.events.note("session", f"CRM 00 ignored after {MAX_RESTARTS} restarts; begin with CHM")
            case "CRM" if signals["Recognised"] == _YES:
                yield "CRM AA"
            case "CRO" if signals["Ready"] == _YES:
                yield "CRO AA"
            case "CCS" if self.state == "charge":
                self._charger_pauses = signals.get("Allowed") == 0
                if not self._variables["ccs_heard"]:
                    self._variables["ccs_heard"] = True
                    self._tx_scheduler.reevaluate()
            case "CST":
                yield "charger"
            case "CEM":
                yield "charger_error"

    def _conditions(self) -> Iterator[str]:
        yield from super()._conditions()
        if self.host.firmware.readings.charge_enabled and not self._charger_pauses:
            yield "unpaused"

    def _entered(self, last_state: str) -> None:
        self._variables["ccs_heard"] = self._charger_pauses = False
        self._variables["just_ended"] = self.state == "ended"
        if self.state == "identify" and last_state in ("error", "charger_error"):
            self._restarts += 1
        elif self.state in ("waiting", "handshake", "ended"):
            self._restarts = 0
        self._tell_limits()
        for transport in self._transports:
            transport.drop_waiting()

    def _tell_limits(self) -> None:
        settings, capacity_ah = self.host.firmware.settings, self.host.firmware.gauge.capacity_ah
        protection = settings.protection
        self._variables["highest_cell_v"] = protection.cell_over_voltage.limit_v
        self._variables["highest_c"] = protection.over_temperature.limit_c
        self._variables["highest_a"] = min(
            settings.limits.charge_c_rate * capacity_ah, protection.over_current.warning_a
        )
