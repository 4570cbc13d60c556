import pytest

from bmsnode import Simulation
from tests.support import after, started


@pytest.mark.parametrize(
    ("cells", "sensors"), [(1, None), (2, 6), (3, None), (7, 1), (7, 5), (24, 12), (60, 60), (100, 2), (512, 516)]
)
def test_every_cell_and_sensor_of_any_pack_is_read_in_its_place(cells, sensors):
    sim = started({"protocol": "elcon"}, cells=cells, sensors=sensors)
    assert sim.readings.sensors == (sensors or 1) and sim.readings.connected
    cells_v = [3.1 + 0.004 * (n % 97) for n in range(cells)]
    sensors_c = [10 + n % 37 for n in range(sim.readings.sensors)]
    sim.set({f"cell.{n}.voltage_v": volts for n, volts in enumerate(cells_v, 1)})
    readings = after(sim, {f"sensor.{n}.temperature_c": celsius for n, celsius in enumerate(sensors_c, 1)})
    assert list(readings.cell_v) == pytest.approx(cells_v, abs=0.0011)
    assert list(readings.temperature_c) == pytest.approx(sensors_c, abs=0.11)


@pytest.mark.parametrize(("cells", "high"), [(2, 2), (3, 2), (7, 7), (7, 5)])
def test_the_high_cell_is_the_one_that_bleeds(cells, high):
    sim = Simulation({"pack": {"cell": "nca", "cells": cells, "spread": 0, "noise": 0, "capacity_ah": 0.1}})
    before_v = after(sim, {f"cell.{high}.soc_percent": 80}, 1).cell_v
    sim.run(30)
    fallen = [n for n in range(1, cells + 1) if sim.readings.cell_v[n] < before_v[n] - 0.003]
    assert fallen == [high]
