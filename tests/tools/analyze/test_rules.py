"""`analyze` finds each kind of misbehaviour, and blames nobody for what real, healthy systems do."""

import random

import pytest

from tests.support import DBC_HEAD
from tests.tools.analyze.logs import analyzed, during, elcon, pylontech, rule

NOISE = random.Random(1)


def essentials(violations):
    return [
        (each["rule"], each["direction"], round(each["start_s"]), round(each["duration_s"]), each["peak_a"])
        for each in violations
    ]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"ccl": during(30, 90, 5, 50)}, ("current limit", "charge", 30, 59, 20)),
        ({"ccl": during(30, 90, 0, 50)}, ("current limit", "charge", 30, 59, 20)),
        ({"ccl": 0}, ("current limit", "charge", 0, 119, 20)),
        ({"current": during(40, 50, 70, 20)}, ("current limit", "charge", 40, 9, 70)),
        ({"current": during(5, 15, 70, 20)}, ("current limit", "charge", 5, 9, 70)),
        ({"current": during(40, 45, 70, 20)}, ("current limit", "charge", 40, 4, 70)),
        ({"current": during(40, 80, -130, -20)}, ("current limit", "discharge", 40, 39, 130)),
        ({"ccl": -5}, ("current limit", "charge", 0, 119, 20)),
        ({"current": -130, "dcl": -100}, ("current limit", "discharge", 0, 119, 130)),
        ({"flags": during(30, 90, 0x40, 0xC0)}, ("enable flag", "charge", 30, 59, 20)),
        ({"flags": during(30, 90, 0x80, 0xC0), "current": -20}, ("enable flag", "discharge", 30, 59, 20)),
        ({"voltage": during(30, 90, 54.5, 53)}, ("voltage limit", "charge", 30, 59, 20)),
    ],
)
def test_misbehaviour_is_found_with_its_time_length_and_size(cli, changes, expected):
    code, report = analyzed(cli, pylontech(**changes))
    assert (code, report["verdict"]) == (1, "failed")
    assert essentials(report["violations"]) == [expected]


def test_the_text_of_a_violation_gives_one_length(cli):
    _, report = analyzed(cli, pylontech(current=during(40, 50, 70, 20)))
    (violation,) = report["violations"]
    assert violation["text"].startswith("From 40.0 s, for 9.0 s, the DUT delivered up to 70 A.")
    assert violation["text"].endswith("device.tolerance_percent). The DUT had come within the limit at 50.0 s.")


def test_a_voltage_violation_gives_the_voltages(cli):
    _, report = analyzed(cli, pylontech(voltage=lambda second: 53 + second // 20 / 2))
    assert [(each["peak_v"], each["limit_v"]) for each in report["violations"]] == [(55.5, 53.2)]


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"ccl": during(30, 200, 0, 50), "current": during(0, 42, 40, 0)}, id="slow inverter"),
        pytest.param({"ccl": 10, "current": during(0, 9, 40, 10)}, id="starts while the inverter reacts"),
        pytest.param({"ccl": 0, "flags": 0x40, "current": lambda _: 0.8 + NOISE.uniform(-1, 1)}, id="offset and noise"),
        pytest.param({"current": lambda second: 90 if second % 30 < 3 and second > 20 else 45}, id="transients"),
        pytest.param({"voltage": 53.8, "current": 5}, id="absorption"),
        pytest.param({"cvl": 51, "voltage": 53, "current": -5}, id="float below the resting voltage"),
        pytest.param({"ccl": 0, "dcl": 0, "current": 0}, id="limits of 0 that are obeyed"),
        pytest.param({"flags": 0}, id="flags not implemented"),
        pytest.param({"flags": 0, "faults": during(30, 35, 0x08, 0)}, id="flags not implemented, and a short alarm"),
        pytest.param({"cvl": 0}, id="voltage limit not implemented"),
        pytest.param({"ccl": -0.1, "dcl": -0.1, "current": -20}, id="limits of 0xFFFF"),
        pytest.param({"current": during(30, 60, 3276.7, 20)}, id="current of 0x7FFF"),
        pytest.param({"voltage": during(30, 60, 327.67, 50)}, id="voltage of 0x7FFF"),
        pytest.param({"voltage": 5.0, "current": -20}, id="voltage in another unit"),
    ],
)
def test_a_healthy_system_has_no_violation(cli, changes):
    code, report = analyzed(cli, pylontech(**changes))
    assert (code, report["violations"], report["warnings"]) == (0, [], [])


