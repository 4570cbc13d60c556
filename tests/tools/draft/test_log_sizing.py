"""A log gives a draft its pack and its state, and never makes the pack less plausible."""

import struct
import tracemalloc

import pytest

from bmsnode import Simulation
from bmsnode.files import bundled, yaml
from bmsnode.sim.loader import load_dbc
from bmsnode.tools.draft.recording import Recording
from tests.support import DBC_HEAD, decoded, spelt
from tests.tools.draft.test_kinds import CELLS, message

DBC = (
    DBC_HEAD
    + message(0x10, "Main", "BMS", "BattVoltage u16 0.1 V", "SOC u8 1 %", "HighestTemp s8 1 degC")
    + message(0x11, "Cell", "BMS", "HighestCell u16 1 mV", "LowestCell u16 1 mV")
    + message(0x12, "Charge", "BMS", "CVL u16 0.1 V", "CCL u16 1 A", "Capacity u16 1 Ah")
    + message(0x13, "Flags", "BMS", "EmergencyOff u1", "OverTempFault u1", "Wiper u1")
    + message(0x14, "Odd", "BMS", "BattVolts u8")
    + message(0x15, "Secret", "BMS")
)
HIGH_VOLTAGE = message(0x16, "Safety", "BMS", "IsolationFault u1")


def frame(can_id, layout, *values):
    return f"{can_id:03X}#{struct.pack('<' + layout, *values).ljust(8, bytes(1)).hex()}"


def main(volts, soc=50, celsius=20):
    return frame(0x10, "HBb", round(10 * volts), soc, celsius)


def cell(volts):
    return frame(0x11, "HH", round(1000 * volts) + 4, round(1000 * volts) - 4)


def charge(volts, amps=0, capacity_ah=0):
    return frame(0x12, "HHH", round(10 * volts), amps, capacity_ah)


def log_text(frames, repeats=5):
    return "".join(f"({1 + n / 100:.3f}) can0 {text}\n" for n, text in enumerate(frames * repeats))


@pytest.fixture
def new(cli, write):
    """Return a function that drafts a profile from a log of some frames, and returns its data and the warnings."""

    def run(frames, *options, dbc=DBC):
        result = cli("profile", "new", write("own.dbc", dbc), "--log", write("real.log", log_text(frames)), *options)
        assert result.exit_code == 0, result.stderr
        return yaml.load(write("draft.yaml", result.stdout)).data, result.stderr

    return run


def size_of(profile):
    pack = profile["defaults"]["pack"]
    return pack["cells"], pack["cell"]


@pytest.mark.parametrize(
    ("frames", "size", "is_sure"),
    [
        ([main(382.2), cell(3.9)], (98, "nca"), True),
        ([main(52.8), cell(3.3)], (16, "lfp"), True),
        ([main(56.8, soc=100), cell(3.55)], (16, "lfp"), True),
        ([main(46.2, soc=3), cell(3.3), charge(58.8)], (14, "nca"), True),
        ([main(46.2, soc=3), cell(3.3)], (14, "lfp"), False),
        ([main(0.4), cell(3.9), charge(453.6)], (108, "nca"), False),
        ([main(9), cell(3.9), charge(453.6)], (108, "nca"), False),
        ([main(0.4), main(0.4), main(0.4), main(351), cell(3.9)], (90, "nca"), True),
        ([main(6553.5), main(6553.5), main(351), cell(3.9)], (90, "nca"), True),
        ([main(53)], (16, "lfp"), False),
        ([main(378), frame(0x14, "B", 40)], (100, "nca"), False),
        ([frame(0x14, "B", 200)], (24, "lfp"), False),
    ],
)
def test_the_log_gives_the_size_and_the_chemistry(new, frames, size, is_sure):
    profile, stderr = new(frames)
    assert size_of(profile) == size
    assert ("unsure" not in stderr) == is_sure


@pytest.mark.parametrize("frames", [[main(330)], [main(400)], [main(0)], [main(13.8)], [cell(3.9)], ["015#00"]])
def test_the_pack_of_the_dbc_stays_unless_the_log_rules_it_out(new, frames):
    assert size_of(new(frames, dbc=DBC + HIGH_VOLTAGE)[0]) == (96, "nca")


def test_a_log_that_lacks_a_message_of_cells_keeps_the_size_and_an_empty_input_reduces_it(new):
    dbc = DBC_HEAD + message(1, "Low", "BMS", *CELLS[:4]) + message(2, "High", "BMS", *CELLS[4:])
    low = frame(1, "4H", 3300, 3300, 3300, 3300)
    profile, stderr = new([low], dbc=dbc)
    assert size_of(profile) == (8, "lfp") and "only 4 of the 8 cells" in stderr
    assert size_of(new([low, frame(2, "4H", 3300, 3300, 0, 0xFFFF)], dbc=dbc)[0]) == (6, "lfp")


def test_the_options_overrule_the_log(new):
    assert size_of(new([main(52.8), cell(3.3)], "--cells", "14", "--cell", "nmc")[0]) == (14, "nmc")


