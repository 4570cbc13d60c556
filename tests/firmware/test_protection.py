import pytest

from bmsnode import Simulation, State
from bmsnode.firmware.faults import raised
from tests.support import after, spelt, started


def cells(volts):
    return {f"cell.{n}.voltage_v": volts for n in range(1, 25)}


def cell(volts):
    return {"cell.8.voltage_v": volts}


def sensor(celsius):
    return {"sensor.3.temperature_c": celsius}


def enables(readings):
    return readings.charge_enabled, readings.discharge_enabled


# Each row has the function that forces the value, and then four values: at the threshold, beyond the threshold, at the
# release level, and inside the release level. The state, the enables and the frame of the active fault follow.
LEVELS = {
    "cell_over_voltage": (cell, 3.7, 3.701, 3.6, 3.599, 5, (False, True), "101#01000801750E740E"),
    "cell_under_voltage": (cell, 2.4, 2.399, 2.6, 2.601, 6, (True, False), "101#020008015F096009"),
    "pack_over_voltage": (cells, 3.65, 3.655, 3.6, 3.599, 5, (False, True), "101#030000006D036C03"),
    "pack_under_voltage": (cells, 2.5, 2.495, 2.7, 2.701, 6, (True, False), "101#0400000057025802"),
    "over_temperature": (sensor, 60, 60.1, 50, 49.9, 7, (False, False), "101#1000000259025802"),
    "under_temperature": (sensor, 0, -0.1, 5, 5.1, 7, (False, True), "101#11000002FFFF0000"),
}


@pytest.mark.parametrize("name", LEVELS)
def test_trips_past_the_threshold_and_releases_past_the_hysteresis(name):
    force, threshold, beyond, release, within, state, enabled, frame = LEVELS[name]
    sim = started()
    assert not getattr(after(sim, force(release)).warning, name)
    readings = after(sim, force(threshold), 1)
    assert getattr(readings.warning, name) and not readings.faulted
    sim.set(force(beyond))
    assert spelt(sim.run(0.1), 0x101) == [frame]
    assert (raised(sim.readings.fault), sim.readings.state, enables(sim.readings)) == ([name], state, enabled)
    assert after(sim, force(release), 1).faulted
    sim.set(force(within))
    assert spelt(sim.run(0.1), 0x101) == ["101#0000000000000000"]
    assert enables(sim.readings) == (True, True)


@pytest.mark.parametrize("name", LEVELS)
def test_clear_fault_works_inside_the_band_but_not_past_the_threshold(name):
    force, threshold, beyond, *_ = LEVELS[name]
    sim = started()
    for level, faulted in ((beyond, True), (threshold, False)):
        after(sim, force(level))
        sim.send("400#20")
        assert after(sim, {}).faulted == faulted


@pytest.mark.parametrize(("sign", "way"), [(1, "charge"), (-1, "discharge")])
def test_over_current_opens_before_the_excess_flows_and_latches(sign, way):
    sim = started()
    assert not after(sim, {"current_a": 90 * sign}).warned
    assert raised(after(sim, {"current_a": 100 * sign}).warning) == ["over_current", f"{way}_over_current"]
    soc_percent = sim.readings.soc_percent
    sim.set({"current_a": 100.1 * sign})
    assert spelt(sim.run(0.1), 0x101) == ["101#20000000E903E803"]
    assert (sim.readings.current_a, sim.readings.soc_percent) == (0, soc_percent)
    assert raised(sim.readings.fault) == ["over_current", f"{way}_over_current"]
    sim.command("clear-fault")
    assert spelt(sim.run(0.1), 0x101) == ["101#0000000000000000", "101#20000000E903E803"]
    assert after(sim, {"current_a": 0}, 10).state == State.FAULT_OC
    sim.command("clear-fault")
    assert after(sim, {}).state == State.IDLE


