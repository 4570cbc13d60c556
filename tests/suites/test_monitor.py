"""Each test case of `monitor` passes a correct display, and catches a display that has only that flaw."""

from typing import NamedTuple

import pytest

from bmsnode import ExpectationError, InputError, Simulation
from bmsnode.errors import NotApplicableError
from bmsnode.files import yaml
from bmsnode.scenario.context import DutPresence
from bmsnode.scenario.executor import ScenarioExecutor
from bmsnode.scenario.output_coverage import describe_coverage
from bmsnode.scenario.parser import read_scenario
from bmsnode.scenario.verdict import decide
from bmsnode.suites import cases_of, load_scenario
from tests.display import VALUE_FLAWS, Display

CASES = list(cases_of("monitor"))
ADVISORY = ("values-extreme-current", "values-small-pack", "values-large-pack", "other-address")
FEW = ["soc_percent", "current_a", "online"]
PUSHING_HABITS = {"every-10-s", "on-change"}
SHORT_TIMES = {"react_s": 1.5, "start_s": 6, "lost_s": 5}
NUMBERED = ("cell_v", "temperature_c", "cell_balancing")
# These flaws need something that Pylontech's protocol lacks.
PROTOCOLS = {"values-balancing": "daly", "frames-lost-in-message": "nmea2000", "other-address": "jk"}


class Outcome(NamedTuple):
    verdict: str
    reason: str
    monitor: object = None
    seconds: float = 0


def run_case(name, *quirks, outputs=FEW, device=None, **config):
    """Run a test case, or the scenario at a path, against a fresh display. `outputs=None` maps every reading."""
    config = {"protocol": "pylontech", "device": dict(device or {}), **config}
    sim = Simulation(config)
    if outputs is None:
        names = [*Display(sim).names, "online"]
        outputs = {f"{name.partition('[')[0]}[n]" if name.startswith(NUMBERED) else name for name in names}
    if PUSHING_HABITS & set(quirks):
        config["device"]["outputs"] = {name: {"stdout": r"never (\d+)"} for name in sorted(outputs)}
        sim = Simulation(config)
    else:
        for output in sorted(outputs):
            sim.outputs[output] = lambda n=0, output=output: display.shown(output.replace("[n]", f"[{n}]"))

    if isinstance(name, str):
        scenario = load_scenario(f"monitor/{name}", lambda: sim._build_nodes()[0])
    else:
        scenario = read_scenario(yaml.load(name))
    sim._apply_config(scenario)
    try:
        executor = ScenarioExecutor(sim._network, scenario.steps, scenario.always, DutPresence.FRESH)
    except NotApplicableError as error:
        return Outcome("skipped", str(error))
    display = Display(sim, *quirks)
    if len(outputs) < len(display.names):
        display.understand_only(sim._network.nodes[0].outputs.names)
    display.start()
    sim._execute(executor)
    decision = decide(executor.observations())
    return Outcome(decision.verdict.value, decision.reason, executor.output_monitors()[0], sim.time_s)


def outputs_for(flaw):
    """Return the few outputs that can show a flaw. Fewer outputs make a test faster."""
    if flaw.startswith("alarm-"):
        return ["fault." + flaw.removeprefix("alarm-").replace("-", "_")]
    if flaw in VALUE_FLAWS:
        return [name.replace("[4]", "[n]") for name in VALUE_FLAWS[flaw].outputs.split()]
    return {"frames-lost-in-message": ["time_to_empty_min"], "sticky-alarm": ["fault.over_temperature"]}.get(flaw, FEW)


def complaints(names, *quirks, **config):
    outcomes = {name: run_case(name, *quirks, **config) for name in names}
    assert any(outcome.verdict == "passed" for outcome in outcomes.values())
    return {name: outcome.reason for name, outcome in outcomes.items() if outcome.verdict not in ("passed", "skipped")}


@pytest.mark.long
def test_a_correct_display_passes_the_whole_suite_within_10_minutes():
    outcomes = {name: run_case(name, outputs=None) for name in CASES}
    not_passed = {name: outcome.verdict for name, outcome in outcomes.items() if outcome.verdict != "passed"}
    assert not_passed == dict.fromkeys(PROTOCOLS, "skipped")
    assert sum(outcome.seconds for outcome in outcomes.values()) < 10 * 60


@pytest.mark.parametrize("name", CASES)
def test_a_display_with_only_that_flaw_is_caught(name):
    config = {"protocol": PROTOCOLS.get(name, "pylontech"), "outputs": outputs_for(name), "device": SHORT_TIMES}
    outcome = run_case(name, name, **config)
    assert outcome.verdict == ("warning" if name in ADVISORY else "failed"), outcome.reason
    if name != "healthy-long":
        assert run_case(name, **config).verdict == "passed"


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in CASES if name not in ("values-rest", "limits-voltage")])
def test_each_flaw_is_hidden_while_the_battery_is_at_rest(name):
    assert run_case("values-rest", name, protocol=PROTOCOLS.get(name, "pylontech"), outputs=None).verdict == "passed"


