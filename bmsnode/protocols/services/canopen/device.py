"""The device: NMT, boot-up, heartbeat, node guarding, EMCY and stored parameters."""

import struct
from collections import deque
from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import Any

from bmsnode.errors import InputError
from bmsnode.protocols.address import LAST_STANDARD_ID, REMOTE
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.canopen import dictionary as objects
from bmsnode.protocols.services.canopen.dictionary import AbortError, Code, Dictionary, Key
from bmsnode.protocols.services.canopen.pdo import Tpdo
from bmsnode.protocols.services.canopen.rules import check_value, check_write
from bmsnode.protocols.services.canopen.sdo import SdoServer
from bmsnode.ticks import LEAD_US, MS_US, NEVER_US

SECTION = "canopen"
_NMT, _SYNC = 0x000, 0x080
_RESET_NODE, _RESET_COMMUNICATION = 0x81, 0x82
_SIGNATURES = {objects.STORE: b"save", objects.RESTORE: b"load"}


class NmtState(IntEnum):
    STOPPED = 0x04
    OPERATIONAL = 0x05
    PRE_OPERATIONAL = 0x7F


_NMT_COMMANDS = {0x01: NmtState.OPERATIONAL, 0x02: NmtState.STOPPED, 0x80: NmtState.PRE_OPERATIONAL}


