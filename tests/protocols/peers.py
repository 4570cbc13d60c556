"""A stand-in for whatever talks to each bundled protocol. Its layouts are typed from the specification, not the DBC."""

import struct
import time
from contextlib import suppress

import can

from tests.support import message

LOST_S = 5.0
STANDARDS = ("chademo", "dronecan", "gbt27930", "nmea2000")  # these have judges of their own, in services/


def field(can_id, layout, start, scale=1.0, offset=0.0):
    return can_id, lambda data: struct.unpack_from(layout, data, start)[0] * scale + offset


def bits(can_id, start, mask, raised=None):
    return can_id, lambda data: data[start] & mask == (mask if raised is None else raised)


def _low_voltage(fault):
    return {
        "voltage": field(0x356, "<h", 0, 0.01),
        "current": field(0x356, "<h", 2, 0.1),
        "soc": field(0x355, "<H", 0),
        "charge_v": field(0x351, "<H", 0, 0.1),
        "charge_a": field(0x351, "<h", 2, 0.1),
        "discharge_a": field(0x351, "<h", 4, 0.1),
        "over_voltage": fault,
    }


_SOLAX = {
    "voltage": field(0x1873, "<H", 0, 0.1),
    "current": field(0x1873, "<h", 2, 0.1),
    "soc": field(0x1873, "<H", 4),
    "charge_v": field(0x1872, "<H", 0, 0.1),
    "charge_a": field(0x1872, "<H", 4, 0.1),
    "discharge_a": field(0x1872, "<H", 6, 0.1),
    "closed": bits(0x1875, 4, 1),
}
FIELDS = {
    "bms": {
        "voltage": field(0x210, "<H", 0, 0.1),
        "current": field(0x210, "<h", 2, 0.1),
        "soc": field(0x100, "B", 2),
        "allowed": bits(0x100, 4, 1),
        "over_voltage": bits(0x100, 0, 0xFF, 5),
    },
    "compact": {
        "voltage": field(0x100, "<H", 0, 0.1),
        "current": field(0x100, "<h", 2, 0.1),
        "soc": field(0x100, "B", 4),
        "over_voltage": bits(0x100, 5, 0xFF, 1),
    },
    "tabos": {
        "voltage": field(0x460, "<H", 2, 0.01),
        "current": field(0x460, "<h", 4, 0.01),
        "over_voltage": bits(0x460, 6, 1),
    },
    "pylontech": _low_voltage(bits(0x359, 0, 2)),
    **dict.fromkeys(("victron", "sma", "byd-lv"), _low_voltage(bits(0x35A, 0, 0x0C, 4))),
    "pylontech-hv": {
        "voltage": field(0x4210, "<H", 0, 0.1),
        "current": field(0x4210, "<H", 2, 0.1, -3000),
        "soc": field(0x4210, "B", 6),
        "charge_v": field(0x4220, "<H", 0, 0.1),
        "charge_a": field(0x4220, "<H", 4, 0.1, -3000),
        "discharge_a": field(0x4220, "<H", 6, -0.1, 3000),
        "over_voltage": bits(0x4250, 6, 2),
    },
    "byd-hv": {
        "voltage": field(0x1D0, ">H", 0, 0.1),
        "current": field(0x1D0, ">h", 2, 0.1),
        "soc": field(0x150, ">H", 0, 0.01),
        "charge_v": field(0x110, ">H", 0, 0.1),
        "charge_a": field(0x110, ">H", 6, 0.1),
        "discharge_a": field(0x110, ">H", 4, 0.1),
    },
    "solax": _SOLAX,
    "foxess": _SOLAX | {"over_voltage": bits(0x1879, 1, 0xFF, 0x5A)},
    "growatt": {
        "voltage": field(0x313, ">h", 0, 0.01),
        "current": field(0x313, ">h", 2, 0.1),
        "soc": field(0x313, "B", 6),
        "charge_v": field(0x311, ">H", 0, 0.1),
        "charge_a": field(0x311, ">H", 2, 0.1),
        "discharge_a": field(0x311, ">H", 4, 0.1),
        "allowed": bits(0x311, 7, 0x40),
        "over_voltage": bits(0x312, 0, 0x10),
    },
    "growatt-hv": {
        "voltage": field(0x3130, ">H", 0, 0.1),
        "current": field(0x3130, ">h", 2, 0.1),
        "soc": field(0x3130, "B", 6),
        "charge_v": field(0x3110, ">H", 0, 0.1),
        "charge_a": field(0x3110, ">H", 2, 0.1),
        "discharge_a": field(0x3110, ">H", 4, 0.1),
        "allowed": bits(0x3110, 7, 0x40, 0),
        "over_voltage": bits(0x3120, 3, 0x10),
    },
    "daly": {
        "voltage": field(0x18904001, ">H", 0, 0.1),
        "current": field(0x18904001, ">H", 4, -0.1, 3000),
        "soc": field(0x18904001, ">H", 6, 0.1),
        "allowed": bits(0x18934001, 1, 1),
        "over_voltage": bits(0x18984001, 0, 2),
    },
    "jk": {
        "voltage": field(0x2F4, "<H", 0, 0.1),
        "current": field(0x2F4, "<H", 2, 0.1, -400),
        "charge_v": field(0x1806E5F4, ">H", 0, 0.1),
        "charge_a": field(0x1806E5F4, ">H", 2, 0.1),
        "soc": field(0x2F4, "B", 4),
        "allowed": bits(0x18F528F4, 0, 1),
        "over_voltage": bits(0x7F4, 0, 3, 1),
    },
    "elcon": {
        "charge_v": field(0x1806E5F4, ">H", 0, 0.1),
        "charge_a": field(0x1806E5F4, ">H", 2, 0.1),
        "allowed": bits(0x1806E5F4, 4, 1, 0),
    },
    "rv-c": {
        "voltage": field(0x19FFFD45, "<H", 2, 0.05),
        "current": field(0x19FFFD45, "<I", 4, -0.001, 2_000_000),
        "soc": field(0x19FFFC45, "B", 4, 0.5),
        "charge_v": field(0x19FEC945, "<H", 3, 0.05),
        "charge_a": field(0x19FEC945, "<H", 5, 0.05, -1600),
        "allowed": bits(0x19FEA545, 2, 0x0C, 4),
        "over_voltage": bits(0x19FEC745, 2, 0x0C, 4),
    },
}
POLLS = {  # each second
    "tabos": ["460#6010"],
    "pylontech-hv": ["00004200#00000000000000E3", "00008210#AA00000000000000"],
    "byd-hv": ["151#00474F4F44574500", "191#0404001700010400"],
    "solax": ["00001871#0100010000000000"],
    "foxess": ["00001871#0100010000000000", "00001871#0100010001000000"],
    "growatt": ["301#0B16212C37424D58"],
    "growatt-hv": ["00003010#0EDF140000000000", "00003030#180C13171C170001"],
    "daly": [f"18{command}0140#0000000000000000" for command in (90, 93, 98)],
}
SOLAX_CLOSE = "00001871#0200010001000000"