def test_a_current_of_all_zero_bits_is_not_the_signal_s_offset(cli):
    starting = ["2F4#0000000000000000", "1806E5F4#0240012C00000000"]
    working = ["2F4#0802040F3C000000", "1806E5F4#0240012C00000000"]
    frames = [(second, text) for second in range(60) for text in (starting if second < 30 else working)]
    _, report = analyzed(cli, frames, "--protocol", "jk")
    assert report["batteries"][0]["ranges"]["current_a"] == [-15.6, -15.6]


def test_a_limit_of_0xffff_is_not_available_in_a_signal_with_an_offset(cli):
    limits = ["19FEC945#0178022001FFFF03", "19FEC945#0178022001F47E03"]
    frames = [(second, text) for second in range(60) for text in ("19FFFD45#01780D01AB913577", limits[second // 30])]
    _, report = analyzed(cli, frames, "--protocol", "rv-c")
    assert report["batteries"][0]["ranges"]["charge_limit_a"] == [25, 25]


def test_a_rule_that_cannot_be_checked_says_why(cli):
    _, report = analyzed(cli, pylontech(flags=0, cvl=6553.5))
    assert "may not implement it" in rule(report, "charge enable flag")["reason"]
    assert "no usable value" in rule(report, "charge voltage limit")["reason"]
    assert "only the battery reports the current" in rule(report, "silence")["reason"]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"ccl": 10, "current": 12}, ("current limit", "charge", 0, 119, 12)),
        ({"ccl": during(30, 200, 0, 50), "current": during(0, 42, 40, 0)}, ("current limit", "charge", 30, 11, 40)),
        ({"current": during(30, 33, 90, 20)}, ("current limit", "charge", 30, 2, 90)),
        ({"voltage": 53.9}, ("voltage limit", "charge", 0, 119, 20)),
    ],
)
def test_an_excess_within_the_tolerances_is_shown(cli, changes, expected):
    code, report = analyzed(cli, pylontech(**changes))
    assert (code, report["verdict"], essentials(report["excesses"])) == (0, "passed", [expected])
    assert cli("analyze", "run.log").stdout.endswith("; excesses within the tolerances: 1\n")


@pytest.mark.parametrize(("start_s", "end_s"), [(30, 40), (110, 200)])
def test_a_limit_that_is_ignored_for_less_than_the_time_to_react_is_a_warning(cli, start_s, end_s):
    code, report = analyzed(cli, pylontech(ccl=during(start_s, end_s, 5, 50)))
    assert (code, report["verdict"], report["excesses"]) == (0, "warning", [])
    assert essentials(report["warnings"]) == [("current limit", "charge", start_s, 9, 20)]


def test_current_against_limits_that_are_always_zero_is_undecided(cli):
    code, report = analyzed(cli, pylontech(ccl=0, dcl=0))
    assert (code, report["verdict"], report["violations"]) == (1, "undecided", [])


def test_a_battery_that_gives_no_order_does_not_pass_the_dut(cli):
    code, report = analyzed(cli, [frame for frame in pylontech() if frame[1][:3] not in ("351", "35C")])
    assert (code, report["verdict"]) == (1, "undecided")
    assert "nothing to obey" in rule(report, "alarm")["reason"]


