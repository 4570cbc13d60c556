"""A bundled pack can be named wherever a configuration is taken."""

from pathlib import Path

import pytest

from bmsnode import InputError, Simulation

PACKS = "car-400v, drone, e-bike, storage-48v"


def test_check_takes_the_name_of_a_pack(cli):
    assert "pylontech" in cli("check", "storage-48v").stdout


def test_the_option_takes_the_name_of_a_pack(cli):
    result = cli("simulate", "--config", "storage-48v", "--duration", 2, "--log", "-")
    assert " 351#" in result.stdout


def test_a_file_comes_before_a_pack_of_the_same_name(write):
    write("drone", "pack: {cells: 5}")
    assert len(Simulation("drone").readings.cell_v) == 5


def test_a_pack_comes_before_a_folder_of_the_same_name():
    Path("drone").mkdir()
    assert len(Simulation("drone").readings.cell_v) == 3


@pytest.mark.bms("e-bike")
def test_the_marker_takes_the_name_of_a_pack(bms):
    assert len(bms.readings.cell_v) == 10


def test_an_unknown_name_lists_the_packs(cli):
    result = cli("simulate", "--config", "storage")
    assert result.exit_code == 2
    assert PACKS in result.stderr


def test_a_path_never_means_a_pack(cli):
    assert cli("simulate", "--config", "./drone", "--duration", 1).exit_code == 2
    with pytest.raises(InputError, match="drone"):
        Simulation(Path("drone"))
