import re

import numpy as np
import pytest

from bmsnode import Simulation
from bmsnode.files import bundled, yaml
from bmsnode.pack.model import CellModel
from bmsnode.tools.fit.curve import SOC, SlowTest
from bmsnode.tools.fit.logs import Log
from bmsnode.tools.fit.response import FitRun, replay, respond
from tests import measured
from tests.support import data_folder

NCA = yaml.load(bundled.find("cell", "nca")).parse(CellModel)
CURVES = np.array(NCA.curve.open_circuit_v), np.array(NCA.curve.hysteresis_v)
TEST = SlowTest(NCA.capacity_ah, CURVES[0] - CURVES[1], CURVES[1], 2.5, 4.2)


def made_up(current_a, step_s, ambient_c=25.0):
    """A log of the bundled NCA cell, from full."""
    current_a = np.r_[0, current_a]
    time_s, flat = np.arange(len(current_a)) * float(step_s), np.ones(len(current_a))
    blank = Log(None, time_s, current_a, 4.2 * flat, ambient_c * flat)
    return Log(None, time_s, current_a, *replay(FitRun(blank, TEST), NCA))


def driven(seed, ambient_c=25.0):
    return made_up(np.repeat(np.random.default_rng(seed).uniform(-7, 2, 130), 12), 2, ambient_c)


def saved(write, name, log, sign=1):
    rows = np.c_[log.time_s / 60, log.current_a * 1000 * sign, log.voltage_v * 1000, log.temperature_c]
    lines = [";".join(f"{value:.5f}" for value in row).replace(".", ",") for row in rows]
    return write(name, "\n".join(["Cycler 3", "T (min);I;U;Temperature_C", *lines]).encode("utf-16"))


FLAGS = ["--time-column", "T (min)", "--current-column", "I", "--voltage-column", "U", "--output", "own.yaml"]
FLAGS += ["--time-unit", "min", "--current-unit", "mA", "--voltage-unit", "mV"]
SLOW = made_up(np.r_[[-0.03] * 500, [0.03] * 500], 715)


@pytest.mark.parametrize("ambient_c", [0.0, 25.0])
def test_the_fits_equations_are_those_of_the_node(ambient_c):
    assert np.allclose(NCA.curve.soc_percent, SOC * 100)
    log = driven(1, ambient_c)
    voltage_v, temperature_c = respond(FitRun(log, TEST), NCA.dynamics, *CURVES)
    assert np.abs(voltage_v - log.voltage_v).max() < 0.003
    assert np.abs(temperature_c - log.temperature_c).max() < 0.1


@pytest.mark.long
def test_recovers_a_cell_from_a_cyclers_files_and_a_node_runs_it(cli, write, tmp_path):
    logs = {"slow": SLOW, "warm": driven(1), "cool": driven(2, 10.0), "other": driven(3, 18.0)}
    slow, warm, cool, other = (saved(write, f"{name}.csv", log, -1) for name, log in logs.items())
    options = ("--positive", "discharge", "--plot", "fit.png", "--credit", "made: up")
    result = cli("fit", "--ocv", slow, "--log", warm, cool, "--check", other, *FLAGS, *options)
    assert result.exit_code == 0 and "warning" not in result.stderr and "step 0" in result.stderr
    assert float(re.search(r"other.csv +no +100 % +([\d.]+) mV", result.stdout)[1]) < 8
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    sim = Simulation({"pack": {"cell": "own.yaml", "soc_percent": 100}})
    sim.run(1)
    assert sim.readings.cell_v[1] == pytest.approx(4.18, abs=0.02) and not sim.readings.warned


def test_mistakes_are_named_before_any_fitting(cli, write):
    slow, warm = saved(write, "slow.csv", SLOW, -1), saved(write, "warm.csv", driven(1), -1)
    result = cli("fit", "--ocv", slow, "--log", warm, *FLAGS)
    assert result.exit_code == 2 and "warm.csv: the voltage falls as the current rises" in result.stderr
    assert (
        "V is not that of one cell; check --voltage-unit"
        in cli("fit", "--ocv", slow, "--log", warm, *FLAGS[:-2]).stderr
    )
    assert "is one of the measurements" in cli("fit", "--ocv", slow, "--log", warm, *FLAGS, "-o", warm).stderr


def test_a_bad_fit_fails_says_why_and_writes_nothing(cli, write, tmp_path):
    log = made_up([-1.0] * 40, 60)
    other = Log(None, log.time_s, 9 * log.current_a, log.voltage_v + 0.5 * (np.arange(41) % 2), log.temperature_c)
    result = cli("fit", "--ocv", saved(write, "slow.csv", SLOW), "--log", saved(write, "big.csv", other), *FLAGS)
    assert result.exit_code == 2 and "big.csv is off by" in result.stderr and not (tmp_path / "own.yaml").exists()


def test_a_log_that_counts_more_in_than_out_stays_at_full():
    current_a = np.r_[0, [-1.0] * 10, [1.0] * 30, [-1.0] * 10]
    flat = np.ones(len(current_a))
    soc = FitRun(Log(None, 60 * np.arange(len(flat)), current_a, 4.2 * flat, 25 * flat), TEST).soc
    assert soc.max() < 1.003 and soc[-1] == pytest.approx(soc[10], abs=0.003)


@pytest.mark.long
@pytest.mark.parametrize("run", [run for run in measured.RUNS if run.target_mv], ids=lambda run: run.file)
def test_the_bundled_cells_meet_their_targets(run):
    error_mv, error_k, late_percent = measured.errors(data_folder("cells"), run)
    assert (error_mv > run.target_mv) == run.missed
    assert abs(late_percent or 0) <= 3
    assert error_k is None or error_k <= 1 or "cell4" in run.file  # the second cell sat in another rig


@pytest.mark.long
def test_soc_stays_within_three_points_with_a_wrong_shunt():
    assert measured.soc_error_points("lfp", -1, current_a=50) <= 3
