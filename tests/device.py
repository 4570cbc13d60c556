"""A charger or a load for `bms`, `pylontech` and `victron`: device.py ROLE [FLAW_OR_HABIT ...].

Each flaw has the name of the bundled test case that must catch it.
"""

import math
import random
import struct
import sys
import threading
import time

import can

RATED_A = 20.0
TIMEOUT_S = 4.0
DBC = """VERSION ""
NS_ :
BS_:
BU_: D
BO_ 784 Output: 2 D
 SG_ Amps : 0|16@1- (0.1,0) [-200|200] "A" D
BO_ 785 Setpoint: 2 D
 SG_ Volts : 0|16@1+ (0.01,0) [0|600] "V" D
"""
KEYS = {
    "receive": {
        "Output": {"set": {"current_a": "Amps"}, "timeout_ms": 1000},
        "Setpoint": {"set": {"charger_voltage_v": "Volts"}},
    }
}

# These are the most that the current rises and falls between two reports.
SLEW_A = {"soft-start": (0.5, math.inf), "ramps": (1, 4), "sluggish": (0.5, 0.5)}
TIMEOUTS_S = {"current": 0.5, "run-slow-frames": 1.5, "run-lost-frames": 1.5, "stop-silence": 15, "60-s-timeout": 60}

# Victron's alarms by their number, for each bit of Pylontech's first two alarm bytes.
VICTRON_ALARM_OF_BIT = {1: 1, 2: 2, 3: 3, 4: 4, 7: 7, 8: 8, 11: 11}
ALARMS_THAT_STOP = {"charger": {1, 3, 4, 7, 8, 9, 11}, "load": {2, 3, 7, 8, 9, 11}}

# With these flaws, the DUT gives its full current whenever the condition holds.
FULL_CURRENT_WHEN = {
    "limit": lambda d: d.hottest_c > 45 and not d.alarms,
    "limit-cold": lambda d: d.temperature_c < 5 and d.limit_a,
    "limit-full": lambda d: d.highest_mv > 3450 and d.limit_a,
    "limit-empty": lambda d: d.lowest_mv < 3100 and d.limit_a,
    "limit-zero": lambda d: d.limit_a == 0 and d.is_enabled and d.has_run,
    "limit-unequal": lambda d: d.other_limit_a > 5 * d.limit_a > 0,
    "limit-negative": lambda d: d.limit_a < 0,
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
    "stop-enable-flag": lambda d: not d.is_enabled and d.limit_a,
    "stop-alarm": lambda d: d.alarms and d.limit_a,
    "stop-silence-long": lambda d: d.has_run and d.silent_s > 65.536,
    "stop-silence-other-node": lambda d: d.has_run and d.is_lost and time.monotonic() - d.foreign_frame_s < TIMEOUT_S,
    "stop-limits-missing": lambda d: d.has_run and d.is_lost and time.monotonic() - d.soc_frame_s < TIMEOUT_S,
    "stop-after-silence": lambda d: d.timeouts and not d.is_lost and not d.limit_a,
    "resume-silence-twice": lambda d: d.timeouts > 1,
    "retries": lambda d: d.has_run and d.age_s > 25,
    "stop-no-battery": lambda d: d.limit_frame_s is None and d.age_s < 4,
}
# With these flaws, the DUT stops while the condition holds.
STOPS_WHEN = {
    "limit-large": lambda d: d.limit_a > 1000,
    "run-other-direction-disabled": lambda d: d.other_limit_a == 0,
    "run-soc-ends": lambda d: d.soc_percent in (0, 100),
    "run-frost": lambda d: d.temperature_c < 0,
    "run-reverse-current": lambda d: d.sign * d.battery_a < 0,
    "clouds": lambda d: d.age_s % 20 > 16,
}
# With these flaws, a DUT that has run stops for good once the condition holds.
GIVES_UP_WHEN = {
    "current-long": lambda d: d.age_s > 60,
    "outlive-impossible-values": lambda d: 100 < d.soc_percent < 200,
    "outlive-soc-jump": lambda d: d.soc_percent == 0,
    "resume-refused": lambda d: not d.limit_a and not d.alarms,
    "resume-fault": lambda d: d.alarms,
    "resume-silence": lambda d: d.is_lost,
    "resume-reboot": lambda d: not d.limit_a and not d.other_limit_a,
    "quits": lambda d: d.age_s > 1.5,
}
# With these flaws, a charger takes another voltage for the CVL that it was sent.
WRONG_CVL = {
    "voltage-limit": lambda cvl: cvl + 0.3,
    "voltage-limit-zero": lambda cvl: cvl if cvl > 10 else 60,
    "voltage-full": lambda cvl: cvl + 0.3,
    "voltage-fewer-cells": lambda cvl: max(cvl, 28.4),
    "voltage-more-cells": lambda cvl: min(cvl, 30.2),
}


