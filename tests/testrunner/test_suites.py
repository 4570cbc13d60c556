"""Each test case of the bundled suites passes a correct DUT, and fails a DUT with just that flaw."""

import re
import threading
from unittest import SkipTest

import pytest

from bmsnode import ExpectationError, Simulation
from bmsnode.files import bundled
from tests import device

KINDS = ("charger", "load")


def case_names(kind):
    return sorted(path.stem for path in (bundled.folder_of("suite") / kind).glob("*.yaml"))


@pytest.fixture
def play_cases(write):
    def play_cases(kind, names, flaw=None, **config):
        """Play the named test cases against a DUT, and return the reason for each skipped case."""
        keys = {"dbc": str(write("device.dbc", device.DBC)), **device.KEYS}
        sim = Simulation({"pack": {"cells": 8}, "device": keys, **config})
        skipped = {}
        with sim.virtual_time():
            threading.Thread(target=device.Device(kind, flaw).run).start()
            for name in names:
                try:
                    sim.play(f"{kind}/{name}")
                except SkipTest as reason:
                    skipped[name] = str(reason)
        return skipped

    return play_cases


@pytest.mark.long
@pytest.mark.parametrize("protocol", ["bms", "pylontech", "victron"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_correct_dut_passes_every_case_that_the_protocol_supports(play_cases, kind, protocol):
    skipped = play_cases(kind, case_names(kind), protocol=protocol)
    assert list(skipped) == [name for name in case_names(kind) if protocol == "bms" and name.startswith("limit")]
    assert all("protocol bms does not carry" in reason for reason in skipped.values())


@pytest.mark.parametrize("kind", KINDS)
def test_the_cases_follow_the_chemistry_and_the_size(play_cases, kind):
    names = [name for name in case_names(kind) if "voltage" in name or name.startswith("limit")]
    assert play_cases(kind, names, protocol="victron", pack={"cell": "nca", "cells": 4, "capacity_ah": 280}) == {}


@pytest.mark.parametrize(("kind", "case"), [(kind, case) for kind in KINDS for case in case_names(kind)])
def test_a_dut_with_just_that_flaw_fails(play_cases, kind, case):
    with pytest.raises(ExpectationError) as failure:
        play_cases(kind, [case], flaw=case, protocol="victron")
    line = int(re.search(rf"{case}\.yaml:(\d+):", str(failure.value))[1])
    text = (bundled.folder_of("suite") / kind / f"{case}.yaml").read_text()
    assert "it has started" not in text.splitlines()[line - 1]


@pytest.mark.parametrize("case", ["stop-refused", "limit-cold"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_soft_start_does_not_hide_a_slow_stop(play_cases, kind, case):
    assert play_cases(kind, [case], "soft-start", protocol="victron") == {}
    with pytest.raises(ExpectationError, match="asked_a <="):
        play_cases(kind, [case], "sluggish", protocol="victron")


@pytest.mark.parametrize("case", ["stop-refused", "limit"])
def test_a_dut_that_has_quit_by_itself_does_not_pass_for_stopped(play_cases, case):
    with pytest.raises(ExpectationError, match=f"{case}.yaml:6: expected asked_a > device.tolerance_a"):
        play_cases("charger", [case], "quits", protocol="victron")


@pytest.mark.parametrize(("within_s", "ends_s"), [(9, 4.1), (3, 3)])
def test_until_peak_ends_after_the_last_rise_or_at_its_limit(write, within_s, ends_s):
    sim = Simulation()
    sim.play(write("s.yaml", f"steps: [{{until_peak: 'min(uptime_s, 2)', for_s: 2, within_s: {within_s}}}]"))
    assert sim.time_s == pytest.approx(ends_s)


@pytest.mark.parametrize("kind", KINDS)
def test_reversing_the_current_is_no_stop_where_the_fault_blocks_both_ways(play_cases, kind):
    play_cases(
        kind,
        ["stop-cell-over-voltage" if kind == "charger" else "stop-cell-under-voltage"],
        "reverses",
        protocol="victron",
    )
    with pytest.raises(ExpectationError, match=r"abs\(asked_a\)"):
        play_cases(kind, ["stop-over-temperature"], "reverses", protocol="victron")


def test_a_case_that_does_not_apply_to_the_battery_is_skipped_with_the_reason(play_cases):
    off = {"over_temperature": {"enabled": False}}
    assert (
        "it needs fault.over_temperature"
        in play_cases("load", ["stop-over-temperature"], protection=off)["stop-over-temperature"]
    )
    assert play_cases("load", ["stop-refused"], protocol="compact") == {
        "stop-refused": f"{bundled.folder_of('suite')}/load/stop-refused.yaml:10: steps.3.until_sent: "
        "protocol compact does not carry discharge_enabled"
    }


def test_play_gives_a_scenario_the_battery_that_it_configures(write):
    sim = Simulation({"protocol": "pylontech"})
    bus = sim.bus()
    sim.run(2)
    sim.play(write("s.yaml", "config: {pack: {soc_percent: 7}}\nsteps: [wait_s: 1.5, expect: cells == 15]"))
    frames = [frame for frame in iter(lambda: bus.recv(0), None) if frame.arbitration_id == 0x355]
    assert [(frame.timestamp, frame.data[0]) for frame in frames] == [(0.006, 60), (1.006, 60), (2.006, 7), (3.006, 7)]
    with pytest.raises(ExpectationError, match="expected soc_percent > 50"):
        sim.play(write("t.yaml", "steps: [expect: soc_percent > 50]"))
