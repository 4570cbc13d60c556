"""This module simulates the battery management unit (BMU) of a TABOS battery.

The BMU speaks two protocols at once: CANopen, and an older protocol in which a host polls for fixed replies. Both
protocols carry the same 16-bit words, so one table encodes the words, and each protocol has a table that places them.
docs/protocol-tabos.md describes the layouts.
"""

import struct
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from bmsnode import __version__
from bmsnode.expression import round_to_raw
from bmsnode.firmware.faults import BY_CODE
from bmsnode.firmware.protection import FaultChange
from bmsnode.firmware.readings import Readings
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.canopen.communication import communication_objects
from bmsnode.protocols.services.canopen.device import CanopenDevice
from bmsnode.protocols.services.canopen.dictionary import ObjectEntry
from bmsnode.protocols.services.canopen.eds import format_eds
from bmsnode.protocols.services.keys import TabosSettings

# The position of the rotary switch is added to each of these values.
_FIRST_NODE_ID = 0x10
_FIRST_POLLED_CAN_ID = 0x460
_FIRST_POLLED_ADDRESS = 0x60


def attach(host: Host, _: bool, settings: TabosSettings) -> list[Service]:
    """Create the CANopen device and the polled protocol of a node."""
    return [TabosDevice(host, settings), TabosPolled(host, settings)]


def export_eds(services: Sequence[Service]) -> str:
    """Return the electronic data sheet (EDS) of the CANopen device among a node's services."""
    device = next(service for service in services if isinstance(service, CanopenDevice))
    return format_eds(device.dictionary)


def _unsigned_byte(value: float) -> int:
    """Round a value and saturate it to an unsigned byte."""
    return max(0, min(0xFF, round_to_raw(value)))


def _unsigned_word(value: float) -> int:
    """Round a value and saturate it to an unsigned 16-bit word."""
    return max(0, min(0xFFFF, round_to_raw(value)))


def _signed_word(value: float) -> int:
    """Round a value and saturate it to a 16-bit word in two's complement."""
    return max(-0x8000, min(0x7FFF, round_to_raw(value))) & 0xFFFF


def _status_word(readings: Readings) -> int:
    """Encode the active faults as status bits."""
    fault = readings.fault
    bmu_error = fault.communication or fault.balancing or fault.precharge or fault.isolation or fault.contactor_welded
    flags_from_bit_0 = (
        fault.cell_over_voltage or fault.pack_over_voltage,
        fault.cell_under_voltage or fault.pack_under_voltage,
        fault.charge_over_current,
        fault.discharge_over_current,
        fault.over_temperature,
        fault.under_temperature,
        bmu_error,
    )
    return sum(flag << bit for bit, flag in enumerate(flags_from_bit_0))


_WORD_ENCODERS: dict[str, Callable[[Readings], int]] = {
    "voltage": lambda readings: _unsigned_word(readings.voltage_v * 100),
    "current": lambda readings: _signed_word(readings.current_a * 100),
    "status": _status_word,
    "time_to_full": lambda readings: _unsigned_word(readings.time_to_full_min),
    "time_to_empty": lambda readings: _unsigned_word(readings.time_to_empty_min),
    "soc_soh": lambda readings: _unsigned_byte(readings.soc_percent) << 8 | _unsigned_byte(readings.soh_percent),
    "soh_soc": lambda readings: _unsigned_byte(readings.soh_percent) << 8 | _unsigned_byte(readings.soc_percent),
    "remaining_charge": lambda readings: _unsigned_word(readings.remaining_ah * 100),
    "remaining_energy": lambda readings: _unsigned_word(readings.remaining_wh * 10),
    "temperature": lambda readings: _signed_word(readings.temperature_max_c * 10),
    "cycles": lambda readings: _unsigned_word(readings.cycles),
    "zero": lambda readings: 0,
}


class _BatteryObject(NamedTuple):
    """A 32-bit CANopen object holds two words."""

    name: str
    high_word: str
    low_word: str


_BATTERY_OBJECTS = {
    0x6000: _BatteryObject("Voltage and current", "voltage", "current"),
    0x6001: _BatteryObject("Status and time to full", "status", "time_to_full"),
    0x6002: _BatteryObject("Time to empty, SOC and SOH", "time_to_empty", "soc_soh"),
    0x6003: _BatteryObject("Remaining charge and energy", "remaining_charge", "remaining_energy"),
    0x6004: _BatteryObject("Temperature", "zero", "temperature"),
}
_DEFAULT_TPDO_MAPPINGS = ([0x6000, 0x6001], [0x6002, 0x6003], [0x6004])


