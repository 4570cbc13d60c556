"""`analyze` finds the phases of a DC charging session, and why the session ended."""

import struct

import pytest

from bmsnode import Simulation
from tests.protocols.services.test_chademo import Charger
from tests.protocols.services.test_gbt27930 import at
from tests.support import spelt
from tests.tools.analyze.logs import analyzed

# A GB/T 27930 battery sends this status by the J1939 transport: 382.8 V, 30 A and 77 %.
BCS = [
    "1CEC56F4#10090002FF001100",
    "1CECF456#110201FFFF001100",
    "1CEB56F4#01F40E740E50314D",
    "1CEB56F4#022D00FFFFFFFFFF",
]
GBT_START = [
    (2, ["1826F456#010100", "182756F4#A510"]),
    (1, ["1801F456#AA01010101313233"]),
    (1, ["1808F456#1C257C01DC05A00F"]),
    (1, ["100956F4#AA", "100AF456#AA"]),
]
GBT_CHARGE = ["181056F4#A510580E02", "1812F456#F70E760E0000FD", *BCS]  # The demand is 32.8 A.


def in_turn(stages):
    """Return the frames of stages, each of which repeats its frames ten times a second for some seconds."""
    ticks = [texts for seconds, texts in stages for _ in range(10 * seconds)]
    return [(tick / 10, text) for tick, texts in enumerate(ticks) for text in texts]


def chademo(vehicle_status, charger_status, request_a=0, output_a=0, faults=0, output_v=377):
    return [
        "100#00000000B3016400",
        "101#00FF3C0000DE0000",
        "102#" + struct.pack("<BHBBBBx", 2, 410, request_a, faults, vehicle_status, 73).hex(),
        "108#01F4017DB3010000",
        "109#" + struct.pack("<BHBxB2x", 2, output_v, output_a, charger_status).hex(),
    ]


CHADEMO_START = [(2, chademo(0x08, 0x20)), (2, chademo(0x09, 0x20)), (2, chademo(0x09, 0x24))]


def only_session(report):
    (session,) = report["batteries"][0]["sessions"]
    return {phase["name"]: round(phase["start_s"]) for phase in session["phases"]}, session["end"]


def test_a_gbt_session_has_its_phases_its_long_messages_and_its_reason(cli):
    end = [(1, ["101AF456#0400F0F0", "101956F4#40000000"]), (1, ["181C56F4#4D4D014E013536"])]
    code, report = analyzed(cli, in_turn([*GBT_START, (20, GBT_CHARGE), *end]))
    phases, reason = only_session(report)
    assert (code, report["protocol"], report["unknown_ids"]) == (0, "gbt27930", {})
    assert list(phases.items()) == [
        ("handshake", 0),
        ("identification", 2),
        ("parameters", 3),
        ("preparation", 4),
        ("charging", 5),
        ("stopping", 25),
        ("statistics", 26),
    ]
    assert reason == "the charger stopped (by hand), then the vehicle stopped (charger stopped)"
    assert report["batteries"][0]["ranges"]["voltage_v"] == [382.8, 382.8]


def test_a_gbt_time_out_is_named(cli):
    _, report = analyzed(cli, in_turn([*GBT_START[:2], (1, ["081E56F4#F0F1F0FC"])]))
    assert only_session(report)[1] == "the vehicle timed out (no CML)"


def test_the_vehicles_own_measurement_shows_a_charger_that_understates_its_current(cli):
    understated = ["181056F4#A5103C0F02", "1812F456#F70E3C0F0000FD", *BCS]  # Both say 10 A.
    _, report = analyzed(cli, in_turn([(20, understated)]))
    assert [(each["limit_a"], each["peak_a"]) for each in report["violations"]] == [(10, 30)]


