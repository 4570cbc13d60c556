"""A formula sees what the battery has really sent."""

import pytest

from bmsnode import ExpectationError, InputError, Simulation
from bmsnode.errors import NotApplicableError
from tests.protocols.decoder.support import node_of, value_sent
from tests.support import started

PYLONTECH = {"protocol": "pylontech"}


def holds(sim, formula):
    try:
        sim.run_until(formula, 0)
    except ExpectationError:
        return False
    return True


def test_a_sent_value_is_rounded_as_on_the_wire():
    sim = started(PYLONTECH)
    sim.set({"override.charge_limit_a": 15.3846})
    sim.run_until("sent.charge_limit_a == 15.4 and charge_limit_a > 20", 2)


def test_cells_faults_and_the_state_can_be_named():
    sim = started()
    sim.set({"cell.3.voltage_v": 3.8})
    sim.run_until("sent.cell_v[3] > 3.79 > sent.cell_v[4] and sent.fault.cell_over_voltage", 2)
    assert holds(sim, "sent.state == FAULT_OV and sent_age_s.cell_v[3] < 1")


def test_before_the_first_frame_there_is_no_value_and_the_age_counts_from_power_on():
    sim = started({"protocol": "daly"})
    assert holds(sim, "sent_age_s.voltage_v == 1")
    with pytest.raises(ExpectationError, match=r"sent\.voltage_v has no value in the battery's frames"):
        sim.run_until("sent.voltage_v >= 0 or true", 1)


@pytest.mark.parametrize(
    ("inputs", "formula"),
    [
        ({"signal.Limits.ChargeCurrentLimit": 3}, "sent.charge_limit_a == 3"),
        ({"message.Limits.fault": "freeze"}, "sent.charge_limit_a == 20 and sent_age_s.charge_limit_a <= 1"),
        ({"message.Limits.fault": "mute"}, "sent.charge_limit_a == 20 and sent_age_s.charge_limit_a > 3"),
        ({"message.Limits.loss_percent": 100}, "sent.charge_limit_a == 20 and sent_age_s.charge_limit_a > 3"),
        ({"message.Limits.delay_ms": 5000}, "sent.charge_limit_a == 20"),
        ({"message.Limits.fault": "truncate"}, "sent.charge_limit_a == 10 and sent_age_s.discharge_limit_a > 3"),
    ],
)
def test_a_sent_value_follows_the_injected_faults(inputs, formula):
    sim = Simulation(PYLONTECH)
    sim.set({"override.charge_limit_a": 20})
    sim.run_until("sent.charge_limit_a == 20", 2)
    sim.set(inputs | {"override.charge_limit_a": 10})
    sim.run(3.5)
    assert holds(sim, formula)


@pytest.mark.parametrize("protocol", ["pylontech", "nmea2000", "dronecan"])
def test_a_decoder_that_starts_late_knows_the_last_frames_and_their_age(protocol, write):
    sim = Simulation({"protocol": protocol})
    sim.run(50)
    sim.play(write("new_pack.yaml", "config: {pack: {cells: 4}}\nsteps: [wait_s: 4]"))
    assert node_of(sim).decoder is None
    assert holds(sim, "abs(sent.voltage_v - voltage_v) < 0.1 and 0 <= sent_age_s.voltage_v <= 1.5")


@pytest.mark.parametrize("starts_early", [True, False])
def test_the_decoder_follows_a_battery_that_has_lost_its_address(starts_early):
    sim = started({"protocol": "nmea2000"})
    if starts_early:
        assert value_sent(sim, "current_a") == 0
    sim.send("18EEFF23#0100000000000000")
    sim.run(1)
    sim.set({"current_a": 5})
    sim.run_until("sent.current_a == 5", 3)


def test_a_dronecan_transfer_that_loses_frames_never_gives_a_wrong_value():
    sim = started({"protocol": "dronecan"})
    seen_a = {value_sent(sim, "current_a")}
    sim.set({"current_a": 5, "message.BatteryInfo.loss_percent": 20})
    ages_us = set()
    node = node_of(sim)
    for _ in range(30):
        sim.run(1)
        seen_a.add(value_sent(sim, "current_a"))
        ages_us.add(node.now_us - node.sent.last_carried_us("current_a", node.now_us))
    assert {5} <= seen_a <= {0, 5}
    assert max(ages_us) > 1_000_000


@pytest.mark.parametrize(
    ("formula", "error", "text"),
    [
        ("sent.charge_limt_a", InputError, "did you mean 'charge_limit_a'"),
        ("sent_age_s.fault.over_temp", InputError, "did you mean 'fault.over_temperature'"),
        ("sent.cell_v", InputError, r"did you mean 'cell_v\[1\]'"),
        ("sent.cell_v[16]", InputError, "use a number from 1 to 15"),
        ("sent.cell_v[cell_max_n]", InputError, "put a plain number in the brackets"),
        ("sent.cell_v[1]", NotApplicableError, r"protocol pylontech does not carry cell_v\[1\]"),
    ],
)
def test_a_reading_that_is_unknown_or_not_carried_is_refused(formula, error, text):
    with pytest.raises(InputError, match=text) as raised:
        Simulation(PYLONTECH).run_until(formula, 1)
    assert type(raised.value) is error
