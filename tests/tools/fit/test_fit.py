import re
from pathlib import Path

import numpy as np
import pytest

from bmsnode import Simulation
from bmsnode.files import bundled, yaml
from bmsnode.pack.model import CellModel
from bmsnode.tools.fit.curve import SOC, RestCurves, SlowTest
from bmsnode.tools.fit.logs import Log, parse_log_argument
from bmsnode.tools.fit.response import FitRun, replay, respond
from tests import measured
from tests.support import data_folder

NCA = yaml.load(bundled.find("cell", "nca")).parse(CellModel)
CURVES = RestCurves(np.array(NCA.curve.open_circuit_v), np.array(NCA.curve.hysteresis_v))
DISCHARGE_V = CURVES.open_circuit_v - CURVES.hysteresis_v
SLOW_TEST = SlowTest(NCA.capacity_ah, DISCHARGE_V, CURVES.hysteresis_v, lowest_v=2.5, highest_v=4.2)


def simulated_log(current_a, step_s, ambient_c=25.0):
    """Return the log that the bundled NCA cell gives for these currents. The cell starts full."""
    current_a = np.r_[0, current_a]
    time_s = np.arange(len(current_a)) * float(step_s)
    flat = np.ones(len(current_a))
    blank = Log(None, time_s, current_a, 4.2 * flat, ambient_c * flat)
    return Log(None, time_s, current_a, *replay(FitRun(blank, SLOW_TEST), NCA))


def drive_cycle(seed, ambient_c=25.0):
    return simulated_log(np.repeat(np.random.default_rng(seed).uniform(-7, 2, 130), 12), 2, ambient_c)


def cycler_file(write, name, log, sign=1):
    """Write a log as a cycler might: in UTF-16, with a title line, decimal commas, minutes, mA and mV."""
    rows = np.c_[log.time_s / 60, log.current_a * 1000 * sign, log.voltage_v * 1000, log.temperature_c]
    lines = [";".join(f"{value:.5f}" for value in row).replace(".", ",") for row in rows]
    return write(name, "\n".join(["Cycler 3", "T (min);I;U;Temperature_C", *lines]).encode("utf-16"))


FLAGS = ["--time-column", "T (min)", "--current-column", "I", "--voltage-column", "U", "--output", "own.yaml"]
FLAGS += ["--time-unit", "min", "--current-unit", "mA", "--voltage-unit", "mV"]
SLOW = simulated_log(np.r_[[-0.03] * 500, [0.03] * 500], 715)


@pytest.mark.parametrize("ambient_c", [0.0, 25.0])
def test_the_fits_equations_are_those_of_the_node(ambient_c):
    assert np.allclose(NCA.curve.soc_percent, SOC * 100)
    log = drive_cycle(1, ambient_c)
    voltage_v, temperature_c = respond(FitRun(log, SLOW_TEST), NCA.dynamics, CURVES)
    assert np.abs(voltage_v - log.voltage_v).max() < 0.003
    assert np.abs(temperature_c - log.temperature_c).max() < 0.1


@pytest.mark.long
def test_recovers_a_cell_from_a_cyclers_files_and_a_node_runs_it(cli, write, tmp_path):
    logs = {"slow": SLOW, "warm": drive_cycle(1), "cool": drive_cycle(2, 10.0), "other": drive_cycle(3, 18.0)}
    slow, warm, cool, other = (cycler_file(write, f"{name}.csv", log, sign=-1) for name, log in logs.items())
    options = ("--positive", "discharge", "--plot", "fit.png", "--credit", "made: up")
    result = cli("fit", "--ocv", slow, "--log", warm, cool, "--check", other, *FLAGS, *options)
    assert result.exit_code == 0 and "warning" not in result.stderr and "step 0" in result.stderr
    assert float(re.search(r"other.csv +no +100 % +([\d.]+) mV", result.stdout)[1]) < 8
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    sim = Simulation({"pack": {"cell": "own.yaml", "soc_percent": 100}})
    sim.run(1)
    assert sim.readings.cell_v[1] == pytest.approx(4.18, abs=0.02) and not sim.readings.warned


@pytest.mark.parametrize(
    ("argument", "name", "capacity_ah", "ambient_c"),
    [
        ("run.csv", "run.csv", None, None),
        ("run.csv@2.5Ah", "run.csv", 2.5, None),
        ("run.csv@-10C@3Ah", "run.csv", 3, -10),
        ("run.csv@0C", "run.csv", None, 0),
        ("me@lab.csv", "me@lab.csv", None, None),
    ],
)
def test_a_capacity_and_a_temperature_may_follow_a_file_name(argument, name, capacity_ah, ambient_c):
    assert parse_log_argument(argument) == (Path(name), capacity_ah, ambient_c)


def test_mistakes_are_named_before_any_fitting(cli, write):
    slow = cycler_file(write, "slow.csv", SLOW, sign=-1)
    warm = cycler_file(write, "warm.csv", drive_cycle(1), sign=-1)
    result = cli("fit", "--ocv", slow, "--log", warm, *FLAGS)
    assert result.exit_code == 2 and "warm.csv: the voltage falls as the current rises" in result.stderr
    without_voltage_unit = cli("fit", "--ocv", slow, "--log", warm, *FLAGS[:-2])
    assert "V is not that of one cell; check --voltage-unit" in without_voltage_unit.stderr
    assert "is one of the measurements" in cli("fit", "--ocv", slow, "--log", warm, *FLAGS, "-o", warm).stderr


def test_a_bad_fit_fails_says_why_and_writes_nothing(cli, write, tmp_path):
    log = simulated_log([-1.0] * 40, 60)
    other = Log(None, log.time_s, 9 * log.current_a, log.voltage_v + 0.5 * (np.arange(41) % 2), log.temperature_c)
    slow = cycler_file(write, "slow.csv", SLOW)
    big = cycler_file(write, "big.csv", other)
    result = cli("fit", "--ocv", slow, "--log", big, *FLAGS)
    assert result.exit_code == 2 and "big.csv is off by" in result.stderr and not (tmp_path / "own.yaml").exists()


def test_a_log_that_counts_more_in_than_out_stays_at_full():
    current_a = np.r_[0, [-1.0] * 10, [1.0] * 30, [-1.0] * 10]
    flat = np.ones(len(current_a))
    soc = FitRun(Log(None, 60 * np.arange(len(flat)), current_a, 4.2 * flat, 25 * flat), SLOW_TEST).soc
    assert soc.max() < 1.003 and soc[-1] == pytest.approx(soc[10], abs=0.003)


@pytest.mark.long
@pytest.mark.parametrize("run", [run for run in measured.RUNS if run.target_mv], ids=lambda run: run.file)
def test_the_bundled_cells_meet_their_targets(run):
    error_mv, error_k, late_percent = measured.errors(data_folder("cells"), run)
    assert (error_mv > run.target_mv) == run.missed
    assert abs(late_percent or 0) <= 3
    assert error_k is None or error_k <= 1 or "cell4" in run.file  # That cell was measured in another rig.


@pytest.mark.long
def test_soc_stays_within_three_points_with_a_wrong_shunt():
    assert measured.soc_error_points("lfp", -1, current_a=50) <= 3
