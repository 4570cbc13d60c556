"""The bundled cells against the public measurements, read from the CAN frames of a pack of identical cells.

`make accuracy` prints the table in docs/cells.md.
"""

import os
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bmsnode import Simulation
from bmsnode.firmware.settings import ProtectionSettings


class Run(NamedTuple):
    file: str
    fitted: bool
    target_mv: int | None
    capacity_ah: float = 2.5776
    soc_percent: float = 100
    knee_v: float | None = None
    ambient_c: float | None = None
    missed: bool = False  # the target is, and docs/cells.md says so


RUNS = [
    Run("a123_lfp/dyn05_p35", False, 15),
    Run("a123_lfp/dyn50_p25", True, 15),
    Run("a123_lfp/udds_p25", False, 20),
    Run("a123_lfp/pulse_thermal_p25", True, 20),
    Run("a123_lfp/cccv_1c_p25", True, 20, soc_percent=6, knee_v=3.6),
    Run("a123_lfp/cccv_4c_p25", True, None, soc_percent=5, knee_v=3.6),
    Run("a123_lfp/dyn10_p05", False, 20),
    Run("a123_lfp/dyn15_n05", True, 40),
    Run("a123_lfp/dyn20_n15", True, None),
    Run("a123_lfp/cell4_fsae_p25", True, 30, 2.5, knee_v=2.5),
    Run("panasonic_nca/hwfet_p25", False, 20, 2.997),
    Run("panasonic_nca/mixed1_p25", True, 20, 2.997, ambient_c=25),
    Run("panasonic_nca/us06_p00", True, None, 2.997),
    Run("panasonic_nca/dis_1c_p25", True, 25, 2.997, knee_v=2.5),
    Run("lg_hg2_nmc/dis_1c_p25", True, 20, 2.781, knee_v=2.8),
    Run("lg_hg2_nmc/dis_2c_p40", True, 20, 2.781),
    Run("lg_hg2_nmc/cccv_1c_p25", True, 20, 2.781, soc_percent=1.8),
    Run("lg_hg2_nmc/dis_1c_n10", True, 45, 2.781, knee_v=2.8),
    Run("lg_hg2_nmc/us06_n20", True, None, 2.781),
    Run("lg_hg2_nmc/dis_0p5c_p25", False, 20, 2.781),
    Run("lg_hg2_nmc/dis_1c_p10", False, 20, 2.781, missed=True),
    Run("lg_hg2_nmc/dis_2c_p00", False, None, 2.781),
    Run("lg_hg2_nmc/drive_n10", False, 45, 2.781),
]


def errors(folder, run):
    """RMS mV between 10 and 90 % SOC, RMS kelvin or None, and the knee's lateness in percent or None."""
    time_s, current_a, voltage_v, temperature_c = np.loadtxt(folder / f"{run.file}.csv", delimiter=",", skiprows=1).T
    pack = {"cells": 1, "spread": 0, "noise": 0, "capacity_ah": run.capacity_ah, "soc_percent": run.soc_percent}
    pack |= {"cell": run.file.partition("/")[0][-3:], "ambient_c": temperature_c[0]}
    sim = Simulation(
        {"pack": pack, "protection": {name: {"enabled": False} for name in ProtectionSettings.model_fields}}
    )
    sim.run(1)
    sim.set({"ambient_c": run.ambient_c})
    rows = []
    for end_s, amps in zip(np.round(time_s * 5) / 5 + 1, current_a, strict=True):  # cell frames come every 0.2 s
        sim.set({"current_a": amps})
        cell_frames = [frame for frame in sim.run(max(0, end_s - sim.time_s)) if frame.arbitration_id == 0x200]
        cell_v = struct.unpack_from("<H", cell_frames[-1].data)[0] / 1000 if cell_frames else sim.readings.cell_v[1]
        rows.append((cell_v, sim.readings.temperature_c[1]))
    model_v, model_c = np.array(rows).T
    soc_percent = run.soc_percent + np.cumsum(current_a * np.diff(time_s, prepend=0)) / 36 / run.capacity_ah
    error_mv = 1000 * _rms((model_v - voltage_v)[(soc_percent >= 10) & (soc_percent <= 90)])
    late_percent = None
    if run.knee_v:
        sign = 1 if run.knee_v > 3 else -1
        ours_s, theirs_s = (time_s[(volts - run.knee_v) * sign >= 0][0] for volts in (model_v, voltage_v))
        late_percent = 100 * (ours_s / theirs_s - 1)
    return error_mv, _rms(model_c - temperature_c) if np.ptp(temperature_c) else None, late_percent


def soc_error_points(cell, sign, current_a=25):
    """The gauge's worst error over three full cycles, after the first full charge, with a shunt 1 % and 0.1 A off."""
    sim = Simulation({"protocol": "tabos", "pack": {"cell": cell, "cells": 4, "soc_percent": 90}})
    sim.set({"current_sensor.gain": 1 + sign / 100, "current_sensor.offset_a": sign / 10})
    sim.set({"charger_voltage_v": sim.readings.charge_limit_v})
    worst = 0
    for leg in range(7):
        sim.set({"current_a": -current_a if leg % 2 else current_a})
        for _ in range(2000):
            sim.run(10)
            now = sim.readings
            worst = max(worst, abs(now.soc_percent - sim._network.nodes[0].pack.soc * 100)) if leg else 0
            if now.voltage_v < now.discharge_limit_v if leg % 2 else now.current_a < 2:
                break
    assert sim.readings.cycles > 2.5
    return worst


def _rms(values):
    return float(np.sqrt(np.mean(values**2)))


if __name__ == "__main__":
    print("| Run | Fitted | Voltage, RMS | Target | Temperature, RMS | Knee |\n|---|---|---|---|---|---|")
    for run in RUNS:
        mv, kelvin, late = errors(Path(os.environ["BMSNODE_DATA"]) / "cells", run)
        cells = [
            f"`{run.file}`",
            "yes" if run.fitted else "no",
            f"{mv:.1f} mV",
            f"{run.target_mv} mV" if run.target_mv else "",
        ]
        cells += [f"{kelvin:.2f} K" if kelvin else "", f"{run.knee_v} V at {late:+.1f} %" if run.knee_v else ""]
        print("|", " | ".join(cells), "|", flush=True)
    for cell in ("lfp", "nca", "nmc"):
        worst = max(soc_error_points(cell, sign) for sign in (1, -1))
        print(f"SOC, {cell}: within {worst:.1f} points")
