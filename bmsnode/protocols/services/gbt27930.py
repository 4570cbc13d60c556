"""This module is the vehicle's side of a GB/T 27930-2015 DC charging session.

Messages whose names start with B come from the battery (BMS), and those with C come from the charger. The standard
divides a session into four stages. Each state of this module sends one message until the charger's answer comes:

    Stage              State        The battery sends              The battery waits for
    Handshake          waiting      nothing                        CHM (charger handshake)
                       handshake    BHM (battery handshake)        CRM 00 (battery not yet recognised)
                       identify     BRM (identification)           CRM AA (battery recognised)
    Parameter          parameters   BCP (charging parameters)      CML (the charger's output limits)
    configuration      prepare      BRO 00 (not ready)             its own contactor to close
                       ready        BRO AA (ready)                 CRO AA (charger ready)
    Charging           charge       BCL (demand), BCS, BSM         a reason to stop, while CCS (status) keeps coming
                       stop         BST (battery stops)            CST (charger stops)
                       stopped      BST, in answer to CST          ten BSTs to go out
    End of charging    statistics   BSD (battery statistics)       CSD (charger statistics)
                       ended        BSD, for one more second       a new session

A timeout leads to `error`, where the battery sends BEM. The charger's own error message, CEM, leads to `charger_error`.
The charger may restart the session from either state with CRM 00, up to three times.

`session.py` runs the table. The profile defines what each state sends, and which bits report each reason.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from bmsnode.protocols.engine.long_messages import LongMessages
from bmsnode.protocols.engine.service_requirements import ServiceRequirements
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.keys import SessionSettings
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
from bmsnode.ticks import SECOND_US

MAX_RESTARTS = 3
_NEW_SESSION_GAP_US = SECOND_US  # A CHM begins a new session if no CHM has come for this long.
_BSD_AFTER_CSD_US = SECOND_US  # A real car goes on sending BSD for about this long after the first CSD.
_TEN_BST_S = 0.095  # BST goes out every 10 ms.
_IGNORE_PRIORITY_MASK = (1 << 26) - 1
_ERROR_STATES = ("error", "charger_error")

# CRM and CRO say yes or no with these values.
_NO = 0x00
_YES = 0xAA

# Each event maps to its text for the event log.
_TIMEOUT_REASONS = {
    "no_crm": "no CRM came in time",
    "no_crm_aa": "no CRM AA came in time",
    "no_cml": "no CML came in time",
    "no_cro": "no CRO AA came in time",
    "no_ccs": "no CCS came in time",
    "no_cst": "no CST came in time",
    "no_csd": "no CSD came in time",
}
_REASONS = {
    **FULL_REASONS,
    **FAULT_REASONS,
    "opened": "the contactor has opened",
    "long_pause": "it has paused for 10 minutes",
    "charger": "the charger has stopped it",
    "charger_error": "the charger reports a time-out",
    **_TIMEOUT_REASONS,
    "restart": "CRM 00 has restarted it",
    **UNPLUGGED_REASON,
}
_EVENT_TEXTS = {
    "plugged": "the plug is in",
    "new CHM": "CHM",
    "closed": "the contactor is closed",
    "BST sent": "BST has gone ten times",
}

# Several states share these transitions.
_ON_UNPLUG = {"unplugged": "unplugged"}
_ON_ERROR = _ON_UNPLUG | {"charger_error": "charger_error"} | leading_to("error", _TIMEOUT_REASONS)
_ON_ERROR_OR_CST = _ON_ERROR | {"charger": "stopped"}  # The charger may send CST at any time from the handshake on.
_ON_RESTART = _ON_UNPLUG | {"new CHM": "handshake", "restart": "identify"}

_STATES = {
    "waiting": SessionState(
        # A charger of the 2011 edition has no CHM, and begins with CRM 00.
        transitions={"CHM": "handshake", "CRM 00": "identify", "no_crm": "error"} | _ON_UNPLUG,
        timeouts=(Timeout(60, "no_crm"),),
        begins_session=True,
    ),
    "handshake": SessionState(
        transitions=_ON_ERROR_OR_CST | {"CRM 00": "identify"},
        timeouts=(Timeout(30, "no_crm"),),
        begins_session=True,
    ),
    "identify": SessionState(
        transitions=_ON_ERROR_OR_CST | {"CRM AA": "parameters"},
        timeouts=(Timeout(5, "no_crm_aa"),),
        begins_session=True,
    ),
    "parameters": SessionState(
        transitions=_ON_ERROR_OR_CST | {"CML": "prepare"},
        timeouts=(Timeout(5, "no_cml"),),
    ),
    "prepare": SessionState(
        transitions=_ON_ERROR_OR_CST | leading_to("stop", FAULT_REASONS) | {"closed": "ready"},
        contactor_closed=True,
    ),
    "ready": SessionState(
        transitions=_ON_ERROR_OR_CST | leading_to("stop", FAULT_REASONS, ["opened"]) | {"CRO AA": "charge"},
        timeouts=(Timeout(5, "no_cro", restarted_by="CRO"), Timeout(60, "no_cro")),
    ),
    "charge": SessionState(
        transitions=_ON_ERROR_OR_CST | leading_to("stop", FAULT_REASONS, FULL_REASONS, ["opened", "long_pause"]),
        timeouts=(Timeout(1, "no_ccs", restarted_by="CCS"), Timeout(600, "long_pause", restarted_by="not paused")),
    ),
    "stop": SessionState(
        transitions=_ON_ERROR | {"CST": "statistics"},
        timeouts=(Timeout(5, "no_cst"),),
    ),
    "stopped": SessionState(
        transitions=_ON_ERROR | {"BST sent": "statistics"},
        timeouts=(Timeout(_TEN_BST_S, "BST sent"),),
    ),
    "statistics": SessionState(
        transitions=_ON_ERROR | {"CSD": "ended"},
        timeouts=(Timeout(10, "no_csd"),),
    ),
    "ended": SessionState(
        transitions=_ON_UNPLUG | {"new CHM": "handshake", "CRM 00": "identify"},
        contactor_closed=False,
    ),
    "error": SessionState(transitions=_ON_RESTART | {"charger_error": "charger_error"}, contactor_closed=False),
    "charger_error": SessionState(transitions=_ON_RESTART, contactor_closed=False),
    "unplugged": SessionState(transitions={"plugged": "waiting"}, contactor_closed=False),
}
TABLE = StateTable(_STATES, _REASONS, _EVENT_TEXTS)

REQUIREMENTS = ServiceRequirements(
    variables=(*TABLE.facts, "ccs_heard", "highest_cell_v", "highest_c", "highest_a", "just_ended"),
    aliases=FAULT_ALIASES,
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
    """Create the GB/T 27930 session of a node."""
    return [Gbt27930(host, settings)]


class Gbt27930(ChargingSession):
    """The service turns the charger's frames into the events of the GB/T 27930 table."""

    wires = ("plug.inserted",)

    def __init__(self, host: Host, settings: SessionSettings) -> None:
        super().__init__(host, TABLE, REQUIREMENTS, settings)
        # A frame is accepted at any J1939 priority, and is then looked up under the address that the DBC gives it.
        self.masks = dict.fromkeys(self.listens, _IGNORE_PRIORITY_MASK)
        self._dbc_addresses = {address & _IGNORE_PRIORITY_MASK: address for address in self.listens}
        self._transports = [service for service in host.services if isinstance(service, LongMessages)]
        self._restart_count = 0
        self._is_paused_by_charger = False

    def receive(self, address: int, data: bytes) -> bool:
        return super().receive(self._dbc_addresses[address & _IGNORE_PRIORITY_MASK], data)

    def on_tick(self) -> None:
        """Run the table, and finish the end-of-charging stage: open the contactor, and later stop sending BSD."""
        super().on_tick()
        if self.state == "statistics" and abs(self.host.firmware.readings.current_a) <= SAFE_TO_OPEN_A:
            self._switch_contactor(closed=False)
        if self._variables["just_ended"] and self.host.now_us - self._entered_us >= _BSD_AFTER_CSD_US:
            self._variables["just_ended"] = False
            self._tx_scheduler.reevaluate()

    def _frame_events(self, message: str, signals: Mapping[str, Any]) -> Iterator[str]:
        match message:
            case "CHM" if self._time_since_us("CHM") > _NEW_SESSION_GAP_US:
                yield "new CHM"
            case "CRM" if signals["Recognised"] == _NO:
                yield "CRM 00"
                if self._restart_count < MAX_RESTARTS:
                    yield "restart"
                elif self.state in _ERROR_STATES:
                    self.host.events.record_rate_limited(
                        "session", f"CRM 00 ignored after {MAX_RESTARTS} restarts; begin with CHM"
                    )
            case "CRM" if signals["Recognised"] == _YES:
                yield "CRM AA"
            case "CRO" if signals["Ready"] == _YES:
                yield "CRO AA"
            case "CCS" if self.state == "charge":
                self._is_paused_by_charger = signals.get("Allowed") == 0
                if not self._variables["ccs_heard"]:  # The first CCS starts BSM.
                    self._variables["ccs_heard"] = True
                    self._tx_scheduler.reevaluate()
            case "CST":
                yield "charger"
            case "CEM":
                yield "charger_error"

    def _condition_events(self) -> Iterator[str]:
        yield from super()._condition_events()
        if self.host.firmware.readings.charge_enabled and not self._is_paused_by_charger:
            yield "not paused"

    def _on_enter(self, previous_state: str) -> None:
        self._is_paused_by_charger = False
        self._variables["ccs_heard"] = False
        self._variables["just_ended"] = self.state == "ended"
        self._publish_maximum_ratings()

        if self.state == "identify" and previous_state in _ERROR_STATES:
            self._restart_count += 1
        elif self.state in ("waiting", "handshake", "ended"):
            self._restart_count = 0

        # A long message that is still queued belongs to the previous state.
        for transport in self._transports:
            transport.drop_waiting()

    def _publish_maximum_ratings(self) -> None:
        """Give the profile the highest cell voltage, temperature and charge current that the battery permits."""
        firmware = self.host.firmware
        protection = firmware.settings.protection
        rated_charge_a = firmware.settings.limits.charge_c_rate * firmware.gauge.capacity_ah
        self._variables["highest_cell_v"] = protection.cell_over_voltage.limit_v
        self._variables["highest_c"] = protection.over_temperature.limit_c
        self._variables["highest_a"] = min(rated_charge_a, protection.over_current.warning_a)
