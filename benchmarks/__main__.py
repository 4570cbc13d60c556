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
        clients.clients,
        live.one,
        live.hundred,
        virtual.scaling,
        virtual.large_dbc,
    )
}

parser = argparse.ArgumentParser(description="Prints each figure beside its baseline. Exits with 1 on a miss.")
parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
parser.add_argument("--quick", action="store_true", help="a twentieth of the time for the live figures")
options = parser.parse_args()

print("| Figure | bmsnode | Baseline | Target | |\n|---|---|---|---|---|")
missed = False
with tempfile.TemporaryDirectory() as folder:
    for name in options.only:
        for *cells, met in GROUPS[name](Path(folder), 0.05 if options.quick else 1):
            print("|", " | ".join([*cells, "met" if met else "**missed**"]), "|", flush=True)
            missed |= not met
sys.exit(missed)
