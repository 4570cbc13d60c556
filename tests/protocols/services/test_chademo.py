"""CHAdeMO: a real charger's frames, the ramp, the deviations, weld detection and every time-out."""

import struct
from itertools import pairwise

import pytest

from bmsnode import InputError, Simulation
from tests.support import spelt

CAR = {"protocol": "chademo", "pack": {"cells": 8, "noise": 0}, "chademo": {"d2_after_s": 1}}
ENABLED = 0x01
SYSTEM_FAULT = 0x04
OPEN = 0x08
DECLINED = 0x10


class Charger:
    """This charger has only CAN, and follows the specification. Values in `forced` override what it would send."""

    def __init__(self, config=None, **forced):
        self.sim = Simulation(CAR | (config or {}))
        self.forced = forced
        self.seen = []  # each 102: its time, request, faults and status
        self.status = 0x20
        self.output_a = 0

    def run(self, seconds):
        for _ in range(round(seconds * 10)):
            for frame in self.sim.run(0.1):
                if frame.arbitration_id == 0x102:
                    self.seen.append((frame.timestamp, *frame.data[3:6]))
                    self._answer(*frame.data[3:6])
        return self

    def until(self, expression, seconds=40):
        for _ in range(round(seconds * 10)):
            try:
                self.sim.run_until(expression, 0)
                return self
            except AssertionError:
                self.run(0.1)
        raise AssertionError("\n".join(self.sim.events))

    def _answer(self, request_a, faults, status):
        if status & ENABLED:
            self.status = 0x05 if request_a or self.status == 0x05 else 0x24
        else:
            self.status = 0x20 if status & OPEN else 0x24
        self.output_a = request_a if self.status == 0x05 else 0
        fields = {"protocol": 2, "offer_v": 500, "offer_a": 125, "status": self.status, "output_a": self.output_a}
        f = fields | {"output_v": round(self.sim.readings.link_v)} | self.forced
        if not f.get("silent"):
            self.sim.send("108#" + struct.pack("<BHBH2x", 1, f["offer_v"], f["offer_a"], 435).hex())
            report = struct.pack("<BHBxB2x", f["protocol"], f["output_v"], f["output_a"], f["status"])
            self.sim.send("109#" + report[: f.get("length", 8)].hex())

    def took_s(self, first, then):
        start_s = self.until(first).sim.time_s
        return self.until(then).sim.time_s - start_s

    @property
    def flags(self):
        return self.seen[-1][2:]


def charging(config=None):
    return Charger(config).until("session.charge").run(3)


def test_capture_b_gets_the_leafs_frames(publishing):
    publishing(charge_limit_v=410.0, soc_percent=73.0, full_wh=22_200.0, charge_limit_a=14.0, time_to_full_min=0.0)
    protection = {"pack_over_voltage": {"limit_v_per_cell": 4.53}}
    sim = Simulation({"protocol": "chademo", "protection": protection, "parameters": {"longest_min": 60}})
    sim.set({"signal.VehicleStatus.Bit6": 1, "signal.VehicleStatus.CanDischarge": 1})
    charger = {0.07: "020000000120FFFF", 12.7: "0200000001240000", 15.3: "02F9010001240000", 16.1: "0200000001240000"}
    charger |= {19.6: "0279010E0105FF3C", 46.8: "0278010E0125FF3C", 47.0: "0278010001240000", 50.6: "0200000001200000"}
    frames = sim.run(0.07)
    while sim.time_s < 55:
        sim.send("108#01F4010FB3010000")
        sim.send("109#" + charger[max(time_s for time_s in charger if time_s <= sim.time_s + 1e-6)])
        frames += sim.run(0.1)
    assert set(spelt(frames, 0x100, 0x101)) == {"100#00000000B3016400", "101#00FF3C0000DE0000"}
    steps = [text for text, after in pairwise([*spelt(frames, 0x102), ""]) if text != after]
    assert steps == [
        *("102#029A010000C84900", "102#029A010000C94900"),
        *(f"102#029A01{amps:02X}00C14900" for amps in range(2, 15, 2)),
        *("102#029A010000C04900", "102#029A010000C84900"),
    ]
    assert 50.6 < frames[-1].timestamp < 50.8 and [frame.timestamp for frame in frames[:3]] == [0.005, 0.015, 0.025]
    assert "session ended: the contactor is open; the charger has stopped it" in "".join(sim.events)