class Peer:
    """Polls, reads, and charges at 10 A where it may. `set_current` is its power stage."""

    def __init__(self, protocol, set_current):
        self.seen, self._heard_s = {}, 0.0
        self._protocol, self._set_current = protocol, set_current

    def run(self):
        bus = can.Bus()
        while True:
            for text in POLLS.get(self._protocol, ()):
                bus.send(message(text))
            if self._protocol == "solax" and self.seen.get("closed") is False:
                bus.send(message(SOLAX_CLOSE))
            for _ in range(2):
                time.sleep(0.5)
                for frame in iter(lambda: bus.recv(0), None):
                    self._hear(frame)
                self._drive(bus, self._allowed_a())

    def _hear(self, frame):
        for name, (can_id, read) in FIELDS[self._protocol].items():
            if frame.arbitration_id == can_id:
                with suppress(struct.error, IndexError):
                    self.seen[name], self._heard_s = read(frame.data), time.monotonic()

    def _allowed_a(self):
        if time.monotonic() - self._heard_s > LOST_S or not (
            self.seen.get("allowed", True) and self.seen.get("closed", True)
        ):
            return 0
        return max(0, min(10, self.seen.get("charge_a", 10)))

    def _drive(self, bus, current_a):
        if self._protocol == "elcon":
            bus.send(message(f"18FF50E5#0000{round(current_a * 10):04X}00000000"))
        else:
            self._set_current(current_a)