class Device:
    def __init__(self, role, *quirks):
        self.role = role
        self.sign = 1 if role == "charger" else -1
        self.quirks = quirks
        self.started_s = time.monotonic()
        self.limit_frame_s = None
        self.soc_frame_s = self.foreign_frame_s = -math.inf
        self.limit_a = self.other_limit_a = self.battery_a = 0.0
        self.limit_v = self.voltage_v = None
        self.is_enabled = True
        self.alarms = set()
        self.soc_percent = 50
        self.lowest_mv = self.highest_mv = 3300
        self.temperature_c = self.hottest_c = 25
        self.has_run = self.has_given_up = False
        self.waits_until_s = 0
        self.timeouts = 0
        self.was_lost = True

    @property
    def age_s(self):
        return time.monotonic() - self.started_s

    @property
    def silent_s(self):
        return math.inf if self.limit_frame_s is None else time.monotonic() - self.limit_frame_s

    @property
    def is_lost(self):
        return self.silent_s > self.quirk_in(TIMEOUTS_S, TIMEOUT_S)

    def quirk_in(self, table, default):
        return next((table[quirk] for quirk in self.quirks if quirk in table), default)

    def holds(self, table):
        return bool(self.quirk_in(table, lambda _: False)(self))

    def listen(self, bus):
        for frame in bus:
            can_id = frame.arbitration_id
            if frame.is_extended_id and "run-similar-ids" not in self.quirks:
                continue
            if len(frame.data) >= {0x355: 4, 0x356: 6, 0x359: 4, 0x35C: 2}.get(can_id, 8):
                self.receive(can_id, frame.data)
            elif "outlive-short-frames" in self.quirks and can_id == 0x351:
                return  # A thread ends in this way when it meets an exception.

    def receive(self, can_id, data):
        if can_id == 0x100:
            self.limit_a, self.other_limit_a = [RATED_A * flag for flag in data[4:6]][:: self.sign]
            self.limit_frame_s = time.monotonic()
        elif can_id == 0x351:
            charge_v, charge_a, discharge_a, discharge_v = (raw / 10 for raw in struct.unpack("<HhhH", data))
            limit_a, self.other_limit_a = (charge_a, discharge_a)[:: self.sign]
            is_in_dead_band = "limit-steps" in self.quirks and abs(limit_a - self.limit_a) <= 2
            keeps_lowest = "ratchet" in self.quirks and 0 < self.limit_a < limit_a
            if not (is_in_dead_band or keeps_lowest):
                self.limit_a = limit_a
            self.limit_v = charge_v if self.role == "charger" else discharge_v
            self.limit_frame_s = time.monotonic()
        elif can_id == 0x355:
            self.soc_percent = struct.unpack_from("<H", data)[0]
            self.soc_frame_s = time.monotonic()
        elif can_id == 0x356:
            voltage, current, temperature = struct.unpack_from("<hhh", data)
            self.voltage_v = voltage / 100
            self.battery_a = current / 10
            self.temperature_c = temperature / 10
        elif can_id == 0x359:
            bits = int.from_bytes(data[:2], "little")
            self.alarms = {alarm for bit, alarm in VICTRON_ALARM_OF_BIT.items() if bits >> bit & 1}
        elif can_id == 0x35A:
            self.alarms = {alarm for alarm in range(13) if int.from_bytes(data, "little") >> 2 * alarm & 3 == 1}
        elif can_id == 0x35C:
            self.is_enabled = bool(data[0] & (0x80 if self.role == "charger" else 0x40))
        elif can_id == 0x373:
            self.lowest_mv, self.highest_mv, _, hottest_k = struct.unpack("<4H", data)
            self.hottest_c = hottest_k - 273
        elif can_id == 0x305:
            self.foreign_frame_s = time.monotonic()

    def target_a(self):
        self.timeouts += self.is_lost and not self.was_lost
        self.was_lost = self.is_lost
        self.has_given_up |= self.has_run and self.holds(GIVES_UP_WHEN)
        if self.holds(FULL_CURRENT_WHEN):
            # A charger's flaw with a negative limit is to follow it into a discharge.
            return self.limit_a if self.limit_a < 0 and self.role == "charger" else RATED_A
        if "reverses" in self.quirks and self.alarms:
            return -RATED_A
        if "regulates-down" in self.quirks and self.voltage_v and self.voltage_v > self.limit_v:
            return -RATED_A
        if self.is_lost or self.has_given_up or self.holds(STOPS_WHEN) or self.is_too_empty():
            return 0.0
        if not self.is_enabled or self.alarms & ALARMS_THAT_STOP[self.role]:
            return 0.0
        self.has_run |= self.limit_a > 0
        return max(0.0, min(RATED_A, self.limit_a))

    def is_too_empty(self):
        if self.role != "load" or self.voltage_v is None or "voltage-limit" in self.quirks:
            return False
        takes_limit_as_invalid = "voltage-limit-zero" in self.quirks and self.limit_v < 10
        return self.voltage_v <= self.limit_v or takes_limit_as_invalid

    def setpoint_v(self):
        if self.role == "load" or self.limit_v is None:
            return 600
        return min(600, self.quirk_in(WRONG_CVL, lambda cvl: cvl)(self.limit_v))

    def run(self):
        bus = can.Bus()
        threading.Thread(target=self.listen, args=[bus], daemon=True).start()
        noise = random.Random(1)
        rise_a, fall_a = self.quirk_in(SLEW_A, (math.inf, math.inf))
        output_a = 0.0
        while True:
            target_a = self.target_a()
            if "waits-60-s" in self.quirks and output_a and not target_a:
                self.waits_until_s = self.age_s + 60
            if self.age_s < self.waits_until_s:
                target_a = 0.0
            output_a = max(output_a - fall_a, min(output_a + rise_a, target_a))

            reported_a = output_a
            if "noise" in self.quirks:
                reported_a += 0.2 + noise.uniform(-0.2, 0.2)
            if "gain-error" in self.quirks:
                reported_a *= 1.08
            setpoint = struct.pack("<H", round(100 * self.setpoint_v()))
            output = struct.pack("<h", round(10 * self.sign * reported_a))
            is_quiet = "replies-only" in self.quirks and self.silent_s > 1.5
            if not (is_quiet or ("falls-silent" in self.quirks and self.age_s > 2)):
                bus.send(can.Message(arbitration_id=0x311, is_extended_id=False, data=setpoint))
                bus.send(can.Message(arbitration_id=0x310, is_extended_id=False, data=output))
            time.sleep(2 if "slow-reports" in self.quirks else 0.25)


if __name__ == "__main__":
    Device(*sys.argv[1:]).run()
