"""The speed of `simulate`, and how it scales. Each time is that of a whole process, start-up included."""

import subprocess
import sys
from statistics import median

from benchmarks.harness import BMSNODE, ratio_row, run_to_end, wide_profile, write_config

# Two RC pairs, hysteresis and heat, through thevenin's fastest way to take one step. It prints its speed.
THEVENIN = """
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


def _simulate(folder, seconds, **config):
    options = ("--config", write_config(folder / "virtual.yaml", **config), "--log", folder / "frames.log")
    return run_to_end(*BMSNODE, "simulate", "--set", "current_a=-5", "--duration", seconds, *options)


def speed(folder, scale):
    pairs = [
        (7200 / _simulate(folder, 7200)[0], float(subprocess.check_output([sys.executable, "-c", THEVENIN])))
        for _ in range(3)
    ]
    ours, theirs = map(median, zip(*pairs, strict=True))
    yield ratio_row("`simulate`", ours, theirs, "{:.4g} s/s", least=40)


def large_dbc(folder, scale):
    signals = "".join(f' SG_ Signal_{n} : {8 * n}|8@1+ (1,0) [0|255] "" OTHER\n' for n in range(8))
    path = folder / "large.dbc"
    path.write_text("".join(f"BO_ {1 << 31 | n} Message_{n}: 8 BMS\n{signals}\n" for n in range(68_000)))
    profile = folder / "large.yaml"
    profile.write_text("dbc: large.dbc\nsend: {Message_7: {period_ms: 100, signals: {Signal_0: soc_percent}}}")
    ours_s, ours_mib = _simulate(folder, 1, protocol=str(profile))
    whole = "import cantools, sys; cantools.database.load_file(sys.argv[1], strict=False)"
    theirs_s, theirs_mib = run_to_end(sys.executable, "-c", whole, path)
    title = f"One message of a {path.stat().st_size / (1 << 20):.0f} MiB DBC"
    yield ratio_row(title, ours_s, theirs_s, "{:.1f} s", most=0.1)
    yield ratio_row(f"{title}, memory", ours_mib, theirs_mib, "{:.0f} MiB", most=0.1)


def scaling(folder, scale):
    profile = wide_profile(folder)
    cases = {
        "cells": ((600, {"protocol": "tabos", "pack": {"cells": cells}}) for cells in (24, 240)),
        "nodes": ((600, {"protocol": profile, "nodes": [{"id_offset": n << 12} for n in range(k)]}) for k in (1, 10)),
        "duration": ((seconds, {}) for seconds in (1200, 12_000)),
    }
    for name, runs in cases.items():
        (small_s, small_mib), (large_s, large_mib) = (_simulate(folder, seconds, **config) for seconds, config in runs)
        yield ratio_row(f"Ten times the {name}", large_s, small_s, "{:.1f} s", most=11)
    yield ratio_row("Ten times the duration, memory", large_mib, small_mib, "{:.0f} MiB", most=1.05)
    large_s, small_s = (_simulate(folder, 600, protocol="tabos", pack={"cells": cells})[0] for cells in (512, 24))
    yield ratio_row("512 cells", 600 / large_s, 600 / small_s, "{:.0f} s/s", least=24 / 512)
