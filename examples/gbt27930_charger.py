"""A small GB/T 27930 DC charger, which runs one session. It uses python-can, and nothing of bmsnode.

bmsnode test gbt27930 --speed 10 -- python examples/gbt27930_charger.py
"""

import struct
import time
from math import inf
from typing import NamedTuple

import can

CHARGER_ADDRESS = 0x56
BMS_ADDRESS = 0xF4
MAX_V = 750.0
MIN_V = 50.0
MAX_A = 60.0
MAX_RESTARTS = 3
VOLTAGE_GAIN_A_PER_V = 2.0  # With each BCS, the current's ceiling moves this much for each volt of error.

# These are the upper 16 bits of the CAN ID of each message that the charger sends.
IDS = {
    "CHM": 0x1826,
    "CRM": 0x1801,
    "CML": 0x1808,
    "CRO": 0x100A,
    "CCS": 0x1812,
    "CST": 0x101A,
    "CSD": 0x181D,
    "CEM": 0x081F,
    "TP.CM": 0x1CEC,
}
PERIODS_S = {"CHM": 0.25, "CRM": 0.25, "CML": 0.25, "CRO": 0.25, "CCS": 0.05, "CST": 0.01, "CSD": 0.25, "CEM": 0.25}

# These are the battery's messages, by the PDU format byte of their CAN ID.
NAMES = {
    0x27: "BHM",
    0x02: "BRM",
    0x06: "BCP",
    0x09: "BRO",
    0x10: "BCL",
    0x11: "BCS",
    0x13: "BSM",
    0x19: "BST",
    0x1C: "BSD",
    0x1E: "BEM",
    0xEC: "TP.CM",
    0xEB: "TP.DT",
}
MIN_LENGTHS = {"BCL": 5, "BCS": 9, "BSM": 7, "TP.CM": 8}

# These are the control bytes of J1939's transport protocol.
REQUEST_TO_SEND = 0x10
CLEAR_TO_SEND = 0x11
END_OF_MESSAGE = 0x13

CRM_UNKNOWN = bytes.fromhex("0001000000FFFFFF")
CRM_RECOGNISED = bytes.fromhex("AA01000000FFFFFF")
CST_BY_BATTERY = bytes.fromhex("4000F0F0")
CST_BY_FAULT = bytes.fromhex("1000F0F0")
CSD_STATISTICS = bytes.fromhex("0000000001000000")
CEM_UNUSED_BITS = 0xFCC0F0FC


class Timeout(NamedTuple):
    seconds: float
    cem_bit: int  # This bit of CEM says that the message did not come.


TIMEOUTS = {
    "BRM": Timeout(5, cem_bit=0),
    "BCP": Timeout(5, cem_bit=8),
    "BRO": Timeout(5, cem_bit=10),
    "BRO AA": Timeout(60, cem_bit=10),
    "BCS": Timeout(5, cem_bit=16),
    "BCL": Timeout(1, cem_bit=18),
    "BST": Timeout(5, cem_bit=20),
    "BSD": Timeout(10, cem_bit=24),
}


class SessionError(Exception):
    """The session has failed."""

    def __init__(self, reason, cem_bits=0):
        super().__init__(reason)
        self.cem_bits = cem_bits


def encode_current(current_a):
    """Return a charging current as the protocol sends it: negative, in 0.1 A, with an offset of 400 A."""
    return round((400 - current_a) * 10)


