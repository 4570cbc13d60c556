"""This module is the CANopen device: network management (NMT), error control, emergencies and stored parameters.

The NMT master moves the device between the states of CiA 301:

    Initialisation    The device loads its stored parameters and sends the boot-up message. It enters this state at
                      power-on, at Reset Node and at Reset Communication, and leaves the state at once.
    Pre-operational   SDO and EMCY work, but PDOs do not. The device comes here after boot-up, unless it autostarts.
    Operational       Every service works.
    Stopped           Only NMT and error control work.

Error control reports the NMT state to the master. The device produces a heartbeat if object 0x1017 holds a period, and
answers node guarding requests otherwise.
"""

import struct
from collections import deque
from collections.abc import Mapping
from enum import IntEnum
from typing import Any, NamedTuple

from bmsnode.errors import InputError
from bmsnode.protocols.address import LAST_STANDARD_ID, REMOTE
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.canopen.communication import (
    EMCY_BASE,
    HEARTBEAT_BASE,
    NMT_ID,
    SDO_REQUEST_BASE,
    SDO_RESPONSE_BASE,
    SYNC_ID,
)
from bmsnode.protocols.services.canopen.dictionary import (
    COB_ID_INVALID,
    EMCY_COB_ID,
    ERROR_REGISTER,
    HEARTBEAT_TIME_MS,
    RESTORE_DEFAULTS,
    STORE_PARAMETERS,
    AbortCode,
    AbortError,
    ObjectDictionary,
    ObjectKey,
    ObjectTable,
)
from bmsnode.protocols.services.canopen.pdo import Tpdo
from bmsnode.protocols.services.canopen.rules import check_value, check_write, effective_value
from bmsnode.protocols.services.canopen.sdo import SdoServer, WriteCallback
from bmsnode.ticks import LEAD_US, MS_US, NEVER_US, next_period_us

_NVM_SECTION = "canopen"
# A master must write these signatures, so that it cannot store or restore by accident.
_SIGNATURES = {STORE_PARAMETERS: b"save", RESTORE_DEFAULTS: b"load"}

_BOOT_UP = 0x00
_NODE_GUARDING_TOGGLE = 0x80
_MAX_QUEUED_EMERGENCIES = 64

_NMT_BYTES = 2
_MAX_SYNC_BYTES = 1  # A SYNC may carry a counter.
_SDO_BYTES = 8


class NmtState(IntEnum):
    """The heartbeat and the node guarding response report the state with these values."""

    STOPPED = 0x04
    OPERATIONAL = 0x05
    PRE_OPERATIONAL = 0x7F


# Byte 0 of an NMT frame is the command, and byte 1 is the node ID.
_STATES_BY_COMMAND = {0x01: NmtState.OPERATIONAL, 0x02: NmtState.STOPPED, 0x80: NmtState.PRE_OPERATIONAL}
_RESET_NODE = 0x81
_RESET_COMMUNICATION = 0x82
_ALL_NODES = 0


class _QueuedEmergency(NamedTuple):
    """An EMCY frame waits for its time to be sent."""

    due_us: int
    data: bytes


