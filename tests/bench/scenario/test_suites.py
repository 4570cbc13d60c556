"""Each check of the bundled suites passes a sound device, and fails one with just that flaw."""

import threading
from unittest import SkipTest

import pytest

from bmsnode import ExpectationError, Simulation
from bmsnode.files import bundled
from tests import device

KINDS = ("charger", "load")


def checks(kind):
    return sorted(path.stem for path in (bundled.shelf("suite") / kind).glob("*.yaml"))


@pytest.fixture
def judge(write):
    def judge(kind, names, flaw=None, **config):
        """The reason for each skip."""
        keys = {"dbc": str(write("device.dbc", device.DBC)), **device.KEYS}
        sim, skipped = Simulation({"pack": {"cells": 8}, "device": keys, **config}), {}
        with sim.virtual_time():
            threading.Thread(target=device.Device(kind, flaw).run).start()
            for name in names:
                try:
                    sim.play(f"{kind}/{name}")
                except SkipTest as reason:
                    skipped[name] = str(reason)
        return skipped

    return judge


@pytest.mark.long
@pytest.mark.parametrize("protocol", ["bms", "pylontech", "victron"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_sound_device_passes_all_that_the_protocol_can_convey(judge, kind, protocol):
    skipped = judge(kind, checks(kind), protocol=protocol)
    assert list(skipped) == [name for name in checks(kind) if protocol == "bms" and name.startswith("limit")]
    assert all("protocol bms does not carry" in reason for reason in skipped.values())


@pytest.mark.parametrize("kind", KINDS)
def test_the_checks_follow_the_chemistry_and_the_size(judge, kind):
    names = [name for name in checks(kind) if "voltage" in name or name.startswith("limit")]
    assert judge(kind, names, protocol="victron", pack={"cell": "nca", "cells": 4, "capacity_ah": 280}) == {}


@pytest.mark.parametrize(("kind", "check"), [(kind, check) for kind in KINDS for check in checks(kind)])
def test_a_device_with_just_that_flaw_fails(judge, kind, check):
    with pytest.raises(ExpectationError) as failure:
        judge(kind, [check], flaw=check, protocol="victron")
    first_step = f"{check}.yaml:4:"
    assert check == "current" or first_step not in str(failure.value)


@pytest.mark.parametrize("kind", KINDS)
def test_turning_round_is_no_stop_where_the_fault_blocks_both_ways(judge, kind):
    judge(
        kind,
        ["stop-cell-over-voltage" if kind == "charger" else "stop-cell-under-voltage"],
        "reverses",
        protocol="victron",
    )
    with pytest.raises(ExpectationError, match=r"abs\(asked_a\)"):
        judge(kind, ["stop-over-temperature"], "reverses", protocol="victron")


def test_a_check_that_the_battery_cannot_make_is_skipped_with_the_reason(judge):
    off = {"over_temperature": {"enabled": False}}
    assert (
        "it needs fault.over_temperature"
        in judge("load", ["stop-over-temperature"], protection=off)["stop-over-temperature"]
    )
    assert judge("load", ["stop-refused"], protocol="compact") == {
        "stop-refused": "protocol compact does not carry discharge_enabled"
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