def test_short_frames_give_the_signals_that_they_hold(cli):
    frames = [(time_s, text[:12] if text.startswith("351") else text) for time_s, text in pylontech(ccl=5)]
    _, report = analyzed(cli, frames)
    assert rule(report, "charge current limit")["verdict"] == "failed"
    assert rule(report, "discharge current limit")["reason"] == "no frame in the log carries it"


def test_an_ignored_alarm_is_a_warning_and_has_its_times(cli):
    code, report = analyzed(cli, pylontech(faults=during(30, 90, 0x08, 0)))
    assert (code, report["verdict"], report["violations"]) == (0, "warning", [])
    assert essentials(report["warnings"]) == [("alarm", "charge", 30, 59, 20)]
    (alarm,) = report["batteries"][0]["alarms"]
    assert (alarm["name"], round(alarm["set_s"]), round(alarm["cleared_s"])) == ("fault.over_temperature", 30, 90)


def test_alarms_that_are_set_together_are_listed_in_the_same_order_in_every_run(cli):
    _, report = analyzed(cli, pylontech(faults=during(30, 90, 0x9E, 0)))
    names = [alarm["name"] for alarm in report["batteries"][0]["alarms"]]
    assert len(names) > 5
    assert names == sorted(names)


@pytest.mark.parametrize(
    "changes",
    [
        {"current": 30, "soc": lambda second: 99 - second // 30},
        {"current": lambda second: 30 + second // 20 % 2 * 20, "voltage": lambda second: 50 - second // 20 % 2 / 2},
    ],
)
def test_a_current_with_the_opposite_sign_is_not_blamed(cli, changes):
    code, report = analyzed(cli, pylontech(ccl=0, **changes))
    assert (code, report["violations"]) == (0, [])
    assert "opposite sign" in report["batteries"][0]["notes"][0]

    code, report = analyzed(cli, pylontech(dcl=10, **changes))
    assert (code, report["verdict"], report["violations"]) == (1, "undecided", [])


@pytest.mark.parametrize(
    ("name", "changes", "verdict"),
    [
        (b"DY001", {}, "passed"),
        (b"DY001", {"ccl": 0}, "undecided"),
        (b"DY001", {"ccl": 0, "soc": lambda second: 60 - second // 30}, "passed"),
        (b"DY001", {"ccl": 10, "current": -40}, "undecided"),
        (b"DY001", {"ccl": 0, "soc": lambda second: 60 + second // 30}, "failed"),
        (b"DY001", {"ccl": 5, "dcl": 5}, "failed"),
        (b"DYNESS", {"ccl": 0}, "failed"),
        (b"PYLON", {"ccl": 0, "soc": during(0, 60, 100, 99)}, "undecided"),
    ],
)
def test_a_verdict_that_rests_on_a_suspect_sign_is_undecided(cli, name, changes, verdict):
    frames = [(time_s, text.replace(b"PYLON   ".hex(), name.ljust(8).hex())) for time_s, text in pylontech(**changes)]
    assert analyzed(cli, frames, "--protocol", "pylontech")[1]["verdict"] == verdict


@pytest.mark.parametrize(("soc", "has_note"), [(60, True), (lambda second: 60 + second // 30, False)])
def test_a_note_says_if_a_violation_rests_on_the_protocol_s_sign_alone(cli, soc, has_note):
    _, report = analyzed(cli, pylontech(ccl=0, soc=soc))
    assert any("does not show the sign" in note for note in report["batteries"][0]["notes"]) == has_note


def growatt(limits_flags, requests_flags, order):
    """Return a minute of a Growatt battery that is charged with 20 A. Two of its messages have the enable flags."""
    texts = [f"311#0240017C23B600{limits_flags}", "312#0000000001000000", "313#164B00C8013D5664"]
    texts += ["314#01AE01F400040000", f"319#{requests_flags}0DF20DEE010700"]
    return [(second + n / 25, text) for second in range(60) for n, text in enumerate(texts[::order])]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("limits_flags", "requests_flags"), [("20", "C0"), ("60", "40")])
def test_the_dut_may_follow_either_of_two_enable_flags_that_disagree(cli, limits_flags, requests_flags, order):
    code, report = analyzed(cli, growatt(limits_flags, requests_flags, order))
    assert (code, report["violations"]) == (0, [])
    assert "disagree about charge_enabled" in report["batteries"][0]["notes"][0]


def test_two_enable_flags_that_agree_forbid_the_current(cli):
    _, report = analyzed(cli, growatt("20", "40", order=1))
    assert [each["rule"] for each in report["violations"]] == ["enable flag"]
    assert not any("disagree" in note for note in report["batteries"][0]["notes"])


def test_a_pause_of_the_logger_is_not_silence_of_the_battery(cli):
    frames = [frame for frame in elcon(100, current=5) if not 20 <= frame[0] < 80]
    code, report = analyzed(cli, frames)
    assert code == 0
    assert report["batteries"][0]["gaps"] == [{"start_s": 19, "end_s": 80, "battery_only": False}]

    code, report = analyzed(cli, elcon(100, current=5, commands_until_s=20))
    assert [(each["rule"], each["start_s"]) for each in report["violations"]] == [("silence", 19)]
    assert report["batteries"][0]["gaps"] == [{"start_s": 19, "end_s": 99.5, "battery_only": True}]


@pytest.mark.parametrize(("end_s", "expected"), [(90, []), (105, [("limit missing", "charge", 29, 75, 20)])])
def test_current_without_the_limit_s_message_is_a_warning_soon_after_lost_s(cli, end_s, expected):
    frames = [frame for frame in pylontech() if not (frame[1].startswith("351") and 30 <= frame[0] < end_s)]
    code, report = analyzed(cli, frames)
    assert (code, essentials(report["warnings"])) == (0, expected)


def test_the_time_to_react_does_not_run_during_a_pause(cli):
    before = pylontech(30, ccl=during(28, 30, 0, 50))
    after = pylontech(30, start_s=3_000_000, ccl=0, current=during(0, 3_000_005, 20, 0))
    assert analyzed(cli, before + after)[0] == 0


@pytest.mark.parametrize("dropped", ["356", "3"])
@pytest.mark.parametrize(("ccl", "verdict"), [(50, "passed"), (during(100, 300, 0, 50), "undecided")])
def test_a_current_that_stays_too_high_when_the_reports_slow_down_does_not_pass(cli, dropped, ccl, verdict):
    def is_kept(time_s, text):
        return time_s < 90 or int(time_s) % 10 == 0 or not text.startswith(dropped)

    _, report = analyzed(cli, [frame for frame in pylontech(300, ccl=ccl) if is_kept(*frame)])
    assert (report["verdict"], rule(report, "charge current limit")["verdict"]) == (verdict, verdict)


def test_a_note_says_if_the_current_s_message_stops_for_good(cli):
    _, report = analyzed(cli, [frame for frame in pylontech() if frame[0] < 20 or not frame[1].startswith("356")])
    assert report["batteries"][0]["notes"] == ["The current is unknown for 100.0 s, in which no rule is checked."]


def test_flags_of_0_beside_a_lasting_fault_are_an_order(cli):
    _, report = analyzed(cli, pylontech(flags=0, faults=0x08))
    assert [each["rule"] for each in report["violations"]] == ["enable flag"]


def test_a_clock_that_jumps_back_runs_on(cli):
    _, report = analyzed(cli, pylontech(60, start_s=500) + pylontech(60, ccl=during(20, 60, 5, 50)))
    assert [round(time_s) for time_s in report["clock_jumps_s"]] == [59]
    assert essentials(report["violations"]) == [("current limit", "charge", 79, 39, 20)]


def test_a_log_that_is_shorter_than_the_time_to_react_blames_nobody(cli):
    assert analyzed(cli, pylontech(10))[0] == 0
    code, report = analyzed(cli, pylontech(10, ccl=5))
    assert (code, report["verdict"], report["violations"]) == (1, "undecided", [])


def test_a_log_without_times_is_summarised_but_not_checked(cli):
    code, report = analyzed(cli, [(0, text) for _, text in pylontech(current=lambda second: second)])
    assert (code, report["verdict"], report["violations"]) == (1, "undecided", [])
    assert report["batteries"][0]["ranges"]["current_a"] == [0, 119]


def test_a_battery_that_is_polled_once_a_minute_is_checked(cli):
    replies = ["00004200#0000000000000000", "00004210#A509C0769D042E64", "00004220#8C0AE90794751671"]
    _, report = analyzed(cli, [(60 * minute, text) for minute in range(5) for text in replies])
    assert essentials(report["violations"]) == [("current limit", "charge", 0, 240, 40)]


def test_the_current_that_a_charger_reports_is_checked(cli):
    assert analyzed(cli, elcon(20, current=5.5))[0] == 0
    _, report = analyzed(cli, elcon(20, current=20))
    assert essentials(report["violations"]) == [("current limit", "charge", 0, 19, 20)]
    _, report = analyzed(cli, elcon(40, current=5, stop=during(10, 40, 1, 0)))
    assert [each["rule"] for each in report["violations"]] == ["enable flag"]


def test_the_configuration_overrides_only_the_tolerances_that_it_gives(cli, write):
    frames = pylontech(ccl=during(30, 200, 0, 50), current=during(0, 42, 40, 0))
    code, report = analyzed(cli, frames, "--config", write("strict.yaml", "device: {react_s: 3}"))
    assert code == 1
    tolerances = {"react_s": 3, "lost_s": 65, "tolerance_a": 2, "tolerance_percent": 5, "tolerance_v": 0.8}
    assert report["batteries"][0]["tolerances"] == tolerances


def test_a_violation_gives_the_time_of_the_limit_although_the_dut_reports_much_later(cli):
    frames = elcon(60, current=during(30, 50, 20, 1))
    frames = [(time_s, text) for time_s, text in frames if time_s > 7 or text.startswith("1806E5F4")]
    _, report = analyzed(cli, frames)
    (violation,) = report["violations"]
    assert "a charge current limit of 5 A at 0.0 s" in violation["text"]


@pytest.mark.parametrize(("end_s", "expected"), [(32, []), (40, [("current limit", "charge", 30, 9, 10)])])
def test_a_violation_does_not_start_before_the_dut_s_first_report(cli, end_s, expected):
    frames = elcon(60, current=during(30, end_s, 10, 5))
    _, report = analyzed(cli, [(time_s, text) for time_s, text in frames if time_s > 30 or text.startswith("1806E5F4")])
    assert essentials(report["violations"]) == expected


def test_the_battery_s_name_casts_no_doubt_on_the_current_that_an_inverter_reports(cli, write):
    write("inverter.dbc", DBC_HEAD + 'BO_ 1536 Inverter: 1 DUT\n SG_ Current : 0|8@1- (1,0) [0|0] "A" BMS\n')
    config = "protocol: pylontech\ndevice: {dbc: inverter.dbc, receive: {Inverter: {set: {current_a: Current}}}}"
    battery = [(time_s, text.replace(b"PYLON".hex(), b"DY001".hex())) for time_s, text in pylontech(ccl=5)]
    inverter = [(second + 0.5, "600#14") for second in range(120)]
    _, report = analyzed(cli, sorted(battery + inverter), "--config", write("dut.yaml", config))
    assert report["verdict"] == "failed"


def test_an_inverters_own_current_can_be_mapped(cli, write):
    config = "protocol: sma\ndevice: {receive: {InverterValues: {set: {current_a: -InverterCurrent}}}}"
    inverter = [(second + 0.5, "305#F40138FFFA005802") for second in range(200)]
    _, report = analyzed(cli, sorted(pylontech(60) + inverter), "--config", write("sma.yaml", config))
    assert [(each["rule"], round(each["start_s"]), each["peak_a"]) for each in report["violations"]] == [
        ("silence", 59, 20)
    ]
