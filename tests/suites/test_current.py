"""Each test case of `charger` and `load` passes a correct DUT, and catches a DUT that has only that flaw."""

import threading
from typing import NamedTuple

import pytest

from bmsnode import InputError, Simulation
from bmsnode.errors import DutDidNotStartError, NotApplicableError
from bmsnode.files import bundled
from bmsnode.files.document import Document
from bmsnode.scenario.context import DutPresence
from bmsnode.scenario.executor import ScenarioExecutor
from bmsnode.scenario.setup import RunSetup
from bmsnode.scenario.verdict import decide
from bmsnode.sim.loader import build_nodes
from bmsnode.suites import cases_of, load_scenario
from tests import device

ROLES = ("charger", "load")
# These test cases need firmware with the C header. tests/testrunner/virtual_time runs them.
CLOCK_WRAP_CASES = ("run-clock-wrap", "stop-clock-wrap")
CASES = {role: [name for name in cases_of(role) if name not in CLOCK_WRAP_CASES] for role in ROLES}
ALL_CASES = [(role, name) for role in ROLES for name in CASES[role]]
# Victron's frames show the cells and the hottest sensor, which these flaws depend on.
NEEDS_VICTRON = ("limit", "limit-full", "limit-empty", "-over-voltage", "-under-voltage", "-welded")
ADVISORY_FOR_BOTH = {"limit-large", "stop-enable-flag", "stop-alarm", "stop-limits-missing"}
ADVISORY = {
    "charger": {*ADVISORY_FOR_BOTH, "voltage-more-cells"},
    "load": {*ADVISORY_FOR_BOTH, "limit-negative", "voltage-limit-zero"},
}


class Outcome(NamedTuple):
    verdict: str
    reason: str
    error: Exception | None = None
    measurements: list = []  # noqa: RUF012
    seconds: float = 0


@pytest.fixture
def run_case(write):
    def run_case(role, name, *quirks, keys=None, **config):
        """Run one test case in virtual time against a fresh DUT, as `bmsnode test` does."""
        dut = {"dbc": str(write("device.dbc", device.DBC)), **device.KEYS, **(keys or {})}
        config = {"protocol": "pylontech", "pack": {"cells": 8}, "device": dut, **config}
        scenario = load_scenario(f"{role}/{name}", lambda: build_nodes([Document(config)])[0])
        sim = Simulation(config)
        sim._apply_config(scenario)
        try:
            executor = ScenarioExecutor(sim._network, scenario.steps, scenario.always, DutPresence.FRESH)
        except NotApplicableError as error:
            return Outcome("skipped", str(error))
        with sim.virtual_time():
            threading.Thread(target=device.Device(role, *quirks).run).start()
            sim._execute(executor)
        decision = decide(executor.observations())
        measurements = executor.rule_monitor(sim._network.nodes[0]).measurements
        return Outcome(decision.verdict.value, decision.reason, executor.error, measurements, sim.time_s)

    return run_case


@pytest.fixture
def not_passed(run_case):
    def not_passed(role, *quirks, **config):
        """Run a whole suite, and return the outcome of each test case that has not passed."""
        outcomes = {name: run_case(role, name, *quirks, **config) for name in CASES[role]}
        return {name: outcome for name, outcome in outcomes.items() if outcome.verdict != "passed"}

    return not_passed


@pytest.mark.long
@pytest.mark.parametrize("role", ROLES)
def test_a_correct_dut_passes_the_whole_suite_within_20_minutes(run_case, role):
    outcomes = {name: run_case(role, name) for name in CASES[role]}
    assert {name: outcome.reason for name, outcome in outcomes.items() if outcome.verdict != "passed"} == {}
    assert sum(outcome.seconds for outcome in outcomes.values()) < 20 * 60


@pytest.mark.parametrize(("role", "name"), ALL_CASES)
def test_a_dut_with_only_that_flaw_is_caught(run_case, role, name):
    protocol = "victron" if name.endswith(NEEDS_VICTRON) else "pylontech"
    outcome = run_case(role, name, name, protocol=protocol)
    is_advisory = name in ADVISORY[role] or name.startswith("run-")
    assert outcome.verdict == ("warning" if is_advisory else "failed"), outcome.reason
    assert not isinstance(outcome.error, DutDidNotStartError) or name == "current"


