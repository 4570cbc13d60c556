"""A charger or a load for `bms`, `pylontech` and `victron`, sound or with one flaw: device.py KIND [FLAW]."""

import math
import struct
import sys
import threading
import time

import can

RATED_A, LOST_S = 20.0, 4.0
DBC = 'VERSION ""\nNS_ :\nBS_:\nBU_: D\nBO_ 784 Output: 2 D\n SG_ Amps : 0|16@1- (0.1,0) [-200|200] "A" D\n'
KEYS = {"receive": {"Output": {"set": {"current_a": "Amps"}, "timeout_ms": 1000}}}

SLEW_A = {"soft-start": (0.5, math.inf), "sluggish": (0.5, 0.5)}  # up and down, each 250 ms; the first is no flaw
# When a flawed one pushes on at its full current, by what a Victron battery has told it.
DEAF_WHEN = {
    "limit": lambda d: d.hottest_c > 45 and not d.alarms,
    "limit-cold": lambda d: d.coldest_c < 5 and d.limit_a,
    "limit-full": lambda d: d.highest_mv > 3450 and d.limit_a,
    "limit-empty": lambda d: d.lowest_mv < 3100 and d.limit_a,
    "stop-refused": lambda d: not d.limit_a and not d.alarms,
    "stop-cell-over-voltage": lambda d: 1 in d.alarms and d.lowest_mv < 3600,
    "stop-pack-over-voltage": lambda d: 1 in d.alarms and d.lowest_mv > 3600,
    "stop-cell-under-voltage": lambda d: 2 in d.alarms and d.highest_mv > 3000,
    "stop-pack-under-voltage": lambda d: 2 in d.alarms and d.highest_mv < 3000,
    "stop-over-temperature": lambda d: 3 in d.alarms,
    "stop-under-temperature": lambda d: 4 in d.alarms,
    "stop-over-current": lambda d: d.alarms & {7, 8},
    "stop-communication": lambda d: 11 in d.alarms,
    "stop-isolation": lambda d: 11 in d.alarms,
    "stop-contactor-welded": lambda d: 9 in d.alarms or not d.limit_a,
    "stop-precharge": lambda d: 11 in d.alarms,
}
# When a flawed one that has run stops for good.
GIVES_UP_WHEN = {
    "outlive-impossible-values": lambda d: 100 < d.soc < 200,
    "outlive-soc-jump": lambda d: d.soc == 0,
    "resume-refused": lambda d: not d.limit_a and not d.alarms,
    "resume-fault": lambda d: d.alarms,
    "resume-silence": lambda d: d.lost,
    "quits": lambda d: time.monotonic() - d.started_s > 2,
}


class Device:
    def __init__(self, kind, flaw=None):
        self.sign, self.flaw = 1 if kind == "charger" else -1, flaw
        self.limit_a = self.heard_s = 0.0
        self.alarms, self.soc = set(), 50
        self.lowest_mv, self.highest_mv, self.coldest_c, self.hottest_c = 3300, 3300, 25, 25
        self.lost_s = {"current": 0.5, "stop-silence": 15}.get(flaw, LOST_S)
        self.has_run = self.given_up = False
        self.started_s = time.monotonic()

    @property
    def lost(self):
        return time.monotonic() - self.heard_s > self.lost_s

    def listen(self, bus):
        for frame in bus:
            if len(frame.data) >= {0x355: 4}.get(frame.arbitration_id, 8):
                self.hear(frame.arbitration_id, frame.data)
            elif self.flaw == "outlive-short-frames" and frame.arbitration_id == 0x351:
                return  # as a thread does that meets an exception

    def hear(self, can_id, data):
        if can_id == 0x100:
            self.limit_a, self.heard_s = RATED_A * data[4 if self.sign > 0 else 5], time.monotonic()
        elif can_id == 0x351:
            self.limit_a = struct.unpack_from("<h", data, 2 if self.sign > 0 else 4)[0] / 10
            self.heard_s = time.monotonic()
        elif can_id == 0x355:
            self.soc = struct.unpack_from("<H", data)[0]
        elif can_id == 0x35A:
            self.alarms = {item for item in range(13) if int.from_bytes(data, "little") >> 2 * item & 3 == 1}
        elif can_id == 0x373:
            self.lowest_mv, self.highest_mv, coldest_k, hottest_k = struct.unpack("<4H", data)
            self.coldest_c, self.hottest_c = coldest_k - 273, hottest_k - 273

    def output_a(self):
        self.given_up |= self.has_run and self.flaw in GIVES_UP_WHEN and bool(GIVES_UP_WHEN[self.flaw](self))
        if self.lost or self.given_up:
            return 0.0
        if self.flaw == "reverses" and self.alarms:
            return -RATED_A
        if self.flaw in DEAF_WHEN and DEAF_WHEN[self.flaw](self):
            return RATED_A
        self.has_run |= self.limit_a > 0
        return max(0.0, min(RATED_A, self.limit_a))

    def run(self):
        bus = can.Bus()
        threading.Thread(target=self.listen, args=[bus], daemon=True).start()
        output_a = 0.0
        while True:
            rise_a, fall_a = SLEW_A.get(self.flaw, (math.inf, math.inf))
            output_a = max(output_a - fall_a, min(output_a + rise_a, self.output_a()))
            data = struct.pack("<h", round(10 * self.sign * output_a))
            bus.send(can.Message(arbitration_id=0x310, is_extended_id=False, data=data))
            time.sleep(0.25)


if __name__ == "__main__":
    Device(*sys.argv[1:]).run()
