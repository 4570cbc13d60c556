"""This benchmark compares `analyze` with python-can, which only reads the same log. Each time includes the start-up."""

import random
import struct
import sys
from statistics import median

from benchmarks.harness import BMSNODE, ratio_row, run_to_end

RUNS = 3
DAY_S = 86_400
READING_SCRIPT = "import can, sys; sum(1 for _ in can.LogReader(sys.argv[1]))"

GBT_SESSIONS = 5
GBT_CHARGE_S = 1800
GBT_PAUSE_S = 30
GBT_STEP_S = 0.05  # Both sides send their fastest messages this often.
GBT_STEPS_PER_STATUS = 5
GBT_OPENING = (
    ("1826F456#010100", "182756F4#A510"),
    ("1801F456#AA01010101313233",),
    ("1808F456#1C257C01DC05A00F",),
    ("100956F4#AA", "100AF456#AA"),
)
GBT_CLOSING = ("101956F4#010000F0", "101AF456#4000F0F0")


def analyze(folder, scale):
    """Analyze one day of a Pylontech battery, and several DC charging sessions."""
    day = _write_log(folder / "day.log", _pylontech_bursts(DAY_S))
    yield _speed_row("`analyze`", day)
    yield _speed_row("`analyze`, GB/T 27930", _write_log(folder / "sessions.log", _gbt_bursts()))

    tenth = _write_log(folder / "tenth.log", _pylontech_bursts(DAY_S // 10))
    day_mib = run_to_end(*BMSNODE, "analyze", day).peak_mib
    tenth_mib = run_to_end(*BMSNODE, "analyze", tenth).peak_mib
    yield ratio_row("`analyze`, ten times the log, memory", day_mib, tenth_mib, "{:.0f} MiB", at_most=1.1)


def _speed_row(figure, log):
    """Return the row for one log. The two programs take turns."""
    times_s = []
    baselines_s = []
    for _ in range(RUNS):
        times_s.append(run_to_end(*BMSNODE, "analyze", log).wall_s)
        baselines_s.append(run_to_end(sys.executable, "-c", READING_SCRIPT, log).wall_s)
    return ratio_row(figure, median(times_s), median(baselines_s), "{:.1f} s", at_most=3)


def _write_log(path, bursts):
    """Write a candump log. Each burst is some frames in a row, and the time from its start until the next burst."""
    time_s = 1_700_000_000
    with path.open("w") as log:
        for frames, duration_s in bursts:
            for index, frame in enumerate(frames):
                log.write(f"({time_s + index / 1000:.6f}) can0 {frame}\n")
            time_s += duration_s
    return path


def _hex(layout, *values):
    return struct.pack(layout, *values).hex().upper()


def _pylontech_bursts(duration_s):
    """Yield the frames of each second. The voltage and the current have noise, so each second has new values."""
    noise = random.Random(0)
    for second in range(duration_s):
        limit_a = 50 + second // 600 % 20
        frames = (
            "351#" + _hex("<4H", 532, 10 * limit_a, 1000, 450),
            "355#" + _hex("<2H", 20 + 60 * second // duration_s, 100),
            "356#" + _hex("<3h", 5100 + noise.randrange(5), 200 + noise.randrange(10), 250),
            "359#0000000001504E",
            "35C#C000",
            "35E#50594C4F4E202020",
            "305#0000000000000000",
        )
        yield frames, 1


def _gbt_bursts():
    """Yield the frames of both sides in whole charging sessions."""
    noise = random.Random(0)
    for _ in range(GBT_SESSIONS):
        for frames in GBT_OPENING:
            yield frames, 1
        for step in range(round(GBT_CHARGE_S / GBT_STEP_S)):
            yield _gbt_charge_frames(step, noise), GBT_STEP_S
        yield GBT_CLOSING, GBT_PAUSE_S


def _gbt_charge_frames(step, noise):
    """Return the frames of one step of a charge at about 30 A. The voltage and the current have noise."""
    minutes = int(step * GBT_STEP_S // 60)
    raw_voltage = 3700 + 10 * minutes + noise.randrange(5)
    raw_current = 3700 + noise.randrange(10)
    frames = ["181056F4#A510580E02", "1812F456#" + _hex("<3HB", raw_voltage, raw_current, minutes, 0xFD)]
    if step % GBT_STEPS_PER_STATUS == 0:
        # The message BCS needs the J1939 transport.
        frames += [
            "1CEC56F4#10090002FF001100",
            "1CECF456#110201FFFF001100",
            "1CEB56F4#01" + _hex("<3HB", raw_voltage, raw_current, 0x3150 + minutes, 40 + minutes),
            "1CEB56F4#02" + _hex("<H", 45 - minutes) + "FFFFFFFFFF",
            "1CECF456#13090002FF001100",
            "181356F4#0550014B0200D0",
        ]
    return frames
