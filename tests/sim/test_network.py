from collections import Counter

import pytest

from bmsnode import InputError, Simulation
from bmsnode.files.document import Document
from bmsnode.sim.loader import build_nodes
from bmsnode.sim.network import Network
from tests.support import DBC_HEAD, message, next_frame, spelt

DBC = """BO_ 256 Pack: 1 BMS
 SG_ Soc : 0|8@1+ (1,0) [0|100] "%" OTHER
BO_ 1024 Order: 1 BMS
 SG_ Code : 0|8@1+ (1,0) [0|255] "" OTHER
"""
TWO_NODES = {"nodes": [{"name": "left"}, {"name": "right", "id_offset": 8, "pack": {"cells": 8}}]}


@pytest.fixture
def master_and_follower(write):
    write("own.dbc", DBC_HEAD + DBC)
    write("master.yaml", "dbc: own.dbc\nsend: {Pack: {period_ms: 100, signals: {Soc: soc_percent}}}")
    write("follower.yaml", "dbc: own.dbc\nreceive: {Pack: {commands: {charge-disable: Soc > 90}}}")
    return write("two.yaml", "nodes: [{name: a, protocol: master.yaml}, {name: b, protocol: follower.yaml}]")


FOLLOWS = (
    "steps: [wait_s: 1, set: {soc_percent: 95}, wait_s: 0.3, expect: charge_enabled == (cells == 24)]\n"
    "config: {nodes: [{name: a, protocol: master.yaml}, {name: b, protocol: follower.yaml, pack: {cells: 8}}]}"
)


def test_one_node_receives_from_another_in_python(master_and_follower):
    sim = Simulation(master_and_follower)
    sim.run(1)
    sim.nodes["a"].set({"soc_percent": 95})
    assert spelt(sim.run(0.1)) == ["100#5F"]
    assert [node.readings.charge_enabled for node in sim.nodes.values()] == [True, False]
    assert sim.events[-1] == "      1.0 s  b: command charge-disable"


@pytest.mark.parametrize("command", ["simulate", "run --listen 0 --duration 1.5 --scenario"])
def test_one_node_receives_from_another_in_virtual_and_in_real_time(master_and_follower, write, finished, command):
    result = finished(*command.split(), write("s.yaml", FOLLOWS))
    assert result.returncode == 0 and "b: command charge-disable" in result.stderr and "warning" not in result.stderr


def test_receiving_an_id_under_another_name_gets_a_warning(write, cli):
    write("own.dbc", DBC_HEAD + DBC)
    write("master.yaml", "dbc: own.dbc\nsend: {Order: {period_ms: 100, signals: {Code: 2}}}")
    result = cli("simulate", "--config", write("c.yaml", "nodes: [{protocol: master.yaml}, {}]"), "--duration", 1)
    assert "warning: bms2 listens to ID 400, which is bms1's Order" in result.stderr
    assert "bms2: command charge-disable" in result.stderr


def test_nodes_that_answer_each_other_cannot_stop_time(write):
    nodes = [
        {"protocol": str(write(f"{request}.yaml", f"services: {{settings: {{request: {request}, reply: {reply}}}}}"))}
        for request, reply in ((1, 2), (2, 1))
    ]
    sim = Simulation({"nodes": nodes})
    sim.send("001#0001")
    assert len(sim.run(0.1)) == 401


def test_several_nodes_can_be_driven_together_or_one_by_one():
    sim = Simulation(TWO_NODES)
    frames = sim.run(1)
    assert len(frames) == 90 - 20 and [frame.timestamp for frame in frames] == sorted(f.timestamp for f in frames)
    sim.set({"current_a": -10})
    sim.nodes["right"].command("discharge-disable")
    assert sim.run_until("discharging", 1, node="left") == pytest.approx(0.1)
    assert [node.readings.current_a for node in sim.nodes.values()] == [-10, 0]
    with pytest.raises(InputError, match="there is no cell 9"):
        sim.set({"cell.9.voltage_v": 4})
    assert sim.run_until("not faulted", 0) == 0 and not any("cell.9" in line for line in sim.events)
    with pytest.raises(InputError, match=r"nodes\['left'\].readings"):
        sim.readings  # noqa: B018


def test_a_frame_stays_on_its_own_bus():
    sim = Simulation({"nodes": [{"name": "a"}, {"name": "b", "iface": "can1", "pack": {"soc_percent": 7}}]})
    with pytest.raises(InputError, match="several buses; say whose, as in node='a'"):
        sim.bus()
    bus = sim.bus(node="b")
    sim.run(1)
    sim.send("400#02", node="a")
    assert {frame.data[2] for frame in iter(lambda: bus.recv(0), None) if frame.arbitration_id == 0x100} == {7}
    assert [node.readings.charge_enabled for node in sim.nodes.values()] == [False, True]


@pytest.mark.bms(**TWO_NODES)
def test_the_live_fixture_takes_nodes(live_bms):
    live_bms.run_until("state == IDLE", 20)
    bus = live_bms.bus()
    live_bms.nodes["left"].set({"soc_percent": 33})
    bus.send(message("408#02"))
    assert next_frame(bus, 0x100, lambda data: data[2] == 33).data[4] == 1
    assert next_frame(bus, 0x108, lambda data: data[4] == 0).data[2] == 60


@pytest.mark.parametrize(("count", "step_us", "group"), [(4, 25_000, 1), (40, 5_000, 2)])
def test_in_real_time_the_ticks_are_spread_evenly(count, step_us, group):
    config = {"pack": {"cells": 4}, "nodes": [{"iface": f"virtual:{index}"} for index in range(count)]}
    network = Network(build_nodes([Document(config)]), live=True)
    nodes_by_phase = Counter(network.phase_us(node) for node in network.nodes)
    assert nodes_by_phase == dict.fromkeys(range(0, 100_000, step_us), group)
