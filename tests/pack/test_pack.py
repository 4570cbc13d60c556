import math

import pytest

from bmsnode import Simulation
from bmsnode.firmware.settings import ProtectionSettings
from tests.support import after, started

UNPROTECTED = {
    "protocol": "tabos",
    "protection": {name: {"enabled": False} for name in ProtectionSettings.model_fields},
}


def sag_v(inputs, **pack):
    sim = started(UNPROTECTED, cells=4, **pack)
    return sim.readings.cell_v[1] - after(sim, inputs, 30).cell_v[1]


def test_sag_follows_the_c_rate_and_grows_in_the_cold():
    one_c_v = sag_v({"current_a": -50})
    assert 0.04 < one_c_v < 0.1
    assert sag_v({"current_a": -5}, capacity_ah=5) == pytest.approx(one_c_v, abs=0.001)
    assert sag_v({"current_a": -50}, ambient_c=-5) > 2 * one_c_v


def test_the_voltage_rebounds_and_settles_below_the_charge_curve():
    sim = started(UNPROTECTED, cells=4)
    voltages_v = [after(sim, {"current_a": a}, s).cell_v[1] for a, s in ((-50, 360), (0, 1), (0, 600))]
    assert voltages_v[0] < voltages_v[1] < voltages_v[2] < started(soc_percent=50).readings.cell_v[1] - 0.03


@pytest.mark.long
def test_current_heats_the_cells_and_ambient_reaches_them_slowly():
    sim = started(UNPROTECTED, cells=4, soc_percent=100)
    assert 27 < after(sim, {"current_a": -300}, 400).temperature_max_c < 35
    sim = started(UNPROTECTED, cells=4)
    assert after(sim, {"ambient_c": 45}, 10).temperature_max_c < 26
    assert after(sim, {}, 3000).temperature_max_c > 44


def test_a_charger_holds_its_ceiling_while_the_current_falls():
    sim = started(soc_percent=96)
    assert after(sim, {"current_a": 25, "charger_voltage_v": 84}).current_a == 25
    currents_a = []
    for _ in range(4):
        readings = after(sim, {}, 100)
        assert readings.voltage_v == pytest.approx(84, abs=0.03)
        currents_a.append(readings.current_a)
    assert currents_a == sorted(currents_a, reverse=True) and 0 < currents_a[-1] < 10


def test_power_and_current_replace_each_other():
    sim = started()
    assert after(sim, {"current_a": 5, "power_w": -3000}, 5).power_w == pytest.approx(-3000, rel=0.002)
    assert after(sim, {"cell.1.leak_a": 0}).power_w == pytest.approx(-3000, rel=0.002)
    assert after(sim, {"current_a": 5}).current_a == 5
    assert after(sim, {"current_a": None}).current_a == 0


@pytest.mark.long
@pytest.mark.parametrize("cell", ["lfp", "nca"])
@pytest.mark.parametrize("ambient_c", [-40, 100])
@pytest.mark.parametrize("inputs", [{"current_a": 500}, {"current_a": -500}, {"power_w": -1e6}])
def test_stays_finite_and_sensible_past_full_and_empty(cell, ambient_c, inputs):
    sim = started(UNPROTECTED, cells=4, cell=cell, ambient_c=ambient_c)
    for _ in range(8):
        readings = after(sim, inputs, 40)
        assert all(math.isfinite(value) for value in readings if isinstance(value, float))
        assert 0 <= readings.soc_percent <= 100 and ambient_c - 1 < readings.temperature_min_c < 700
    if readings.current_a > 0:
        assert readings.cell_v[1] > 4.3
    else:
        assert readings.cell_v[1] < 2.5


def test_spread_and_noise_come_from_the_seed():
    def cell_v(seed, **pack):
        return after(Simulation({"seed": seed, "pack": pack}), {"current_a": -50}, 2).cell_v

    assert cell_v(1) == cell_v(1) != cell_v(2)
    assert len(set(cell_v(1, spread=0, noise=0))) == 1
    assert 0 < max(cell_v(1, spread=0)) - min(cell_v(1, spread=0)) < 0.0055
    assert 0.002 < max(cell_v(1, noise=0)) - min(cell_v(1, noise=0)) < 0.015
