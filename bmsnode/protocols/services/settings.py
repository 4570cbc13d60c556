"""Reads and writes protection settings over the bus. docs/protocol-bms.md has the layout."""

import struct
from enum import IntEnum
from operator import attrgetter

from bmsnode.errors import InputError
from bmsnode.firmware.settings import SAVED_SECTION, changed, flattened
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.channel import Channel

_READ, _WRITE, _SAVE, _RESTORE = range(4)
_SETTINGS = {  # number: key, and steps for each of its units
    1: ("protection.cell_over_voltage.limit_v", 1000),
    2: ("protection.cell_over_voltage.hysteresis_v", 1000),
    3: ("protection.cell_under_voltage.limit_v", 1000),
    4: ("protection.cell_under_voltage.hysteresis_v", 1000),
    5: ("protection.over_temperature.limit_c", 10),
    6: ("protection.over_temperature.hysteresis_c", 10),
    7: ("protection.under_temperature.limit_c", 10),
    8: ("protection.under_temperature.hysteresis_c", 10),
    9: ("protection.over_current.limit_a", 10),
    10: ("balancing.start_v", 1000),
    11: ("balancing.stop_v", 1000),
}


class SettingStatus(IntEnum):
    DONE = 0
    UNKNOWN_SETTING = 1
    OUT_OF_RANGE = 2
    MALFORMED = 3
    CANNOT_STORE = 4


def attach(host: Host, channel: Channel, _: None) -> list[Service]:
    return [SettingsService(host, *channel.addresses)]


class SettingsService(Service):
    def __init__(self, host: Host, request: int, reply: int) -> None:
        super().__init__(host)
        self.listens = {request}
        self.sends = {"settings": reply}

    def receive(self, address: int, data: bytes) -> bool:
        if not data:
            return False
        host, status = self.host, SettingStatus.DONE
        operation, number = data.ljust(2, b"\0")[:2]
        if operation == _SAVE:
            # Only what differs is saved, so that later edits to the configuration still take effect.
            differing = flattened(host.firmware.settings).items() - flattened(host.configured).items()
            host.nvm.store(
                SAVED_SECTION,
                dict(sorted(differing)),
                lambda stored: self._reply(_SAVE, number, SettingStatus.DONE if stored else SettingStatus.CANNOT_STORE),
            )
            return True
        if operation == _RESTORE:
            host.firmware.configure(host.configured)
            host.events.note("setting", "settings restored to the configured values")
        elif operation > _RESTORE or len(data) < (8 if operation == _WRITE else 2):
            status = SettingStatus.MALFORMED
        elif number not in _SETTINGS:
            status = SettingStatus.UNKNOWN_SETTING
        elif operation == _WRITE:
            status = self._write(*_SETTINGS[number], *struct.unpack_from("<i", data, 4))
        self._reply(operation, number, status)
        return status != SettingStatus.MALFORMED

    def _write(self, key: str, steps_per_unit: int, steps: int) -> SettingStatus:
        firmware = self.host.firmware
        try:
            firmware.configure(changed(firmware.settings, {key: steps / steps_per_unit}))
        except InputError:
            return SettingStatus.OUT_OF_RANGE
        self.host.events.note("setting", f"setting {key} = {steps / steps_per_unit:g}")
        return SettingStatus.DONE

    def _reply(self, operation: int, number: int, status: SettingStatus) -> None:
        steps = 0
        if operation in (_READ, _WRITE) and number in _SETTINGS:
            key, steps_per_unit = _SETTINGS[number]
            steps = round(attrgetter(key)(self.host.firmware.settings) * steps_per_unit)
        self.host.transmitter.send(
            "settings", self.sends["settings"], struct.pack("<BBBxi", operation, number, status, steps)
        )
