"""The step `inject` speaks as a third node on the bus."""

import pytest

from bmsnode import ExpectationError, InputError, Simulation
from tests.interfaces.serial_adapter import Adapter
from tests.support import eventually, next_frame, spelt

FOREIGN = "751#1402C800"


@pytest.fixture
def play(write):
    return lambda sim, steps: sim.play(write("s.yaml", f"steps: [{steps}]"))


def foreign_times_s(bus):
    frames = [frame for frame in iter(lambda: bus.recv(0), None) if frame.arbitration_id == 0x751]
    assert set(spelt(frames)) <= {FOREIGN}
    return [frame.timestamp for frame in frames]


def test_the_dut_and_the_battery_receive_the_frame(play):
    sim = Simulation()
    bus = sim.bus()
    play(sim, f"wait_s: 1, inject: '{FOREIGN}', inject: '400#02', wait_s: 0.1, expect: not charge_enabled")
    assert foreign_times_s(bus) == [1.0]


def test_the_frame_repeats_until_the_scenario_ends_and_does_not_prolong_it(play):
    sim = Simulation()
    bus = sim.bus()
    play(sim, f"{{inject: '{FOREIGN}', every_ms: 300}}, wait_s: 1")
    assert sim.time_s == 1
    sim.run(1)
    assert foreign_times_s(bus) == [0, 0.3, 0.6, 0.9]


def test_the_frame_repeats_only_for_the_given_time_and_a_loop_starts_it_again(play):
    sim = Simulation()
    bus = sim.bus()
    play(sim, f"{{repeat: 2, steps: [{{inject: '{FOREIGN}', every_ms: 300, for_s: 0.6}}, wait_s: 2]}}")
    assert foreign_times_s(bus) == [0, 0.3, 2, 2.3]


def test_a_time_for_a_frame_that_does_not_repeat_is_refused(play):
    with pytest.raises(InputError, match="add `every_ms`, or remove `for_s`"):
        play(Simulation(), f"{{inject: '{FOREIGN}', for_s: 1}}")


def test_a_loop_does_not_multiply_the_rate(play):
    sim = Simulation()
    bus = sim.bus()
    play(sim, f"{{repeat: 4, steps: [{{inject: '{FOREIGN}', every_ms: 400}}, wait_s: 0.25]}}")
    assert foreign_times_s(bus) == [0, 0.4, 0.8]


@pytest.mark.parametrize(("node_key", "times_on_can1_s"), [("", [0, 0.2]), (", node: b", [])])
def test_the_frame_goes_out_once_on_each_bus(play, node_key, times_on_can1_s):
    sim = Simulation({"nodes": [{"name": "a"}, {"name": "b", "id_offset": 8}, {"name": "c", "iface": "can1"}]})
    shared_bus = sim.bus("a")
    can1 = sim.bus("c")
    play(sim, f"{{inject: '{FOREIGN}', every_ms: 200{node_key}}}, wait_s: 0.3")
    assert foreign_times_s(shared_bus) == [0, 0.2]
    assert foreign_times_s(can1) == times_on_can1_s


def test_the_frame_counts_neither_as_the_duts_nor_as_the_batterys(play):
    sim = Simulation({"protocol": "daly"})
    with pytest.raises(ExpectationError, match="has sent no frame"):
        play(sim, f"{{inject: '{FOREIGN}', every_ms: 10}}, {{expect_frame: '751#*', within_s: 1}}")
    assert sim.run(0) == []
    assert sim._network.nodes[0].counters()["frames_sent"] == 0


def test_the_log_shows_the_frame_once_as_received(cli, write):
    result = cli("simulate", write("s.yaml", f"steps: [wait_s: 0.5, inject: '{FOREIGN}', wait_s: 0.1]"), "--log", "-")
    assert [line for line in result.stdout.splitlines() if "751#" in line] == [f"(0.500000) vcan0 {FOREIGN} R"]


@pytest.mark.parametrize(
    "_", [pytest.param(0, marks=pytest.mark.bms(iface=iface), id=str(iface)) for iface in (None, "virtual:a")]
)
def test_a_client_of_a_real_interface_receives_the_frame(live_bms, play, _):
    bus = live_bms.bus()
    next_frame(bus, 0x100)
    play(live_bms, f"inject: '{FOREIGN}'")
    assert spelt([next_frame(bus, 0x751)]) == [FOREIGN]


def test_an_adapters_echo_is_not_taken_for_the_dut(run, write, tmp_path):
    adapter = Adapter(tmp_path / "tty")
    scenario = write("s.yaml", "steps: [{inject: '400#02', every_ms: 200}, wait_s: 99]")
    daemon = run("--iface", f"slcan:{tmp_path}/tty", "--scenario", scenario)
    eventually(lambda: adapter.lines.count(b"t400102") >= 3)
    assert daemon.call("node")["device"]["frames"] == []
    adapter.unplug()


@pytest.mark.parametrize(
    ("step", "expected_error"),
    [
        ("inject: '751#000000000000000000'", "is not a frame"),
        (f"{{inject: '{FOREIGN}', every_ms: 0}}", "every_ms"),
        ("{send: '400#02', every_ms: 100}", "cannot stand beside `send`"),
    ],
)
def test_a_wrong_step_is_refused(play, step, expected_error):
    with pytest.raises(InputError, match=expected_error):
        play(Simulation(), step)
