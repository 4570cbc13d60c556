"""These benchmarks measure nodes that run in real time: their start-up, their CPU time and their memory."""

import json
import re
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

from benchmarks import harness
from benchmarks.harness import BMSNODE, Row, cpu_s, free_port, join_bus, process, ratio_row

EXAMPLES = Path(__file__).parents[1] / "examples"
FLEET_NODES = 150
START_UP_RUNS = 5
SETTLE_S = 2
MEASURE_S = 60
MIN_MEASURE_S = 10
# The baseline simulates this much time, shared between the nodes.
BASELINE_NODE_SECONDS = 4500
CLOCK_SPEEDS = (10, 20, 30, 50, 70, 100, 150, 200, 300, 500)


class DaemonCost(NamedTuple):
    """This is what a running daemon takes."""

    cpu_percent: float  # 100 means one whole core.
    peak_mib: float
    missed_ticks: int


def one(folder, scale):
    """Measure one node. The baseline for start-up and memory is a process that only imports the dependencies."""
    imports = []
    first_frames_s = []
    for _ in range(START_UP_RUNS):
        imports.append(harness.run_to_end(sys.executable, "-c", "import can, cantools, yaml, click"))
        first_frames_s.append(_time_to_first_frame_s())
    import_s = median(run.wall_s for run in imports)
    import_mib = median(run.peak_mib for run in imports)
    yield ratio_row("First frame", median(first_frames_s), import_s, "{:.2f} s", at_most=4)

    cost = _daemon_cost(folder, {}, scale)
    yield ratio_row("One node, memory", cost.peak_mib, import_mib, "{:.0f} MiB", at_most=2)

    baseline_percent = _simulate_cpu_percent(folder, {})
    yield Row(
        "One node, CPU",
        measured=f"{cost.cpu_percent:.2f} %",
        baseline=f"{baseline_percent:.2f} %",
        target="Value: under 1.5 %",
        met=cost.cpu_percent < 1.5,
        ratio=cost.cpu_percent / baseline_percent,
    )


def fleet(folder, scale):
    """Measure many nodes, first all on one bus, and then each on its own bus."""
    one_bus = {"protocol": harness.extended_id_profile(folder), "nodes": harness.nodes_on_one_bus(FLEET_NODES)}
    # The first node stays on the built-in bus, where the client reads.
    other_nodes = [{"iface": f"virtual:{index}"} for index in range(FLEET_NODES - 1)]
    many_buses = {"nodes": [{}, *other_nodes]}
    for name, config in (("one bus", one_bus), (f"{FLEET_NODES} buses", many_buses)):
        cost = _daemon_cost(folder, config, scale)
        baseline_percent = _simulate_cpu_percent(folder, config)
        yield Row(
            f"{FLEET_NODES} nodes on {name}, CPU",
            measured=f"{cost.cpu_percent:.0f} %, {cost.missed_ticks} ticks missed",
            baseline=f"{baseline_percent:.0f} %",
            target="Value: under 60 %, none missed",
            met=cost.cpu_percent < 60 and cost.missed_ticks == 0,
            ratio=cost.cpu_percent / baseline_percent,
        )


def faster_clock(folder, scale):
    """Find the highest `--speed` at which the example charger passes three test cases without a retry."""
    test_cases = ("charger/current", "charger/limit", "charger/stop-silence")
    dut_command = [sys.executable, EXAMPLES / "charger.py"]
    highest_speed = 0
    for speed in CLOCK_SPEEDS:
        command = [*BMSNODE, "test", *test_cases, "--config", EXAMPLES / "charger.yaml", "--speed", str(speed)]
        result = subprocess.run([*command, "--", *dut_command], capture_output=True, text=True)
        was_retried = "trying again" in result.stderr + result.stdout
        if result.returncode != 0 or was_retried:
            break
        highest_speed = speed
    yield Row(
        "The highest `--speed` that passes",
        measured=str(highest_speed),
        baseline="",
        target="Value: 20 or more",
        met=highest_speed >= 20,
    )


def jobs(folder, scale):
    """Run the `charger` suite in real time, with a job for each test case. The baseline is the longest test case."""
    command = [*BMSNODE, "test", "charger", "--config", EXAMPLES / "charger.yaml", "--jobs", "100"]
    if scale < 1:
        command += ["--only", "stop-*"]
    start_s = time.perf_counter()
    output = subprocess.check_output([*command, "--", sys.executable, EXAMPLES / "charger.py"], text=True)
    wall_s = time.perf_counter() - start_s
    # The console gives the battery's time, which leaves out any retry and the wait for a turn to start.
    longest_s = max(map(float, re.findall(r"^passed +\S+: ([\d.]+) s", output, re.MULTILINE)))
    yield ratio_row("The `charger` suite with `--jobs`", wall_s, longest_s, "{:.0f} s", at_most=2)


def _time_to_first_frame_s():
    """Start a daemon, and return the time until a client receives the first frame."""
    port = free_port()
    start_s = time.perf_counter()
    with process(*BMSNODE, "run", "--listen", port), join_bus(port) as peer:
        peer.recv(256)
        return time.perf_counter() - start_s


def _simulate_cpu_percent(folder, config):
    """Return the share of a core that the nodes' calculations alone need, with no bus and no real-time clock."""
    config_path = harness.write_config(folder / "virtual.yaml", **config)
    command = [*BMSNODE, "simulate", "--set", "current_a=-20", "--config", config_path]
    node_count = len(config.get("nodes", [{}]))
    duration_s = BASELINE_NODE_SECONDS / node_count
    # The difference between a short run and a long run leaves the start-up out.
    short_run = harness.run_to_end(*command, "--duration", 1)
    long_run = harness.run_to_end(*command, "--duration", 1 + duration_s)
    return 100 * (long_run.wall_s - short_run.wall_s) / duration_s


def _daemon_cost(folder, config, scale):
    """Run a daemon with a client that reads every frame, and return its DaemonCost."""
    port = free_port()
    control = folder / "control.sock"
    config_path = harness.write_config(folder / "live.yaml", **config)
    options = ["--listen", port, "--set", "current_a=-20", "--config", config_path, "--control", control]
    with process(*BMSNODE, "run", *options) as daemon:
        with join_bus(port) as peer:
            _read_frames(peer, SETTLE_S)
            start_s = time.perf_counter()
            start_cpu_s = cpu_s(daemon.pid)
            _read_frames(peer, max(MIN_MEASURE_S, MEASURE_S * scale))
            cpu_percent = 100 * (cpu_s(daemon.pid) - start_cpu_s) / (time.perf_counter() - start_s)

        first_node = "bms"
        if "nodes" in config:
            first_node = "bms1"
        output = subprocess.check_output([*BMSNODE, "status", "--json", "--control", control, "--node", first_node])
        missed_ticks = json.loads(output)["counters"]["missed_ticks"]
        return DaemonCost(cpu_percent, harness.peak_mib(daemon.pid), missed_ticks)


def _read_frames(peer, duration_s):
    """Read and discard everything that arrives for this long."""
    end_s = time.perf_counter() + duration_s
    while time.perf_counter() < end_s:
        peer.recv(65536)