class CanopenDevice(Service):
    """The service is an NMT slave. A subclass supplies the table of objects and raises the emergencies."""

    def __init__(self, host: Host, table: ObjectTable, node_id: int, autostart: bool) -> None:
        super().__init__(host)
        self.dictionary = ObjectDictionary(table, node_id)
        self._node_id = node_id
        self._autostart = autostart
        self._sdo = SdoServer(self.dictionary, write=self._write, send=self._send_sdo)
        self._tpdos = [Tpdo(host, self.dictionary, number) for number in self.dictionary.tpdo_numbers()]

        self.sends = {
            "EMCY": EMCY_BASE + node_id,
            "SDO": SDO_RESPONSE_BASE + node_id,
            "heartbeat": HEARTBEAT_BASE + node_id,
        }
        for tpdo in self._tpdos:
            self.sends[tpdo.name] = tpdo.can_id
        node_guarding_request = (HEARTBEAT_BASE + node_id) | REMOTE
        self.listens = {NMT_ID, SYNC_ID, SDO_REQUEST_BASE + node_id, node_guarding_request}

    def start(self) -> None:
        """Go through Initialisation, and enter Pre-operational or Operational."""
        self.dictionary.values = self._power_on_values(self.host.nvm.sections)
        self._node_guarding_toggle = 0
        self._emergencies: deque[_QueuedEmergency] = deque(maxlen=_MAX_QUEUED_EMERGENCIES)
        self._sdo.reset()
        self._send_error_control(_BOOT_UP)
        self._restart_heartbeat()
        if self._autostart:
            self._enter(NmtState.OPERATIONAL)
        else:
            self._enter(NmtState.PRE_OPERATIONAL)
        self._update_due_time()

    def check_saved(self, saved: Mapping[str, dict[str, Any]]) -> None:
        self._power_on_values(saved)

    def own_period_us(self, message: str) -> int:
        """Return the period that the dictionary gives the heartbeat or a TPDO at present."""
        if message == "heartbeat":
            return self.dictionary.values[HEARTBEAT_TIME_MS] * MS_US
        return next((tpdo.own_period_us() for tpdo in self._tpdos if tpdo.name == message), 0)

    def on_frame_inputs_changed(self) -> None:
        self._schedule_heartbeat()
        for tpdo in self._tpdos:
            tpdo.update_period()
        self._update_due_time()

    def queue_emergency(self, error_code: int, manufacturer_data: bytes) -> None:
        """Queue an EMCY, to go out with the frames of this tick."""
        due_us = self.host.now_us + LEAD_US
        if self._emergencies:
            due_us = max(due_us, self._emergencies[-1].due_us + self.host.gap_us)
        data = struct.pack("<H1s5s", error_code, self.dictionary.read(ERROR_REGISTER), manufacturer_data)
        self._emergencies.append(_QueuedEmergency(due_us, data))
        self._update_due_time()

    def run(self) -> None:
        """Serve each timer that has expired."""
        now_us = self.host.now_us
        if self._emergencies and self._emergencies[0].due_us <= now_us:
            self._send_emergency(self._emergencies.popleft().data)
        for tpdo in self._tpdos:
            if tpdo.due_us <= now_us:
                tpdo.run()
        if self._sdo.due_us <= now_us:
            self._sdo.on_timeout()
        if self._heartbeat_due_us <= now_us:
            self._restart_heartbeat()
            self._send_error_control(self._nmt_state)
        self._update_due_time()

    def receive(self, address: int, data: bytes) -> bool:
        """Handle an NMT command, a SYNC, a node guarding request or an SDO request. Return whether it was valid."""
        if address == NMT_ID:
            is_valid = self._on_nmt(data)
        elif address == SYNC_ID:
            is_valid = len(data) <= _MAX_SYNC_BYTES
            if is_valid:
                for tpdo in self._tpdos:
                    tpdo.on_sync()
        elif address & REMOTE:
            is_valid = True
            self._on_node_guarding_request()
        else:
            is_valid = len(data) == _SDO_BYTES
            if is_valid and self._nmt_state != NmtState.STOPPED:
                self._sdo.receive(data, self.host.now_us)
        self._update_due_time()
        return is_valid

    def _on_nmt(self, data: bytes) -> bool:
        """Carry out an NMT command that is meant for this device, and return whether the frame was valid."""
        if len(data) != _NMT_BYTES:
            return False
        command, node_id = data
        if node_id not in (_ALL_NODES, self._node_id):
            return True

        if command == _RESET_NODE:
            self.host.command("reset")
        elif command == _RESET_COMMUNICATION:
            self.start()
        elif command not in _STATES_BY_COMMAND:
            return False
        elif _STATES_BY_COMMAND[command] != self._nmt_state:
            self._enter(_STATES_BY_COMMAND[command])
            state_name = self._nmt_state.name.lower().replace("_", "-")
            self.host.events.record_rate_limited("command", f"NMT {state_name}")
        return True

    def _on_node_guarding_request(self) -> None:
        if self.dictionary.values[HEARTBEAT_TIME_MS]:
            return  # CiA 301 does not allow node guarding and the heartbeat at the same time.
        self._send_error_control(self._nmt_state | self._node_guarding_toggle)
        self._node_guarding_toggle ^= _NODE_GUARDING_TOGGLE

    def _enter(self, state: NmtState) -> None:
        self._nmt_state = state
        if state == NmtState.STOPPED:
            self._sdo.reset()
        for tpdo in self._tpdos:
            tpdo.restart(operational=state == NmtState.OPERATIONAL)

    def _write(self, key: ObjectKey, value: int, on_done: WriteCallback) -> None:
        """Apply an SDO download, and restart the timer that it affects. Raise AbortError to refuse the value."""
        if key in _SIGNATURES:
            self._store_or_restore(key, value, on_done)
            return

        check_write(self.dictionary, key, value)
        self.dictionary.values[key] = effective_value(key, value)
        if key == HEARTBEAT_TIME_MS:
            self._restart_heartbeat()
        index, _ = key
        for tpdo in self._tpdos:
            if index == tpdo.communication_index:
                tpdo.restart(operational=self._nmt_state == NmtState.OPERATIONAL)
        on_done(None)

    def _store_or_restore(self, key: ObjectKey, signature: int, on_done: WriteCallback) -> None:
        """Store the values that differ from their defaults. A restore stores none, and acts at the next reset."""
        if signature.to_bytes(4, "little") != _SIGNATURES[key]:
            raise AbortError(AbortCode.CANNOT_STORE)

        def on_stored(is_stored: bool) -> None:
            if is_stored:
                on_done(None)
            else:
                on_done(AbortCode.CANNOT_STORE)

        to_store = {}
        if key == STORE_PARAMETERS:
            differences = self.dictionary.values.items() - self.dictionary.defaults.items()
            to_store = {_format_key(changed_key): value for changed_key, value in sorted(differences)}
        self.host.nvm.store(_NVM_SECTION, to_store, on_stored)

    def _power_on_values(self, saved: Mapping[str, dict[str, Any]]) -> dict[ObjectKey, int]:
        """Return the defaults with the stored parameters applied, or raise InputError for a bad stored parameter."""
        entries = self.dictionary.entries
        writable_keys = {_format_key(key): key for key, entry in entries.items() if entry.access == "rw"}
        stored = saved.get(_NVM_SECTION, {})

        values = dict(self.dictionary.defaults)
        for name, value in stored.items():
            key = writable_keys.get(name)
            if key is None or not 0 <= value < 256 ** entries[key].size:
                raise InputError(f"CANopen object {name} cannot be {value}")
            values[key] = effective_value(key, value)

        # The entries of a mapping depend on each other, so the rules apply only when all values are in place.
        for name in stored:
            try:
                check_value(self.dictionary, writable_keys[name], values)
            except AbortError as error:
                raise InputError(f"CANopen object {name}: {error}") from None
        return values

    def _send_emergency(self, data: bytes) -> None:
        cob_id = self.dictionary.values[EMCY_COB_ID]
        if self._nmt_state != NmtState.STOPPED and not cob_id & COB_ID_INVALID:
            self.host.transmitter.send("EMCY", cob_id & LAST_STANDARD_ID, data)

    def _send_sdo(self, data: bytes) -> None:
        if self._nmt_state != NmtState.STOPPED:  # A store can finish after the master has stopped the device.
            self.host.transmitter.send("SDO", self.sends["SDO"], data)

    def _send_error_control(self, state_byte: int) -> None:
        """Send a boot-up message, a heartbeat or a node guarding response. All three share one CAN ID."""
        self.host.transmitter.send("heartbeat", self.sends["heartbeat"], bytes([state_byte]))

    def _restart_heartbeat(self) -> None:
        self._heartbeat_started_us = self.host.now_us
        self._schedule_heartbeat()

    def _schedule_heartbeat(self) -> None:
        own_period_us = self.own_period_us("heartbeat")
        if own_period_us:
            period_us = self.host.transmitter.periods_us.get("heartbeat", own_period_us)
            self._heartbeat_due_us = next_period_us(self._heartbeat_started_us, period_us, self.host.now_us)
        else:
            self._heartbeat_due_us = NEVER_US

    def _update_due_time(self) -> None:
        """Set `due_us` to the earliest of the device's timers."""
        deadlines_us = [tpdo.due_us for tpdo in self._tpdos]
        if self._emergencies:
            deadlines_us.append(self._emergencies[0].due_us)
        self.due_us = min(self._heartbeat_due_us, self._sdo.due_us, *deadlines_us)


def _format_key(key: ObjectKey) -> str:
    """Return an entry's name in the saved state, such as `1017:00`."""
    index, sub_index = key
    return f"{index:04X}:{sub_index:02X}"
