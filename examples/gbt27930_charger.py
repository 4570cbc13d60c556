"""A small GB/T 27930 DC charger. It knows python-can, and nothing of bmsnode.

bmsnode test gbt27930 --speed 10 -- python examples/gbt27930_charger.py
"""

import struct
import time

import can

CHARGER, BMS = 0x56, 0xF4
MOST_V, LEAST_V, MOST_A = 750.0, 50.0, 60.0
CHM, CRM, CML, CRO, CCS, CST, CSD, CEM = 0x1826, 0x1801, 0x1808, 0x100A, 0x1812, 0x101A, 0x181D, 0x081F
TP_CONTROL, TP_DATA = 0x1CEC, 0x1CEB
NAMES = {0x27: "BHM", 0x02: "BRM", 0x06: "BCP", 0x09: "BRO", 0x10: "BCL", 0x11: "BCS", 0x13: "BSM", 0x19: "BST"}
NAMES |= {0x1C: "BSD", 0x1E: "BEM"}
PATIENCE = {  # how many seconds it waits for each, and the bit of CEM that says that it gave up
    "BRM": (5, 0),
    "BCP": (5, 8),
    "BRO": (5, 10),
    "BRO AA": (60, 10),
    "BCS": (5, 16),
    "BCL": (1, 18),
    "BST": (5, 20),
    "BSD": (10, 24),
}


class SessionError(Exception):
    """The session has failed. Its argument is the bits for CEM."""


def amps(current_a):
    return round((400 - current_a) * 10)


class Charger:
    def __init__(self, bus):
        self.bus = bus
        self.rx_cache, self.heard_s = {}, {}  # the battery's latest payloads by name, and when each came
        self.announced, self.packets = b"", b""
        self.output_a = 0.0

    def run(self):
        self.repeat(CHM, lambda: b"\x01\x01\x00", 0.25, until=lambda: "BHM" in self.rx_cache, longest_s=5)
        for _ in range(4):  # the first try, and three restarts
            try:
                self.session()
                return
            except SessionError as failure:
                self.output_a = 0.0
                print(f"the session has failed: {failure.args[0]:08X}")
                errors = struct.pack("<I", 0xFCC0F0FC | failure.args[0])
                self.repeat(CEM, lambda errors=errors: errors, 0.25, longest_s=1)

    def session(self):
        heard = self.rx_cache
        heard.clear()
        self.repeat(CRM, lambda: b"\x00\x01\0\0\0\xff\xff\xff", 0.25, lambda: "BRM" in heard, ["BRM"])
        self.repeat(CRM, lambda: b"\xaa\x01\0\0\0\xff\xff\xff", 0.25, lambda: "BCP" in heard, ["BCP"])
        limits = struct.pack("<4H", round(MOST_V * 10), round(LEAST_V * 10), amps(MOST_A), amps(0))
        self.repeat(CML, lambda: limits, 0.25, lambda: "BRO AA" in heard or "BST" in heard, ["BRO", "BRO AA"])
        began = lambda: heard.keys() >= {"BCL", "BCS"} or "BST" in heard  # noqa: E731
        self.repeat(CRO, lambda: b"\xaa", 0.25, began, ["BCL", "BCS"])
        print("charging")
        self.repeat(CCS, self.status, 0.05, self.must_stop, ["BCL", "BCS"])
        self.output_a = 0.0
        print("stopping")
        reason = b"\x40\x00\xf0\xf0" if "BST" in heard else b"\x10\x00\xf0\xf0"
        self.repeat(CST, lambda: reason, 0.01, lambda: "BST" in heard, ["BST"])
        self.repeat(CST, lambda: reason, 0.01, lambda: "BSD" in heard, ["BSD"])
        self.repeat(CSD, lambda: bytes(4) + b"\x01\0\0\0", 0.25, longest_s=1)

    def status(self):
        demand_v, demand_a = struct.unpack_from("<2H", self.rx_cache["BCL"])
        battery_v = struct.unpack_from("<H", self.rx_cache["BCS"])[0]
        paused = "BSM" in self.rx_cache and self.rx_cache["BSM"][6] >> 4 & 3 != 1
        ceiling_a = self.output_a + (demand_v - battery_v) / 100  # it eases off toward the voltage that is asked for
        self.output_a = 0.0 if paused else max(0.0, min(MOST_A, 400 - demand_a / 10, ceiling_a))
        return struct.pack("<3HB", battery_v, amps(self.output_a), 0, 0xFD)

    def must_stop(self):
        status = self.rx_cache.get("BSM", bytes(7))
        return "BST" in self.rx_cache or status[5] or status[6] & 0x0F

    def repeat(self, what, payload, period_s, until=lambda: False, awaited=(), longest_s=float("inf")):
        start_s = due_s = time.monotonic()
        while not until() and (now_s := time.monotonic()) < start_s + longest_s:
            for name in awaited:
                seconds, bit = PATIENCE[name]
                if now_s > max(start_s, self.heard_s.get(name, 0)) + seconds:
                    raise SessionError(1 << bit)
            if awaited and self.rx_cache.pop("BEM", None) and "BRM" in self.rx_cache:
                raise SessionError(0)
            if now_s >= due_s:
                self.send(what, payload())
                due_s = now_s + period_s
            if frame := self.bus.recv(max(0.0, due_s - time.monotonic())):
                self.hear(frame.arbitration_id >> 16 & 0xFF, bytes(frame.data))

    def hear(self, group, data):
        if group == TP_CONTROL & 0xFF and len(data) == 8 and data[0] == 0x10:
            self.announced, self.packets = data, b""
            self.send(TP_CONTROL, bytes([0x11, data[3], 1, 0xFF, 0xFF]) + data[5:])
        elif group == TP_DATA & 0xFF and self.announced and data:
            self.packets += data[1:]
            if data[0] == self.announced[3]:
                self.send(TP_CONTROL, b"\x13" + self.announced[1:4] + b"\xff" + self.announced[5:])
                self.hear(self.announced[6], self.packets)
        elif (name := NAMES.get(group)) and len(data) >= {"BCL": 5, "BCS": 9, "BSM": 7}.get(name, 1):
            for key in (name, "BRO AA") if (name, data[0]) == ("BRO", 0xAA) else (name,):
                self.rx_cache[key], self.heard_s[key] = data, time.monotonic()

    def send(self, what, data):
        self.bus.send(can.Message(arbitration_id=what << 16 | BMS << 8 | CHARGER, data=data))


def main():
    with can.Bus() as bus:  # from CAN_INTERFACE and CAN_CHANNEL, or ~/.canrc
        Charger(bus).run()
        while True:  # a real one waits for the next vehicle
            bus.recv(1)


if __name__ == "__main__":
    main()
