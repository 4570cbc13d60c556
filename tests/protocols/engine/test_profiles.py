"""A profile encodes, schedules and decodes the messages of a user's own DBC."""

import pytest

from bmsnode import InputError, Simulation
from tests.support import DBC_HEAD, after, ask, spelt, started


def signal(name, layout, scaling="(1,0) [0|0]", unit=""):
    return f' SG_ {name} : {layout} {scaling} "{unit}" OTHER\n'


def one_signal(layout, scaling="(1,0) [0|0]", extra=""):
    return "BO_ 1 M: 2 BMS\n" + signal("S", layout, scaling) + extra


def sending(signals, timing="period_ms: 100"):
    return f"send:\n  M:\n    {timing}\n    signals:\n" + "".join(f"      {line}\n" for line in signals.split("; "))


def start_value(raw):
    return f'BA_DEF_ SG_ "GenSigStartValue" INT 0 0;\nBA_ "GenSigStartValue" SG_ 1 S {raw};\n'


@pytest.mark.parametrize(
    ("dbc", "source", "data"),
    [
        (one_signal("0|16@1+", "(1,0) [50|500]"), "", "3200"),
        (one_signal("0|16@1+", "(1,0) [50|500]", start_value(70)), "", "4600"),
        (one_signal("0|16@1+", "(1,0) [50|500]", start_value(900)), "", "8403"),
        (one_signal("0|16@1+", "(1,1721) [0|0]"), "", "0000"),
        (one_signal("0|8@1+", "(1,-40) [0|0]"), "", "2800"),
        (one_signal("0|16@1+", "(1,0) [50|500]"), "S: 1", "3200"),
        (one_signal("0|8@1+", "(1,0) [0|9000]"), "S: 300", "FF00"),
        (one_signal("0|8@1-"), "S: -300", "8000"),
        (one_signal("7|16@0+", "(-0.5,100) [0|0]"), "S: temperature_c[1]", "0096"),
        (one_signal("7|16@0+", "(-0.5,100) [40|90]"), "S: 25", "0078"),
        (one_signal("3|1@1-", "(1,0) [0|1]"), "S: charge_enabled", "0800"),
        (one_signal("0|16@1+", "(1,0) [50|500]"), "S: 100 / current_a", "3200"),
        (one_signal("0|16@1+"), "S: 1e308 * 10 - 1e308 * 10", "0000"),
        ("BO_ 1 M: 4 BMS\n" + signal("S", "0|32@1-") + "SIG_VALTYPE_ 1 S : 1;\n", "S: 1.5", "0000C03F"),
    ],
)
def test_a_signal_takes_its_default_or_saturates(profile, dbc, source, data):
    assert spelt(started(profile(dbc, sending(source))).run(0.1)) == [f"001#{data}"]


def test_a_division_by_zero_is_logged_once(profile):
    sim = started(profile(one_signal("0|16@1+"), sending("S: 100 / current_a")))
    sim.run(5)
    sim.set({"current_a": 4})
    assert spelt(sim.run(0.1)) == ["001#1900"]
    assert sum("M.S: float division by zero" in event or "M.S: division by zero" in event for event in sim.events) == 1


PAGED = "BO_ 1 M: 3 BMS\n" + signal("Page M", "0|8@1+")
PAGED += "".join(signal(f"V_{n} m{n // 2}", f"{8 + n % 2 * 8}|8@1+", "(0.1,0) [0|0]") for n in range(8))


def test_pages_go_in_turn_and_absent_ones_are_skipped(profile):
    sim = Simulation(
        profile(PAGED, sending('"V_{n}": cell_v[n + 1]; V_1: 1', "period_ms: 48")) | {"pack": {"cells": 5}}
    )
    frames = sim.run(0.19)
    assert spelt(frames) == ["001#00210A", "001#012121", "001#022100", "001#00210A"]
    assert [frame.timestamp for frame in frames] == [0.005, 0.053, 0.101, 0.149]


def test_a_fixed_multiplexer_sends_one_page(profile):
    assert spelt(Simulation(profile(PAGED, sending("Page: 2"))).run(0.2)) == ["001#020000"] * 2


def test_fd_with_a_long_id_at_10_ms_reaches_the_log(profile, cli):
    dbc = f"BO_ {0x98FF50E5} M: 20 BMS\n" + signal("S", "152|8@1+")
    config = profile(dbc, sending("S: cells", "period_ms: 10\n    offset_ms: 2"))
    lines = cli("simulate", "--protocol", config["protocol"], "--duration", 1, "--log", "-").stdout.splitlines()
    assert (len(lines), lines[1]) == (100, f"(0.017000) vcan0 18FF50E5##1{'00' * 19}18 T")