class _ErrorClass(NamedTuple):
    """CANopen reports a class of faults with an EMCY error code, and with bits in the error register."""

    emcy_code: int
    register_bits: int


# The unit of a fault's threshold decides its class. Bit 0 of the error register is the generic error.
_ERROR_CLASSES_BY_UNIT = {
    "A": _ErrorClass(emcy_code=0x2000, register_bits=0x03),
    "V": _ErrorClass(emcy_code=0x3000, register_bits=0x05),
    "°C": _ErrorClass(emcy_code=0x4000, register_bits=0x09),
}
_DEVICE_HARDWARE_ERROR = _ErrorClass(emcy_code=0x5000, register_bits=0x01)
_EMCY_ERROR_RESET = 0x0000

# Byte 1 of a reply is its number, and three words follow.
_WORDS_BY_REPLY = {
    1: ("voltage", "current", "status"),
    2: ("time_to_full", "time_to_empty", "soh_soc"),
    3: ("remaining_charge", "remaining_energy", "temperature"),
    4: ("cycles", "zero", "zero"),
}
# Byte 1 of a poll selects the replies.
_REPLIES_BY_POLL = {0x00: (1, 2, 3), 0x10: (1,), 0x20: (2,), 0x30: (3,), 0x40: (4,)}


def _error_class(fault_code: int) -> _ErrorClass:
    return _ERROR_CLASSES_BY_UNIT.get(BY_CODE[fault_code].threshold.unit, _DEVICE_HARDWARE_ERROR)


class TabosDevice(CanopenDevice):
    """The CANopen device has the battery's objects, and reports each change of the faults with an EMCY."""

    def __init__(self, host: Host, settings: TabosSettings) -> None:
        table = communication_objects(
            device_name="bmsnode TABOS BMU",
            software_version=__version__,
            serial_number=settings.switch + 1,
            read_error_register=self._read_error_register,
            tpdo_mappings=_DEFAULT_TPDO_MAPPINGS,
        )
        for index, battery_object in _BATTERY_OBJECTS.items():
            read_live = partial(self._read_battery_object, battery_object)
            table[index] = ObjectEntry(battery_object.name, size=4, access="ro", read_live=read_live)
        super().__init__(host, table, node_id=_FIRST_NODE_ID + settings.switch, autostart=settings.autostart)

    def on_fault_changes(self, changes: list[FaultChange]) -> None:
        for change in changes:
            fault_code = change.fault.code
            emcy_code = _EMCY_ERROR_RESET
            if fault_code and not change.cleared:
                emcy_code = _error_class(fault_code).emcy_code
            reported = self.host.reading_overrides.describing(self.host.reported_readings, change.fault)
            self.queue_emergency(emcy_code, manufacturer_data=_unsigned_word(reported.fault_code).to_bytes(2, "little"))

    def _read_battery_object(self, battery_object: _BatteryObject) -> int:
        readings = self.host.reported_readings
        high_word = _WORD_ENCODERS[battery_object.high_word](readings)
        low_word = _WORD_ENCODERS[battery_object.low_word](readings)
        return high_word << 16 | low_word

    def _read_error_register(self) -> int:
        register = 0
        for fault_code, rule in BY_CODE.items():
            if getattr(self.host.reported_readings.fault, rule.name):
                register |= _error_class(fault_code).register_bits
        return register


class TabosPolled(Service):
    """The service answers polls. Polls and replies share one CAN ID, and both have the battery's address in byte 0."""

    def __init__(self, host: Host, settings: TabosSettings) -> None:
        super().__init__(host)
        can_id = _FIRST_POLLED_CAN_ID + settings.switch
        self.sends = {"polled": can_id}
        self.listens = {can_id}
        self._battery_address = _FIRST_POLLED_ADDRESS + settings.switch

    def distinguishes(self, one: Readings, other: Readings) -> bool:
        return any(encode(one) != encode(other) for encode in _WORD_ENCODERS.values())

    def receive(self, address: int, data: bytes) -> bool:
        """Answer a poll, and return whether the frame was valid."""
        if not data or data[0] != self._battery_address:
            return False
        selector = int.from_bytes(data[1:2])  # A poll of one byte means the same as a selector of 0.
        if selector not in _REPLIES_BY_POLL:
            return selector in _WORDS_BY_REPLY  # A reply on the shared ID is valid, but needs no answer.

        readings = self.host.reported_readings
        for number in _REPLIES_BY_POLL[selector]:
            words = [_WORD_ENCODERS[name](readings) for name in _WORDS_BY_REPLY[number]]
            reply = struct.pack("<BB3H", self._battery_address, number, *words)
            self.host.transmitter.send("polled", address, reply, page=number)
        return True
