"""The 48 V protocols send what the programs that read them expect. docs/protocols.md names those programs."""

from unittest import SkipTest

import pytest

from bmsnode import Simulation
from bmsnode.firmware.readings import OneBasedTuple
from tests.support import spelt

JK_CHARGE_REQUEST = 0x1806E5F4
JK_SENSORS = 0x18F228F4
DALY_ASK_BALANCING = "18970140#0000000000000000"


def last_frame(sim, can_id):
    return spelt(sim.run(2), can_id)[-1]


@pytest.mark.parametrize(
    ("parameters", "current_a", "expected"),
    [
        ({}, 12.3, "2F4#10021B103C000000"),
        ({}, -12.3, "2F4#1002250F3C000000"),
        ({"current_sign": 1}, 12.3, "2F4#10021B103C000000"),
        ({"current_sign": -1}, 12.3, "2F4#1002250F3C000000"),
    ],
)
def test_jk_sends_a_charge_as_positive_unless_the_sign_is_reversed(parameters, current_a, expected, publishing):
    publishing(voltage_v=52.8, current_a=current_a, soc_percent=60)
    sim = Simulation({"protocol": "jk", "parameters": parameters})
    assert last_frame(sim, 0x2F4) == expected


@pytest.mark.parametrize(
    ("sensors", "expected"),
    [
        (1, "18F228F4#0147000000000000"),
        (2, "18F228F4#03472F0000000000"),
        (5, "18F228F4#1F472F32494A0000"),
        (6, "18F228F4#1F472F32494A0000"),
    ],
)
def test_jk_sends_its_first_five_sensors_and_zeros_for_absent_ones(sensors, expected, publishing):
    publishing(temperature_c=OneBasedTuple([21, -3, 0, 23, 24, 25][:sensors]))
    sim = Simulation({"protocol": "jk", "pack": {"sensors": sensors}})
    assert last_frame(sim, JK_SENSORS) == expected


def test_jk_sends_its_charge_request_big_endian_as_in_the_vendors_example(publishing):
    publishing(charge_limit_v=84, charge_limit_a=20)
    assert last_frame(Simulation({"protocol": "jk"}), JK_CHARGE_REQUEST) == "1806E5F4#034800C800000000"


def test_jk_stops_the_charger_in_a_fault():
    sim = Simulation({"protocol": "jk"})
    sim.set({"cell.3.voltage_v": 3.8})
    assert last_frame(sim, JK_CHARGE_REQUEST) == "1806E5F4#0238000001000000"


@pytest.mark.parametrize("can_id", [0x1806E5F6, 0x18F228F6])
def test_jk_sends_the_request_and_the_sensors_twice_a_second_at_its_address(can_id):
    sim = Simulation({"protocol": "jk", "parameters": {"address": 2}})
    assert len(spelt(sim.run(5), can_id)) == 10


def test_jk_without_its_charge_request_skips_the_test_of_the_limit():
    sim = Simulation({"protocol": "jk", "parameters": {"charge_request": False}})
    assert spelt(sim.run(2), JK_CHARGE_REQUEST) == []
    with pytest.raises(SkipTest, match="does not carry charge_limit_a"):
        sim.play("charger/limit")


@pytest.mark.parametrize(
    ("cells", "balancing_cells", "expected"),
    [
        (16, [], "18974001#0000000000000000"),
        (16, [1, 8, 10], "18974001#8102000000000000"),
        (48, [17, 48], "18974001#0000010000800000"),
    ],
)
def test_daly_answers_with_a_bit_for_each_balancing_cell(cells, balancing_cells, expected):
    sim = Simulation({"protocol": "daly", "pack": {"cells": cells, "noise": 0}})
    sim.set({"cell.*.voltage_v": 3.3})
    sim.set({f"cell.{number}.voltage_v": 3.4 for number in balancing_cells})
    sim.run(5)
    sim.send(DALY_ASK_BALANCING)
    assert spelt(sim.run(1)) == [expected]


@pytest.mark.parametrize(
    ("protocol", "expected"),
    [
        ("byd-lv", "355#4300640000000000"),  # a real LVS's frame
        ("victron", "355#430064002C1A"),
    ],
)
def test_byd_lv_leaves_out_the_fine_soc_that_victron_has(protocol, expected, publishing):
    publishing(soc_percent=67, soh_percent=100)
    assert last_frame(Simulation({"protocol": protocol}), 0x355) == expected
