import pytest

from tests.support import after, started

OPEN = {"contactors": {"closed_at_start": False}}


def test_an_open_pack_idles_and_lets_nothing_flow_but_knows_what_it_could_take():
    sim = started(OPEN)
    now = after(sim, {"current_a": 10}, 10)
    assert (now.state.name, now.connected, now.link_v, now.current_a, now.warned) == ("IDLE", False, 0, 0, False)
    assert (now.charge_enabled, now.charge_limit_a, now.charge_available_a) == (False, 0, 25)


def test_each_closing_precharges_and_each_opening_lets_the_link_decay():
    sim = started(OPEN)
    for _ in range(2):
        sim.command("contactor-close")
        assert sim.run_until("precharging and 0 < link_v < voltage_v / 2", 1) == pytest.approx(0.2)
        assert sim.run_until("connected", 1) == pytest.approx(0.5)
        assert after(sim, {"current_a": -10}).discharging
        sim.command("contactor-open")
        now = after(sim, {}, 0.5)
        assert now.current_a == 0 and now.link_v == pytest.approx(now.voltage_v / 2.718, rel=0.01) and not now.warned
        assert not after(sim, {}, 5).faulted


def test_asking_again_does_not_restart_the_precharge_or_its_time_out():
    sim = started(OPEN)
    sim.set({"load.shorted": True})
    for _ in range(52):
        sim.command("contactor-close")
        sim.run(0.1)
    assert sim.readings.fault.precharge


def test_a_weld_latches_until_it_is_gone_and_cleared():
    sim = started()
    sim.set({"contactor.welded": True})
    sim.command("contactor-open")
    assert sim.run_until("fault.contactor_welded", 5) == pytest.approx(1.5)
    sim.command("clear-fault")
    assert after(sim, {"contactor.welded": None}, 2).fault_code == 0x1000
    sim.command("clear-fault")
    assert not sim.readings.faulted


def test_a_reset_goes_back_to_the_configured_position():
    sim = started(OPEN)
    sim.command("contactor-close")
    sim.run(1)
    sim.command("reset")
    now = after(sim, {}, 2)
    assert (now.connected, now.uptime_s) == (False, 1.7)


def test_energy_extremes_and_isolation_are_published():
    sim = started(cells=12)
    forced = {"cell.*.voltage_v": 3.25, "cell.5.voltage_v": 3.3, "cell.9.voltage_v": 3.2, "sensor.2.temperature_c": 30}
    after(sim, forced | {"current_a": 10}, 36)
    now = after(sim, {"current_a": -20, "isolation_kohm": 500}, 36)
    assert (now.charged_wh, now.discharged_wh) == pytest.approx((3.9, 7.8), rel=0.001)
    assert (now.cell_max_n, now.cell_min_n) == (5, 9)
    assert (now.temperature_max_n, now.temperature_min_n, now.sensors) == (2, 1, 2)
    assert now.isolation_kohm == 500 and now.nominal_v == pytest.approx(39.2, abs=0.1)
    assert now.remaining_wh == pytest.approx(now.full_wh * now.soc_percent / 100)
