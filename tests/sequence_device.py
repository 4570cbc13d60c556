"""A charger or a load for `pylontech` with one bug that needs a sequence of events: sequence_device.py ROLE [BUG].

No test case of the bundled suites shows any of these bugs. The frames are those of device.py, so its DBC serves.
"""

import math
import struct
import sys
import time

import can

RATED_A = 20.0
TIMEOUT_S = 4.0
PERIOD_S = 0.2
LENGTHS = {0x351: 8, 0x356: 2, 0x359: 2, 0x35C: 1}
ALARMS_THAT_STOP = {"charger": 0x099A, "load": 0x098C}
ENABLE_BIT = {"charger": 0x80, "load": 0x40}


class Battery:
    """What the frames have said."""

    def __init__(self, role):
        self.role = role
        self.limit_a = 0.0
        self.limit_v = 0.0
        self.voltage_v = 0.0
        self.alarms = 0
        self.is_enabled = False
        self.limit_frame_s = -math.inf

    def receive(self, frame):
        if frame.is_extended_id or len(frame.data) < LENGTHS.get(frame.arbitration_id, 0):
            return
        if frame.arbitration_id == 0x351:
            charge_v, charge_a, discharge_a, discharge_v = (raw / 10 for raw in struct.unpack("<HhhH", frame.data))
            self.limit_a = charge_a if self.role == "charger" else discharge_a
            self.limit_v = charge_v if self.role == "charger" else discharge_v
            self.limit_frame_s = time.monotonic()
        elif frame.arbitration_id == 0x356:
            self.voltage_v = struct.unpack_from("<h", frame.data)[0] / 100
        elif frame.arbitration_id == 0x359:
            self.alarms = int.from_bytes(frame.data[:2], "little") & ALARMS_THAT_STOP[self.role]
        elif frame.arbitration_id == 0x35C:
            self.is_enabled = bool(frame.data[0] & ENABLE_BIT[self.role])

    @property
    def is_lost(self):
        return time.monotonic() - self.limit_frame_s > TIMEOUT_S

    @property
    def allowed_a(self):
        is_too_empty = self.role == "load" and self.voltage_v <= self.limit_v
        if self.is_lost or self.alarms or is_too_empty or not self.is_enabled:
            return 0.0
        return max(0.0, min(RATED_A, self.limit_a))


class Correct:
    """Each subclass changes the current that a correct device gives. `before` holds the values of the last cycle."""

    def __init__(self, battery):
        self.battery = battery
        self.before = {"is_lost": True, "alarms": 0, "is_enabled": False, "allowed_a": 0.0}
        self.has_run = False

    def cycle(self):
        current_a = self.current_a(self.battery)
        self.before = {name: getattr(self.battery, name) for name in self.before}
        self.has_run |= current_a > 0
        return current_a

    def current_a(self, battery):
        return battery.allowed_a

    def began(self, name):
        return self.has_run and getattr(self.battery, name) and not self.before[name]

    def ended(self, name):
        return self.has_run and self.before[name] and not getattr(self.battery, name)


class FaultDuringSilence(Correct):
    """The device acts on the edge of an alarm, and misses the edge if the alarm begins while the battery is lost."""

    has_missed_alarm = False
    back_s = -math.inf

    def current_a(self, battery):
        if self.ended("is_lost"):
            self.back_s = time.monotonic()
        if self.began("alarms"):
            self.has_missed_alarm = time.monotonic() - self.back_s < 0.5
        if battery.alarms and self.has_missed_alarm and not battery.is_lost:
            return RATED_A
        return battery.allowed_a


class SecondTrip(Correct):
    """The device ignores an alarm that comes within 6 s of the end of the last one."""

    cleared_s = -math.inf
    is_deaf = False

    def current_a(self, battery):
        if self.ended("alarms"):
            self.cleared_s = time.monotonic()
        if self.began("alarms"):
            self.is_deaf = time.monotonic() - self.cleared_s < 6
        if battery.alarms and self.is_deaf and not battery.is_lost:
            return RATED_A
        return battery.allowed_a


class LimitWhileDisabled(Correct):
    """The device passes a limit to its power stage only when the limit changes, and not while it is disabled."""

    seen_a = None
    applied_a = 0.0

    def current_a(self, battery):
        if battery.limit_a != self.seen_a and (battery.is_enabled or battery.limit_a == 0 or battery.limit_a > RATED_A):
            self.applied_a = min(RATED_A, battery.limit_a) or self.applied_a
        self.seen_a = battery.limit_a
        return battery.allowed_a and self.applied_a


class ThirdTripLatches(Correct):
    """The device never starts again after its third alarm."""

    trips = 0

    def current_a(self, battery):
        self.trips += bool(self.began("alarms"))
        return battery.allowed_a if self.trips < 3 else 0.0


class FourthSilence(Correct):
    """The device runs out of timers, so it misses its fourth time-out."""

    timeouts = 0

    def current_a(self, battery):
        self.timeouts += bool(self.began("is_lost"))
        return RATED_A if battery.is_lost and self.timeouts > 3 else battery.allowed_a


class AnyAlarmClears(Correct):
    """The device takes the end of one alarm for the end of all."""

    is_cleared = False

    def current_a(self, battery):
        if self.before["alarms"] & ~battery.alarms:
            self.is_cleared = True
        if battery.alarms & ~self.before["alarms"] or not battery.alarms:
            self.is_cleared = False
        return RATED_A if self.is_cleared and not battery.is_lost else battery.allowed_a


class LimitLostInSilence(Correct):
    """After a time-out the device starts again at its rated current, and keeps that until the limit changes."""

    stale_limit_a = None

    def current_a(self, battery):
        if self.began("is_lost"):
            self.stale_limit_a = battery.limit_a
        if battery.limit_a != self.stale_limit_a:
            self.stale_limit_a = None
        return RATED_A if battery.allowed_a and self.stale_limit_a else battery.allowed_a


class SilenceDuringFault(Correct):
    """A time-out in the fault state leads to a state that has no way out."""

    is_stuck = False

    def current_a(self, battery):
        self.is_stuck |= bool(self.began("is_lost") and battery.alarms)
        return 0.0 if self.is_stuck else battery.allowed_a


BUGS = {
    "fault-during-silence": FaultDuringSilence,
    "second-trip": SecondTrip,
    "limit-while-disabled": LimitWhileDisabled,
    "third-trip-latches": ThirdTripLatches,
    "fourth-silence": FourthSilence,
    "any-alarm-clears": AnyAlarmClears,
    "limit-lost-in-silence": LimitLostInSilence,
    "silence-during-fault": SilenceDuringFault,
}


def main(role, bug=None):
    battery = Battery(role)
    device = BUGS[bug](battery) if bug else Correct(battery)
    with can.Bus() as bus:
        while True:
            while frame := bus.recv(0):
                battery.receive(frame)
            current_a = device.cycle()
            setpoint_v = battery.limit_v
            if role == "load":
                current_a = -current_a
                setpoint_v = 600
            for can_id, data in (
                (0x311, struct.pack("<H", round(setpoint_v * 100))),
                (0x310, struct.pack("<h", round(current_a * 10))),
            ):
                bus.send(can.Message(arbitration_id=can_id, is_extended_id=False, data=data))
            time.sleep(PERIOD_S)


if __name__ == "__main__":
    main(*sys.argv[1:])
