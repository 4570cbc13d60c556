import subprocess
import sys

import can
import pytest

from bmsnode import ExpectationError, InputError, Simulation
from tests.support import message, spelt, started


def test_readings_are_real_before_any_time_passes_and_count_from_one():
    readings = Simulation({"pack": {"cells": 8}}).readings
    assert readings.cell_v[1] == pytest.approx(3.32, abs=0.02) and len(readings.cell_v) == 8
    assert list(reversed(readings.cell_v)) == [readings.cell_v[n] for n in range(8, 0, -1)]
    with pytest.raises(IndexError, match="from 1 to 8"):
        readings.cell_v[0]


def test_time_can_be_cut_up_in_any_way():
    whole = Simulation()
    pieces = Simulation()
    assert spelt(whole.run(3)) == spelt(frame for _ in range(1000) for frame in pieces.run(0.003))


def test_run_until_gives_the_time_or_says_what_it_saw():
    sim = Simulation()
    assert sim.run_until("state == IDLE", within_s=1) == pytest.approx(0.7)
    with pytest.raises(ExpectationError, match=r"(?s)soc_percent < 10 within 2 s.*soc_percent = 60"):
        sim.run_until("soc_percent < 10", within_s=2)
    with pytest.raises(InputError):
        sim.run(-1)


def test_recv_moves_time_only_as_far_as_it_must():
    sim = Simulation()
    bus = sim.bus()
    assert bus.recv(0) is None and bus.recv(0.004) is None and sim.time_s == 0.004
    bus.set_filters([{"can_id": 0x230, "can_mask": 0x7FF}])
    assert [bus.recv().timestamp for _ in range(2)] == [0.014, 1.014]
    assert sim.time_s == pytest.approx(1.014, abs=1e-5)


def test_a_bus_receives_from_the_node_and_from_other_buses_but_not_from_itself():
    sim = started()
    one = sim.bus()
    other = sim.bus()
    one.send(message("410#0001"))
    assert spelt([one.recv(0), other.recv(0), other.recv(0)]) == [
        "411#00010000740E0000",
        "410#0001",
        "411#00010000740E0000",
    ]
    one.shutdown()
    with pytest.raises(can.CanOperationError):
        one.recv(0)


def test_send_periodic_runs_in_virtual_time():
    sim = started({"protocol": "tabos"})
    task = sim.bus().send_periodic(message("460#6010"), 0.5)
    assert [frame.timestamp for frame in sim.run(2)] == [1, 1.5, 2, 2.5]
    task.stop()
    assert sim.run(2) == []


SUITE = """
import pytest
pytestmark = pytest.mark.bms("pack.yaml")

@pytest.mark.bms(pack={"soc_percent": 20})
def test_layers(bms):
    assert (bms.readings.cells, bms.readings.soc_percent) == (8, 20)

def test_fails(bms):
    bms.set({"cell.2.voltage_v": 3.8})
    bms.run(1)
    assert not bms.readings.faulted
"""


def test_the_plugin_layers_its_markers_and_shows_events_on_failure(pytester):
    pytester.makefile(".yaml", pack="pack: {cells: 8}")
    pytester.makepyfile(SUITE)
    result = pytester.runpytest_subprocess("--strict-markers")
    result.assert_outcomes(passed=1, failed=1)
    result.stdout.fnmatch_lines(["*bms: last events*", "*fault cell_over_voltage: cell 2*"])


def test_the_plugin_imports_nothing_heavy():
    script = "import bmsnode.pytest_plugin, sys; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert {"can", "cantools", "pydantic", "yaml", "aiohttp"}.isdisjoint(modules)


@pytest.mark.parametrize("stop_first", [False, True])
def test_stop_all_periodic_tasks_stops_one_that_was_restarted(stop_first):
    sim = started({"protocol": "tabos"})
    bus = sim.bus()
    task = bus.send_periodic(message("460#6010"), 0.5)
    if stop_first:
        task.stop()
    task.start()
    assert len(sim.run(1)) == 2
    bus.stop_all_periodic_tasks()
    assert sim.run(2) == []


def test_the_plugin_loads_without_the_names_that_pytest_6_lacks():
    script = "import pytest; del pytest.StashKey, pytest.Config, pytest.FixtureRequest; import bmsnode.pytest_plugin"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