@pytest.mark.long
def test_it_charges_from_20_percent_to_full_and_ends_cleanly():
    pack = {"cell": "lfp", "cells": 4, "capacity_ah": 3, "soc_percent": 20, "resistance_mohm": 0.5}  # in minutes
    charger = Charger({"pack": pack, "limits": {"charge_c_rate": 25}})
    while not any("ended" in event for event in charger.run(10).sim.events):
        assert charger.sim.time_s < 7200
    charger.run(15).sim.run_until("session.waiting and true_soc_percent > 95 and not connected", 0)
    assert {(faults, status & SYSTEM_FAULT) for _, _, faults, status in charger.seen} == {(0, 0)}
    assert charger.flags == (0, OPEN) and charger.sim.run(20) == []
    charger.sim.set({"soc_percent": 50})
    charger.until("session.charge and charging")


def test_the_request_rises_by_2_a_a_frame_and_keeps_within_both_limits():
    charger = charging()
    requests_a = [request_a for _, request_a, _, _ in charger.seen]
    assert max(b - a for a, b in pairwise(requests_a)) == 2 and requests_a[-1] == 33 == charger.sim.readings.current_a
    charger.forced["offer_a"] = 20
    assert charger.run(0.2).seen[-1][1] == 20
    charger.sim.set({"sensor.1.temperature_c": 53})
    assert charger.run(0.1).seen[-1][1] == int(charger.sim.readings.charge_limit_a) < 10


@pytest.mark.parametrize(
    ("forced", "inputs", "first", "reason", "seconds"),
    [
        ({"silent": True}, {}, "session.exchange", "no_offer", 8),
        ({"offer_v": 0}, {}, "session.exchange", "no_offer", 8),
        ({"length": 4}, {}, "session.exchange", "no_offer", 8),
        ({"status": 0x20}, {}, "session.enabled", "no_d2", 20),
        ({}, {"plug.d2": False}, "session.enabled", "no_d2", 20),
        ({}, {"load.shorted": True}, "session.closing", "no_closing", 4),
        ({"status": 0x24}, {}, "session.request", "no_start", 4),
    ],
)
def test_each_time_out_before_the_charge_comes_on_time_and_the_next_session_works(
    forced, inputs, first, reason, seconds
):
    charger = Charger(**forced)
    charger.sim.set(inputs)
    assert charger.took_s(first, f"reason.{reason}") == pytest.approx(seconds, abs=0.11)
    assert charger.run(0.3).flags[1] & (ENABLED | SYSTEM_FAULT) == SYSTEM_FAULT
    charger.forced.clear()
    charger.sim.set(dict.fromkeys(inputs))
    assert charger.until("session.charge").run(1).flags == (0, ENABLED)


@pytest.mark.parametrize(
    ("forced", "inputs", "reason", "faults", "status"),
    [
        ({"silent": True}, {}, "no_frames", 0, SYSTEM_FAULT),
        ({"status": 0x25}, {}, "charger", 0, 0),
        ({"status": 0x07}, {}, "charger_fault", 0, 0),
        ({"status": 0x01}, {}, "unlocked", 0, SYSTEM_FAULT),
        ({}, {"plug.d2": False}, "d2_off", 0, SYSTEM_FAULT),
        ({}, {"cell.1.voltage_v": 4.4}, "cell_over_voltage", 0x01, 0),
        ({}, {"sensor.1.temperature_c": 70}, "over_temperature", 0x08, 0),
        ({}, {"isolation_kohm": 0}, "isolation", 0, SYSTEM_FAULT),
        ({"output_v": 40}, {}, "voltage_deviation", 0x10, 0),
        ({}, {"current_sensor.offset_a": 5}, "current_deviation", 0x04, 0),
        ({"output_a": 40}, {}, "current_deviation", 0x04, 0),
    ],
)
def test_each_reason_to_stop_has_its_bits_and_the_contactor_opens(forced, inputs, reason, faults, status):
    charger = charging().run(8)
    charger.forced |= forced
    charger.sim.set(inputs)
    assert charger.took_s("true", f"reason.{reason}") <= 1.11
    charger.forced.pop("output_a", None)
    assert charger.until("session.ended", 3).run(0.1).seen[-1][1:] == (0, faults, status | OPEN)


def test_a_deviation_needs_five_consecutive_frames_and_ten_seconds_of_charge():
    charger = Charger(output_v=60)
    assert charger.took_s("session.charge", "reason.voltage_deviation") == pytest.approx(10.5, abs=0.11)
    charger = charging().run(8)
    for _ in range(5):
        charger.forced["output_v"] = 60
        charger.run(0.4).forced.clear()
        charger.run(0.1)
    charger.sim.run_until("session.charge", 0)


