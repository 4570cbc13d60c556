import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks import clients, live, timing, virtual

GROUPS = {
    group.__name__: group
    for group in (
        timing.period,
        timing.reply,
        virtual.speed,
        clients.own_bus,
        clients.clients,
        live.one,
        live.fleet,
        live.faster_clock,
        virtual.scaling,
        virtual.large_dbc,
    )
}

parser = argparse.ArgumentParser(description="Prints each figure beside its baseline. Exits with 1 on a miss.")
parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
parser.add_argument("--quick", action="store_true", help="a twentieth of the time for the live figures")
options = parser.parse_args()

print("| Figure | bmsnode | Baseline | Ratio | Target | |\n|---|---|---|---|---|---|")
missed = False
with tempfile.TemporaryDirectory() as folder:
    for name in options.only:
        for row in GROUPS[name](Path(folder), 0.05 if options.quick else 1):
            ratio, verdict = f"{row.ratio:.3g}" if row.ratio else "", "met" if row.met else "**missed**"
            print("|", " | ".join([*row[:3], ratio, row.target, verdict]), "|", flush=True)
            missed |= not row.met
sys.exit(missed)
