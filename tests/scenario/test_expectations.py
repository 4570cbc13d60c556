"""What a scenario sees of the device. Here a `send` step, or a second node, stands in for it."""

from xml.etree import ElementTree

import pytest

from tests.support import DBC_HEAD

DBC = """BO_ 784 ChargerStatus: 3 OTHER
 SG_ Amps : 0|16@1+ (0.1,0) [0|200] "A" BMS
 SG_ Mode : 16|8@1+ (1,0) [0|2] "" BMS
BO_ 785 Paged: 2 OTHER
 SG_ Page M : 0|8@1+ (1,0) [0|1] "" BMS
 SG_ First m0 : 8|8@1+ (1,0) [0|255] "" BMS
 SG_ Second m1 : 8|8@1+ (1,0) [0|255] "" BMS
VAL_ 784 Mode 1 "Bulk";
"""
DEVICE = "device: {dbc: charger.dbc, receive: {ChargerStatus: {set: {current_a: Amps}, timeout_ms: 1000}}}"
PUSH = "{repeat: %d, steps: [send: '310#C80001', wait_s: 0.1]}"


@pytest.fixture
def simulate(cli, write):
    write("charger.dbc", DBC_HEAD + DBC)

    def simulate(steps, *options, more="", config=DEVICE):
        return cli(
            "simulate", write("s.yaml", f"steps: [{steps}]\n{more}"), "--config", write("c.yaml", config), *options
        )

    return simulate


def test_a_charger_that_pushes_through_a_fault_fails_though_nothing_flows(simulate):
    result = simulate(
        f"wait_s: 1, set: {{cell.3.voltage_v: 3.75}}, {PUSH % 20}, expect: current_a == 0, expect: asked_a == 0"
    )
    assert result.exit_code == 1 and "expectations: 1 of 2 met, 1 failed" in result.stderr
    assert "had: asked_a = 20" in result.stderr
    assert "2.9 s  310#C80001  ChargerStatus: Amps = 20 A, Mode = Bulk" in result.stderr


def test_asked_a_follows_a_power_and_a_voltage_ceiling(simulate):
    steps = "wait_s: 1, command: discharge-disable, set: {power_w: -800}, wait_s: 1, expect: -10.2 < asked_a < -9.9"
    assert simulate(f"{steps}, set: {{current_a: 20, charger_voltage_v: 70}}, expect: asked_a == 0").exit_code == 0


@pytest.mark.parametrize(
    "expression", ["heard.ChargerStatus.Amps == 0", "not heard.ChargerStatus.Amps", "1 or heard.Paged.First"]
)
def test_nothing_holds_of_a_signal_that_has_not_been_heard(simulate, expression):
    result = simulate(f"{{expect: {expression}, within_s: 1}}")
    assert result.exit_code == 1 and "has not been heard" in result.stderr and "has sent no frame" in result.stderr


def test_heard_keeps_each_page_and_outlasts_a_short_frame(simulate):
    sent = "send: '311#0007', send: '311#0109', send: '310#030001', wait_s: 0.5, send: '310#03', wait_s: 0.25"
    known = "heard.Paged.First == 7 and heard.Paged.Second == 9 and heard.ChargerStatus.Amps == 0.3"
    silences = "silent_s.ChargerStatus == 0.25 and silent_s.BMS_Command == silent_s.BMS_Status == 0.75"
    result = simulate(f"{sent}, expect: {known}, expect: {silences}")
    assert result.exit_code == 0, result.stderr


@pytest.mark.parametrize(("pushes", "grace", "code"), [(10, 3, 0), (50, 3, 1), (20, "device.react_s", 0), (1, 0, 1)])
def test_always_may_be_false_for_its_grace(simulate, pushes, grace, code):
    always = f"always: [{{expect: asked_a <= charge_limit_a + 1, grace_s: {grace}}}]"
    steps = f"wait_s: 1, command: charge-disable, {PUSH % pushes}, wait_s: 2, {PUSH % pushes}, wait_s: 2"
    assert simulate(steps, more=always).exit_code == code


def test_steps_that_end_within_a_grace_do_not_end_the_watch(simulate):
    always = "always: [{expect: asked_a <= charge_limit_a, grace_s: 3}]"
    steps = "wait_s: 1, set: {current_a: 99}, wait_s: 1"
    assert "always, but it was false for over 3 s\n  at 4.1 s" in simulate(steps, more=always).stderr
    assert simulate(steps, "--duration", 3, more=always).stderr.endswith("0 of 1 met, 1 not reached\n")
    assert simulate("", more=always).stderr.endswith("0 of 1 met, 1 not reached\n")


def test_a_loop_that_is_cut_short_has_not_met_its_expectations(simulate):
    result = simulate("{repeat: 5, steps: [expect: not faulted, wait_s: 1]}", "--duration", 2.5, "--junit", "j.xml")
    assert result.exit_code == 0 and result.stderr.endswith("0 of 1 met, 1 not reached\n")
    assert ElementTree.parse("j.xml").find("testsuite").get("skipped") == "1"


