import pytest

from bmsnode import InputError, Simulation
from tests.support import after, spelt, started


def test_an_open_wire_reads_as_one_low_and_one_high_cell():
    sim = started()
    healthy = sim.readings
    readings = after(sim, {"cell.6.open_wire": True})
    assert readings.cell_v[6] < 2.4 and readings.cell_v[7] > 3.7
    assert readings.voltage_v == pytest.approx(healthy.voltage_v, abs=0.002)
    assert after(sim, {"cell.6.open_wire": None}).cell_v == healthy.cell_v


def test_a_leak_gives_slow_imbalance_and_then_balancing_of_the_others():
    sim = started(soc_percent=100)
    sim.set({"cell.3.leak_a": 1})
    assert sim.run_until("balancing", 600) > 60
    assert [sim.readings.cell_balancing[n] for n in (2, 3, 4)] == [True, False, True]


def test_a_wrong_shunt_misleads_the_firmware_but_not_the_pack():
    sim = started()
    readings = after(sim, {"current_a": -10, "current_sensor.gain": 2, "current_sensor.offset_a": -30}, 36)
    assert (readings.current_a, readings.soc_percent) == pytest.approx((-50, 59))
    assert sim.run_until("abs(true_soc_percent - 59.8) < 0.001", 0) == 0


def test_null_undoes_a_weak_cell():
    sim = started()
    readings = after(sim, {"cell.2.resistance_factor": 3, "current_a": -50})
    assert readings.cell_v[2] < readings.cell_v[1] - 0.05
    assert len(set(after(sim, {"cell.2.resistance_factor": None}).cell_v)) == 1


def test_ambient_set_before_the_first_tick_has_soaked_in():
    assert after(Simulation(), {"ambient_c": -10}).temperature_avg_c == pytest.approx(-10, abs=0.1)


@pytest.mark.parametrize(
    ("fault", "frames"),
    [
        ("mute", []),
        ("freeze", ["100#01003C6401010000"]),
        ("truncate", ["100#03023C64"]),
        (None, ["100#03023C6401010000"]),
    ],
)
def test_message_faults(fault, frames):
    sim = started()
    sim.set({"message.BMS_Status.fault": fault, "current_a": -5})
    assert spelt(sim.run(0.1), 0x100) == frames


@pytest.mark.parametrize(
    ("name", "value", "said"),
    [
        ("curent_a", 1, "did you mean 'current_a'"),
        ("cell.7.voltage", 1, "did you mean 'cell.7.voltage_v'"),
        ("cell.N.voltage_v", 1, "did you mean 'cell.1.voltage_v'"),
        ("cell.25.voltage_v", 3, "did you mean 'cell.24.voltage_v'"),
        ("cell.0.voltage_v", 3, "only 1 to 24"),
        ("chip.4.fault", "silent", "only 0 to 3"),
        ("chip.1.fault", "slient", "corrupt, silent"),
        ("ambient_c", float("nan"), "from -60 to 150"),
        ("power_w", float("inf"), "must be a number"),
        ("soc_percent", 101, "from 0 to 100"),
        ("soc_percent", True, "must be a number"),
        ("load.shorted", "maybe", "true or false"),
        ("message.BMS_Statu.fault", "mute", "did you mean 'BMS_Status'"),
        ("message.BMS_Status.fault", "bad_counter", "mute, freeze, truncate or null"),
    ],
)
def test_a_bad_input_is_refused_whole(name, value, said):
    sim = started()
    with pytest.raises(InputError, match=said):
        sim.set({"current_a": -5, name: value})
    assert after(sim, {}).current_a == 0
