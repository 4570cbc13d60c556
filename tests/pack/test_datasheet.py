import pytest

from bmsnode import Simulation
from bmsnode.files import bundled
from tests.support import after, started


@pytest.mark.parametrize(("cell", "capacity_ah", "mohm"), [("lfp", 280, 0.4), ("nmc", 5, 4), ("nca", 3, 90)])
def test_the_resistance_is_that_of_a_ten_second_pulse(cell, capacity_ah, mohm):
    pack = {"cell": cell, "cells": 4, "capacity_ah": capacity_ah, "soc_percent": 50, "resistance_mohm": mohm}
    sim = started({"protection": {"over_current": {"enabled": False}}}, **pack)
    sag_v = sim.readings.cell_v[1] - after(sim, {"current_a": -capacity_ah}, 10).cell_v[1]
    assert sag_v * 1000 == pytest.approx(mohm * capacity_ah, abs=3)


def test_a_large_cell_warms_as_its_heat_capacity_says_and_cools_by_its_own_time_constant():
    thermal = {"resistance_mohm": 1, "heat_capacity_j_per_k": 200, "cooling_w_per_k": 1}
    sim = started({"protocol": "tabos"}, cells=1, capacity_ah=280, **thermal)
    rise_k = after(sim, {"current_a": -90}, 20).temperature_max_c - 25
    assert rise_k == pytest.approx(90**2 * 0.001 * 20 / 200, abs=0.15)
    sim.set({"current_a": 0, "ambient_c": 45})
    assert after(sim, {}, 200).temperature_max_c == pytest.approx(45 - (20 - rise_k) / 2.718, abs=0.2)


@pytest.mark.parametrize("path", sorted(bundled.folder_of("pack").iterdir()), ids=lambda path: path.stem)
def test_each_example_pack_carries_its_discharge_current_limit(path, cli):
    assert cli("check", path).stderr == ""
    sim = Simulation(path)
    sim.run(1)
    readings = after(sim, {"current_a": -sim.readings.discharge_limit_a}, 60)
    assert readings.discharging and not readings.faulted and readings.temperature_max_c > 25


@pytest.mark.parametrize("cell", ["lfp", "nca", "nmc"])
def test_a_load_that_obeys_the_limit_trips_nothing_near_empty(cell):
    sim = started({"protocol": "tabos"}, cell=cell, cells=4, soc_percent=5)
    for _ in range(120):
        assert not after(sim, {"current_a": -sim.readings.discharge_limit_a}, 1).faulted
    assert sim.readings.current_a < -0.5


@pytest.mark.long
@pytest.mark.parametrize("cell", ["nca", "nmc"])
def test_a_rest_after_a_deep_discharge_keeps_the_estimate_and_the_cell_recovers(cell):
    sim = started({"protocol": "tabos"}, cell=cell, cells=1, soc_percent=60)
    sim.set({"current_a": -50})
    sim.run_until("faulted", within_s=3000)
    readings = after(sim, {"current_a": 0}, 1000)
    assert readings.soc_percent == pytest.approx(sim._network.nodes[0].pack.soc * 100, abs=3)
    assert readings.cell_min_v > 3