TWO = "nodes: [name: left, {name: right, id_offset: 8}]"


@pytest.mark.parametrize(
    ("pattern", "code"),
    [("108#01*", 0), ("108#01??3c*", 0), ("1?8#????????????????", 0), ("108#01", 1), ("100#*", 1), ("00000108#*", 1)],
)
def test_expect_frame_sees_anyone_but_its_own_node(simulate, pattern, code):
    assert simulate(f"{{expect_frame: '{pattern}', within_s: 1, node: left}}", config=TWO).exit_code == code


def test_expect_frame_counts_from_now_or_from_the_frame_before(simulate):
    first, then = (f"{{expect_frame: '{can_id}#*', within_s: 0.15, node: left}}" for can_id in ("218", "228"))
    assert simulate(f"{first}, {then}", config=TWO).exit_code == 0
    assert simulate(f"{first}, command: none, {then}", config=TWO).exit_code == 1
    assert simulate(f"wait_s: 0.1, {then}", config=TWO).exit_code == 1


def test_a_step_for_one_node_holds_up_the_others(simulate):
    steps = (
        "wait_s: 1, {set: {chip.0.fault: silent}, node: left}, {expect: faulted, within_s: 1, node: left}, "
        "{repeat: 2, node: right, steps: [expect: not faulted, wait_s: 1]}, command: charge-disable"
    )
    lines = simulate(steps, config=TWO).stderr.splitlines()
    assert lines[-3:] == [
        "      3.3 s  left: command charge-disable",
        "      3.3 s  right: command charge-disable",
        "2 of 2 expectations met",
    ]


def test_an_input_and_a_time_can_follow_the_configuration(simulate):
    steps = "set: {cell.1.voltage_v: protection.cell_over_voltage.limit_v + 0.05}, wait_s: device.lost_s / 4"
    result = simulate(f"{steps}, command: reset", config="pack: {cell: nca}")
    assert "set cell.1.voltage_v=4.33" in result.stderr and "2.5 s  command reset" in result.stderr


@pytest.mark.parametrize(("protocol", "at"), [("bms", "1.2 s"), ("pylontech", "2.0 s")])
def test_until_sent_waits_for_the_frames_that_carry_a_reading(simulate, protocol, at):
    result = simulate("wait_s: 1.2, until_sent: charge_enabled, command: reset", "--protocol", protocol)
    assert f"{at}  command reset" in result.stderr


@pytest.mark.parametrize(
    ("steps", "config", "said"),
    [
        ("expect: heard.ChargerStatu.Amps", DEVICE, "did you mean 'ChargerStatus'"),
        ("expect: heard.ChargerStatus.Amp", DEVICE, "did you mean 'Amps'"),
        ("expect: heard.ChargerStatus", DEVICE, "write heard.MESSAGE.SIGNAL"),
        ("expect: herd.ChargerStatus.Amps", DEVICE, "did you mean 'heard.'"),
        ("expect: silent_s.ChargerStatus > 1", "", "goes in `device.dbc`"),
        ("wait_s: device.react", "", "did you mean 'react_s'"),
        ("wait_s: 5 s", "", "write the number alone"),
        ("expect_frame: '310#0*'", "", "give it time with `within_s`"),
        ("{expect_frame: '310#0', within_s: 1}", "", "whole bytes"),
        ("{wait_s: 1, node: lift}", TWO, "steps.1.node: unknown node 'lift'; did you mean 'left'"),
        ("{repeat: 1, node: left, steps: [{wait_s: 1, node: right}]}", TWO, "for left alone"),
        ("until_sent: charge_limit_a", "", "protocol bms does not carry charge_limit_a"),
        ("{given: faulted, within_s: 1}", "", "the precondition `faulted` is not met; bms had: faulted = False"),
        ("", "device: {dbc: gone.dbc}", "c.yaml:1: device.dbc: "),
        ("", "device: {receive: {BMS_Status: {}}}", "ID 100 is one that the battery sends"),
        ("", DEVICE.replace("current_a", "curent_a"), "c.yaml:1: device.receive.ChargerStatus.set.curent_a"),
    ],
)
def test_a_mistake_is_named(simulate, steps, config, said):
    result = simulate(steps, config=config)
    assert result.exit_code == 2 and said in result.stderr


def test_run_says_what_it_did_not_reach(finished, write):
    scenario = write("s.yaml", "steps: [wait_s: 0.2, {expect: state == FAULT_OV, within_s: 5}]")
    result = finished("run", "--listen", 0, "--scenario", scenario, "--duration", 0.5)
    assert result.returncode == 0 and "0 of 1 met, 1 not reached" in result.stderr