class Charger:
    def __init__(self, bus):
        self.bus = bus
        self.received = {}  # This holds the latest payload of each of the battery's messages.
        self.received_s = {}
        self.request_to_send = b""  # This frame announced the long message that is being received.
        self.packets = b""
        self.output_a = 0.0
        self.ceiling_a = 0.0  # This much current keeps the battery under the demanded voltage.

    def run(self):
        self.repeat("CHM", lambda: b"\x01\x01\x00", until=lambda: self.has("BHM"), longest_s=5)
        for _ in range(1 + MAX_RESTARTS):
            try:
                self.prepare()
                self.charge()
                self.finish()
                return
            except SessionError as error:
                self.report(error)

    def prepare(self):
        """Identify the battery, exchange the limits, and wait for the first demand."""
        self.received.clear()
        self.repeat("CRM", lambda: CRM_UNKNOWN, until=lambda: self.has("BRM"), awaited=["BRM"])
        self.repeat("CRM", lambda: CRM_RECOGNISED, until=lambda: self.has("BCP"), awaited=["BCP"])
        limits = struct.pack("<4H", round(MAX_V * 10), round(MIN_V * 10), encode_current(MAX_A), encode_current(0))
        self.repeat("CML", lambda: limits, lambda: self.has("BRO AA") or self.has("BST"), awaited=["BRO", "BRO AA"])
        self.repeat("CRO", lambda: b"\xaa", lambda: self.has("BCL", "BCS") or self.has("BST"), awaited=["BCL", "BCS"])

    def charge(self):
        print("charging")
        self.repeat("CCS", self.regulate, until=self.must_stop, awaited=["BCL", "BCS"])
        self.output_a = 0.0

    def finish(self):
        """Say why the charge has stopped, and exchange the statistics."""
        print("stopping")
        reason = CST_BY_BATTERY if self.has("BST") else CST_BY_FAULT
        self.repeat("CST", lambda: reason, until=lambda: self.has("BST"), awaited=["BST"])
        self.repeat("CST", lambda: reason, until=lambda: self.has("BSD"), awaited=["BSD"])
        self.repeat("CSD", lambda: CSD_STATISTICS, longest_s=2)

    def report(self, error):
        """Switch the output off, and send the error message."""
        self.output_a = 0.0
        print(f"the session has failed: {error}")
        self.repeat("CEM", lambda: struct.pack("<I", CEM_UNUSED_BITS | error.cem_bits), longest_s=2)

    def regulate(self):
        """Set the output current from the battery's demand, and return the payload of CCS."""
        is_paused = self.has("BSM") and (self.received["BSM"][6] >> 4) & 0b11 != 1
        if is_paused:
            self.output_a = 0.0
        else:
            self.output_a = max(0.0, min(MAX_A, self.demand_a(), self.ceiling_a))  # A real one sets its power stage.
        return struct.pack("<3HB", round(self.battery_v() * 10), encode_current(self.output_a), 0, 0xFD)

    def demand_v(self):
        return struct.unpack_from("<H", self.received["BCL"], 0)[0] / 10

    def demand_a(self):
        return 400 - struct.unpack_from("<H", self.received["BCL"], 2)[0] / 10

    def battery_v(self):
        """Return the voltage that BCS reports. A real charger measures it."""
        return struct.unpack_from("<H", self.received["BCS"], 0)[0] / 10

    def must_stop(self):
        status = self.received.get("BSM", bytes(7))
        reports_fault = status[5] or status[6] & 0x0F
        return self.has("BST") or reports_fault

    def has(self, *names):
        return all(name in self.received for name in names)

    def repeat(self, name, payload, until=lambda: False, awaited=(), longest_s=inf):
        """Send a message at its period until a condition holds. Raise SessionError if an awaited message is late."""
        start_s = time.monotonic()
        due_s = start_s
        while not until() and time.monotonic() < start_s + longest_s:
            self.check_for_errors(awaited, start_s)
            if time.monotonic() >= due_s:
                self.send(name, payload())
                due_s = max(due_s + PERIODS_S[name], time.monotonic())
            frame = self.bus.recv(max(0.0, due_s - time.monotonic()))
            if frame:
                pdu_format = (frame.arbitration_id >> 16) & 0xFF
                self.receive(NAMES.get(pdu_format), bytes(frame.data))

    def check_for_errors(self, awaited, start_s):
        for name in awaited:
            timeout = TIMEOUTS[name]
            waiting_since_s = max(start_s, self.received_s.get(name, start_s))
            if time.monotonic() > waiting_since_s + timeout.seconds:
                raise SessionError(f"no {name} came", cem_bits=1 << timeout.cem_bit)
        # A BEM that comes before BRM belongs to the previous attempt.
        if awaited and self.received.pop("BEM", None) and self.has("BRM"):
            raise SessionError("the battery reports a time-out")

    def receive(self, name, data):
        if name is None or len(data) < MIN_LENGTHS.get(name, 1):
            return
        if name == "TP.CM" and data[0] == REQUEST_TO_SEND:
            self.request_to_send = data
            self.packets = b""
            self.send("TP.CM", bytes([CLEAR_TO_SEND, data[3], 1, 0xFF, 0xFF]) + data[5:])
        elif name == "TP.DT" and self.request_to_send:
            self.receive_packet(data)
        else:
            self.store(name, data)

        if name == "BRO" and data[0] == 0xAA:
            self.store("BRO AA", data)
        if name == "BCS" and self.has("BCL"):
            self.ceiling_a = self.output_a + VOLTAGE_GAIN_A_PER_V * (self.demand_v() - self.battery_v())

    def receive_packet(self, data):
        """Collect one packet of a long message. After the last packet, acknowledge the message and handle it."""
        request = self.request_to_send
        self.packets += data[1:]
        if data[0] == request[3]:
            self.send("TP.CM", bytes([END_OF_MESSAGE]) + request[1:4] + b"\xff" + request[5:])
            self.receive(NAMES.get(request[6]), self.packets)

    def store(self, name, data):
        self.received[name] = data
        self.received_s[name] = time.monotonic()

    def send(self, name, data):
        can_id = IDS[name] << 16 | BMS_ADDRESS << 8 | CHARGER_ADDRESS
        self.bus.send(can.Message(arbitration_id=can_id, data=data))


def main():
    with can.Bus() as bus:  # from CAN_INTERFACE and CAN_CHANNEL, or ~/.canrc
        Charger(bus).run()
        while True:  # A real charger waits for the next vehicle.
            bus.recv(1)


if __name__ == "__main__":
    main()
