"""This module simulates the battery management unit (BMU) of a TABOS battery.

The BMU speaks two protocols at once: CANopen, and an older protocol in which a host polls for fixed replies. Both
protocols carry the same 16-bit words, which `tabos_words` defines, and each protocol has a table that places them.
docs/protocol-tabos.md describes the layouts.
"""

import struct
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from cantools.database import Signal

from bmsnode import __version__
from bmsnode.firmware.faults import BY_CODE
from bmsnode.firmware.protection import FaultChange
from bmsnode.firmware.readings import Readings
from bmsnode.protocols.engine.compiled_profile import CompiledProfile
from bmsnode.protocols.engine.wire import WireMessage, WirePage
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.canopen.communication import (
    EMCY_BASE,
    HEARTBEAT_BASE,
    SDO_RESPONSE_BASE,
    communication_objects,
    tpdo_base,
)
from bmsnode.protocols.services.canopen.device import CanopenDevice
from bmsnode.protocols.services.canopen.dictionary import ObjectEntry
from bmsnode.protocols.services.canopen.eds import format_eds
from bmsnode.protocols.services.keys import TabosSettings
from bmsnode.protocols.services.tabos_words import WORDS, encode_word, signals_of_words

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


def describe_wire(messages: list[WireMessage], profile: CompiledProfile) -> list[WireMessage]:
    """Add the polled replies and the frames of the CANopen device to the description of the profile's messages."""
    settings = profile.service_settings["tabos"]
    assert isinstance(settings, TabosSettings)
    node_id = _FIRST_NODE_ID + settings.switch

    reply_pages = []
    for number, words in _WORDS_BY_REPLY.items():
        selectors = {_ADDRESS_SIGNAL: _FIRST_POLLED_ADDRESS + settings.switch, _REPLY_NUMBER_SIGNAL: number}
        reply_pages.append(WirePage(selectors, signals_of_words(words, first_byte=2)))
    upload_pages = []
    for index, battery_object in _BATTERY_OBJECTS.items():
        halves = (battery_object.low_word, battery_object.high_word)
        selectors = {_SDO_HEADER_SIGNAL: index << 8 | _UPLOAD_OF_FOUR_BYTES}
        upload_pages.append(WirePage(selectors, signals_of_words(halves, first_byte=4)))
    emergency_page = WirePage({}, signals_of_words(["fault_code"], first_byte=3))

    own_messages = [
        WireMessage("polled", _FIRST_POLLED_CAN_ID + settings.switch, pages=reply_pages, shares_its_id=True),
        WireMessage("SDO", SDO_RESPONSE_BASE + node_id, pages=upload_pages),
        WireMessage("EMCY", EMCY_BASE + node_id, pages=[emergency_page], trigger="fault"),
        WireMessage("heartbeat", HEARTBEAT_BASE + node_id),
    ]
    # A master can change what a TPDO holds, and a TPDO does not show its mapping. So no reading is taken from a TPDO.
    for number in range(len(_DEFAULT_TPDO_MAPPINGS)):
        own_messages.append(WireMessage(f"TPDO{number + 1}", tpdo_base(number) + node_id))
    return messages + own_messages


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

# These signals tell the decoder which words a frame holds.
_ADDRESS_SIGNAL = Signal("Address", start=0, length=8)
_REPLY_NUMBER_SIGNAL = Signal("Number", start=8, length=8)
_SDO_HEADER_SIGNAL = Signal("Header", start=0, length=32)  # the command, the index and the sub-index
_UPLOAD_OF_FOUR_BYTES = 0x43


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
            self.queue_emergency(emcy_code, manufacturer_data=encode_word("fault_code", reported).to_bytes(2, "little"))

    def _read_battery_object(self, battery_object: _BatteryObject) -> int:
        readings = self.host.reported_readings
        high_word = encode_word(battery_object.high_word, readings)
        low_word = encode_word(battery_object.low_word, readings)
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
        return any(encode_word(name, one) != encode_word(name, other) for name in WORDS)

    def receive(self, address: int, data: bytes) -> bool:
        """Answer a poll, and return whether the frame was valid."""
        if not data or data[0] != self._battery_address:
            return False
        selector = int.from_bytes(data[1:2])  # A poll of one byte means the same as a selector of 0.
        if selector not in _REPLIES_BY_POLL:
            return selector in _WORDS_BY_REPLY  # A reply on the shared ID is valid, but needs no answer.

        readings = self.host.reported_readings
        for number in _REPLIES_BY_POLL[selector]:
            words = [encode_word(name, readings) for name in _WORDS_BY_REPLY[number]]
            reply = struct.pack("<BB3H", self._battery_address, number, *words)
            self.host.transmitter.send("polled", address, reply, page=number)
        return True