def test_communication_trips_on_the_third_tick_and_releases_on_the_tenth():
    sim = started()
    good_v = sim.readings.cell_v
    readings = after(sim, {"chip.1.fault": "corrupt", "cell.1.voltage_v": 3.8}, 0.2)
    assert not readings.faulted and readings.cell_v == good_v
    assert spelt(sim.run(0.1), 0x101) == ["101#0001000100000000"]
    assert (sim.readings.state, enables(sim.readings)) == (State.SHUTDOWN, (False, False))
    assert after(sim, {"chip.1.fault": None, "cell.1.voltage_v": None}, 0.9).faulted
    assert after(sim, {}).state == State.IDLE


def test_a_chain_that_is_silent_from_power_on_gives_no_voltages_and_no_voltage_fault():
    readings = after(Simulation(), {"chip.0.fault": "silent"}, 1)
    assert (readings.voltage_v, raised(readings.fault)) == (0, ["communication"])


def test_a_bad_chain_does_not_stop_the_others():
    readings = after(started({"protocol": "tabos"}, cells=96), {"chip.9.fault": "silent", "cell.1.voltage_v": 3.5}, 0.3)
    assert (readings.fault_device, readings.cell_v[1]) == (9, 3.5)


def test_balancing_trips_on_the_third_tick_and_leaves_the_state():
    sim = started()
    assert not after(sim, {"chip.2.fault": "balance_stuck"}, 0.2).faulted
    assert spelt(sim.run(0.1), 0x101) == ["101#0002000200000000"]
    sim.command("clear-fault")
    readings = after(sim, cell(3.5))
    assert readings.faulted and not readings.balancing and readings.state == State.IDLE


def test_precharge_times_out_after_five_seconds():
    sim = Simulation()
    readings = after(sim, {"load.shorted": True}, 5)
    assert (readings.state, readings.precharging, enables(readings)) == (State.INIT, True, (False, False))
    assert spelt(sim.run(0.1), 0x101) == ["101#0004000000000000"]
    sim.command("clear-fault")
    assert after(sim, {}, 4.9).state == State.INIT
    assert after(sim, {}, 0.3).state == State.SHUTDOWN


def test_over_voltage_while_hot_blocks_both_ways_and_reports_the_worse_first():
    sim = started()
    sim.set(cell(3.8) | sensor(70))
    assert [text[:8] for text in spelt(sim.run(0.1), 0x101)] == ["101#1000", "101#0100"]
    assert (sim.readings.state, enables(sim.readings)) == (State.FAULT_TEMP, (False, False))
    sim.set(cell(3.9) | sensor(None))
    assert spelt(sim.run(0.1), 0x101) == ["101#01000801D80E740E"]  # with its value when it tripped
    assert enables(sim.readings) == (False, True)


def test_a_latched_over_current_outlives_an_over_voltage():
    sim = started()
    after(sim, cell(3.8) | {"current_a": -150})
    readings = after(sim, cell(None) | {"current_a": 0}, 1)
    assert (readings.state, readings.fault.cell_over_voltage) == (State.FAULT_OC, False)


def test_a_delay_must_pass_unbroken_and_a_fault_can_be_switched_off():
    sim = started({"protection": {"cell_over_voltage": {"delay_s": 1}, "over_temperature": {"enabled": False}}})
    assert not after(sim, cell(3.8) | sensor(90), 1).faulted
    after(sim, cell(3.65))
    assert not after(sim, cell(3.8), 1).faulted
    assert raised(after(sim, {}).fault) == ["cell_over_voltage"]


@pytest.mark.parametrize(("soc_percent", "sign", "state"), [(96, 1, State.FAULT_OV), (5, -1, State.FAULT_UV)])
@pytest.mark.parametrize("chemistry", ["lfp", "nca"])
def test_a_steady_current_trips_by_physics_and_the_opposite_recovers(chemistry, soc_percent, sign, state):
    sim = Simulation({"pack": {"cell": chemistry, "soc_percent": soc_percent}})
    sim.set({"current_a": 20 * sign})
    assert sim.run_until("faulted", 900) > 0.7
    assert sim.readings.state == state
    sim.set({"current_a": -20 * sign})
    sim.run_until("not faulted and abs(current_a) == 20", 300)


def test_an_empty_pack_still_allows_charging():
    assert enables(started(soc_percent=0).readings) == (True, False)
