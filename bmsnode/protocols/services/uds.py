"""This module is a server for Unified Diagnostic Services (UDS, ISO 14229), on top of ISO-TP.

A request starts with a service identifier (SID). A positive response starts with the SID plus 0x40. A negative response
is 0x7F, the SID and a negative response code (NRC). The server reports each fault as a diagnostic trouble code (DTC),
and each readable value under a data identifier (DID). docs/protocol-uds.md lists the services and the DIDs.
"""

import struct
from enum import IntEnum
from functools import partial
from typing import NamedTuple

from bmsnode import __version__
from bmsnode.ad7280a import ChainError
from bmsnode.firmware.faults import BY_CODE
from bmsnode.firmware.protection import FaultChange
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.channel import Channel
from bmsnode.protocols.transports.isotp import MAX_BYTES, IsoTpServer

_DIAGNOSTIC_SESSION_CONTROL = 0x10
_ECU_RESET = 0x11
_CLEAR_DIAGNOSTIC_INFORMATION = 0x14
_READ_DTC_INFORMATION = 0x19
_READ_DATA_BY_IDENTIFIER = 0x22
_TESTER_PRESENT = 0x3E

_POSITIVE_RESPONSE_OFFSET = 0x40
_NEGATIVE_RESPONSE = 0x7F
_SUPPRESS_POSITIVE_RESPONSE = 0x80  # This bit is in the sub-function byte.


class _RequestFormat(NamedTuple):
    """A service with sub-functions accepts requests of this form."""

    sub_functions: tuple[int, ...]
    length: int


_REQUEST_FORMATS = {
    _DIAGNOSTIC_SESSION_CONTROL: _RequestFormat(sub_functions=(1, 3), length=2),  # default and extended session
    _ECU_RESET: _RequestFormat(sub_functions=(1, 2, 3), length=2),  # hard, key-off-on and soft reset
    _READ_DTC_INFORMATION: _RequestFormat(sub_functions=(2,), length=3),  # reportDTCByStatusMask
    _TESTER_PRESENT: _RequestFormat(sub_functions=(0,), length=2),
}
_SESSION_TIMING = struct.pack(">HH", 50, 500)  # P2 is in ms, and P2* is in units of 10 ms.

# These bits are in the status byte of a DTC.
_TEST_FAILED = 0x01
_CONFIRMED_DTC = 0x08

_DTC_BYTES = 3
_ALL_DTC_GROUPS = 0xFFFFFF

MAX_DIDS_PER_REQUEST = 64
_DID_BYTES = 2
_BROADCAST_DIDS = (0x0100, 0x0210, 0x0220, 0x0230)  # Each DID reads the payload of the frame with that CAN ID.
_CELL_VOLTAGES_DID = 0x0200
_COUNTERS_DID = 0x0300
_FIRST_CHIP_DID = 0x0400  # Each AD7280A has one DID for its registers.
_SOFTWARE_VERSION_DID = 0xF189
_SERIAL_NUMBER_DID = 0xF18C

_COUNTER_NAMES = ("spi_words", "crc_errors", "frames_received", "frames_rejected")
_LARGEST_COUNT = 0xFFFFFFFF


class NegativeResponseCode(IntEnum):
    """A negative response gives one of these reasons."""

    SERVICE_NOT_SUPPORTED = 0x11
    SUB_FUNCTION_NOT_SUPPORTED = 0x12
    INCORRECT_LENGTH = 0x13
    RESPONSE_TOO_LONG = 0x14
    CONDITIONS_NOT_CORRECT = 0x22
    REQUEST_OUT_OF_RANGE = 0x31


def attach(host: Host, channel: Channel, _: None) -> list[Service]:
    """Create the UDS server of a node."""
    return [UdsServer(host, *channel.addresses)]


