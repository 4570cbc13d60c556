import pytest

from bmsnode import InputError, Simulation
from bmsnode.files.document import Document
from bmsnode.sim.loader import build_nodes
from tests.support import ask, spelt, started


def test_precedence_runs_from_the_cell_up_to_the_flags(write, cli):
    exported = cli("export", "profile", "--protocol", "victron").stdout
    limits = "defaults: {pack: {cells: 8, cell: nca}, balancing: {start_v: 0.2, stop_v: 0.1}}"
    path = write("own.yaml", exported.replace("defaults: {pack: {cells: 16}}", limits))
    files = [
        Document({"protocol": "bms", "seed": 1, "balancing": {"stop_v": 0.05}}),
        Document({"seed": 2}),
    ]
    config = build_nodes(files, {"protocol": str(path)})[0].config
    assert (config.seed, config.pack.cells, config.pack.capacity_ah) == (2, 8, 50)
    assert (config.balancing.start_v, config.balancing.stop_v) == (0.2, 0.05)
    assert config.protection.cell_over_voltage.limit_v > 4.2


def test_a_path_is_relative_to_the_file_that_names_it(write, cli):
    write("deep/own.yaml", cli("export", "profile", "--protocol", "victron").stdout)
    assert Simulation(write("deep/config.yaml", "protocol: own.yaml")).readings.cells == 16


def test_an_entry_overrides_the_top_and_keeps_its_own_interface():
    file = Document({"pack": {"cells": 8}, "nodes": [{"name": "a"}, {"iface": "vcan1", "pack": {"soc_percent": 5}}]})
    configs = [node.config for node in build_nodes([file], {"iface": "vcan0"})]
    seen = [(c.name, c.iface, c.pack.cells, c.pack.soc_percent) for c in configs]
    assert seen == [("a", "vcan0", 8, 60), ("bms2", "vcan1", 8, 5)]


def test_sixteen_tabos_switches_share_a_bus():
    entries = [{"tabos": {"switch": switch}} for switch in range(16)]
    nodes = build_nodes([Document({"protocol": "tabos", "nodes": entries})])
    assert len(nodes) == 16


def test_id_offset_moves_both_directions():
    sim = started({"id_offset": 8})
    assert ask(sim, "400#04", "408#02", "418#0009") == ["419#00090000E8030000"]
    assert spelt(sim.run(0.1))[0] == "108#01003C6400010000"


@pytest.mark.parametrize(
    ("config", "expected_error"),
    [
        ({"nodes": [{}, {}]}, "bms1 and bms2 both use ID 100"),
        ({"nodes": [{}, {"id_offset": 0x10}]}, "both use ID 210"),
        ({"nodes": [{"protocol": "compact"}, {"id_offset": -0x10}]}, "both use ID 200"),
        ({"nodes": [{"name": "a"}, {"name": "a", "id_offset": 8}]}, "two nodes are called 'a'"),
        ({"nodes": [{"nodes": []}]}, "unknown key"),
        ({"nodes": [3]}, "expected `key: value`"),
        ({"nodes": 3}, "expected a list"),
        ({"id_offset": 0x400}, "out of range"),
        ({"id_offset": 1, "protocol": "tabos"}, "switch"),
    ],
)
def test_a_conflicting_or_malformed_configuration_is_refused(config, expected_error):
    with pytest.raises(InputError, match=expected_error):
        build_nodes([Document(config)])
