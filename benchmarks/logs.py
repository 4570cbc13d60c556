"""These benchmarks read CAN logs. Each time is that of a whole process, and includes the start-up."""

from benchmarks.harness import BMSNODE, ratio_row, run_to_end, write_config

FRAMES = 100_000
FRAMES_PER_SECOND = 2000
ID_COUNT = 50


def long_log(folder, scale):
    """Check that the time of a replay grows no faster than its log, and that the memory does not grow."""
    small = _replay(folder, FRAMES)
    large = _replay(folder, 10 * FRAMES)
    yield ratio_row("Ten times the frames of a log", large.wall_s, small.wall_s, "{:.1f} s", at_most=11)
    yield ratio_row("Ten times the frames of a log, memory", large.peak_mib, small.peak_mib, "{:.0f} MiB", at_most=1.05)


def _replay(folder, frame_count):
    """Write a log as `candump -l` does, run a scenario that replays the log, and return the ProcessCost."""
    with (folder / "long.log").open("w") as log:
        for index in range(frame_count):
            log.write(f"({index / FRAMES_PER_SECOND:.6f}) can0 {0x500 + index % ID_COUNT:03X}#{index:016X}\n")
    scenario = write_config(folder / "replay.yaml", steps=[{"replay": "long.log"}])
    return run_to_end(*BMSNODE, "simulate", scenario)
