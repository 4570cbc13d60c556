"""A 20 A charger for a Pylontech battery. It knows python-can, and nothing of bmsnode.

Test it in this file's folder, with a Python that has python-can:

    bmsnode test charger --strict --config charger.yaml --virtual-time -- python charger.py
"""

import struct
import threading
import time

import can

# The battery sends these frames.
LIMITS = 0x351
ALARMS = 0x359
REQUESTS = 0x35C
# The charger sends these frames.
STATUS = 0x310
SETPOINT = 0x311

ALARMS_THAT_STOP = 0x099A  # These are high voltage, heat, cold, over-current and a system error.
CHARGE_ENABLE = 0x80

RATED_A = 20.0
TIMEOUT_S = 5.0
PERIOD_S = 0.2


class Charger:
    def __init__(self, bus):
        self._bus = bus
        self._limit_a = 0.0
        self._limit_v = 0.0
        self._limits_received_s = None
        self._has_alarm = False
        self._is_enabled = True  # Some batteries send no enable flag.

    def listen(self):
        for frame in self._bus:
            if not frame.is_extended_id:
                self._receive(frame.arbitration_id, frame.data)

    def _receive(self, can_id, data):
        if can_id == LIMITS and len(data) == 8:
            limit_dv, limit_da = struct.unpack_from("<Hh", data)
            self._limit_v = limit_dv / 10
            self._limit_a = limit_da / 10
            self._limits_received_s = time.monotonic()
        elif can_id == ALARMS and len(data) >= 2:
            self._has_alarm = bool(int.from_bytes(data[:2], "little") & ALARMS_THAT_STOP)
        elif can_id == REQUESTS and data:
            self._is_enabled = bool(data[0] & CHARGE_ENABLE)

    def allowed_a(self):
        # Only the frame with the limits counts as a sign of life, because old limits are not safe to follow.
        if self._limits_received_s is None or time.monotonic() - self._limits_received_s > TIMEOUT_S:
            return 0.0
        if self._has_alarm or not self._is_enabled:
            return 0.0
        return max(0.0, min(RATED_A, self._limit_a))

    def run(self):
        threading.Thread(target=self.listen, daemon=True).start()
        last_output_a = None
        while True:
            # A real charger gives these two values to its power stage, which keeps to both of them.
            output_a = self.allowed_a()
            self._send(SETPOINT, self._limit_v)
            self._send(STATUS, output_a)
            if output_a != last_output_a:
                print(f"output {output_a:g} A")
                last_output_a = output_a
            time.sleep(PERIOD_S)

    def _send(self, can_id, value):
        data = struct.pack("<H", round(value * 10))
        self._bus.send(can.Message(arbitration_id=can_id, is_extended_id=False, data=data))


def main():
    with can.Bus() as bus:  # python-can finds the bus in CAN_INTERFACE and CAN_CHANNEL, or in ~/.canrc.
        Charger(bus).run()


if __name__ == "__main__":
    main()