def test_a_charger_has_time_to_follow_a_request_that_falls():
    charger = charging().run(8)
    charger.sim.set({"sensor.1.temperature_c": 54})
    for output_a in [33] * 20 + list(range(33, 3, -2)):
        charger.forced["output_a"] = output_a
        charger.run(0.1)
    charger.sim.run_until("session.charge", 0)


def test_it_opens_at_5_a_or_after_its_time():
    charger = charging()
    charger.forced |= {"status": 0x25, "output_a": 6}
    assert charger.took_s("session.stop", "not connected") == pytest.approx(2.5, abs=0.11)
    assert charger.run(0.1).flags == (0, SYSTEM_FAULT)


@pytest.mark.parametrize(("watched", "reason"), [(True, "contactor_welded"), (False, "no_opening")])
def test_a_welded_contactor_is_never_called_open(watched, reason):
    charger = charging({"protection": {"contactor_welded": {"enabled": watched}}})
    charger.sim.set({"contactor.welded": True})
    charger.sim.command("charge-disable")
    assert charger.took_s("session.weld_check", f"reason.{reason}") == pytest.approx(1.5 if watched else 4, abs=0.21)
    assert charger.run(2).flags == (0, SYSTEM_FAULT)


@pytest.mark.parametrize(
    ("forced", "inputs", "reason", "status"),
    [
        ({"offer_v": 30}, {}, "incompatible", OPEN),
        ({"status": 0x28}, {}, "incompatible", OPEN),
        ({}, {"soc_percent": 100}, "soc_reached", OPEN | DECLINED),
    ],
)
def test_it_never_closes_for_a_charge_that_cannot_be(forced, inputs, reason, status):
    charger = Charger(**forced)
    charger.sim.set(inputs)
    assert charger.until(f"reason.{reason}", 1).run(0.4).flags == (0, status)
    assert all(status & OPEN for *_, status in charger.seen) and "contactor-close" not in "".join(charger.sim.events)


def test_the_wires_start_it_close_it_and_cut_it_off():
    charger = Charger({"chademo": {"d2_after_s": 60}})
    charger.sim.set({"plug.d1": False})
    assert charger.run(20).seen == []
    charger.sim.set({"plug.d1": True, "plug.d2": True})
    charger.until("charging", 2)
    for wire in ("plug.d1", "plug.inserted"):
        charger.sim.set({wire: False})
        assert charger.run(0.1).sim.run(2) == [] and not charger.sim.readings.connected
        charger.sim.set({wire: True})
        charger.until("charging", 2)


def test_a_protocol_1_charger_never_sees_the_contactor_bit():
    charger = Charger(protocol=1, status=0x24).run(1)
    assert [status & OPEN for *_, status in charger.seen[1:]] == [0] * 9


def test_line_k_is_on_exactly_while_the_frames_say_that_charging_is_enabled():
    charger = Charger()
    charger.sim.run_until("not plug.k", 0)
    for state in ("enabled", "closing", "charge"):
        charger.until(f"session.{state}").sim.run_until("plug.k and plug.d1", 0)
    charger.sim.run_until("plug.d2", 0)
    charger.sim.command("charge-disable")
    charger.until("not session.charge").sim.run_until("not plug.k", 0)
    assert not charger.run(0.1).flags[1] & ENABLED
    charger.until("not (plug.d1 or plug.d2 or plug.k)", 5)


def test_only_chademo_has_signal_lines():
    with pytest.raises(InputError, match="protocol gbt27930 has no signal lines"):
        Simulation({"protocol": "gbt27930"}).run_until("plug.k", 0)


@pytest.mark.parametrize("drives_d1", [False, True])
def test_a_discovery_is_no_fault_and_the_session_follows_a_minute_later(drives_d1):
    charger = Charger(status=0x20).until("plug.k").run(0.2)
    charger.forced = {"silent": True}
    if drives_d1:
        charger.sim.set({"plug.d1": False})
    charger.until("reason.discovery and not plug.k", 1.2).run(60)
    charger.forced.clear()
    if drives_d1:
        charger.sim.set({"plug.d1": True})
    charger.until("session.charge and charging", 5)
    assert not any(status & SYSTEM_FAULT for *_, status in charger.seen)


@pytest.mark.parametrize(("status", "inputs"), [(0x24, {}), (0x20, {"plug.d1": True})])
def test_silence_is_a_fault_once_the_charger_has_locked_or_while_it_holds_d1(status, inputs):
    charger = Charger({"chademo": {"d2_after_s": 5}}, status=status)
    charger.sim.set(inputs)
    charger.until("plug.k").run(0.2).forced["silent"] = True
    assert charger.until("reason.no_frames", 1.2).run(0.1).flags[1] & SYSTEM_FAULT