def test_a_chademo_session_has_its_phases_and_its_reason(cli):
    charge = (20, chademo(0x01, 0x05, request_a=50, output_a=50))
    end = [(2, chademo(0x00, 0x24, faults=0x08)), (1, chademo(0x08, 0x20, faults=0x08))]
    code, report = analyzed(cli, in_turn([*CHADEMO_START, charge, *end]))
    phases, reason = only_session(report)
    assert (code, report["protocol"]) == (0, "chademo")
    assert phases == {
        "handshake": 0,
        "vehicle ready": 2,
        "insulation test": 4,
        "charging": 6,
        "stopping": 26,
        "unlocked": 28,
    }
    assert reason == "the vehicle stopped (too hot)"


def test_a_chademo_charger_that_goes_on_after_the_stop_breaks_the_session_rule(cli):
    stages = [(10, chademo(0x01, 0x05, request_a=50, output_a=50)), (10, chademo(0x00, 0x05, output_a=50))]
    _, report = analyzed(cli, in_turn(stages))
    assert {(each["rule"], round(each["start_s"])) for each in report["violations"]} == {
        ("current limit", 10),
        ("session", 10),
    }


@pytest.mark.parametrize(("vehicle_status", "faults"), [(0x03, 0), (0x01, 0x02), (0x01, 0x10)])
@pytest.mark.parametrize(("seconds", "violations"), [(1, []), (20, [("session", 10)])])
def test_a_chademo_charger_must_stop_while_a_fault_flag_is_set(cli, vehicle_status, faults, seconds, violations):
    charge = (10, chademo(0x01, 0x05, request_a=50, output_a=50))
    fault = (seconds, chademo(vehicle_status, 0x05, request_a=50, output_a=50, faults=faults))
    _, report = analyzed(cli, in_turn([charge, fault, charge]))
    assert [(each["rule"], round(each["start_s"])) for each in report["violations"]] == violations


def test_a_charger_that_starts_at_rest_has_no_time_to_react_to_the_first_demand(cli):
    _, report = analyzed(cli, in_turn([(1, chademo(0x09, 0x20)), (8, chademo(0x09, 0x24, output_a=30))]))
    assert {(each["rule"], round(each["start_s"])) for each in report["violations"]} == {
        ("current limit", 1),
        ("session", 1),
    }


@pytest.mark.parametrize(("wait_s", "verdict"), [(2, "passed"), (6, "failed")])
def test_a_dc_charger_may_ramp_down_at_20_a_a_second(cli, wait_s, verdict):
    before = (10, chademo(0x01, 0x05, request_a=125, output_a=125))
    outputs_a = [125] * wait_s + [105, 85, 65, 45, 25, 5, 5]
    ramp = [(1, chademo(0x01, 0x05, request_a=5, output_a=output_a)) for output_a in outputs_a]
    _, report = analyzed(cli, in_turn([before, *ramp]))
    assert (report["verdict"], report["batteries"][0]["tolerances"]["react_s"]) == (verdict, 9)


def test_a_chademo_flag_that_toggles_during_the_stop_starts_no_new_session(cli):
    charge = (5, chademo(0x01, 0x05, request_a=50, output_a=50))
    toggles = [(1, chademo(0x00, 0x24)), (1, chademo(0x01, 0x24))] * 3
    code, report = analyzed(cli, in_turn([charge, *toggles]))
    assert (code, only_session(report)[0]) == (0, {"charging": 0, "stopping": 5})

    code, report = analyzed(cli, in_turn([charge, *toggles, charge, charge]))
    assert (code, len(report["batteries"][0]["sessions"])) == (0, 2)


def test_the_voltage_of_an_insulation_test_is_not_the_pack_s(cli):
    test = (10, chademo(0x09, 0x24, output_v=900))
    charge = (10, chademo(0x01, 0x05, request_a=50, output_a=50, output_v=420))
    _, report = analyzed(cli, in_turn([test, charge]))
    assert [(each["rule"], round(each["start_s"])) for each in report["violations"]] == [("voltage limit", 10)]


