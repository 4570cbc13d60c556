"""What live nodes cost."""

import json
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

from benchmarks import harness
from benchmarks.harness import BMSNODE, Row, cpu_s, free_port, join_bus, process, ratio_row

NODES = 150
EXAMPLES = Path(__file__).parents[1] / "examples"


def one(folder, scale):
    imports, firsts_s = [], []
    for _ in range(5):
        imports.append(harness.run_to_end(sys.executable, "-c", "import can, cantools, yaml, click"))
        port, start_s = free_port(), time.perf_counter()
        with process(*BMSNODE, "run", "--listen", port), join_bus(port) as peer:
            peer.recv(256)
            firsts_s.append(time.perf_counter() - start_s)
    first_s, (base_s, base_mib) = median(firsts_s), map(median, zip(*imports, strict=True))
    yield ratio_row("First frame", first_s, base_s, "{:.2f} s", most=4)
    percent, mib, _ = _cost(folder, {}, 60 * scale)
    yield ratio_row("One node, memory", mib, base_mib, "{:.0f} MiB", most=2)
    alone = _virtual_percent(folder, {})
    yield Row("One node, CPU", f"{percent:.2f} %", f"{alone:.2f} %", "under 1.5 %", percent < 1.5, percent / alone)


def fleet(folder, scale):
    one_bus = {"protocol": harness.wide_profile(folder), "nodes": [{"id_offset": n << 12} for n in range(NODES)]}
    # The first stays on the embedded bus, where the receiver is.
    many_buses = {"nodes": [{}, *({"iface": f"virtual:{n}"} for n in range(NODES - 1))]}
    for name, config in (("one bus", one_bus), (f"{NODES} buses", many_buses)):
        percent, _, missed = _cost(folder, config, 60 * scale)
        alone = _virtual_percent(folder, config)
        figures = f"{percent:.0f} %, {missed} ticks missed", f"{alone:.0f} %"
        met = percent < 60 and not missed
        yield Row(f"{NODES} nodes on {name}, CPU", *figures, "under 60 %, none missed", met, percent / alone)


def faster_clock(folder, scale):
    """The highest of these at which three checks of the example charger pass with no second try."""
    checks, held = ("charger/current", "charger/limit", "charger/stop-silence"), 0
    for speed in (10, 20, 30, 50, 70, 100, 150, 200, 300, 500):
        command = [*BMSNODE, "test", *checks, "--config", EXAMPLES / "charger.yaml", "--speed", str(speed)]
        result = subprocess.run(
            [*command, "--", sys.executable, EXAMPLES / "charger.py"], capture_output=True, text=True
        )
        if result.returncode or "trying again" in result.stderr + result.stdout:
            break
        held = speed
    yield Row("The highest `--speed` that holds", str(held), "", "20 or more", held >= 20)


def _virtual_percent(folder, config):
    """The share of a core that the same nodes need with no bus, no clock and no pauses."""
    command = (*BMSNODE, "simulate", "--set", "current_a=-20")
    command += ("--config", harness.write_config(folder / "virtual.yaml", **config))
    seconds = 4500 / len(config.get("nodes", [{}]))
    short_s, long_s = (harness.run_to_end(*command, "--duration", duration)[0] for duration in (1, 1 + seconds))
    return 100 * (long_s - short_s) / seconds


def _cost(folder, config, seconds):
    """Percent of a core, peak MiB and missed ticks, with a client that reads every frame."""
    port, control = free_port(), folder / "control.sock"
    options = ("--config", harness.write_config(folder / "live.yaml", **config), "--control", control)
    with process(*BMSNODE, "run", "--listen", port, "--set", "current_a=-20", *options) as daemon:
        with join_bus(port) as peer:
            for span_s in (2, max(10, seconds)):  # the first lets it settle
                start_s, start_cpu_s = time.perf_counter(), cpu_s(daemon.pid)
                while time.perf_counter() < start_s + span_s:
                    peer.recv(65536)
            percent = 100 * (cpu_s(daemon.pid) - start_cpu_s) / (time.perf_counter() - start_s)
        name = "bms1" if config else "bms"
        status = json.loads(
            subprocess.check_output([*BMSNODE, "status", "--json", "--control", control, "--node", name])
        )
        return percent, harness.peak_mib(daemon.pid), status["counters"]["missed_ticks"]