WITH_COUNTER_AND_CHECKSUM = (
    "BO_ 818 M: 4 BMS\n" + signal("A", "0|16@1+") + signal("N", "16|4@1+", "(1,0) [0|2]") + signal("C", "24|8@1+")
)


@pytest.mark.parametrize(
    ("checksum", "byte"),
    [
        ("sum8", "57"),
        ("xor8", "AB"),
        ("sum8, include_id: true", "8C"),
        ("sum8, include_id: low_byte, include_length: true", "8D"),
        ("crc8, polynomial: 0x1D, initial: 0xFF, final_xor: 0xFF", "37"),  # a check value of SAE J1850 in AUTOSAR
    ],
)
def test_checksums(profile, checksum, byte):
    dbc = "BO_ 818 M: 4 BMS\n" + signal("A", "0|24@1+") + signal("C", "24|8@1+")
    payload = "F20183" if "crc" in checksum else "FF5602"
    value = int.from_bytes(bytes.fromhex(payload), "little")
    sim = Simulation(profile(dbc, sending(f"A: {value}; C: {{checksum: {checksum}}}")))
    assert spelt(sim.run(0.1)) == [f"332#{payload}{byte}"]


def test_the_checksum_of_a_frame_from_a_real_orion(profile):
    dbc = "BO_ 1712 M: 8 BMS\n" + signal("A", "7|32@0+") + signal("B", "39|16@0+") + signal("C", "63|8@0+")
    sources = "A: 0xA10048; B: 0x6E50; C: {checksum: sum8, include_id: low_byte, include_length: true}"
    assert spelt(Simulation(profile(dbc, sending(sources))).run(0.1)) == ["6B0#00A100486E50005F"]


def test_a_counter_rolls_within_its_range_and_faults_can_corrupt_counter_and_checksum(profile):
    sim = Simulation(profile(WITH_COUNTER_AND_CHECKSUM, sending("A: 16; N: {counter: true}; C: {checksum: sum8}")))
    assert [text[8:] for text in spelt(sim.run(0.4))] == ["0010", "0111", "0212", "0010"]
    for fault, tails in (("bad_counter", ["0010"] * 3), ("bad_checksum", ["0110", "0213", "0011"])):
        sim.set({"message.M.fault": fault})
        assert [text[8:] for text in spelt(sim.run(0.3))] == tails


CHARGER = "BO_ 2 Charger: 8 OTHER\n" + signal("Page M", "0|8@1+") + signal("Amps m0", "8|16@1-", "(0.1,0) [0|0]")
CHARGER += signal("Stop m1", "8|1@1-") + signal("Spare", "56|8@1+")
LOOP = "receive: {Charger: {set: {current_a: Amps}, commands: {charge-disable: Stop == 1}, timeout_ms: 1000}}"


def test_the_chargers_own_report_charges_the_pack_until_it_falls_silent(profile):
    sim = started(profile(CHARGER, LOOP))
    sim.send("002#00C800")
    assert after(sim, {}, 0.9).current_a == 20
    ask(sim, "002#0064", "002#076400", "002#", "002#0100")
    assert after(sim, {}).current_a == 20
    assert after(sim, {}, 0.2).current_a == 0
    sim.send("002#0101")
    assert not sim.readings.charge_enabled


def test_any_profile_can_attach_the_services(profile):
    sim = started(profile(one_signal("0|8@1+"), "services: {uds: {request: 0x18DA01F1, reply: 0x18DAF101}}"))
    assert ask(sim, "18DA01F1#023E00") == ["18DAF101#027E000000000000"]


MALFORMED = "BO_ 7 Overlap: 8 BMS\n" + signal("A", "0|8@1+") + signal("B", "4|8@1+")
MALFORMED += "BO_ 8 Twice: 8 BMS\n" + signal("A", "0|8@1+") + signal("A", "8|8@1+")
MALFORMED += "BO_ 9 Beyond: 1 BMS\n" + signal("A", "8|8@1+") + "BO_ 1 SameId: 8 BMS\n" + signal("A", "0|8@1+")


