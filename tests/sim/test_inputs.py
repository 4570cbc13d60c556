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
    ("name", "value", "expected_error"),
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
        ("message.*.fault", "bad_counter", "no message of this protocol can have"),
        ("signal.BMS_Status.SOC", 256, "from 0 to 255, as its 8 bits hold"),
        ("signal.BMS_Status.SOC", float("nan"), "must be a number"),
        ("signal.BMS_Status.Soc", 1, "did you mean 'SOC'"),
        ("signal.BMS_Status.State", "FAULT_OVV", "did you mean 'FAULT_OV'"),
        ("signal.BMS_Command.Command", 1, "unknown message"),
        ("signal.uds.Data", 1, "has no signals"),
        ("message.BMS_Statu.fault", "mute", "did you mean 'BMS_Status'"),
        ("message.BMS_Status.fault", "bad_counter", "mute, freeze, truncate, impossible or null"),
    ],
)
def test_one_bad_input_refuses_all_the_inputs(name, value, expected_error):
    sim = started()
    with pytest.raises(InputError, match=expected_error):
        sim.set({"current_a": -5, name: value})
    assert after(sim, {}).current_a == 0


def test_a_signal_can_be_overridden_beyond_its_range_or_by_name_until_it_is_removed():
    sim = started()
    sim.set({"signal.BMS_Status.SOC": 105, "signal.BMS_Status.State": "FAULT_OC"})
    assert spelt(sim.run(0.1), 0x100) == ["100#0800696401010000"] and sim.readings.soc_percent == 60
    sim.set({"signal.BMS_Status.SOC": None})
    assert spelt(sim.run(0.1), 0x100) == ["100#08003C6401010000"]


PROTECTED_DBC = """BO_ 1 M: 4 BMS
 SG_ Temp : 0|8@1- (0.5,-10) [0|50] "C" OTHER
 SG_ Relay : 8|8@1+ (1,0) [0|2] "" OTHER
 SG_ Count : 16|8@1+ (1,0) [0|255] "" OTHER
 SG_ Sum : 24|8@1+ (1,0) [0|255] "" OTHER
VAL_ 1 Temp 255 "Missing";
VAL_ 1 Relay 1 "On" 2 "Off";
"""


@pytest.mark.parametrize(
    ("signal", "value", "data"),
    [("Temp", -20, "EC0001ED"), ("Temp", "Missing", "FF000100"), ("Relay", False, "46020149"), ("Sum", 9, "46000109")],
)
def test_counters_and_checksums_stay_valid_through_a_signal_override(profile, signal, value, data):
    signals = "{Temp: temperature_max_c, Count: {counter: true}, Sum: {checksum: sum8}}"
    sim = started(profile(PROTECTED_DBC, f"send: {{M: {{period_ms: 1000, signals: {signals}}}}}"))
    sim.set({f"signal.M.{signal}": value})
    assert spelt(sim.run(1)) == [f"001#{data}"]


def test_a_star_stands_for_every_message_or_cell():
    sim = started()
    sim.set({"message.*.fault": "mute", "cell.*.voltage_v": 3.5})
    sim.send("410#0001")
    assert sim.run(1) == [] and set(sim.readings.cell_v) == {3.5}
    sim.set({"message.BMS_SocSoh.fault": None})
    assert [frame.arbitration_id for frame in sim.run(1)] == [0x230]
    sim.set({"message.*.fault": None})
    assert len(sim.run(1)) == 45


def test_impossible_values_take_turns_and_leave_the_limits_alone():
    sim = started({"protocol": "pylontech"})
    limits = spelt(sim.run(1), 0x351)
    sim.set({"message.*.fault": "impossible"})
    frames = sim.run(4)
    assert sorted(spelt(frames, 0x355)) == ["355#00000000", "355#69006900", "355#FFFFFFFF", "355#FFFFFFFF"]
    assert spelt(frames, 0x351) == limits * 4


def test_the_gauge_can_move_alone():
    sim = started()
    assert after(sim, {"gauge.soc_percent": 0}).soc_percent == 0
    assert sim.run_until("abs(true_soc_percent - 60) < 0.001", 0) == 0


def test_a_thermistor_that_has_come_off_reads_as_deep_frost():
    sim = started()
    readings = after(sim, {"sensor.2.open_wire": True})
    assert readings.temperature_c[2] < -60 and readings.fault.under_temperature and not readings.charge_enabled
    assert not after(sim, {"sensor.2.open_wire": False}).faulted
