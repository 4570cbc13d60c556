import struct

import pytest

from bmsnode import Simulation
from tests.support import after, decoded, spelt, started


def test_pylontech_matches_the_captures(cli, write):
    four = write(
        "four.yaml", cli("export", "profile", "--protocol", "pylontech").stdout.replace("modules: 1", "modules: 4")
    )
    limits = {"charge_v_per_cell": 53.2 / 15, "charge_c_rate": 0.6, "discharge_c_rate": 0.8}
    config = {"protocol": str(four), "limits": limits, "protection": {"over_current": {"limit_a": 200}}}
    sim = started(config, capacity_ah=200, soc_percent=90)
    assert spelt(sim.run(1), 0x351, 0x355, 0x359, 0x35C, 0x35E) == [
        "351#1402B0044006C201",
        "355#5A006400",
        "359#0000000004504E",
        "35C#C000",
        "35E#50594C4F4E202020",
    ]
    sim.set({f"cell.{n}.voltage_v": 3.33 if n > 1 else 3.34 for n in range(1, 16)} | {"current_a": -1.5})
    sim.set({f"sensor.{n}.temperature_c": 5.5 for n in (1, 2, 3)})
    assert spelt(sim.run(1), 0x356) == ["356#8413F1FF3700"]


def test_victron_frames():
    sim = started({"protocol": "victron"})
    sim.set({f"cell.{n}.voltage_v": 3.3 for n in range(1, 17)})
    assert spelt(sim.run(1)) == [
        "351#3802FA00F401E001",
        "355#3C0064007017",
        "356#A0140000FA00",
        "35A#AAAAAA02AAAAAA02",
        "35E#424D534E4F444520",
        "373#E40CE40C2A012A01",
        "379#3200",
    ]


def test_padding_and_force_charge():
    sim = started({"protocol": "pylontech", "pad_frames": True}, soc_percent=4)
    assert spelt(sim.run(1), 0x35C) == ["35C#E000000000000000"]


@pytest.mark.parametrize(
    ("inputs", "pylontech", "victron"),
    [
        ({"cell.1.voltage_v": 3.65}, "00000200", "AAAAAA02A5AAAA02"),
        ({"cell.1.voltage_v": 2.0}, "04000400", "99AAAA0299AAAA02"),
        ({"sensor.1.temperature_c": 70}, "08000800", "69A6AA0269A6AA02"),
        ({"sensor.1.temperature_c": -5}, "10001000", "A999AA02A999AA02"),
        ({"current_a": -150}, "80000000", "A96AAA02AAAAAA02"),
        ({"current_a": 150}, "00010000", "A9AAA902AAAAAA02"),
        ({"chip.0.fault": "silent"}, "00080008", "A9AA6A02A9AA6A02"),
    ],
)
def test_alarm_bits(inputs, pylontech, victron):
    for protocol, alarm in (("pylontech", f"359#{pylontech}01504E"), ("victron", f"35A#{victron}")):
        sim = started({"protocol": protocol})
        after(sim, inputs, 1)
        assert spelt(sim.run(1), 0x359, 0x35A) == [alarm]


@pytest.mark.long
@pytest.mark.parametrize(
    ("protocol", "pack"), [("pylontech", {}), ("victron", {"ambient_c": 2}), ("victron", {"cell": "nca"})]
)
def test_an_inverter_that_obeys_0x351_cycles_the_pack_without_a_trip(protocol, pack):
    sim = Simulation({"protocol": protocol, "pack": {"soc_percent": 5, **pack}})
    charging = True
    for _ in range(15 * 3600):
        frames = {frame.arbitration_id: frame.data for frame in sim.run(1)}
        charge_dv, charge_da, discharge_da, discharge_dv = struct.unpack("<HhhH", frames[0x351])
        soc_percent, voltage_cv = frames[0x355][0], struct.unpack_from("<h", frames[0x356])[0]
        charging &= soc_percent < 100
        if not charging and (soc_percent <= 5 or voltage_cv <= discharge_dv * 10):
            break
        sim.set({"current_a": (charge_da if charging else -discharge_da) / 10, "charger_voltage_v": charge_dv / 10})
        assert not sim.readings.faulted
    assert not charging and soc_percent <= 15


@pytest.mark.parametrize("protocol", ["pylontech", "victron"])
def test_one_that_ignores_it_trips_and_the_alarm_shows(protocol):
    sim = Simulation({"protocol": protocol, "pack": {"soc_percent": 95}})
    sim.set({"current_a": 50})
    sim.run_until("faulted", 600)
    frames = sim.run(1)
    assert decoded(frames, protocol)["FaultHighVoltage"] == 1
