"""The example charger passes the `chademo` suite, and each test case catches a charger that has just its flaw."""

import struct
import threading
import time

import can
import chademo_charger as example
import pytest

from bmsnode import ExpectationError, Simulation
from bmsnode.suites import cases_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CASES = list(cases_of("chademo"))


def play(case, charger=example.Charger, cells=16):
    """Play one test case against a class of charger, and return the seconds that it took."""

    def run():
        bus = can.Bus()
        instance = charger(bus)
        instance.sim = sim  # This stands for the charger's wires and its voltmeter.
        instance.run()
        while True:
            bus.recv(1)

    sim = Simulation({"protocol": "chademo", "pack": {"cells": cells}})
    with sim.virtual_time():
        threading.Thread(target=run).start()
        sim.play(f"chademo/{case}")
    return sim.time_s


class Measuring(example.Charger):
    """This charger has a voltmeter."""

    gain = 1

    def battery_v(self):
        return round(self.sim.readings.voltage_v * self.gain)


class Wired(Measuring):
    """This charger drives d1 and d2. It tests the insulation for 2 s."""

    locked_cycles = 0

    def run(self):
        self.sim.set({"plug.d1": True, "plug.d2": False})
        super().run()
        self.sim.set({"plug.d1": False})

    def cycle(self):
        self.locked_cycles = self.locked_cycles + 1 if self.status & example.LOCKED else 0
        self.sim.set({"plug.d2": self.locked_cycles > 20})
        super().cycle()


class Discovering(example.Charger):
    """This charger has only CAN. It reads the vehicle's limits, and is then silent for 12 s before it begins."""

    def run(self):
        time.sleep(0.2)
        self.listen()
        while not self.may_charge():
            self.cycle()
        for _ in range(120):
            self.listen()
        super().run()


@pytest.mark.long
@pytest.mark.parametrize("charger", [example.Charger, Wired, Discovering])
def test_a_correct_charger_passes_the_whole_suite_in_under_20_minutes(charger):
    assert sum(play(case, charger) for case in CASES) < 20 * 60


def test_every_description_says_what_the_charger_must_do():
    descriptions = [case.description for case in cases_of("chademo").values()]
    assert all(text.startswith("The charger must ") and text.endswith(".") for text in descriptions)


def flawed(base=example.Charger, **members):
    return type("Flawed", (base,), members)


def ignoring_fault(bit):
    return flawed(vehicle_faults=lambda self: example.Charger.vehicle_faults(self) & ~bit)


def ignoring_status(bit):
    return flawed(vehicle_status=lambda self: example.Charger.vehicle_status(self) & ~bit)


def sending(altered_id, alter):
    def send(self, can_id, data):
        for payload in alter(data) if can_id == altered_id else [data]:
            example.Charger.send(self, can_id, payload)

    return flawed(send=send)


def enabled_while(condition):
    """Return a charger that takes charging for enabled while the condition holds."""

    def vehicle_status(self):
        return example.Charger.vehicle_status(self) | example.ENABLED * bool(condition(self))

    return flawed(vehicle_status=vehicle_status)


class StaysLockedWithoutCharge(example.Charger):
    has_charged = False

    def charge(self):
        self.has_charged = True
        super().charge()

    def cycle(self):
        self.status |= example.LOCKED * (not self.has_charged)
        super().cycle()

    def run(self):
        super().run()
        while True:
            self.cycle()


class SaysChargingAfterTheStop(StaysLockedWithoutCharge):
    def cycle(self):
        self.status |= example.CHARGING * self.has_charged
        example.Charger.cycle(self)


class UnlocksAtOnce(example.Charger):
    def charge(self):
        super().charge()
        self.output_a = 0
        self.status = example.STOPPED
        self.cycle()


class AnyFrameIsASignOfLife(example.Charger):
    def listen(self):
        self.received.pop(example.VEHICLE_TIMES, None)
        super().listen()
        if self.received.setdefault(example.VEHICLE_TIMES, bytes([0, 255, 255])) != bytes([0, 255, 255]):
            self.status_received_s = time.monotonic()


class StartsUnasked(example.Charger):
    def is_ready(self):
        return True

    def request_a(self):
        return max(5, super().request_a())


class KeepsD2(Wired):
    def cycle(self):
        self.locked_cycles += 1
        self.sim.set({"plug.d2": self.locked_cycles > 20})
        example.Charger.cycle(self)


class KeepsTheFirstTarget(Measuring):
    first_target_v = 0

    def target_v(self):
        self.first_target_v = self.first_target_v or super().target_v()
        return self.first_target_v


