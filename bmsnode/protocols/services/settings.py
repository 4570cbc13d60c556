"""This service lets a device read, write, save and restore protection settings over the bus.

docs/protocol-bms.md describes the layout of the request and of the reply.
"""

import struct
from enum import IntEnum
from operator import attrgetter
from typing import NamedTuple

from bmsnode.errors import InputError
from bmsnode.firmware.settings import SAVED_SECTION, changed, flattened
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.channel import Channel

# Byte 0 of a request is the operation.
_READ = 0
_WRITE = 1
_SAVE = 2
_RESTORE = 3

_MIN_REQUEST_BYTES = {_READ: 2, _WRITE: 8, _SAVE: 1, _RESTORE: 1}
_VALUE_OFFSET = 4


class _BusSetting(NamedTuple):
    """A firmware setting travels on the bus as a scaled integer."""

    key: str
    counts_per_unit: int


# Byte 1 of a request is the number of the setting.
_SETTINGS = {
    1: _BusSetting("protection.cell_over_voltage.limit_v", 1000),
    2: _BusSetting("protection.cell_over_voltage.hysteresis_v", 1000),
    3: _BusSetting("protection.cell_under_voltage.limit_v", 1000),
    4: _BusSetting("protection.cell_under_voltage.hysteresis_v", 1000),
    5: _BusSetting("protection.over_temperature.limit_c", 10),
    6: _BusSetting("protection.over_temperature.hysteresis_c", 10),
    7: _BusSetting("protection.under_temperature.limit_c", 10),
    8: _BusSetting("protection.under_temperature.hysteresis_c", 10),
    9: _BusSetting("protection.over_current.limit_a", 10),
    10: _BusSetting("balancing.start_v", 1000),
    11: _BusSetting("balancing.stop_v", 1000),
}


class SettingStatus(IntEnum):
    """Byte 2 of a reply holds the result of the request."""

    DONE = 0
    UNKNOWN_SETTING = 1
    OUT_OF_RANGE = 2
    MALFORMED = 3
    CANNOT_STORE = 4


def attach(host: Host, channel: Channel, _: None) -> list[Service]:
    """Create the settings service of a node."""
    return [SettingsService(host, *channel.addresses)]


class SettingsService(Service):
    """The service answers each request with one frame, which holds a status and the value in force."""

    def __init__(self, host: Host, request_address: int, reply_address: int) -> None:
        super().__init__(host)
        self.listens = {request_address}
        self.sends = {"settings": reply_address}

    def receive(self, address: int, data: bytes) -> bool:
        """Carry out a request, and return whether the request was well formed."""
        if not data:
            return False
        operation = data[0]
        number = int.from_bytes(data[1:2])  # A save or a restore may leave this byte out.

        if operation not in _MIN_REQUEST_BYTES or len(data) < _MIN_REQUEST_BYTES[operation]:
            self._reply(operation, number, SettingStatus.MALFORMED)
            return False

        if operation == _SAVE:
            self._save_and_reply(number)
        elif operation == _RESTORE:
            self.host.firmware.configure(self.host.configured)
            self.host.events.record_rate_limited("setting", "settings restored to the configured values")
            self._reply(operation, number, SettingStatus.DONE)
        elif number not in _SETTINGS:
            self._reply(operation, number, SettingStatus.UNKNOWN_SETTING)
        elif operation == _WRITE:
            (counts,) = struct.unpack_from("<i", data, _VALUE_OFFSET)
            status = self._write(_SETTINGS[number], counts)
            self._reply(operation, number, status)
        else:
            self._reply(operation, number, SettingStatus.DONE)
        return True

    def _save_and_reply(self, number: int) -> None:
        """Store the settings in non-volatile memory, and reply when the store has succeeded or failed."""

        def reply(is_stored: bool) -> None:
            if is_stored:
                self._reply(_SAVE, number, SettingStatus.DONE)
            else:
                self._reply(_SAVE, number, SettingStatus.CANNOT_STORE)

        # Only the differences are saved, so that later edits to the configuration still take effect.
        in_force = flattened(self.host.firmware.settings)
        configured = flattened(self.host.configured)
        differences = in_force.items() - configured.items()
        self.host.nvm.store(SAVED_SECTION, dict(sorted(differences)), reply)

    def _write(self, setting: _BusSetting, counts: int) -> SettingStatus:
        """Apply a new value, unless the firmware's settings would become invalid."""
        firmware = self.host.firmware
        value = counts / setting.counts_per_unit
        try:
            firmware.configure(changed(firmware.settings, {setting.key: value}))
        except InputError:
            return SettingStatus.OUT_OF_RANGE
        self.host.events.record_rate_limited("setting", f"setting {setting.key} = {value:g}")
        return SettingStatus.DONE

    def _reply(self, operation: int, number: int, status: SettingStatus) -> None:
        """Send a reply. The reply to a read or a write of a known setting holds the value in force."""
        counts = 0
        if operation in (_READ, _WRITE) and number in _SETTINGS:
            setting = _SETTINGS[number]
            value = attrgetter(setting.key)(self.host.firmware.settings)
            counts = round(value * setting.counts_per_unit)
        data = struct.pack("<BBBxi", operation, number, status, counts)
        self.host.transmitter.send("settings", self.sends["settings"], data)
