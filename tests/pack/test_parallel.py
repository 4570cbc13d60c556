from itertools import pairwise

import pytest

from bmsnode import Simulation


def bank(*packs, **more):
    """Return a simulation of packs in parallel, with exact readings and no over-current or under-voltage faults."""
    off = {name: {"enabled": False} for name in ("over_current", "cell_under_voltage", "pack_under_voltage")}
    nodes = [{"name": f"p{n}", "iface": f"virtual:{n}", "pack": pack} for n, pack in enumerate(packs)]
    sim = Simulation(
        {"dc_bus": "a", "pack": {"noise": 0, "spread": 0, "cells": 4}, "protection": off, "nodes": nodes, **more}
    )
    sim.run(1)
    return sim


def currents_a(sim):
    return [node.readings.current_a for node in sim._network.nodes]


def stored_ah(sim):
    return sum(node.pack.soc * node.pack.rated_ah for node in sim._network.nodes)


def test_the_load_splits_by_resistance_whichever_node_is_told():
    sim = bank({"capacity_ah": 50}, {"capacity_ah": 100})
    sim.nodes["p1"].set({"current_a": -30})
    sim.run(0.2)
    assert currents_a(sim) == pytest.approx([-10, -20], abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize("cell", ["lfp", "nca", "nmc"])
@pytest.mark.parametrize("sizes_ah", [(50, 50), (0.05, 5000), (20,) * 12])
def test_unequal_packs_even_out_smoothly_and_keep_their_charge(cell, sizes_ah):
    packs = ({"cell": cell, "capacity_ah": ah, "soc_percent": (95, 10)[n % 2]} for n, ah in enumerate(sizes_ah))
    sim = bank(*packs, balancing={"min_cell_v": 5})
    before_ah = stored_ah(sim)
    flows_a = []
    for _ in range(200):
        sim.run(0.1)
        flows_a.append(sim._network.nodes[0].pack.string.current_a)
    assert stored_ah(sim) == pytest.approx(before_ah, abs=1e-6) and max(flows_a) < 0
    assert all(abs(after) < 1.01 * abs(before) for before, after in pairwise(flows_a))


def test_a_fet_blocks_its_own_direction_only_and_the_others_take_over():
    sim = bank({"soc_percent": 95}, {"soc_percent": 10})
    sim.nodes["p1"].command("charge-disable")
    sim.run(0.3)
    assert currents_a(sim) == [0, 0]
    sim.set({"current_a": 20})
    sim.run(0.2)
    assert currents_a(sim) == [20, 0]
    sim.nodes["p0"].command("discharge-disable")
    sim.set({"current_a": -20})
    sim.run(0.3)
    assert currents_a(sim) == [0, -20]


def test_power_and_the_chargers_ceiling_belong_to_the_link():
    sim = bank({}, {"capacity_ah": 20})
    sim.set({"power_w": -500})
    sim.run(2)
    assert sum(node.readings.power_w for node in sim._network.nodes) == pytest.approx(-500, abs=1)
    sim.set({"current_a": 200, "charger_voltage_v": 13.5})
    sim.run(10)
    assert [node.readings.voltage_v for node in sim._network.nodes] == pytest.approx([13.5, 13.5], abs=0.005)


def test_a_link_that_another_pack_holds_up_is_no_weld_and_closing_onto_it_draws_a_surge():
    sim = bank({}, {})
    sim.nodes["p1"].command("contactor-open")
    sim.nodes["p1"].set({"soc_percent": 10})
    sim.run(5)
    spare = sim._network.nodes[1]
    assert not spare.readings.faulted and spare.readings.link_v > spare.readings.voltage_v and currents_a(sim) == [0, 0]
    sim.nodes["p1"].command("contactor-close")
    sim.run(1)
    assert currents_a(sim)[1] == -currents_a(sim)[0] > 10