def test_malformed_messages_that_are_not_used_do_not_matter(profile):
    assert spelt(Simulation(profile(one_signal("0|8@1+") + MALFORMED, sending("S: 7"))).run(0.1)) == ["001#0700"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "send: {Overlap: {period_ms: 10, signals: {A: 1, B: 1}}}",
            "own.yaml:2: .*overlaps A in Overlap; map only one",
        ),
        ("send: {Beyond: {period_ms: 10, signals: {A: 1}}}", "signal A of Beyond does not fit in its 1 bytes; fix it"),
        ("send: {M: {period_ms: 10, ignore_range: [T]}}", "unknown signal 'T'"),
        ("send: {M: {period_ms: 10}, SameId: {period_ms: 10}}", "ID 001 is also used"),
        ("send: {M: {period_ms: 10}}\nreceive: {M: {}}", "ID 001 is also used"),
        ("send: {M: }", "M has no cycle time .* `period_ms`"),
        ("send: {Overlab: }", "did you mean 'Overlap'"),
        ("send: {'M{n}': }", "unknown message"),
        ("send: {M: {periode_ms: 10}}", "did you mean 'period_ms'"),
        (sending("s: 1"), "own.yaml:6: .*did you mean 'S'"),
        (sending("'T{n}': 1"), "unknown signal"),
        (sending("S: soc"), "own.yaml:6: .*did you mean 'soc_percent'"),
        (sending("S: soc_percent & 1"), "whole numbers"),
        (sending("S: {counter: false}"), "give either"),
        ("receive: {M: {commands: {stop: S}}}", "unknown command"),
        ("receive: {M: {set: {current: S}}}", "did you mean 'current_a'"),
        ("receive: {M: {set: {current_a: T}}}", "unknown name 'T'"),
        ("max_cells: 8\nsend: {M: {period_ms: 10}}", "at most 8 cells"),
        ("", "does nothing"),
    ],
)
def test_mistakes_show_at_start(profile, text, expected):
    with pytest.raises(InputError, match=expected):
        Simulation(profile(one_signal("0|8@1+") + MALFORMED, text))


@pytest.mark.parametrize(
    ("signals", "expected"),
    [
        ("A: current_a", "M.A is unsigned"),
        ("A: -current_a", "M.A is unsigned"),
        ("A: temperature_c[1]", "M.A is unsigned"),
        ("A: voltage_v * 1000", "outside the range 0 to 65535"),
        ("A: cell_v[12]", "no signal carries cells 13 to 24"),
        ("A: cell_v[25]; C: soc_percent", "skipped where its cells are all absent, and C with it"),
        ("A: abs(current_a); C: cell_v[24]", ""),
    ],
)
def test_what_would_silently_be_lost_gets_a_warning(profile, cli, signals, expected):
    result = cli("check", profile(WITH_COUNTER_AND_CHECKSUM, sending(signals))["protocol"])
    assert result.exit_code == 0 and expected in result.stderr and bool(result.stderr) == bool(expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252", "cp949"])
def test_any_encoding_keeps_its_text(profile, cli, encoding):
    comment = "Température" if encoding == "cp1252" else "배터리 온도"
    text = DBC_HEAD + "BO_ 1 M: 1 BMS\n" + signal("Temp", "0|8@1-", unit="°C") + f'CM_ BO_ 1 "{comment}";\n'
    config = profile(text.encode(encoding), sending("Temp: 1"))
    assert cli("export", "dbc", "--protocol", config["protocol"]).stdout == text
    assert "Temp: temperature_avg_c" in cli("profile", "new", "own.dbc").stdout


def test_the_encoding_key_overrides_the_guess(profile, cli):
    text = DBC_HEAD + one_signal("0|8@1+", extra='CM_ BO_ 1 "Ток";\n')
    config = profile(text.encode("cp1251"), "encoding: cp1251\n" + sending("S: 1"))
    assert cli("export", "dbc", "--protocol", config["protocol"]).stdout == text


def test_a_range_can_be_ignored_and_a_counter_can_end_early(profile):
    dbc = one_signal("0|8@1+", "(1,0) [0|1]", signal("C", "8|4@1+"))
    sim = Simulation(
        profile(dbc, sending("S: 77; C: {counter: true, last: 2}", "period_ms: 100\n    ignore_range: [S]"))
    )
    assert spelt(sim.run(0.4)) == ["001#4D00", "001#4D01", "001#4D02", "001#4D00"]


@pytest.mark.parametrize(
    ("layout", "scaling", "source", "shown"),
    [
        ("0|16@1-", "(0.1,0) [0|0]", "current_a", "M.S current_a 0 -25"),
        ("0|16@1-", "(0.1,0) [-10|10]", "current_a", "M.S current_a 0 -10 clips: -25 is outside -10 to 10"),
        ("0|8@1+", "(1,0) [0|0]", "cell_max_v", "M.S cell_max_v 3 3 never moves"),
        ("0|8@1+", "(1,0) [0|0]", "fault.over_current", "M.S fault.over_current 0 0"),
    ],
)
def test_check_shows_each_value_at_rest_and_under_load(profile, cli, layout, scaling, source, shown):
    report = cli("check", profile(one_signal(layout, scaling), sending(f"S: {source}"))["protocol"]).stdout
    assert " ".join(report.splitlines()[-1].split()) == shown