class CanopenDevice(Service):
    def __init__(self, host: Host, table: objects.Table, node_id: int, autostart: bool) -> None:
        super().__init__(host)
        self.dictionary = Dictionary(table, node_id)
        self._node_id = node_id
        self._autostart = autostart
        self._sdo = SdoServer(self.dictionary, self._write, self._send_sdo)
        numbers = [number for number in range(4) if objects.TPDO_COMMUNICATION + number in table]
        self._tpdos = [Tpdo(host, self.dictionary, number) for number in numbers]
        self.sends = {"EMCY": 0x80 + node_id, "SDO": 0x580 + node_id, "heartbeat": 0x700 + node_id}
        self.sends |= {tpdo.name: tpdo.cob_id for tpdo in self._tpdos}
        self.listens = {_NMT, _SYNC, 0x600 + node_id, 0x700 + node_id | REMOTE}

    def start(self) -> None:
        self.dictionary.values = self._power_on_values(self.host.nvm.sections)
        self._guard_toggle = 0
        self._emergencies: deque[tuple[int, bytes]] = deque(maxlen=64)
        self._sdo.forget()
        self.host.transmitter.send("heartbeat", self.sends["heartbeat"], b"\0")
        self._restart_heartbeat()
        self._enter(NmtState.OPERATIONAL if self._autostart else NmtState.PRE_OPERATIONAL)
        self._plan()

    def check_saved(self, saved: Mapping[str, dict[str, Any]]) -> None:
        self._power_on_values(saved)

    def emergency(self, code: int, details: bytes) -> None:
        """Queues an EMCY, to go out with this tick's frames."""
        after_us = self._emergencies[-1][0] + self.host.gap_us if self._emergencies else 0
        data = struct.pack("<H1s5s", code, self.dictionary.read(objects.ERROR_REGISTER), details)
        self._emergencies.append((max(self.host.now_us + LEAD_US, after_us), data))
        self._plan()

    def run(self) -> None:
        now_us, values = self.host.now_us, self.dictionary.values
        if self._emergencies and self._emergencies[0][0] <= now_us:
            _, data = self._emergencies.popleft()
            if self._state != NmtState.STOPPED and not values[objects.EMCY_ID] & objects.INVALID:
                self.host.transmitter.send("EMCY", values[objects.EMCY_ID] & LAST_STANDARD_ID, data)
        for tpdo in self._tpdos:
            if tpdo.due_us <= now_us:
                tpdo.run()
        if self._sdo.due_us <= now_us:
            self._sdo.time_out()
        if self._heartbeat_us <= now_us:
            self._restart_heartbeat()
            self.host.transmitter.send("heartbeat", self.sends["heartbeat"], bytes([self._state]))
        self._plan()

    def receive(self, address: int, data: bytes) -> bool:
        understood = True
        if address == _NMT:
            understood = len(data) == 2 and (data[1] not in (0, self._node_id) or self._manage(data[0]))
        elif address == _SYNC:
            if understood := len(data) <= 1:
                for tpdo in self._tpdos:
                    tpdo.sync()
        elif address & REMOTE:
            if not self.dictionary.values[objects.HEARTBEAT_MS]:
                self.host.transmitter.send(
                    "heartbeat", self.sends["heartbeat"], bytes([self._state | self._guard_toggle])
                )
                self._guard_toggle ^= 0x80
        elif (understood := len(data) == 8) and self._state != NmtState.STOPPED:
            self._sdo.receive(data, self.host.now_us)
        self._plan()
        return understood

    def _manage(self, command: int) -> bool:
        if command == _RESET_NODE:
            self.host.command("reset")
        elif command == _RESET_COMMUNICATION:
            self.start()
        elif command not in _NMT_COMMANDS:
            return False
        elif _NMT_COMMANDS[command] != self._state:
            self._enter(_NMT_COMMANDS[command])
            self.host.events.note("command", f"NMT {self._state.name.lower().replace('_', '-')}")
        return True

    def _enter(self, state: NmtState) -> None:
        self._state = state
        if state == NmtState.STOPPED:
            self._sdo.forget()
        for tpdo in self._tpdos:
            tpdo.restart(state == NmtState.OPERATIONAL)

    def _write(self, key: Key, value: int, done: Callable[[Code | None], None]) -> None:
        dictionary = self.dictionary
        if key in _SIGNATURES:
            if value.to_bytes(4, "little") != _SIGNATURES[key]:
                raise AbortError(Code.CANNOT_STORE)
            differing = dictionary.values.items() - dictionary.defaults.items() if key == objects.STORE else ()
            stored = {_spell(key): value for key, value in sorted(differing)}
            self.host.nvm.store(SECTION, stored, lambda safe: done(None if safe else Code.CANNOT_STORE))
            return
        check_write(dictionary, key, value)
        dictionary.values[key] = objects.as_kept(key, value)
        if key == objects.HEARTBEAT_MS:
            self._restart_heartbeat()
        for tpdo in self._tpdos:
            if key[0] == tpdo.index:
                tpdo.restart(self._state == NmtState.OPERATIONAL)
        done(None)

    def _power_on_values(self, saved: Mapping[str, dict[str, Any]]) -> dict[Key, int]:
        entries, values = self.dictionary.entries, dict(self.dictionary.defaults)
        writable = {_spell(key): key for key, entry in entries.items() if entry.access == "rw"}
        stored = saved.get(SECTION, {})
        for name, value in stored.items():
            if name not in writable or not 0 <= value < 256 ** entries[writable[name]].size:
                raise InputError(f"CANopen object {name} cannot be {value}")
            values[writable[name]] = objects.as_kept(writable[name], value)
        for name in stored:
            try:
                check_value(self.dictionary, writable[name], values)
            except AbortError as error:
                raise InputError(f"CANopen object {name}: {error}") from None
        return values

    def _send_sdo(self, data: bytes) -> None:
        if self._state != NmtState.STOPPED:  # the answer to a store can come after a stop
            self.host.transmitter.send("SDO", self.sends["SDO"], data)

    def _restart_heartbeat(self) -> None:
        period_us = self.dictionary.values[objects.HEARTBEAT_MS] * MS_US
        self._heartbeat_us = self.host.now_us + period_us if period_us else NEVER_US

    def _plan(self) -> None:
        emergency_us = self._emergencies[0][0] if self._emergencies else NEVER_US
        self.due_us = min(emergency_us, self._heartbeat_us, self._sdo.due_us, *(t.due_us for t in self._tpdos))


def _spell(key: Key) -> str:
    return "{:04X}:{:02X}".format(*key)
