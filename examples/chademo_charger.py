"""A small CHAdeMO DC charger with only a CAN connection. It runs one session, and uses nothing of bmsnode.

bmsnode test chademo --speed 10 -- python examples/chademo_charger.py
"""

import struct
import time

import can

VEHICLE_LIMITS = 0x100
VEHICLE_TIMES = 0x101
VEHICLE_STATUS = 0x102
CHARGER_LIMITS = 0x108
CHARGER_STATUS = 0x109

# These are the status bits of the vehicle.
ENABLED = 0x01
NOT_IN_PARK = 0x02
SYSTEM_FAULT = 0x04
CONTACTORS_OPEN = 0x08

# These are the status bits of the charger.
CHARGING = 0x01
LOCKED = 0x04
STOPPED = 0x20

PROTOCOL = 2  # CHAdeMO 1.0
MAX_V = 500
MAX_A = 25
PERIOD_S = 0.1
CAN_TIMEOUT_S = 1
START_TIMEOUT_S = 15  # The vehicle has this long to close its contactors and ask for current.
OPEN_TIMEOUT_S = 10


class Charger:
    def __init__(self, bus):
        self.bus = bus
        self.received = {}  # This holds the latest payload of each of the vehicle's messages.
        self.status_received_s = 0.0
        self.due_s = time.monotonic()
        self.status = STOPPED
        self.output_a = 0

    def run(self):
        while not self.received.keys() >= {VEHICLE_LIMITS, VEHICLE_TIMES, VEHICLE_STATUS}:
            self.listen()
        while not self.may_charge():
            self.cycle()

        self.status = STOPPED | LOCKED  # A real charger tests the insulation, and switches d2 on.
        self.wait_until(lambda: self.is_ready() or not self.may_charge(), START_TIMEOUT_S)
        if self.is_ready():
            self.charge()

        print("stopping")
        self.output_a = 0
        self.status = STOPPED | LOCKED
        self.wait_until(lambda: self.vehicle_status() & CONTACTORS_OPEN, OPEN_TIMEOUT_S)
        self.status = STOPPED
        for _ in range(10):
            self.cycle()

    def charge(self):
        print("charging")
        self.status = CHARGING | LOCKED
        end_s = time.monotonic() + self.longest_s()
        while self.may_charge() and time.monotonic() < end_s:
            if self.battery_v() < self.target_v():
                self.output_a = min(MAX_A, self.request_a())  # A real charger sets its power stage here.
            else:
                self.output_a = 0
            self.cycle()

    def may_charge(self):
        is_silent = time.monotonic() - self.status_received_s > CAN_TIMEOUT_S
        has_fault = self.vehicle_faults() or self.vehicle_status() & (NOT_IN_PARK | SYSTEM_FAULT)
        return self.vehicle_status() & ENABLED and not (has_fault or is_silent)

    def is_ready(self):
        return self.request_a() > 0 and not self.vehicle_status() & CONTACTORS_OPEN

    def target_v(self):
        return struct.unpack_from("<H", self.received[VEHICLE_STATUS], 1)[0]

    def request_a(self):
        return self.received[VEHICLE_STATUS][3]

    def vehicle_faults(self):
        return self.received[VEHICLE_STATUS][4]

    def vehicle_status(self):
        return self.received[VEHICLE_STATUS][5]

    def highest_v(self):
        return struct.unpack_from("<H", self.received[VEHICLE_LIMITS], 4)[0]

    def longest_s(self):
        tens_of_seconds, minutes = self.received[VEHICLE_TIMES][1:3]
        if tens_of_seconds == 0xFF:
            return 60 * minutes
        return 10 * tens_of_seconds

    def battery_v(self):
        """Estimate the battery's voltage from its SOC. No frame carries the voltage, so a real charger measures it."""
        soc = self.received[VEHICLE_STATUS][6] / 100
        return round(self.highest_v() * (0.82 + 0.14 * soc))

    def wait_until(self, condition, timeout_s):
        end_s = time.monotonic() + timeout_s
        while not condition() and time.monotonic() < end_s:
            self.cycle()

    def cycle(self):
        """Send the charger's two messages, and listen for one period."""
        output_v = 0 if self.vehicle_status() & CONTACTORS_OPEN else self.battery_v()
        self.send(CHARGER_LIMITS, struct.pack("<BHBH2x", 1, MAX_V, MAX_A, min(MAX_V, self.highest_v())))
        self.send(CHARGER_STATUS, struct.pack("<BHBxB2x", PROTOCOL, output_v, self.output_a, self.status))
        self.listen()

    def listen(self):
        self.due_s = max(self.due_s + PERIOD_S, time.monotonic())
        while frame := self.bus.recv(max(0.0, self.due_s - time.monotonic())):
            if len(frame.data) == 8:
                self.received[frame.arbitration_id] = bytes(frame.data)
                if frame.arbitration_id == VEHICLE_STATUS:
                    self.status_received_s = time.monotonic()

    def send(self, can_id, data):
        self.bus.send(can.Message(arbitration_id=can_id, is_extended_id=False, data=data))


def main():
    with can.Bus() as bus:  # from CAN_INTERFACE and CAN_CHANNEL, or ~/.canrc
        Charger(bus).run()
        while True:  # A real charger waits for the next vehicle.
            bus.recv(1)


if __name__ == "__main__":
    main()
