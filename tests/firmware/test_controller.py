import pytest

from bmsnode import Simulation, State
from tests.support import after, ask, spelt, started


def test_a_healthy_pack_is_idle_within_a_second():
    statuses = spelt(Simulation().run(1), 0x100)
    assert (statuses[0], statuses[-1]) == ("100#00103C6400000000", "100#01003C6401010000")


@pytest.mark.parametrize(("current_a", "state"), [(0.5, 1), (0.51, 2), (-0.5, 1), (-0.51, 3)])
def test_charging_and_discharging_begin_above_half_an_amp(current_a, state):
    assert after(started(), {"current_a": current_a}).state == state


@pytest.mark.parametrize(("off", "on", "blocked_a"), [("400#02", "400#01", 10), ("400#04", "400#03", -10)])
def test_an_open_fet_blocks_its_own_direction_only(off, on, blocked_a):
    sim = started()
    sim.send(off)
    assert after(sim, {"current_a": blocked_a}).current_a == 0
    assert after(sim, {"current_a": -blocked_a}).current_a == -blocked_a
    sim.send(on)
    assert after(sim, {"current_a": blocked_a}).current_a == blocked_a


def test_a_command_between_a_tick_and_its_frame_shows_in_that_frame():
    sim = started()
    sim.run(0.002)
    sim.send("400#02")
    assert spelt(sim.run(0.004)) == ["100#01003C6400010000"]


def test_enable_never_overrides_a_fault():
    sim = started()
    after(sim, {"cell.1.voltage_v": 3.8})
    sim.send("400#01")
    assert not after(sim, {}).charge_enabled


def test_reset_is_silent_for_200_ms_and_keeps_only_the_pack_and_soc():
    sim = started()
    after(sim, {"soc_percent": 40, "current_a": -150})
    ask(sim, "400#02", "410#01010000100E0000", "400#FF")
    sim.set({"current_a": 0})
    assert ask(sim, "410#0001") == [] and sim.run(0.2) == []
    assert spelt(sim.run(0.1), 0x100) == ["100#0010286400000000"]
    assert spelt(sim.run(1), 0x100)[-1] == "100#0100286401010000"
    assert ask(sim, "410#0001") == ["411#00010000740E0000"]


def cell_5_at(volts):
    """Return inputs that force cell 5 to this voltage, and every other cell to 3.3 V."""
    return {f"cell.{n}.voltage_v": 3.3 for n in range(1, 25)} | {"cell.5.voltage_v": volts}


def test_a_cell_bleeds_from_30_mv_until_within_10():
    sim = started()
    seen = [after(sim, cell_5_at(volts)).cell_balancing[5] for volts in (3.329, 3.33, 3.311, 3.31, 3.32)]
    assert seen == [False, True, True, False, False]


@pytest.mark.parametrize("inputs", [{"current_a": -5}, {"cell.1.voltage_v": 3.0}, {"sensor.1.temperature_c": 65}])
def test_balancing_stops_in_a_discharge_at_low_voltage_and_when_hot(inputs):
    sim = started()
    assert after(sim, {"cell.5.voltage_v": 3.5}).state == State.BALANCING
    assert not after(sim, inputs).balancing


def test_balance_stop_opens_every_switch_until_balance_start():
    sim = started()
    after(sim, {"cell.5.voltage_v": 3.5})
    sim.send("400#11")
    after(sim, {}, 1)
    assert ask(sim, "500#03220400", "500#300000")[0].startswith("501#1014620400")
    assert not sim.readings.balancing
    sim.send("400#10")
    assert after(sim, {}).balancing


def test_bleeding_drains_the_cell_through_33_ohm():
    sim = started({"protocol": "tabos"}, cells=4, capacity_ah=1, soc_percent=50)
    sim.set({"cell.4.voltage_v": 3.6})
    sim.run(360)  # 0.1 A for 0.1 h is 1 % of one cell in four
    sim.run_until("abs(true_soc_percent - 49.75) < 0.01", 0)
    assert sim.readings.soc_percent == 50


def test_limits_taper_and_stay_under_the_over_current_warning():
    sim = started()
    assert sim.readings[29:33] == (25, 50, 85.2, 72)
    assert after(sim, {"sensor.1.temperature_c": 2}).charge_limit_a == 10
    assert after(sim, {"sensor.1.temperature_c": 50}).discharge_limit_a == 25
    assert 0 < after(sim, {"sensor.1.temperature_c": None, "cell.1.voltage_v": 3.55}).charge_limit_a < 10
    assert after(sim, {"cell.1.voltage_v": 3.025}).discharge_limit_a == pytest.approx(25)
    large = started(capacity_ah=400).readings
    assert (large.charge_limit_a, large.discharge_limit_a) == (90, 90)
