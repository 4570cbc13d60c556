"""This benchmark compares `analyze` with python-can, which only reads the same log. Each time includes the start-up."""

import random
import struct
import sys
from statistics import median

from benchmarks.harness import BMSNODE, ratio_row, run_to_end

RUNS = 3
DAY_S = 86_400
READING_SCRIPT = "import can, sys; sum(1 for _ in can.LogReader(sys.argv[1]))"


def analyze(folder, scale):
    """Analyze one day of a Pylontech battery. The two programs take turns."""
    log = _write_pylontech_log(folder / "day.log", DAY_S)
    costs = []
    baselines_s = []
    for _ in range(RUNS):
        costs.append(run_to_end(*BMSNODE, "analyze", log))
        baselines_s.append(run_to_end(sys.executable, "-c", READING_SCRIPT, log).wall_s)
    yield ratio_row("`analyze`", median(cost.wall_s for cost in costs), median(baselines_s), "{:.1f} s", at_most=3)

    tenth = run_to_end(*BMSNODE, "analyze", _write_pylontech_log(folder / "tenth.log", DAY_S // 10))
    yield ratio_row(
        "`analyze`, ten times the log, memory", costs[0].peak_mib, tenth.peak_mib, "{:.0f} MiB", at_most=1.1
    )


def _write_pylontech_log(path, duration_s):
    """Write a log in which the voltage and the current have noise, so that each second has new values to decode."""
    noise = random.Random(0)
    with path.open("w") as log:
        for second in range(duration_s):
            limit_a = 50 + second // 600 % 20
            payloads = {
                0x351: struct.pack("<4H", 532, 10 * limit_a, 1000, 450),
                0x355: struct.pack("<2H", 20 + 60 * second // duration_s, 100),
                0x356: struct.pack("<3h", 5100 + noise.randrange(5), 200 + noise.randrange(10), 250),
                0x359: bytes.fromhex("0000000001504E"),
                0x35C: bytes.fromhex("C000"),
                0x35E: b"PYLON   ",
                0x305: bytes(8),
            }
            for index, (can_id, data) in enumerate(payloads.items()):
                log.write(f"({1_700_000_000 + second + index / 1000:.6f}) can0 {can_id:03X}#{data.hex().upper()}\n")
    return path