@pytest.mark.parametrize(("idle_a", "test_a", "verdict"), [(8, 8, "undecided"), (0, 8, "failed"), (8, 30, "failed")])
def test_a_current_that_a_charger_reports_even_without_voltage_blames_nobody(cli, idle_a, test_a, verdict):
    idle = (10, chademo(0x09, 0x20, output_a=idle_a, output_v=9))
    _, report = analyzed(cli, in_turn([idle, (10, chademo(0x09, 0x24, output_a=test_a))]))
    assert report["verdict"] == verdict


@pytest.mark.parametrize("idle_s", [0, 5])
def test_a_current_that_lags_behind_the_falling_voltage_is_no_offset(cli, idle_s):
    charge = (10, chademo(0x01, 0x05, request_a=30, output_a=50))
    stop = [(1, chademo(0x00, 0x24, output_a=50, output_v=20)), (idle_s, chademo(0x08, 0x20, output_v=5))]
    assert analyzed(cli, in_turn([charge, *stop]))[1]["verdict"] == "failed"


def test_a_number_of_cycles_with_all_bits_set_is_not_available(cli):
    identification = ["1CEC56F4#10310007FF000200", "1CECF456#110701FFFF000200", "1CEB56F4#0101010003E80340"]
    identification += [f"1CEB56F4#{number:02X}{'FF' * 7}" for number in range(2, 8)]
    _, report = analyzed(cli, in_turn([(1, identification), (10, GBT_CHARGE)]))
    assert "cycles" not in report["batteries"][0]["ranges"]
    assert any("not available" in note and "cycles" in note for note in report["batteries"][0]["notes"])


def test_a_charge_that_goes_on_without_the_vehicle_s_demand_is_a_warning(cli):
    _, report = analyzed(cli, in_turn([(5, GBT_CHARGE), (20, GBT_CHARGE[1:])]))
    assert [(each["rule"], round(each["start_s"])) for each in report["warnings"]] == [("limit missing", 5)]


def test_a_state_of_charge_on_another_scale_is_left_out(cli):
    frames = in_turn([(10, [*chademo(0x01, 0x05, request_a=50, output_a=50)[1:], "100#00000000B301F000"])])
    _, report = analyzed(cli, frames)
    assert "soc_percent" not in report["batteries"][0]["ranges"]
    assert only_session(report) == ({"charging": 0}, "neither side ended it; its frames stop in the phase charging")


@pytest.fixture
def traffic(monkeypatch):
    """The frames that any simulation sends and receives."""
    frames = []
    run = Simulation.run
    send = Simulation.send

    def run_and_record(sim, seconds):
        sent = run(sim, seconds)
        frames.extend(zip([frame.timestamp for frame in sent], spelt(sent), strict=True))
        return sent

    def send_and_record(sim, text):
        frames.append((sim.time_s, text))
        send(sim, text)

    monkeypatch.setattr(Simulation, "run", run_and_record)
    monkeypatch.setattr(Simulation, "send", send_and_record)
    return frames


def test_the_simulated_chademo_vehicle_is_recognised(cli, traffic):
    charger = Charger().until("session.charge").run(10)
    charger.sim.set({"gauge.soc_percent": 100})
    charger.run(5)
    code, report = analyzed(cli, traffic)
    phases, reason = only_session(report)
    assert (code, report["protocol"], reason) == (0, "chademo", "the vehicle stopped (no reason given)")
    assert list(phases)[-3:] == ["charging", "stopping", "unlocked"]


def test_the_simulated_gbt_vehicle_is_recognised(cli, traffic):
    sim = at("charge")
    for _ in range(40):
        sim.send("1812F456#F70EA00F0000FD")
        sim.run(0.25)
    sim.run(2)
    code, report = analyzed(cli, sorted(traffic))
    assert (code, report["protocol"]) == (0, "gbt27930")
    assert only_session(report)[1] == "the vehicle timed out (no CCS)"