def test_the_battery_starts_as_in_the_log_and_sends_the_bits_that_the_dbc_leaves_out(new, write):
    new([main(53, soc=72, celsius=11), cell(3.31), charge(56.8, amps=140, capacity_ah=280), "015#C0FFEE0000000042"])
    frames = Simulation({"protocol": "draft.yaml"}).run(1)
    sent = decoded(frames, write("own.dbc", DBC))
    assert (sent["SOC"], sent["HighestTemp"], sent["Capacity"]) == (72, 11, 280)
    assert sent["CCL"] == pytest.approx(140, abs=2)
    assert set(spelt(frames, 0x15)) == {"015#C0FFEE0000000042"}


def test_a_frozen_or_empty_battery_does_not_give_a_draft_that_starts_with_a_fault(new):
    new([main(47, soc=1, celsius=-12), cell(2.94)])
    simulation = Simulation({"protocol": "draft.yaml"})
    simulation.run(1)
    assert not simulation.readings.faulted


def test_an_open_contactor_and_a_fault_are_reported_and_not_copied(new):
    profile, stderr = new([main(0.2), cell(3.9), charge(403.2), frame(0x13, "B", 0b111)])
    assert "the contactor was probably open" in stderr
    assert "a fault seems to be set, which the draft does not copy: OverTempFault, EmergencyOff" in stderr
    assert profile["send"]["Flags"]["signals"] == {"OverTempFault": "fault.over_temperature", "Wiper": 1}
    assert profile["send"]["Main"]["signals"]["BattVoltage"] == "voltage_v"


def test_an_alarm_whose_label_says_that_it_is_off_is_copied(new):
    alarm = message(0x17, "More", "BMS", "WombatErr u2 |  | no statement possible,not active,active")
    _, stderr = new([main(53), frame(0x17, "B", 1)], dbc=DBC + alarm)
    assert "fault" not in stderr
    assert set(spelt(Simulation({"protocol": "draft.yaml"}).run(1), 0x17)) == {"017#0100000000000000"}


def test_a_guess_that_the_log_contradicts_is_left_out(new):
    profile, _ = new([main(53), cell(3.31), frame(0x14, "B", 12)])
    assert not profile["send"]["Odd"].get("signals")


def test_a_log_of_another_bus_is_not_used(new, cli):
    profile, stderr = new([main(0.3, soc=200, celsius=-100), "7AA#00"])
    assert "real.log does not fit" in stderr and "SOC is 200" in stderr
    assert size_of(profile) == (24, "lfp") and "Charge" in profile["send"]


def test_a_log_whose_time_stands_still_has_a_warning_and_gives_no_period(cli, write):
    log = write("real.log", f"(7.0) can0 {main(53)}\n" * 5)
    result = cli("profile", "new", write("own.dbc", DBC), "--log", log)
    assert "every frame has the same time" in result.stderr and "period_ms: 100 " in result.stdout


J1939 = 'BA_DEF_ "ProtocolType" STRING ;\nBA_ "ProtocolType" "J1939";\n'
LONG = message(0x98FF20FE, "Long", "BMS", "Spare u48", "BattVoltage u16 0.1 V", "HighestCell u16 1 mV", "Tail u8")
LONG = DBC_HEAD + LONG.replace(": 8 BMS", ": 11 BMS") + J1939


@pytest.mark.parametrize(
    ("frames", "warning"),
    [
        (["1CECFF21#200B0002FF20FF00", "1CEBFF21#0100000000000010", "1CEBFF21#0202E40C2AFFFFFF"], None),
        (["18FF2021#400B000000000000", "18FF2021#411002E40C2AFFFF"], "NMEA 2000 fast packets for Long"),
        (["18FF2021#ABCD000000000083", "18FF2021#001002E40C2A63"], "DroneCAN transfers for Long"),
    ],
)
def test_a_message_of_several_frames_is_joined(new, frames, warning):
    profile, stderr = new(frames, dbc=LONG)
    keys = profile["send"]["Long"]
    assert size_of(profile) == (16, "lfp")
    assert (keys["signals"]["Tail"], keys["period_ms"], keys["id_offset"]) == (42, 10 * len(frames), 0x21 - 0xFE)
    assert warning in stderr if warning else "the log uses" not in stderr


@pytest.mark.parametrize("protocol", ["nmea2000", "dronecan"])
def test_the_log_of_a_bundled_transport_gives_the_state_of_charge(cli, write, protocol):
    options = ["--protocol", protocol, "--duration", "8", "--set", "soc_percent=41", "--log", "real.log"]
    assert cli("simulate", *options).exit_code == 0
    result = cli("profile", "new", bundled.ROOT / "dbc" / f"{protocol}.dbc", "--log", "real.log")
    assert "soc_percent: 41 " in result.stdout and f"--protocol {protocol}" in result.stderr


@pytest.mark.long
def test_a_longer_log_needs_no_more_memory_and_counts_to_its_end(new, write):
    database = load_dbc(write("own.dbc", DBC), None)
    kept_bytes = []
    for count in (2000, 8000):
        frames = [text for n in range(count) for text in (main(53), f"{0x10000 + n:08X}#00")]
        path = write("long.log", log_text(frames, repeats=1))
        tracemalloc.start()
        recording = Recording(path, database)
        kept_bytes.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
        assert recording.has(database["Main"])
    assert kept_bytes[1] < 1.5 * kept_bytes[0]
    assert size_of(new([main(0)] * 1500 + [main(53)] * 300)[0]) == (16, "lfp")
