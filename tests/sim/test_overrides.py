"""The inputs `override.READING` change the frames, and leave the firmware alone."""

import pytest

from bmsnode import InputError, Simulation
from tests.protocols.peers import FIELDS, POLLS
from tests.protocols.services.test_chademo import charging
from tests.support import after, ask, spelt, started

NO_FAULT = "101#0000000000000000"


def sent(sim, inputs, *ids, seconds=0.1):
    sim.set(inputs)
    return spelt(sim.run(seconds), *ids)


def test_an_override_reaches_the_frame_and_not_the_readings_and_null_removes_it():
    sim = started()
    assert sent(sim, {"override.soc_percent": 5}, 0x100) == ["100#0100056401010000"]
    assert sim.readings.soc_percent == 60
    assert sent(sim, {"override.soc_percent": None}, 0x100) == ["100#01003C6401010000"]
    (node,) = sim._network.nodes
    assert node.reported_readings is node.readings


def test_an_override_shows_in_the_next_frame_without_waiting_for_a_tick():
    sim = started()
    sim.run(0.001)
    assert sent(sim, {"override.state": "SHUTDOWN"}, 0x100, seconds=0.05) == ["100#09003C6401010000"]


@pytest.mark.parametrize("protocol", FIELDS)
def test_an_override_reaches_the_wire_under_every_protocol(protocol):
    sim = Simulation({"protocol": protocol, "pack": {"cells": 16}})
    sim.set({"override.voltage_v": 41.5, "override.current_a": -7, "override.soc_percent": 12})
    sim.set({"override.charge_limit_v": 44, "override.charge_limit_a": 3, "override.discharge_limit_a": 4})
    sim.set({"override.fault.cell_over_voltage": True})
    latest = {}
    for _ in range(12):
        for poll in POLLS.get(protocol, ()):
            sim.send(poll)
        latest |= {frame.arbitration_id: frame.data for frame in sim.run(1)}

    expected = {"voltage": 41.5, "current": -7, "soc": 12, "charge_v": 44, "charge_a": 3, "discharge_a": 4}
    expected |= {"over_voltage": True, "allowed": True}
    seen = {name: read(latest[can_id]) for name, (can_id, read) in FIELDS[protocol].items() if name in expected}
    assert seen == pytest.approx({name: expected[name] for name in seen})
    assert not sim.readings.faulted


@pytest.mark.parametrize(
    ("limit_a", "expected_bytes"), [(0, "0000"), (-5, "CEFF"), (3000, "3075"), (1e9, "FF7F"), (-1e9, "0080")]
)
def test_an_override_saturates_only_at_the_bit_width(profile, limit_a, expected_bytes):
    dbc = """BO_ 1 Limits: 6 BMS
 SG_ Limit : 0|16@1- (0.1,0) [0|100] "A" OTHER
 SG_ Available : 16|16@1- (0.1,0) [0|100] "A" OTHER
 SG_ Soc : 32|16@1+ (1,0) [0|50] "%" OTHER
"""
    signals = "{Limit: charge_limit_a, Available: charge_available_a, Soc: soc_percent}"
    sim = started(profile(dbc, f"send: {{Limits: {{period_ms: 100, signals: {signals}}}}}"))
    # The SOC of 60 % is not overridden, so it stays within its declared range.
    assert sent(sim, {"override.charge_limit_a": limit_a}) == [f"001#{expected_bytes}{expected_bytes}3200"]


def test_a_fault_a_limit_and_an_enable_flag_are_each_sent_alone():
    def limits_alarms_and_flags(inputs):
        sim = started({"protocol": "pylontech"})
        limits, alarms, flags = sent(sim, inputs, 0x351, 0x359, 0x35C, seconds=1)
        return limits[8:12], alarms[4:12], flags[4:6]

    limit, no_alarm, enabled = limits_alarms_and_flags({})
    assert limit != "0000" and (no_alarm, enabled) == ("00000000", "C0")
    assert limits_alarms_and_flags({"override.charge_limit_a": 0}) == ("0000", no_alarm, "C0")
    assert limits_alarms_and_flags({"override.charge_enabled": False}) == (limit, no_alarm, "40")
    assert limits_alarms_and_flags({"override.fault.over_temperature": True}) == (limit, "08000000", "C0")
    assert limits_alarms_and_flags({"override.warning.over_temperature": True}) == (limit, "00000800", "C0")
    assert limits_alarms_and_flags({"override.fault.over_current": True}) == (limit, "80010000", "C0")
    one_direction = {"override.fault.over_current": True, "override.fault.charge_over_current": False}
    assert limits_alarms_and_flags(one_direction) == (limit, "80000000", "C0")


def test_a_fault_implies_its_state_and_code_and_is_announced_once():
    sim = started()
    frames = sent(sim, {"override.fault.over_temperature": True}, 0x100, 0x101, seconds=0.2)
    assert frames == ["100#07083C6401010000", "101#1000000000000000", "100#07083C6401010000"]
    frames = sent(sim, {"override.fault.over_temperature": None}, 0x100, 0x101, seconds=0.2)
    assert frames == ["100#01003C6401010000", NO_FAULT, "100#01003C6401010000"]
    assert not [event for event in sim.events if "fault over_temperature" in event]


