"""Diagnostics (ISO 14229): sessions, reset, stored faults and data identifiers."""

import struct
from enum import IntEnum
from functools import partial

from bmsnode import __version__
from bmsnode.ad7280a import ChainError
from bmsnode.firmware.faults import BY_CODE
from bmsnode.firmware.protection import FaultChange
from bmsnode.protocols.service import Host, Service
from bmsnode.protocols.services.channel import Channel
from bmsnode.protocols.transports.isotp import MAX_BYTES, IsoTpServer

_SESSION, _RESET, _CLEAR, _READ_FAULTS, _READ_DATA, _TESTER_PRESENT = 0x10, 0x11, 0x14, 0x19, 0x22, 0x3E
_SUB_FUNCTIONS = {  # service: its sub-functions, and the length of its request
    _SESSION: ((1, 3), 2),
    _RESET: ((1, 2, 3), 2),
    _READ_FAULTS: ((2,), 3),
    _TESTER_PRESENT: ((0,), 2),
}
_SUPPRESS_REPLY = 0x80
_ACTIVE, _OCCURRED = 0x01, 0x08
_ALL_GROUPS = 0xFFFFFF
_TIMING = struct.pack(">HH", 50, 500)  # P2 in ms, P2* in 10 ms
_FRAME_IDENTIFIERS = (0x0100, 0x0210, 0x0220, 0x0230)
_FIRST_CHIP = 0x0400
MAX_IDENTIFIERS = 64


class Negative(IntEnum):
    SERVICE_NOT_SUPPORTED = 0x11
    SUB_FUNCTION_NOT_SUPPORTED = 0x12
    INCORRECT_LENGTH = 0x13
    RESPONSE_TOO_LONG = 0x14
    CONDITIONS_NOT_CORRECT = 0x22
    OUT_OF_RANGE = 0x31


def attach(host: Host, channel: Channel, _: None) -> list[Service]:
    return [UdsServer(host, *channel.addresses)]


class UdsServer(Service):
    """Every service works in both sessions, so the session is not kept."""

    def __init__(self, host: Host, request: int, reply: int) -> None:
        super().__init__(host)
        self.listens, self.sends = {request}, {"uds": reply}
        self._transport = IsoTpServer(host, partial(host.transmitter.send, "uds", reply), self._serve, host.gap_us)
        self._occurred: set[int] = set()  # outlives a reset, as a fault memory does

    def start(self) -> None:
        self._transport.forget()
        self.due_us = self._transport.due_us

    def receive(self, address: int, data: bytes) -> bool:
        understood = self._transport.receive(data)
        self.due_us = self._transport.due_us
        return understood

    def run(self) -> None:
        self._transport.run()
        self.due_us = self._transport.due_us

    def on_fault_changes(self, changes: list[FaultChange]) -> None:
        self._occurred.update(change.fault.code for change in changes if not change.cleared)

    def _serve(self, request: bytes) -> None:
        service, answer = request[0], self._answer(request)
        if isinstance(answer, Negative):
            self._transport.respond(bytes([0x7F, service, answer]))
            return
        if not (service in _SUB_FUNCTIONS and request[1] & _SUPPRESS_REPLY):
            self._transport.respond(bytes([service + 0x40]) + answer)
        if service == _RESET:
            self.host.command("reset")

    def _answer(self, request: bytes) -> bytes | Negative:
        service = request[0]
        if service == _READ_DATA:
            return self._read_data(request[1:])
        if service == _CLEAR:
            return self._clear(int.from_bytes(request[1:])) if len(request) == 4 else Negative.INCORRECT_LENGTH
        if service not in _SUB_FUNCTIONS:
            return Negative.SERVICE_NOT_SUPPORTED
        supported, length = _SUB_FUNCTIONS[service]
        if len(request) > 1 and request[1] & ~_SUPPRESS_REPLY not in supported:
            return Negative.SUB_FUNCTION_NOT_SUPPORTED
        if len(request) != length:
            return Negative.INCORRECT_LENGTH
        if service == _READ_FAULTS:
            return request[1:2] + self._stored_faults(request[2])
        return request[1:2] + (_TIMING if service == _SESSION else b"")

    def _stored_faults(self, mask: int) -> bytes:
        records = bytes([_ACTIVE | _OCCURRED])
        for code, rule in BY_CODE.items():
            active = getattr(self.host.firmware.readings.fault, rule.name)
            status = _ACTIVE | _OCCURRED if active else _OCCURRED * (code in self._occurred)
            if status & mask:
                records += struct.pack(">xHB", code, status)
        return records

    def _clear(self, group: int) -> bytes | Negative:
        if group != _ALL_GROUPS and group not in BY_CODE:
            return Negative.OUT_OF_RANGE
        firmware = self.host.firmware
        firmware.protection.clear(None if group == _ALL_GROUPS else group)
        firmware.publish()
        self._occurred -= {
            code
            for code, rule in BY_CODE.items()
            if group in (code, _ALL_GROUPS) and not getattr(firmware.readings.fault, rule.name)
        }
        return b""

    def _read_data(self, identifiers: bytes) -> bytes | Negative:
        if len(identifiers) % 2 or not 0 < len(identifiers) <= 2 * MAX_IDENTIFIERS:
            return Negative.INCORRECT_LENGTH
        records = b""
        for (identifier,) in struct.iter_unpack(">H", identifiers):
            try:
                data = self._data(identifier)
            except ChainError:
                return Negative.CONDITIONS_NOT_CORRECT
            if data is not None:
                records += identifier.to_bytes(2) + data
        if len(records) >= MAX_BYTES:
            return Negative.RESPONSE_TOO_LONG
        return records or Negative.OUT_OF_RANGE

    def _data(self, identifier: int) -> bytes | None:
        monitor = self.host.firmware.monitor
        if identifier in _FRAME_IDENTIFIERS:
            payloads = (service.payload(identifier) for service in self.host.services)
            return next((payload for payload in payloads if payload is not None), None)
        if identifier == 0x0200:
            return struct.pack(f">{len(monitor.cell_mv)}H", *monitor.cell_mv)
        if identifier == 0x0300:
            counters = self.host.counters()
            names = ("spi_words", "crc_errors", "frames_received", "frames_rejected")
            return struct.pack(">4I", *(min(counters[name], 0xFFFFFFFF) for name in names))
        if 0 <= identifier - _FIRST_CHIP < monitor.layout.chips:
            return monitor.registers(identifier - _FIRST_CHIP)
        texts = {0xF189: __version__, 0xF18C: self.host.identity["serial"]}
        return texts[identifier].encode("ascii", "replace") if identifier in texts else None
