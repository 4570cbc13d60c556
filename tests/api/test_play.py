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
    with pytest.raises(BaseException, match="asked_a") as raised:  # so that a skip fails this test
        Simulation({"protocol": "chademo"}).play("charger/outlive-soc-jump")
    assert raised.type is ExpectationError  # there is no charger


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