def test_an_implied_value_yields_to_an_override_of_its_own():
    inputs = {"override.state": "IDLE", "override.fault_code": 0x1234, "override.fault.over_temperature": True}
    assert sent(started(), inputs, 0x100, 0x101) == ["100#01083C6401010000", "101#3412000000000000"]


def test_one_direction_implies_the_over_current_fault():
    frames = sent(started(), {"override.fault.charge_over_current": True}, 0x100, 0x101)
    assert frames == ["100#08083C6401010000", "101#2000000000000000"]


def test_a_true_fault_can_be_hidden_and_is_announced_when_the_override_ends():
    sim = started()
    inputs = {"override.fault.over_temperature": False, "sensor.1.temperature_c": 65}
    assert sent(sim, inputs, 0x100, 0x101) == ["100#01003C6400000000"]
    assert sim.readings.fault.over_temperature
    frames = sent(sim, {"override.fault.over_temperature": None}, 0x100, 0x101)
    assert frames == ["100#07083C6400000000", "101#100000008A025802"]


def test_an_overridden_fault_is_announced_again_after_a_reset():
    sim = started()
    after(sim, {"override.fault.isolation": True})
    sim.command("reset")
    assert spelt(sim.run(1), 0x101) == ["101#0008000000000000"]


def test_a_warning_starts_a_message_that_is_sent_only_while_warned():
    sim = started({"protocol": "jk"})
    assert not spelt(sim.run(1), 0x7F4)
    assert sent(sim, {"override.warning.cell_over_voltage": True}, 0x7F4, seconds=1)


def test_one_cell_or_every_cell_can_be_overridden():
    sim = started(cells=4)
    frames = sent(sim, {"override.cell_v[*]": 3, "override.cell_v[3]": 4.5}, 0x200, seconds=1)
    assert set(frames) == {"200#B80BB80B9411B80B"}
    assert set(sent(sim, {"override.cell_v[*]": 2}, 0x200, seconds=1)) == {"200#D007D007D007D007"}
    (node,) = sim._network.nodes
    assert node.inputs == {"override.cell_v[*]": 2}


def test_uds_reports_overridden_cells_and_faults():
    sim = started(cells=2)
    sim.set({"override.cell_v[1]": 4.5, "override.cell_v[2]": -1, "override.fault.isolation": True})
    assert ask(sim, "500#03220200") == ["501#0762020011940000"]
    assert ask(sim, "500#03190201") == ["501#0759020900080009"]


def test_tabos_saturates_each_byte_and_sends_an_emergency():
    sim = started({"protocol": "tabos"})
    sim.set({"override.soc_percent": 300, "override.soh_percent": 1e6})
    assert ask(sim, "460#6020") == ["460#600200000000FFFF"]
    assert sent(sim, {"override.fault.over_temperature": True}) == ["090#0040091000000000"]


def test_dronecan_sends_overridden_cells_as_float16():
    sim = started({"protocol": "dronecan"}, cells=2)
    sim.set({"override.cell_v[1]": 2.5, "override.cell_v[2]": 1e6})
    payloads = b"".join(frame.data[:-1] for frame in sim.run(1))
    assert bytes.fromhex("02 0041 FF7B") in payloads


def test_chademo_requests_the_overridden_limit_and_its_session_goes_on():
    charger = charging()
    charger.sim.run(0.001)
    (status,) = sent(charger.sim, {"override.charge_limit_a": 3}, 0x102, seconds=0.099)
    assert status[10:12] == "03"
    charger.sim.set({"override.charge_limit_a": -5, "override.charge_enabled": False, "override.soc_percent": 100})
    assert charger.run(15).seen[-1][1] == 0
    charger.sim.run_until("session.charge", 0)


def test_a_profiles_commands_use_the_true_readings(profile):
    dbc = 'BO_ 1 Status: 1 BMS\n SG_ Enabled : 0|8@1+ (1,0) [0|1] "" OTHER\n'
    text = "commands: {charge-disable: soc_percent > 90}\n"
    text += "send: {Status: {period_ms: 100, signals: {Enabled: charge_enabled}}}"
    assert set(sent(started(profile(dbc, text)), {"override.soc_percent": 100}, seconds=1)) == {"001#01"}


def test_a_scenario_can_give_a_formula_or_a_state(cli, write):
    steps = "[{wait_s: 1}, {set: {override.soc_percent: soc_percent / 2, override.state: FAULT_OV}}, {wait_s: 0.1}]"
    result = cli("simulate", write("a.yaml", f"steps: {steps}"), "--log", "-")
    assert "100#05001E6401010000" in result.stdout


@pytest.mark.parametrize(
    ("name", "value", "expected_error"),
    [
        ("override.charge_limit", 0, "did you mean 'charge_limit_a'"),
        ("override.fault.over_temp", True, "did you mean 'fault.over_temperature'"),
        ("override.cell_v", 3, r"did you mean 'cell_v\[1\]'"),
        ("override.cell_v[99]", 3, "unknown reading"),
        ("override.state", "ASLEEP", "must be INIT, IDLE"),
        ("override.charge_enabled", 5, "must be true or false"),
        ("override.voltage_v", float("nan"), "must be a number"),
        ("override.fault_code", 1.5, "must be a whole number"),
    ],
)
def test_a_wrong_override_is_refused(name, value, expected_error):
    with pytest.raises(InputError, match=expected_error):
        Simulation().set({name: value})