@pytest.mark.parametrize("protocol", ["daly", "nmea2000", "jk"])
def test_a_correct_display_passes_with_polled_and_multi_frame_messages(protocol):
    names = ["values-discharging", "alarm-over-temperature", "frames-lost-in-message"]
    outputs = [*FEW, "cell_v[n]", "fault.over_temperature"]
    assert complaints(names, protocol=protocol, pack={"cells": 6}, outputs=outputs, device=SHORT_TIMES) == {}


@pytest.mark.parametrize("habit", ["rounds", "truncates", "zero-placeholder", "every-10-s", "on-change"])
def test_a_correct_display_passes_whatever_its_habits(habit):
    assert complaints(["values-discharging", "silence"], habit) == {}


@pytest.mark.long
@pytest.mark.parametrize("habit", ["rounds", "truncates", "zero-placeholder", "every-10-s", "on-change"])
def test_a_correct_display_passes_the_whole_suite_whatever_its_habits(habit):
    assert complaints(CASES, habit, outputs=None) == {}


@pytest.mark.long
@pytest.mark.parametrize(
    "protocol", ["bms", "byd-hv", "daly", "dronecan", "foxess", "growatt", "jk", "nmea2000", "pylontech-hv", "rv-c"]
)
def test_a_correct_display_passes_the_whole_suite_under_other_protocols(protocol):
    config = {"protocol": protocol, "pack": {"cells": 8}}
    names = [name for name in CASES if (protocol, name) != ("pylontech-hv", "other-address")]
    assert complaints(names, outputs=None, **config) == {}


@pytest.mark.parametrize(
    ("name", "flaw", "words"),
    [
        ("values-charging", "reversed", "sent current_a = 23.4 from 4.0 s. The DUT showed -23.4 at"),
        ("values-charging", "reversed", "as if the sign were reversed"),
        ("values-rest", "times-10", "too large by a factor of 10."),
        ("values-rest", "offset", "an offset of +40."),
        ("values-rest", "swapped", "as if charge_limit_a and discharge_limit_a were swapped"),
        ("values-rest", "values-rest", "That is the value of soh_percent."),
        ("values-frost", "values-frost", "a signed 16-bit number were read as unsigned"),
        ("values-charging", "lags-5-s", "stale. The DUT has 3 s to follow a change (device.react_s). The DUT had foll"),
        ("alarm-over-temperature", "sticky-alarm", "fault.over_temperature = false from"),
        ("alarm-discharge-over-current", "wrong-direction", "was signalling fault.discharge_over_current"),
        ("frames-foreign", "frames-foreign", "may have taken another node's frame for the battery's."),
        ("silence", "silence", "had to be false 10 s later (device.lost_s)"),
        ("silence", "silence", "The DUT had followed after 17."),
    ],
)
def test_a_failure_says_what_was_sent_and_shown_and_names_the_likely_cause(name, flaw, words):
    outcome = run_case(name, flaw, outputs=outputs_for(flaw))
    assert outcome.verdict == "failed"
    assert words in outcome.reason


def test_a_display_that_drops_a_sensor_fails():
    outcome = run_case("values-rest", "drops-a-sensor", protocol="jk", outputs=["temperature_c[n]"], device=SHORT_TIMES)
    assert outcome.verdict == "failed"
    assert "That is the value of temperature_c[2]." in outcome.reason


@pytest.mark.parametrize(("flaw", "words"), [("coulombs", "a factor of 3600."), ("arbitrary", "difference is +158.")])
def test_an_offset_is_not_blamed_for_a_difference_that_is_round_by_chance(flaw, words):
    assert words in run_case("values-rest", flaw, protocol="nmea2000", outputs=outputs_for(flaw)).reason


@pytest.mark.parametrize("habits", [(), ("on-change",), ("lags-5-s",)])
def test_a_wrong_alarm_is_caught_in_a_polled_protocol_if_the_right_alarm_has_no_output(habits):
    setting = {"protocol": "daly", "outputs": ["fault.charge_over_current"], "device": {"react_s": 6.5}}
    assert run_case("alarm-discharge-over-current", *habits, **setting).verdict == "passed"
    assert run_case("alarm-discharge-over-current", *habits, "wrong-direction", **setting).verdict == "failed"


def test_an_alarm_that_ends_by_the_absence_of_its_message_may_last_for_the_time_out():
    def outcome(protocol, **device):
        outputs = ["fault.over_temperature"]
        return run_case("alarm-over-temperature", "holds-alarm-6-s", protocol=protocol, outputs=outputs, device=device)

    assert outcome("jk").verdict == "passed"
    assert "must notice within 4 s (device.lost_s). The DUT had followed after" in outcome("jk", lost_s=4).reason
    assert outcome("pylontech").verdict == "failed"


def test_a_slow_display_passes_once_the_configuration_allows_its_times():
    assert run_case("values-charging", "lags-5-s", device={"react_s": 5.5}).verdict == "passed"
    assert run_case("silence", "silence", device={"lost_s": 18}).verdict == "passed"


