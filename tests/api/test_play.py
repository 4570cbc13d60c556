"""`play` reaches the same verdicts as `bmsnode test`."""

from unittest import SkipTest

import pytest

from bmsnode import ExpectationError, InputError, Readings, Simulation
from bmsnode.errors import NotApplicableError
from bmsnode.files import bundled
from bmsnode.files.document import Document
from bmsnode.scenario.setup import RunSetup
from bmsnode.scenario.until_sent import UntilSent

PROTOCOLS = bundled.names("protocol")
NAMES = [name for name in Readings._fields if name not in ("fault", "warning")] + ["fault.cell_over_voltage"]


def carried_by(node):
    carried = set()
    for name in NAMES:
        try:
            UntilSent(Document(name)).check(node)
        except NotApplicableError:
            continue
        carried.add(name)
    return carried


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_protocol_carries_the_same_readings_before_and_after_power_on(protocol):
    unpowered, _ = RunSetup(flags={"protocol": protocol}).build()
    expected = carried_by(unpowered.nodes[0])
    sim = Simulation({"protocol": protocol})
    assert expected
    assert carried_by(sim._network.nodes[0]) == expected
    sim.run(2)
    assert carried_by(sim._network.nodes[0]) == expected


def test_chademo_carries_the_soc_although_its_session_has_not_begun():
    with pytest.raises(BaseException, match="did not start") as raised:  # so that a skip fails this test
        Simulation({"protocol": "chademo"}).play("charger/outlive-soc-jump")
    assert issubclass(raised.type, ExpectationError)  # there is no charger


@pytest.mark.parametrize(
    ("scenario", "error", "message"),
    [
        ("steps: [expect: faulted]", ExpectationError, "s.yaml:1: expected faulted"),
        ("{steps: [], always: [expect: not faulted]}", ExpectationError, "0 of 1 met, 1 not reached"),
        ("steps: [given: faulted, expect: faulted]", SkipTest, "faulted = False"),
        ("steps: [until_sent: charge_limit_a]", SkipTest, "does not carry charge_limit_a"),
        ("steps: [wait_s: 1, set: {current_a: cell_min_v / (cells - cells)}]", InputError, "s.yaml:1"),
    ],
)
def test_play_raises_the_exception_that_matches_the_verdict(write, scenario, error, message):
    with pytest.raises(error, match=message):
        Simulation().play(write("s.yaml", scenario))


def test_a_scenario_without_expectations_does_not_skip_the_callers_test(write):
    sim = Simulation()
    try:
        sim.play(write("s.yaml", "steps: [wait_s: 1]"))
    except SkipTest as skip:
        pytest.fail(f"the test was skipped: {skip}")
    assert sim.time_s == 1


@pytest.mark.parametrize(("within_s", "ends_s"), [(9, 4.1), (3, 3)])
def test_until_peak_ends_after_the_last_rise_or_at_its_limit(write, within_s, ends_s):
    sim = Simulation()
    sim.play(write("s.yaml", f"steps: [{{until_peak: 'min(uptime_s, 2)', for_s: 2, within_s: {within_s}}}]"))
    assert sim.time_s == pytest.approx(ends_s)


def test_play_gives_a_scenario_the_battery_that_it_configures(write):
    sim = Simulation({"protocol": "pylontech"})
    bus = sim.bus()
    sim.run(2)
    sim.play(write("s.yaml", "config: {pack: {soc_percent: 7}}\nsteps: [wait_s: 1.5, expect: cells == 15]"))
    frames = [frame for frame in iter(lambda: bus.recv(0), None) if frame.arbitration_id == 0x355]
    assert [(frame.timestamp, frame.data[0]) for frame in frames] == [(0.006, 60), (1.006, 60), (2.006, 7), (3.006, 7)]
    with pytest.raises(ExpectationError, match="expected soc_percent > 50"):
        sim.play(write("t.yaml", "steps: [expect: soc_percent > 50]"))