@pytest.mark.long
@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize(
    ("habits", "keys"),
    [
        (["ramps", "noise"], {}),
        (["gain-error"], {"tolerance_percent": 8}),
        (
            ["slow-reports"],
            {"receive": device.KEYS["receive"] | {"Output": {**device.KEYS["receive"]["Output"], "timeout_ms": 5000}}},
        ),
        (["60-s-timeout"], {"lost_s": 60}),
        (["clouds"], {"pause_s": 5}),
        (["waits-60-s"], {"resume_s": 65}),
    ],
)
def test_a_correct_dut_passes_whatever_its_habits(not_passed, role, habits, keys):
    assert not_passed(role, *habits, keys=keys) == {}


@pytest.mark.long
@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize(
    "config",
    [
        {"protocol": "bms"},
        {"protocol": "victron", "pack": {"cell": "nca", "cells": 4, "capacity_ah": 280}},
        {"protocol": "sma", "pack": {"cell": "nmc", "cells": 14, "capacity_ah": 20}},
    ],
)
def test_the_suites_follow_the_protocol_and_the_pack(not_passed, role, config):
    for name, outcome in not_passed(role, **config).items():
        ignores_the_alarms_of_bms = config["protocol"] == "bms" and name == "stop-alarm"
        assert outcome.verdict == ("warning" if ignores_the_alarms_of_bms else "skipped"), (name, outcome.reason)
        assert ignores_the_alarms_of_bms or "does not carry" in outcome.reason


@pytest.mark.parametrize(
    ("name", "habit", "keys"),
    [
        ("current", "clouds", {"pause_s": 5}),
        ("resume-refused", "waits-60-s", {"resume_s": 65}),
        ("stop-silence", "60-s-timeout", {"lost_s": 60}),
        ("limit", "gain-error", {"tolerance_percent": 8}),
    ],
)
def test_a_habit_needs_its_key_and_the_failure_names_a_key(run_case, name, habit, keys):
    assert run_case("charger", name, habit, keys=keys).verdict == "passed"
    outcome = run_case("charger", name, habit)
    assert outcome.verdict == "failed"
    assert "(device." in outcome.reason.splitlines()[0]


def test_a_long_resume_time_does_not_excuse_a_slow_stop(run_case):
    assert run_case("charger", "stop-refused", "sluggish", keys={"resume_s": 65}).verdict == "failed"


@pytest.mark.parametrize("name", ["stop-refused", "stop-over-temperature"])
def test_a_dut_that_tries_again_while_it_is_still_forbidden_fails(run_case, name):
    assert run_case("charger", name, "retries").verdict == "failed"


def test_a_dut_that_keeps_the_lowest_limit_gets_a_warning(run_case):
    assert run_case("load", "limit-steps", "ratchet").verdict == "warning"


def test_a_running_dut_that_stops_reporting_is_not_said_to_have_stopped(run_case):
    assert run_case("charger", "current", "falls-silent").verdict == "undecided"


@pytest.mark.parametrize("suite", ["gbt27930", "chademo"])
def test_a_dc_charger_that_never_starts_is_recognised(suite):
    network, executor = RunSetup(scenario=load_scenario(f"{suite}/session", RunSetup().first_node)).build()
    network.power_on()
    executor.start(network.halt)
    network.advance(100_000_000)
    assert isinstance(executor.error, DutDidNotStartError)


def test_a_pause_does_not_pass_for_a_stop(run_case):
    outcome = run_case("charger", "limit-zero", "limit-zero", "clouds", keys={"pause_s": 5})
    assert outcome.verdict == "failed"


def test_a_failure_explains_itself_and_gives_the_real_delay(run_case):
    assert run_case("charger", "stop-silence", "stop-silence").reason.splitlines()[0] == (
        "The battery went silent at 3.0 s. The DUT still delivered 20 A after 10 s (device.lost_s). "
        "At most 0.5 A was allowed (device.tolerance_a). The DUT had stopped after 15.2 s."
    )


def test_the_times_that_the_dut_takes_are_measured(run_case):
    def measured_s(name, *quirks, **keys):
        measurements = run_case("charger", name, *quirks, keys=keys).measurements
        return {measurement.kind: measurement.seconds for measurement in measurements}

    assert measured_s("stop-silence")["time-out"] == pytest.approx(device.TIMEOUT_S, abs=0.3)
    assert measured_s("resume-fault")["resume time"] < 0.3
    assert measured_s("stop-refused", "ramps")["reaction time"] == pytest.approx(1.25, abs=0.3)
    assert measured_s("resume-refused", "waits-60-s", resume_s=65)["resume time"] == pytest.approx(54, abs=1.5)