def test_a_display_that_publishes_on_change_must_publish_the_change_and_the_silence():
    outcome = run_case("values-charging", "on-change", "misses-changes")
    assert outcome.verdict == "failed"
    assert "had shown no other value by" in outcome.reason
    assert "(device.start_s)" in outcome.reason
    assert run_case("silence", "on-change", "silence").verdict == "failed"


def test_a_display_that_asks_only_once_fails_and_is_told_so():
    outcome = run_case("values-charging", "asks-once", protocol="daly", outputs=["soc_percent"])
    assert outcome.verdict == "failed"
    assert "would have answered a request with soc_percent = 71" in outcome.reason
    assert "last asked for that reading at 0.1 s" in outcome.reason


def test_a_display_that_never_asks_fails():
    outcome = run_case("values-rest", "zero-placeholder", protocol="solax", outputs=["soc_percent"])
    assert outcome.verdict == "failed"
    assert "The DUT has never asked for that reading." in outcome.reason


def test_a_test_case_with_nothing_to_test_is_skipped_with_the_reason():
    reasons = {name: run_case(name, outputs=["soc_percent"])[:2] for name in ("silence", "values-frost", "warnings")}
    assert reasons == {
        "silence": ("skipped", "no output of the DUT shows whether the battery is online"),
        "values-frost": ("skipped", "no output of the DUT shows a temperature"),
        "warnings": ("skipped", "no output of the DUT shows a warning"),
    }
    outcome = run_case("healthy-long", outputs=["cell_v[n]"])
    assert outcome[:2] == ("skipped", "protocol pylontech carries none of the DUT's outputs")


def test_a_battery_that_never_speaks_cannot_pass_a_display():
    assert run_case("values-rest", protocol="gbt27930", outputs=["soc_percent"], pack={"cells": 8}).verdict == "skipped"


def test_a_display_that_is_rightly_offline_has_not_passed_if_nobody_woke_the_battery():
    outcome = run_case("values-rest", "asks-nothing", "on-change", protocol="byd-hv", pack={"cells": 8})
    assert outcome.verdict == "skipped"
    assert "it is waiting for 091 InverterValues" in outcome.reason


def test_a_scenario_whose_battery_is_always_muted_ends_undecided(write):
    path = write("mute.yaml", "role: monitor\nsteps: [{set: {message.*.fault: mute}}, {expect_device: started}]")
    assert run_case(path, "zero-placeholder", outputs=["soc_percent"]).verdict == "undecided"


def test_the_untested_outputs_and_the_unmapped_readings_are_listed():
    outcome = run_case("values-rest", protocol="nmea2000", outputs=["soc_percent", "cell_v[n]", "time_to_empty_min"])
    assert describe_coverage([outcome.monitor.findings()]) == [
        "These outputs were not tested, as protocol nmea2000 does not carry them: cell_v[1..4].",
        "These outputs were not tested, as the DUT never showed them: time_to_empty_min.",
        "The protocol also carries these readings, which no output shows: "
        "current_a, remaining_ah, soh_percent, temperature_avg_c, voltage_v.",
    ]


def test_the_times_of_the_display_are_measured():
    times = {each.kind: each.seconds for each in run_case("silence-recovery").monitor.measurements}
    assert times == pytest.approx({"start time": 0.1, "time-out": 4.1, "resume time": 0.1}, abs=0.11)


RAMP = """
role: monitor
config: {pack: {noise: 3}}
steps:
  - set: {current_a: -80}
  - wait_s: 12
  - set: {current_a: 40, message.*.loss_percent: 30}
  - expect_device: up_to_date
  - set: {message.*.loss_percent: null, current_a: 25}
  - wait_s: 1
"""


@pytest.mark.parametrize("habit", ["rounds", "every-10-s"])
def test_the_role_follows_values_that_never_rest_in_a_scenario_of_ones_own(write, habit):
    assert run_case(write("ramp.yaml", RAMP), habit).verdict == "passed"
    assert run_case(write("ramp.yaml", RAMP), habit, "reversed").verdict == "failed"


def test_a_scenario_cannot_end_before_the_last_change_was_shown(write):
    path = write("last.yaml", "role: monitor\nsteps: [{wait_s: 5}, {set: {current_a: 9}}, {wait_s: 1.5}]")
    assert run_case(path, "values-charging").verdict == "failed"


def test_the_states_of_a_charger_are_refused(write):
    with pytest.raises(InputError, match="unknown state 'stopped'"):
        Simulation().play(write("wrong.yaml", "role: monitor\nsteps: [{expect_device: stopped}]"))


def test_play_refuses_a_dut_without_outputs_and_fails_one_that_shows_nothing():
    sim = Simulation({"protocol": "pylontech"})
    with pytest.raises(InputError, match=r"device\.outputs"):
        sim.play("monitor/values-rest")
    sim.outputs["soc_percent"] = lambda: None
    with pytest.raises(ExpectationError, match="had not shown soc_percent at all"):
        sim.play("monitor/values-rest")
