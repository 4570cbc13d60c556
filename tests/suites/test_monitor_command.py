"""`bmsnode test monitor` runs real programs, and reports what they have shown."""

import shutil
import subprocess
import sys

import pytest

from bmsnode.files import bundled

EXAMPLES = bundled.ROOT / "examples"
CONFIG = r"""
protocol: pylontech
device:
  start_s: 4
  outputs:
    soc_percent: {stdout: 'SOC=(\S+)'}
    soh_percent: {stdout: 'SOH=(\S+)'}
    "cell_v[n]": {stdout: 'CELL{n}=(\S+)'}
"""
DISPLAY = """
import struct, can
for frame in can.Bus():
    if frame.arbitration_id == 0x355:
        soc, soh = struct.unpack("<HH", frame.data)
        print(f"%s")
"""
needs_broker = pytest.mark.skipif(not shutil.which("mosquitto", path="/usr/sbin:/usr/bin"), reason="needs Mosquitto")


def bmsnode_test(*arguments):
    command = [sys.executable, "-m", "bmsnode", "test", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def run_display(write, line, *arguments):
    program = write("display.py", DISPLAY % line)
    config = write("display.yaml", CONFIG)
    return bmsnode_test("monitor", "--config", config, "--virtual-time", *arguments, "--", sys.executable, program)


def run_bridge(*arguments):
    bridge = [sys.executable, EXAMPLES / "mqtt_bridge.py", "{mqtt_port}"]
    return bmsnode_test("monitor", "--strict", "--config", EXAMPLES / "mqtt_bridge.yaml", *arguments, "--", *bridge)


def test_the_console_and_the_report_show_the_wrong_values_and_what_was_not_tested(write, tmp_path):
    report = tmp_path / "report.html"
    result = run_display(write, "SOC={soh} SOH={soc}", "--only", "values-rest", "--report", report)
    assert result.returncode == 1
    assert "It looks as if soc_percent and soh_percent were swapped." in result.stdout
    untested = "These outputs were not tested, as protocol pylontech does not carry them: cell_v[1..15]."
    assert untested in result.stdout
    assert "fault.*, temperature_avg_c, voltage_v, warning.*." in result.stdout

    page = report.read_text()
    assert "<td>57</td><td>93</td><td>wrong</td>" in page
    assert untested in page
    assert "<svg" not in page


def test_a_display_that_has_no_values_stops_the_run_without_advice_about_a_current(write):
    result = run_display(write, "SOC=-- SOH=--", "--only", "values-*")
    assert result.returncode == 1
    assert "The run has stopped, as the DUT shows no value." in result.stdout
    assert "Check that the DUT is set to protocol pylontech." in result.stdout


def test_a_run_without_outputs_is_refused_but_can_be_listed(cli):
    result = cli("test", "monitor", "--", "true")
    assert result.exit_code == 2
    assert "list them under device.outputs" in result.stderr
    assert "monitor/values-frost" in cli("test", "monitor", "--list").stdout


@pytest.mark.long
@needs_broker
def test_the_example_bridge_passes_the_whole_suite():
    result = run_bridge("--jobs", 4)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "33 passed, 4 skipped" in result.stdout