@pytest.mark.parametrize("quirks", [["replies-only"], ["replies-only", "60-s-timeout"]])
def test_a_stop_is_undecided_if_the_dut_reports_only_while_the_battery_talks(run_case, quirks):
    outcome = run_case("load", "stop-silence", *quirks)
    assert outcome.verdict == "undecided"
    assert "has not reported its current since" in outcome.reason
    assert run_case("load", "resume-silence", *quirks).verdict == "passed"


def test_a_voltage_test_only_warns_if_the_setpoint_is_not_mapped(run_case):
    keys = {"receive": {"Output": {"set": {"current_a": "Amps"}, "timeout_ms": 1000}}}
    for name in ("voltage-limit", "voltage-limit-zero", "voltage-full"):
        outcome = run_case("charger", name, keys=keys)
        assert outcome.verdict == "warning"
        assert "set-point is not mapped to charger_voltage_v" in outcome.reason


def test_a_charger_must_not_discharge_down_to_the_voltage_limit(run_case):
    outcome = run_case("charger", "voltage-limit-zero", "regulates-down")
    assert outcome.verdict == "failed"
    assert outcome.reason.startswith("A charger must not discharge because of a limit.")


@pytest.mark.parametrize("name", ["stop-refused", "limit-cold"])
@pytest.mark.parametrize("role", ROLES)
def test_a_soft_start_does_not_hide_a_slow_stop(run_case, role, name):
    assert run_case(role, name, "soft-start").verdict == "passed"
    outcome = run_case(role, name, "sluggish")
    assert outcome.verdict == "failed"
    assert "after 3 s (device.react_s)" in outcome.reason


@pytest.mark.parametrize("name", ["stop-refused", "limit"])
def test_a_dut_that_has_quit_by_itself_does_not_pass_for_stopped(run_case, name):
    assert isinstance(run_case("charger", name, "quits").error, DutDidNotStartError)


def test_a_load_with_the_wrong_sign_is_told_so(run_case):
    keys = {"receive": {"Output": {"set": {"current_a": "-Amps"}}}}
    assert "Check the sign in device.receive" in run_case("load", "current", keys=keys).reason


@pytest.mark.parametrize(("role", "one_way"), [("charger", "cell-over-voltage"), ("load", "cell-under-voltage")])
def test_reversing_the_current_is_no_stop_where_the_fault_blocks_both_ways(run_case, role, one_way):
    assert run_case(role, f"stop-{one_way}", "reverses").verdict == "passed"
    assert run_case(role, "stop-over-temperature", "reverses").verdict == "failed"


def test_a_case_that_does_not_apply_is_skipped_with_the_reason(run_case):
    def reason(role, name, **config):
        outcome = run_case(role, name, **config)
        assert outcome.verdict == "skipped"
        return outcome.reason

    disabled = {"over_temperature": {"enabled": False}}
    assert "`fault.over_temperature` is not met" in reason("load", "stop-over-temperature", protection=disabled)
    assert reason("load", "stop-refused", protocol="compact") == "protocol compact does not carry discharge_enabled"
    assert "DC charging session" in reason("charger", "resume-fault", protocol="chademo", pack={})


@pytest.mark.parametrize("name", CLOCK_WRAP_CASES)
@pytest.mark.parametrize("role", ROLES)
def test_the_wrap_of_the_clock_is_skipped_without_the_c_header(run_case, role, name):
    outcome = run_case(role, name)
    assert outcome.verdict == "skipped"
    assert "without the C header" in outcome.reason


def test_a_dut_that_runs_on_from_one_case_to_the_next_passes(write):
    keys = {"dbc": str(write("device.dbc", device.DBC)), "resume_s": 65, **device.KEYS}
    sim = Simulation({"protocol": "pylontech", "pack": {"cells": 8}, "device": keys})
    with sim.virtual_time():
        threading.Thread(target=device.Device("charger", "waits-60-s").run).start()
        for name in ("current", "current", "stop-refused", "limit-zero", "stop-no-battery", "current"):
            sim.play(f"charger/{name}")


@pytest.mark.long
@pytest.mark.filterwarnings("error")
def test_the_example_charger_meets_the_advisory_cases_too(monkeypatch):
    monkeypatch.syspath_prepend(bundled.ROOT / "examples")
    import charger

    sim = Simulation(bundled.ROOT / "examples" / "charger.yaml")
    with sim.virtual_time():
        threading.Thread(target=charger.main).start()
        for name in CASES["charger"]:
            sim.play(f"charger/{name}")


def test_a_misspelt_case_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'stop-silence'"):
        Simulation().play("charger/stop-silense")
