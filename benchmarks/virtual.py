"""The speed of `simulate`, and how it scales. Each time is that of a whole process, start-up included."""

import subprocess
import sys
from statistics import median

from benchmarks.harness import BMSNODE, Row, run_to_end, wide_profile, write_config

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
    yield Row("`simulate`", *map("{:.4g} s/s".format, (ours, theirs)), "40 or more", ours >= 40 * theirs, ours / theirs)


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
    yield Row(title, f"{ours_s:.1f} s", f"{theirs_s:.0f} s", "0.1 or less", 10 * ours_s <= theirs_s, ours_s / theirs_s)
    yield Row(
        f"{title}, memory",
        f"{ours_mib:.0f} MiB",
        f"{theirs_mib:.0f} MiB",
        "0.1 or less",
        10 * ours_mib <= theirs_mib,
        ours_mib / theirs_mib,
    )


def scaling(folder, scale):
    profile = wide_profile(folder)
    cases = {
        "cells": ((600, {"protocol": "tabos", "pack": {"cells": cells}}) for cells in (24, 240)),
        "nodes": ((600, {"protocol": profile, "nodes": [{"id_offset": n << 12} for n in range(k)]}) for k in (1, 10)),
        "duration": ((seconds, {}) for seconds in (1200, 12_000)),
    }
    for name, runs in cases.items():
        (small_s, small_mib), (large_s, large_mib) = (_simulate(folder, seconds, **config) for seconds, config in runs)
        yield Row(
            f"Ten times the {name}",
            f"{large_s:.1f} s",
            f"{small_s:.1f} s",
            "11 or less",
            large_s <= 11 * small_s,
            large_s / small_s,
        )
    flat = large_mib <= 1.05 * small_mib
    yield Row(
        "Ten times the duration, memory",
        f"{large_mib:.0f} MiB",
        f"{small_mib:.0f} MiB",
        "1.05 or less",
        flat,
        large_mib / small_mib,
    )
    large_s, small_s = (_simulate(folder, 600, protocol="tabos", pack={"cells": cells})[0] for cells in (512, 24))
    ratio = large_s / small_s
    yield Row(
        "512 cells",
        f"{600 / large_s:.0f} s/s",
        f"{600 / small_s:.0f} s/s",
        "24/512 or more",
        ratio <= 512 / 24,
        1 / ratio,
    )
