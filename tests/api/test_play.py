"""`play` skips the same scenarios as `bmsnode test`."""

import pytest

from bmsnode import ExpectationError, Readings, Simulation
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