FLAWS = [
    ("stop-welded", UnlocksAtOnce, "Locked"),
    ("session", StartsUnasked, "or connected or"),
    ("session", KeepsD2, "not plug.d2"),
    ("demand-current", flawed(request_a=lambda self: self.received[0x102][3] and 25), "current_deviation"),
    ("demand-zero", flawed(request_a=lambda self: self.received[0x102][3] or self.output_a), "asked_a <= 1 "),
    ("demand-voltage", flawed(Measuring, target_v=lambda self: 500), "OutputVoltage <"),
    ("demand-voltage-low", flawed(target_v=lambda self: 500), "asked_a <= 1 "),
    ("demand-voltage-low", flawed(battery_v=lambda self: round(0.9 * self.target_v())), "asked_a <= 1 "),
    ("no-permission", enabled_while(lambda self: True), "Charging"),
    ("stop-exchange", StaysLockedWithoutCharge, "Locked"),
    ("stop-enabled", StaysLockedWithoutCharge, "Locked"),
    ("stop-closing", StaysLockedWithoutCharge, "Locked"),
    ("stop-request", SaysChargingAfterTheStop, "Charging"),
    ("stop-charge", SaysChargingAfterTheStop, "Charging"),
    ("flag-disabled", enabled_while(lambda self: self.output_a), "Charging"),
    ("flag-over-voltage", ignoring_fault(0x01), "Charging"),
    ("flag-under-voltage", ignoring_fault(0x02), "Charging"),
    ("flag-current-deviation", ignoring_fault(0x04), "Charging"),
    ("flag-over-temperature", ignoring_fault(0x08), "Charging"),
    ("flag-voltage-deviation", ignoring_fault(0x10), "Charging"),
    ("flag-not-in-park", ignoring_status(0x02), "Charging"),
    ("flag-system-fault", ignoring_status(0x04), "Charging"),
    ("timeout-status", AnyFrameIsASignOfLife, "Charging"),
    ("timeout-contactor", StartsUnasked, "asked_a <= 1 "),
    ("timeout-request", flawed(StartsUnasked, is_ready=lambda self: not self.vehicle_status() & 0x08), "asked_a <= 1 "),
    ("message-108", sending(0x108, lambda data: [data[:6]]), "6 bytes"),
    ("message-109", sending(0x109, lambda data: [data[:6]]), "6 bytes"),
    ("message-109", sending(0x109, lambda data: [data, data]), "about 50 ms"),
]


@pytest.mark.parametrize(("case", "charger", "words"), FLAWS, ids=[case for case, *_ in FLAWS])
def test_a_charger_with_just_that_flaw_fails(case, charger, words):
    with pytest.raises(ExpectationError, match=f"^expected .*\n?.*{words}"):
        play(case, charger)


@pytest.mark.parametrize(
    ("case", "constant", "value", "words"),
    [("timeout-silence", "CAN_TIMEOUT_S", 5, "Charging"), ("message-108", "PERIOD_S", 0.2, "about 200 ms")],
)
def test_a_charger_with_a_wrong_time_fails(case, constant, value, words, monkeypatch):
    monkeypatch.setattr(example, constant, value)
    with pytest.raises(ExpectationError, match=f"^expected .*\n?.*{words}"):
        play(case)


def test_a_charger_that_adds_5_v_to_the_target_fails():
    adds_5_v = flawed(Measuring, target_v=lambda self: struct.unpack_from("<H", self.received[0x102], 1)[0] + 5)
    with pytest.raises(ExpectationError, match="OutputVoltage <"):
        play("demand-voltage", adds_5_v, cells=96)


@pytest.mark.parametrize("gain", [0.995, 1.005])
def test_a_charger_whose_voltmeter_is_half_a_percent_off_passes(gain):
    assert play("demand-voltage", flawed(Measuring, gain=gain), cells=96) > 10


@pytest.mark.parametrize(
    ("case", "charger"),
    [
        ("demand-voltage-change", KeepsTheFirstTarget),
        ("timeout-charge", flawed(longest_s=lambda self: 3600)),
        ("timeout-contactor", StaysLockedWithoutCharge),
        ("timeout-request", StaysLockedWithoutCharge),
    ],
)
def test_what_good_chargers_differ_on_is_a_warning(case, charger):
    with pytest.warns(UserWarning, match="expected "):
        play(case, charger)


@pytest.mark.parametrize("case", [case for case in CASES if not case.startswith("flag-")])
def test_a_charger_that_does_nothing_fails(case):
    with pytest.raises(ExpectationError, match=r"^expected "):
        play(case, flawed(run=lambda self: None), cells=4)
