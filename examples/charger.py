"""A charger's controller for the `bms` protocol, written against python-can alone.

It charges only while it has recent word that charging is allowed, and that the cells are neither too
high nor too cold. Run it against a node with: python examples/charger.py vcan0
"""

import struct
import sys

import can

STATUS, PACK_INFO, TEMPERATURE = 0x100, 0x210, 0x220
STALE_S = {STATUS: 0.5, PACK_INFO: 1.5, TEMPERATURE: 1.5}
CHARGE_A = 20.0
MAX_CELL_MV = 3650
MIN_TEMPERATURE_C = 3
POLL_S = 0.1


class Charger:
    def __init__(self, bus, set_current):
        """`set_current` drives the power stage, in amps."""
        self.reason = "no BMS"
        self._bus = bus
        self._set_current = set_current
        self._frames = {}
        self._now_s = 0.0  # from the bus, so that it is right in virtual time too

    def step(self):
        """Waits for one frame, and acts on what is known."""
        try:
            frame = self._bus.recv(POLL_S)
        except can.CanError:
            frame, self._frames = None, {}
        self._now_s = frame.timestamp if frame else self._now_s + POLL_S
        if frame and frame.arbitration_id in STALE_S and len(frame.data) == 8:
            self._frames[frame.arbitration_id] = frame
        reason = self._reason_to_stop()
        if reason != self.reason:
            self.reason = reason
            self._set_current(0.0 if reason else CHARGE_A)

    def _reason_to_stop(self):
        for can_id, stale_s in STALE_S.items():
            if can_id not in self._frames or self._now_s - self._frames[can_id].timestamp > stale_s:
                return "no BMS"
        if struct.unpack_from("<H", self._frames[PACK_INFO].data, 4)[0] > MAX_CELL_MV:
            return "over-voltage"
        if struct.unpack_from("<b", self._frames[TEMPERATURE].data, 5)[0] < MIN_TEMPERATURE_C:
            return "too cold"
        return None if self._frames[STATUS].data[4] else "refused by the BMS"


if __name__ == "__main__":
    with can.Bus(sys.argv[1], "socketcan") as can_bus:
        charger = Charger(can_bus, lambda amps: print(f"{amps:g} A", charger.reason or "", flush=True))
        while True:
            charger.step()