class UdsServer(Service):
    """The server answers a tester. Every service works in both diagnostic sessions, so no session is tracked."""

    def __init__(self, host: Host, request_address: int, reply_address: int) -> None:
        super().__init__(host)
        self.listens = {request_address}
        self.sends = {"uds": reply_address}
        self._transport = IsoTpServer(
            clock=host,
            send_frame=partial(host.transmitter.send, "uds", reply_address),
            on_request=self._on_request,
            min_gap_us=host.gap_us,
        )
        # The fault memory holds the code of each fault that has occurred. It survives a reset.
        self._fault_memory: set[int] = set()

    def start(self) -> None:
        self._transport.reset()
        self.due_us = self._transport.due_us

    def receive(self, address: int, data: bytes) -> bool:
        is_valid = self._transport.receive(data)
        self.due_us = self._transport.due_us
        return is_valid

    def run(self) -> None:
        self._transport.run()
        self.due_us = self._transport.due_us

    def on_fault_changes(self, changes: list[FaultChange]) -> None:
        for change in changes:
            if not change.cleared:
                self._fault_memory.add(change.fault.code)

    def _on_request(self, request: bytes) -> None:
        """Carry out a complete request, and send the response."""
        service_id = request[0]
        result = self._execute(request)
        if isinstance(result, NegativeResponseCode):
            self._transport.respond(bytes([_NEGATIVE_RESPONSE, service_id, result]))
            return

        is_suppressed = service_id in _REQUEST_FORMATS and request[1] & _SUPPRESS_POSITIVE_RESPONSE
        if not is_suppressed:
            self._transport.respond(bytes([service_id + _POSITIVE_RESPONSE_OFFSET]) + result)
        if service_id == _ECU_RESET:
            self.host.command("reset")  # The response must be sent before the reset.

    def _execute(self, request: bytes) -> bytes | NegativeResponseCode:
        """Return the positive response without its SID, or the reason to refuse the request."""
        service_id = request[0]
        if service_id == _READ_DATA_BY_IDENTIFIER:
            return self._read_data_by_identifier(request[1:])
        if service_id == _CLEAR_DIAGNOSTIC_INFORMATION:
            return self._clear_diagnostic_information(request[1:])
        if service_id not in _REQUEST_FORMATS:
            return NegativeResponseCode.SERVICE_NOT_SUPPORTED

        expected = _REQUEST_FORMATS[service_id]
        if len(request) > 1:
            sub_function = request[1] & ~_SUPPRESS_POSITIVE_RESPONSE
            if sub_function not in expected.sub_functions:
                return NegativeResponseCode.SUB_FUNCTION_NOT_SUPPORTED
        if len(request) != expected.length:
            return NegativeResponseCode.INCORRECT_LENGTH

        sub_function_echo = request[1:2]
        if service_id == _READ_DTC_INFORMATION:
            return sub_function_echo + self._report_dtcs(status_mask=request[2])
        if service_id == _DIAGNOSTIC_SESSION_CONTROL:
            return sub_function_echo + _SESSION_TIMING
        return sub_function_echo

    def _report_dtcs(self, status_mask: int) -> bytes:
        """Return the status availability mask, followed by a record for each DTC whose status matches the mask."""
        report = bytes([_TEST_FAILED | _CONFIRMED_DTC])
        for code in BY_CODE:
            status = 0
            if self._is_fault_active(code):
                status = _TEST_FAILED | _CONFIRMED_DTC
            elif code in self._fault_memory:
                status = _CONFIRMED_DTC
            if status & status_mask:
                report += struct.pack(">xHB", code, status)
        return report

    def _clear_diagnostic_information(self, parameters: bytes) -> bytes | NegativeResponseCode:
        """Clear one fault or all faults. A fault that stays active also stays in the fault memory."""
        if len(parameters) != _DTC_BYTES:
            return NegativeResponseCode.INCORRECT_LENGTH
        group = int.from_bytes(parameters)
        firmware = self.host.firmware
        if group == _ALL_DTC_GROUPS:
            codes = list(BY_CODE)
            firmware.protection.clear(None)
        elif group in BY_CODE:
            codes = [group]
            firmware.protection.clear(group)
        else:
            return NegativeResponseCode.REQUEST_OUT_OF_RANGE

        firmware.publish()
        for code in codes:
            if not self._is_fault_active(code):
                self._fault_memory.discard(code)
        return b""

    def _is_fault_active(self, code: int) -> bool:
        return bool(getattr(self.host.reported_readings.fault, BY_CODE[code].name))

    def _read_data_by_identifier(self, parameters: bytes) -> bytes | NegativeResponseCode:
        """Return a record for each known DID in the request. An unknown DID is left out."""
        did_count, spare_bytes = divmod(len(parameters), _DID_BYTES)
        if spare_bytes or not 0 < did_count <= MAX_DIDS_PER_REQUEST:
            return NegativeResponseCode.INCORRECT_LENGTH

        records = b""
        for (did,) in struct.iter_unpack(">H", parameters):
            try:
                data = self._read_did(did)
            except ChainError:
                return NegativeResponseCode.CONDITIONS_NOT_CORRECT
            if data is not None:
                records += did.to_bytes(_DID_BYTES) + data

        if not records:
            return NegativeResponseCode.REQUEST_OUT_OF_RANGE
        if len(records) >= MAX_BYTES:  # The SID needs one more byte.
            return NegativeResponseCode.RESPONSE_TOO_LONG
        return records

    def _read_did(self, did: int) -> bytes | None:
        """Return the value of a DID, or None if the DID is unknown. Raise ChainError if a chip does not answer."""
        monitor = self.host.firmware.monitor
        if did in _BROADCAST_DIDS:
            return self._broadcast_payload(did)
        if did == _CELL_VOLTAGES_DID:
            return self._cell_voltages()
        if did == _COUNTERS_DID:
            counters = self.host.counters()
            counts = [min(counters[name], _LARGEST_COUNT) for name in _COUNTER_NAMES]
            return struct.pack(">4I", *counts)
        if _FIRST_CHIP_DID <= did < _FIRST_CHIP_DID + monitor.layout.chips:
            return monitor.registers(did - _FIRST_CHIP_DID)
        if did == _SOFTWARE_VERSION_DID:
            return __version__.encode("ascii", "replace")
        if did == _SERIAL_NUMBER_DID:
            return self.host.identity["serial"].encode("ascii", "replace")
        return None

    def _cell_voltages(self) -> bytes:
        """Return each cell's voltage in mV, as a 16-bit word."""
        cell_mv = [max(0, min(0xFFFF, round(voltage_v * 1000))) for voltage_v in self.host.reported_readings.cell_v]
        return struct.pack(f">{len(cell_mv)}H", *cell_mv)

    def _broadcast_payload(self, address: int) -> bytes | None:
        """Return what the broadcast at this address would carry now, or None if the node has no such broadcast."""
        for service in self.host.services:
            payload = service.payload(address)
            if payload is not None:
                return payload
        return None
