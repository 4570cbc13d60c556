"""Run the benchmarks, and print the results as a Markdown table."""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks import analysis, clients, emulation, live, lock_step, logs, timing, virtual

GROUPS = {
    "period": timing.period,
    "reply": timing.reply,
    "emulation": emulation.emulation,
    "speed": virtual.speed,
    "own_bus": clients.own_bus,
    "clients": clients.clients,
    "one": live.one,
    "fleet": live.fleet,
    "faster_clock": live.faster_clock,
    "jobs": live.jobs,
    "lock_step_c": lock_step.firmware,
    "lock_step_python": lock_step.python_program,
    "analyze": analysis.analyze,
    "scaling": virtual.scaling,
    "large_dbc": virtual.large_dbc,
    "long_log": logs.long_log,
}
QUICK_SCALE = 0.05


def format_row(row):
    ratio = ""
    if row.ratio:
        ratio = f"{row.ratio:.3g}"
    if row.met:
        verdict = "met"
    else:
        verdict = "**missed**"
    return f"| {row.figure} | {row.measured} | {row.baseline} | {ratio} | {row.target} | {verdict} |"


def main():
    """Run the chosen groups. Return the exit code, which is 1 if any target was missed."""
    parser = argparse.ArgumentParser(description="Print each figure beside its baseline. Exit with 1 on a miss.")
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS), help="Run only these groups.")
    parser.add_argument(
        "--quick",
        dest="scale",
        action="store_const",
        const=QUICK_SCALE,
        default=1,
        help="Measure the real-time figures for a twentieth of the time.",
    )
    options = parser.parse_args()

    print("| Figure | bmsnode | Baseline | Ratio | Target | Result |")
    print("|---|---|---|---|---|---|")
    exit_code = 0
    with tempfile.TemporaryDirectory() as folder:
        for name in options.only:
            for row in GROUPS[name](Path(folder), options.scale):
                print(format_row(row), flush=True)
                if not row.met:
                    exit_code = 1
    return exit_code


if __name__ == "__main__":
    sys.exit(main())
