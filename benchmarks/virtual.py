"""These benchmarks measure the speed of `simulate` and how it scales. Each time includes the process's start-up."""

import subprocess
import sys
from statistics import median

from benchmarks.harness import BMSNODE, extended_id_profile, nodes_on_one_bus, ratio_row, run_to_end, write_config

SPEED_DURATION_S = 7200
SPEED_RUNS = 3
LARGE_DBC_MESSAGES = 68_000
DBC_EXTENDED_ID_FLAG = 1 << 31

# The baseline for the speed is the thevenin package, with a similar model: two RC pairs, hysteresis and heat.
# The script steps 24 cells in the fastest way that thevenin offers, and prints its speed in s/s.
THEVENIN_SCRIPT = """
import thevenin, time
model = thevenin.Prediction({
    "num_RC_pairs": 2, "soc0": 0.6, "capacity": 50, "ce": 1, "gamma": 50, "mass": 1, "isothermal": False,
    "Cp": 1000, "T_inf": 298.15, "h_therm": 10, "A_therm": 0.1,
    "ocv": lambda soc: 3.2 + 0.2 * soc, "M_hyst": lambda soc: 0.02, "R0": lambda soc, kelvin: 0.0006,
    "R1": lambda soc, kelvin: 0.0002, "C1": lambda soc, kelvin: 5e4,
    "R2": lambda soc, kelvin: 0.0003, "C2": lambda soc, kelvin: 4e5,
})
cells = [thevenin.TransientState(soc=0.6, T_cell=298.15, hyst=0, eta_j=[0, 0])] * 24
start = time.perf_counter()
for _ in range(600):
    cells = [model.take_step(cell, 5.0, 0.1) for cell in cells]
print(60 / (time.perf_counter() - start))"""
CANTOOLS_SCRIPT = "import cantools, sys; cantools.database.load_file(sys.argv[1], strict=False)"


def speed(folder, scale):
    """Compare the speed of `simulate` with that of thevenin. The two take turns."""
    speeds = []
    thevenin_speeds = []
    for _ in range(SPEED_RUNS):
        speeds.append(SPEED_DURATION_S / _simulate(folder, SPEED_DURATION_S).wall_s)
        thevenin_speeds.append(float(subprocess.check_output([sys.executable, "-c", THEVENIN_SCRIPT])))
    yield ratio_row("`simulate`", median(speeds), median(thevenin_speeds), "{:.4g} s/s", at_least=40)


def large_dbc(folder, scale):
    """Compare a run that uses one message of a very large DBC with cantools, which loads the whole file."""
    dbc = folder / "large.dbc"
    dbc.write_text(_large_dbc_text())
    profile = folder / "large.yaml"
    profile.write_text("dbc: large.dbc\nsend: {Message_7: {period_ms: 100, signals: {Signal_0: soc_percent}}}")

    run = _simulate(folder, 1, protocol=str(profile))
    baseline = run_to_end(sys.executable, "-c", CANTOOLS_SCRIPT, dbc)
    figure = f"One message of a {dbc.stat().st_size / 2**20:.0f} MiB DBC"
    yield ratio_row(figure, run.wall_s, baseline.wall_s, "{:.1f} s", at_most=0.1)
    yield ratio_row(f"{figure}, memory", run.peak_mib, baseline.peak_mib, "{:.0f} MiB", at_most=0.1)


def scaling(folder, scale):
    """Check that the time grows no faster than the number of cells, the number of nodes and the duration."""
    small = _simulate(folder, 600, protocol="tabos", pack={"cells": 24})
    large = _simulate(folder, 600, protocol="tabos", pack={"cells": 240})
    yield ratio_row("Ten times the cells", large.wall_s, small.wall_s, "{:.1f} s", at_most=11)

    profile = extended_id_profile(folder)
    small = _simulate(folder, 600, protocol=profile, nodes=nodes_on_one_bus(1))
    large = _simulate(folder, 600, protocol=profile, nodes=nodes_on_one_bus(10))
    yield ratio_row("Ten times the nodes", large.wall_s, small.wall_s, "{:.1f} s", at_most=11)

    small = _simulate(folder, 1200)
    large = _simulate(folder, 12_000)
    yield ratio_row("Ten times the duration", large.wall_s, small.wall_s, "{:.1f} s", at_most=11)
    yield ratio_row("Ten times the duration, memory", large.peak_mib, small.peak_mib, "{:.0f} MiB", at_most=1.05)

    large = _simulate(folder, 600, protocol="tabos", pack={"cells": 512})
    small = _simulate(folder, 600, protocol="tabos", pack={"cells": 24})
    yield ratio_row("512 cells", 600 / large.wall_s, 600 / small.wall_s, "{:.0f} s/s", at_least=24 / 512)


def _simulate(folder, duration_s, **config):
    """Run `simulate` under load with a CAN log, and return the ProcessCost."""
    config_path = write_config(folder / "virtual.yaml", **config)
    options = ["--duration", duration_s, "--config", config_path, "--log", folder / "frames.log"]
    return run_to_end(*BMSNODE, "simulate", "--set", "current_a=-5", *options)


def _large_dbc_text():
    """Return a DBC with very many messages, each of which has eight signals of one byte."""
    signals = "".join(f' SG_ Signal_{index} : {8 * index}|8@1+ (1,0) [0|255] "" OTHER\n' for index in range(8))
    messages = []
    for index in range(LARGE_DBC_MESSAGES):
        messages.append(f"BO_ {DBC_EXTENDED_ID_FLAG | index} Message_{index}: 8 BMS\n{signals}\n")
    return "".join(messages)
