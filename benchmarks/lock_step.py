"""These benchmarks run the whole `charger` suite under `--virtual-time`. Each time includes the start-up."""

import re
import subprocess
import sys
import time

from benchmarks.harness import BMSNODE, Row
from benchmarks.live import EXAMPLES


def firmware(folder, scale):
    """Measure the speed of the suite with the firmware example in C."""
    example = EXAMPLES / "firmware"
    program = folder / "firmware"
    (folder / "bmsnode.h").write_bytes(subprocess.check_output([*BMSNODE, "export", "c-header"]))
    subprocess.run(["cc", f"-I{folder}", "-o", program, *example.glob("*.c")], check=True)
    yield _suite_row("C", example / "firmware.yaml", [program], at_least=100)


def python_program(folder, scale):
    """Measure the speed of the suite with the example charger in Python."""
    yield _suite_row("Python", EXAMPLES / "charger.yaml", [sys.executable, EXAMPLES / "charger.py"], at_least=60)


def _suite_row(language, config, dut_command, at_least):
    """Run the suite with one job, and return the row with the battery's seconds in one real second."""
    command = [*BMSNODE, "test", "charger", "--strict", "--virtual-time", "--config", config, "--", *dut_command]
    start_s = time.perf_counter()
    output = subprocess.check_output(command, text=True)
    wall_s = time.perf_counter() - start_s
    battery_s = sum(map(float, re.findall(r"^passed +\S+: ([\d.]+) s", output, re.MULTILINE)))
    speed = battery_s / wall_s
    return Row(
        f"The `charger` suite with `--virtual-time`, {language}",
        measured=f"{speed:.0f} s/s",
        baseline="",
        target=f"Value: {at_least} s/s or more",
        met=speed >= at_least,
    )
