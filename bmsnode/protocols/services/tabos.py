"""A TABOS battery's BMU: its CANopen objects, and the older polled protocol, from one table of values."""

import struct
from collections.abc import Callable, Sequence
from functools import partial

from bmsnode import __version__
from bmsnode.expression import nearest
from bmsnode.firmware.faults import BY_CODE
from bmsnode.firmware.protection import FaultChange
from bmsnode.firmware.readings import Readings
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.canopen.device import CanopenDevice
from bmsnode.protocols.services.canopen.dictionary import ObjectEntry, communication_objects
from bmsnode.protocols.services.canopen.eds import eds
from bmsnode.protocols.services.keys import TabosSettings


def attach(host: Host, _: bool, settings: TabosSettings) -> list[Service]:
    return [TabosDevice(host, settings), TabosPolled(host, settings)]


def export_eds(services: Sequence[Service]) -> str:
    return next(eds(service.dictionary) for service in services if isinstance(service, CanopenDevice))


def _fit(value: float, low: int = 0, high: int = 0xFFFF) -> int:
    return max(low, min(high, nearest(value))) & 0xFFFF


def _status(readings: Readings) -> int:
    fault = readings.fault
    bits = (
        fault.cell_over_voltage or fault.pack_over_voltage,
        fault.cell_under_voltage or fault.pack_under_voltage,
        fault.charge_over_current,
        fault.discharge_over_current,
        fault.over_temperature,
        fault.under_temperature,
        fault.communication or fault.balancing or fault.precharge or fault.isolation or fault.contactor_welded,
    )
    return sum(bit << place for place, bit in enumerate(bits))


_WORDS: dict[str, Callable[[Readings], int]] = {  # each of 16 bits
    "voltage": lambda r: _fit(r.voltage_v * 100),
    "current": lambda r: _fit(r.current_a * 100, -0x8000, 0x7FFF),
    "status": _status,
    "to_full": lambda r: _fit(r.time_to_full_min),
    "to_empty": lambda r: _fit(r.time_to_empty_min),
    "soc_high": lambda r: _fit(r.soc_percent) << 8 | _fit(r.soh_percent),
    "soc_low": lambda r: _fit(r.soh_percent) << 8 | _fit(r.soc_percent),
    "remaining": lambda r: _fit(r.remaining_ah * 100),
    "energy": lambda r: _fit(r.remaining_wh * 10),
    "temperature": lambda r: _fit(r.temperature_max_c * 10, -0x8000, 0x7FFF),
    "cycles": lambda r: _fit(r.cycles),
    "zero": lambda r: 0,
}
_OBJECTS = {  # name, high half, low half
    0x6000: ("Voltage and current", "voltage", "current"),
    0x6001: ("Status and time to full", "status", "to_full"),
    0x6002: ("Time to empty, SOC and SOH", "to_empty", "soc_high"),
    0x6003: ("Remaining charge and energy", "remaining", "energy"),
    0x6004: ("Temperature", "zero", "temperature"),
}
_TPDOS = ([0x6000, 0x6001], [0x6002, 0x6003], [0x6004])
_REPLIES = {
    1: ("voltage", "current", "status"),
    2: ("to_full", "to_empty", "soc_low"),
    3: ("remaining", "energy", "temperature"),
    4: ("cycles", "zero", "zero"),
}
_POLLS = {0x00: (1, 2, 3), 0x10: (1,), 0x20: (2,), 0x30: (3,), 0x40: (4,)}
# By the unit of a fault's limit: its EMCY code, and its bits in the error register.
_EMERGENCIES = {"A": (0x2000, 0x03), "V": (0x3000, 0x05), "°C": (0x4000, 0x09)}
_DEVICE_ERROR = (0x5000, 0x01)


class TabosDevice(CanopenDevice):
    def __init__(self, host: Host, settings: TabosSettings) -> None:
        table = communication_objects("bmsnode TABOS BMU", __version__, settings.switch + 1, self._errors, _TPDOS)
        for index, (name, high, low) in _OBJECTS.items():
            table[index] = ObjectEntry(name, 4, "ro", live=partial(self._halves, high, low))
        super().__init__(host, table, 0x10 + settings.switch, settings.autostart)

    def on_fault_changes(self, changes: list[FaultChange]) -> None:
        for fault, cleared in changes:
            code = (
                _EMERGENCIES.get(BY_CODE[fault.code].guard.unit, _DEVICE_ERROR)[0] if fault.code and not cleared else 0
            )
            self.emergency(code, fault.code.to_bytes(2, "little"))

    def _halves(self, high: str, low: str) -> int:
        readings = self.host.firmware.readings
        return _WORDS[high](readings) << 16 | _WORDS[low](readings)

    def _errors(self) -> int:
        register = 0
        for rule in BY_CODE.values():
            if getattr(self.host.firmware.readings.fault, rule.name):
                register |= _EMERGENCIES.get(rule.guard.unit, _DEVICE_ERROR)[1]
        return register


class TabosPolled(Service):
    def __init__(self, host: Host, settings: TabosSettings) -> None:
        super().__init__(host)
        self._order = 0x60 + settings.switch
        self.sends = {"polled": 0x400 + self._order}
        self.listens = {0x400 + self._order}

    def carries(self, one: Readings, other: Readings) -> bool:
        return any(word(one) != word(other) for word in _WORDS.values())

    def receive(self, address: int, data: bytes) -> bool:
        if not data or data[0] != self._order:
            return False
        poll = data[1] if len(data) > 1 else 0
        for number in _POLLS.get(poll, ()):
            words = (_WORDS[name](self.host.firmware.readings) for name in _REPLIES[number])
            self.host.transmitter.send(
                "polled", address, struct.pack("<BB3H", self._order, number, *words), page=number
            )
        return poll in _POLLS or poll in _REPLIES
