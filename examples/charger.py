"""A 20 A charger for a Pylontech or Victron battery. It knows python-can, and nothing of bmsnode.

bmsnode test charger --config examples/charger.yaml --speed 20 -- python examples/charger.py
"""

import struct
import threading
import time

import can

LIMITS, STATUS = 0x351, 0x310
RATED_A = 20.0
LOST_S = 5.0
PERIOD_S = 0.2


class Charger:
    def __init__(self, bus):
        self._bus = bus
        self._limit = None  # the charge current limit (CCL), and the time at which it was received

    def listen(self):
        for frame in self._bus:
            if frame.arbitration_id == LIMITS and len(frame.data) == 8:
                self._limit = struct.unpack_from("<h", frame.data, 2)[0] / 10, time.monotonic()

    def allowed_a(self):
        if self._limit is None:
            return 0.0
        limit_a, heard_s = self._limit
        if time.monotonic() - heard_s > LOST_S:
            return 0.0
        return max(0.0, min(RATED_A, limit_a))

    def run(self):
        threading.Thread(target=self.listen, daemon=True).start()
        output_a = None
        while True:
            if (allowed_a := self.allowed_a()) != output_a:
                output_a = allowed_a  # a real one sets its power stage here
                print(f"output {output_a:g} A")
            status = struct.pack("<H", round(output_a * 10))
            self._bus.send(can.Message(arbitration_id=STATUS, is_extended_id=False, data=status))
            time.sleep(PERIOD_S)


def main():
    with can.Bus() as bus:  # from CAN_INTERFACE and CAN_CHANNEL, or ~/.canrc
        Charger(bus).run()


if __name__ == "__main__":
    main()
