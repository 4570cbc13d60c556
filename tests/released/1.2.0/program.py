"""A user's tests, on the Python API and the commands."""

import json
import shutil
import struct
import subprocess
import sys
import threading

import can
import pytest

from bmsnode import ExpectationError, Simulation


def bmsnode(*arguments):
    return subprocess.run([sys.executable, "-m", "bmsnode", *arguments], capture_output=True, text=True, check=False)


@pytest.mark.parametrize("scale", [1, 10])
def test_an_output_is_compared_with_the_frames(scale):
    sim = Simulation({"protocol": "pylontech"})
    shown = {}

    def display():
        with can.Bus() as bus:
            for frame in bus:
                if frame.arbitration_id == 0x355:
                    shown["soc"] = scale * struct.unpack_from("<H", frame.data)[0]

    sim.outputs["soc_percent"] = lambda: shown.get("soc")
    with sim.virtual_time():
        threading.Thread(target=display, daemon=True).start()
        if scale == 1:
            sim.play("monitor/values-charging")
        else:
            with pytest.raises(ExpectationError):
                sim.play("monitor/values-charging")


def test_a_recording_is_analyzed():
    bmsnode("simulate", "greedy.yaml", "--config", "storage-48v", "--log", "greedy.log")
    result = bmsnode("analyze", "greedy.log", "--json")
    findings = json.loads(result.stdout)
    assert (result.returncode, findings["protocol"], findings["verdict"]) == (1, "pylontech", "failed")
    (violation,) = findings["violations"]
    assert (violation["rule"], violation["direction"]) == ("current limit", "charge")
    assert (violation["peak_a"], violation["limit_a"]) == (pytest.approx(60, abs=0.5), 10)
    assert 10 <= violation["start_s"] < violation["start_s"] + violation["duration_s"] <= 71


@pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is not installed")
def test_firmware_with_the_header_of_this_release_passes_a_scenario_that_explore_wrote():
    subprocess.run(["gcc", "-o", "firmware", "firmware.c"], check=True)
    result = bmsnode("test", "explored.yaml", "--protocol", "pylontech", "--virtual-time", "--", "./firmware")
    assert result.returncode == 0, result.stdout + result.stderr
