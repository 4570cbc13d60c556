"""Advisory expectations, and expectations about a DUT that has stopped reporting its current."""

import threading
import time

import can
import pytest

from bmsnode import ExpectationError, Simulation
from bmsnode.errors import UndecidedError
from bmsnode.files import bundled

CHARGER_DBC = str(bundled.ROOT / "examples" / "charger.dbc")


def play_against_reports(write, scenario, reports_a, timeout_ms):
    """Play a scenario against a DUT that sends these currents, one every 0.5 s, and then falls silent."""
    rule = {"set": {"current_a": "OutputCurrent"}}
    if timeout_ms:
        rule["timeout_ms"] = timeout_ms
    sim = Simulation({"device": {"dbc": CHARGER_DBC, "receive": {"ChargerStatus": rule}}})

    def report():
        with can.Bus() as bus:
            for current_a in reports_a:
                data = (current_a * 10).to_bytes(2, "little")
                bus.send(can.Message(arbitration_id=0x310, is_extended_id=False, data=data))
                time.sleep(0.5)

    with sim.virtual_time():
        threading.Thread(target=report).start()
        sim.play(write("s.yaml", scenario))


@pytest.mark.parametrize(
    "scenario",
    [
        "steps: [wait_s: 1, {expect: asked_a < 1, within_s: 9}]",
        "steps: [wait_s: 1, {expect: asked_a < 30, for_s: 9}]",
        "{always: [expect: asked_a < 30], steps: [wait_s: 9]}",
    ],
)
def test_a_dut_that_falls_silent_is_not_taken_to_be_at_0_a(write, scenario):
    with pytest.raises(UndecidedError, match=r"s.yaml:1: The DUT has not reported its current since 1.5 s"):
        play_against_reports(write, scenario, [20] * 4, timeout_ms=1000)


def test_a_dut_that_repeats_its_report_must_go_on_even_without_a_timeout(write):
    with pytest.raises(UndecidedError):
        play_against_reports(write, "steps: [wait_s: 3, {expect: asked_a < 1, for_s: 9}]", [20, 20, 20, 0], None)


def test_the_report_of_a_dut_that_sends_only_changes_holds(write):
    play_against_reports(write, "steps: [wait_s: 3, {expect: asked_a < 1, for_s: 9}]", [20, 10, 0], None)


def test_a_silent_dut_still_fails_to_deliver_current(write):
    with pytest.raises(ExpectationError, match="expected asked_a > 1") as failure:
        play_against_reports(write, "steps: [wait_s: 5, expect: asked_a > 1]", [20], timeout_ms=1000)
    assert failure.type is ExpectationError


def test_a_scenario_can_test_the_timeout_with_frames_of_its_own(write):
    steps = "steps: [send: 310#C800, expect: asked_a == 20, {expect: asked_a == 0, within_s: 2}]"
    play_against_reports(write, steps, [], timeout_ms=1000)


@pytest.mark.parametrize(
    "scenario",
    [
        "{severity: advisory, steps: [expect: faulted, wait_s: 2]}",
        "steps: [{expect: faulted, severity: advisory}, wait_s: 2]",
        "steps: [{repeat: 2, severity: advisory, steps: [expect: uptime_s > 0.5, wait_s: 1]}]",
        "{always: [{expect: faulted, severity: advisory}], steps: [wait_s: 2]}",
    ],
)
def test_an_advisory_expectation_warns_and_the_scenario_goes_on(write, scenario):
    sim = Simulation()
    with pytest.warns(UserWarning, match="s.yaml:1: expected"):
        sim.play(write("s.yaml", scenario))
    assert sim.time_s == 2


def test_a_required_expectation_after_an_advisory_one_still_fails(write):
    with pytest.raises(ExpectationError, match="expected warned"):
        Simulation().play(write("s.yaml", "steps: [{expect: faulted, severity: advisory}, expect: warned]"))
