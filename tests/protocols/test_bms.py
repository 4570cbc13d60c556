from collections import Counter

import can
import cantools
import pytest

from bmsnode import Simulation
from bmsnode.files import bundled
from tests.protocols.peers import STANDARDS
from tests.support import after, ask, decoded, spelt, started


def test_every_frame_has_its_period_and_offset():
    frames = Simulation().run(10)
    ids = [0x100, *range(0x200, 0x206), 0x210, 0x220, 0x230]
    assert [(f.arbitration_id, round(f.timestamp * 1000)) for f in frames[:10]] == list(
        zip(ids, range(5, 15), strict=True)
    )
    assert Counter(f.arbitration_id for f in frames) == dict(zip(ids, [100, *[50] * 6, 20, 20, 10], strict=True))
    assert {len(frame.data) for frame in frames} == {8}


def test_bytes_with_absent_cells_and_frost():
    sim = started(cells=5)
    sim.set({f"cell.{n}.voltage_v": 3.25 for n in range(1, 6)} | {"sensor.1.temperature_c": -10, "current_a": -12.35})
    assert spelt(sim.run(0.1)) == [
        "100#07083C6400010000",
        "200#B20CB20CB20CB20C",
        "201#B20C000000000000",
        "210#A20084FFB20CB20C",  # 16.25 V and -12.35 A are ties, and go to even
        "220#F6000000F6F6F600",
        "230#5802E8032C010000",
        "101#110000009CFF0000",
    ]


def test_values_saturate():
    sim = started({"protection": {"over_current": {"limit_a": 9000}}})
    sim.set({"current_a": -900, "sensor.1.temperature_c": 150})
    signals = decoded(sim.run(0.1), "bms")
    assert (signals["PackCurrent"], signals["TempMax"]) == (-500, 127)


def test_the_frames_agree_with_one_another():
    sim = Simulation()
    after(sim, {"current_a": -40}, 5)
    signals = decoded(sim.run(0.1), "bms")
    cell_mv = [signals[f"Cell_{n}"] for n in range(1, 25)]
    assert signals["PackVoltage"] == pytest.approx(sum(cell_mv) / 1000, abs=0.05)
    assert (signals["MinCell"], signals["MaxCell"]) == (min(cell_mv), max(cell_mv))


@pytest.mark.parametrize("name", ["bms", "compact", "pylontech", "victron", *STANDARDS])
def test_a_dbc_is_strict_and_documented(name):
    for message in cantools.database.load_file(bundled.ROOT / "dbc" / f"{name}.dbc", strict=True).messages:
        assert message.comment and message.senders and all(signal.receivers for signal in message.signals)


def test_foreign_frames_are_ignored_and_senseless_ones_counted():
    sim = started()
    ask(sim, "00000400#02", "400#R1", "401#02", "100#02", "400#", "400#55", "410#", "400#00")
    sim.send(can.Message(arbitration_id=0x400, is_extended_id=False, is_error_frame=True, data=[2]))
    assert after(sim, {}).charge_enabled
    reply = ask(sim, "500#03220300", "500#300000") + spelt(sim.run(0.004))
    assert "".join(text[6:] for text in reply[1:])[10:26] == "00000005" + "00000003"


def test_a_flood_of_commands_is_one_event_each():
    sim = started()
    for _ in range(50):
        ask(sim, "400#02", "400#01")
        sim.run(0.1)
    assert sum("command" in event for event in sim.events) == 2


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        ("0001", "00010000740E0000"),
        ("0007", "0007000000000000"),
        ("000B", "000B00000A000000"),
        ("01070000CEFFFFFF", "01070000CEFFFFFF"),
        ("000C", "000C010000000000"),
        ("0101000071170000", "01010200740E0000"),  # 6001 mV
        ("010B00001E000000", "010B02000A000000"),  # stop would equal start
        ("01010000100E", "01010300740E0000"),
        ("00", "0000030000000000"),
        ("0401", "0401030000000000"),
        ("02", "0200000000000000"),
        ("0305", "0305000000000000"),
    ],
)
def test_settings_replies(request_, reply):
    assert ask(started(), f"410#{request_}") == [f"411#{reply}"]


def test_a_written_setting_acts_and_a_saved_one_survives_reset():
    sim = started()
    ask(sim, "410#01090000C8000000", "410#02", "410#010900002C010000", "400#FF")
    assert after(sim, {"current_a": -21}, 1.5).fault_threshold == 200
    assert ask(sim, "410#03", "410#0009")[1] == "411#00090000E8030000"


def test_compact_has_big_endian_cells_and_its_own_numbers():
    sim = started({"protocol": "compact"}, cells=4)
    sim.set({f"cell.{n}.voltage_v": 3.3 for n in range(1, 5)} | {"current_a": -2})
    assert spelt(sim.run(0.1)) == ["100#8400ECFF3C000000", "101#0CE40CE40CE40CE4", "110#1900000019191900"]
    sim.set({"chip.0.fault": "silent"})
    assert spelt(sim.run(0.4), 0x100, 0x120)[-2:] == ["120#0001000000000000", "100#840000003C058100"]
    assert ask(sim, "300#0009") == ["301#00090000E8030000"]


def test_one_scenario_reads_the_same_in_three_protocols():
    seen = []
    for protocol in ("bms", "compact", "tabos"):
        sim = Simulation({"protocol": protocol})
        after(sim, {"current_a": -30}, 120)
        sim.set({"cell.7.voltage_v": 3.75})
        frames = sim.run(0.1)
        if protocol == "tabos":
            first, second, _ = (bytes.fromhex(text[8:]) for text in ask(sim, "460#60"))
            volts, amps = (int.from_bytes(first[n : n + 2], "little", signed=True) / 100 for n in (0, 2))
            seen.append((volts, amps, second[4], frames[0].data[3]))
        else:
            signals = decoded(frames, protocol)
            seen.append(tuple(signals[name] for name in ("PackVoltage", "PackCurrent", "SOC", "FaultCode")))
    assert seen[0][1:] == (-30, 58, 1)
    assert seen[1] == seen[0] == pytest.approx(seen[2], abs=0.05)
