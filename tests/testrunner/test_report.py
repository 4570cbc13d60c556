"""The charts, the frames and the measured times in the report of `bmsnode test`."""

import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest

from bmsnode import Simulation
from bmsnode.output.envelope import Envelope
from bmsnode.rules.monitor import Measurement
from bmsnode.scenario.setup import RunSetup
from bmsnode.scenario.verdict import Verdict
from bmsnode.suites import load_scenario
from bmsnode.testrunner import measured_times
from bmsnode.testrunner import result as results
from bmsnode.testrunner.chart import current_chart, voltage_chart
from bmsnode.testrunner.html_report import page
from bmsnode.testrunner.last_frames import describe_last_frames
from bmsnode.testrunner.recorder import Recorder
from bmsnode.ticks import SECOND_US

# The scenario plays the DUT itself, which goes on at 20 A although the battery falls silent at 2 s.
IGNORES_SILENCE = """
role: charger
config: {device: {lost_s: 4}}
steps:
  - wait_s: 1.5
  - set: {current_a: 20, charger_voltage_v: 15}
  - wait_s: 0.5
  - set: {message.*.fault: mute}
  - wait_s: 6
  - set: {current_a: 0}
  - wait_s: 2
"""


@pytest.fixture
def record(write, config):
    def record(text):
        """Run a scenario in virtual time, and return a result with its recordings, and the rules' monitor."""
        setup = RunSetup(config=config[1])
        setup.scenario = load_scenario(str(write("s.yaml", text)), setup.first_node)
        network, executor = setup.build()
        recorder = Recorder(network, executor)
        network.add_observer(recorder)
        network.power_on()
        executor.start(network.halt)
        network.advance(999 * SECOND_US)
        result = results.TestResult("a-test-case-with-a-long-name/" * 3, verdict=Verdict.FAILED)
        result.reason = str(executor.error)
        recorder.store_in(result)
        return result, executor.rule_monitor(network.nodes[0])

    return record


def samples_of(result):
    return [results.ChartSample(*lows) for lows, _ in result.samples["bms"].buckets]


def shapes(chart, css_class):
    return ElementTree.fromstring(f"<div>{chart}</div>").findall(f".//svg/*[@class='{css_class}']")


def test_the_current_leaves_the_band_when_the_dut_breaks_a_rule(record):
    result, monitor = record(IGNORES_SILENCE)
    assert "device.lost_s" in result.reason
    outside_s = [sample.time_s for sample in samples_of(result) if 20 == sample.asked_a > sample.highest_allowed_a]
    assert outside_s[0] == monitor.violations[0].start_us / SECOND_US
    assert outside_s[-1] == pytest.approx(7.9)
    assert len(shapes(current_chart(result.samples["bms"], [], has_rules=result.has_rules), "allowed")) == 1


def test_a_scenario_without_a_role_has_the_sent_limits_and_no_band(record):
    result, _ = record(
        "steps: [set: {current_a: 5, override.charge_limit_a: 12.34, override.charge_limit_v: 13}, wait_s: 2]"
    )
    last_sample = samples_of(result)[-1]
    assert last_sample.charge_limit_a == pytest.approx(12.3)
    assert last_sample.charge_limit_v == 13
    chart = current_chart(result.samples["bms"], [], has_rules=result.has_rules)
    assert shapes(chart, "limit")
    assert not shapes(chart, "allowed")


def test_the_voltage_axis_is_not_stretched_by_a_setpoint_of_0_v(record):
    result, _ = record("steps: [set: {charger_voltage_v: 0}, wait_s: 1, set: {charger_voltage_v: 16}, wait_s: 1]")
    labels_v = re.findall(r">([\d.]+) V<", voltage_chart(result.samples["bms"], []))
    assert labels_v == ["12", "13", "14", "15", "16"]


def test_a_stale_report_is_a_gap_even_in_a_long_run():
    samples = Envelope(8)
    for second in range(100):
        current_a = results.MISSING if second == 50 else 20.0
        sample = results.ChartSample(*[1.0] * len(results.ChartSample._fields))
        samples.add(list(sample._replace(time_s=second, asked_a=current_a, flowing_a=current_a)))
    chart = current_chart(samples, [], has_rules=False)
    assert len(shapes(chart, "gap")) == 1
    heights = [set(re.findall(r",([\d.]+)", line.get("points"))) for line in shapes(chart, "asked")]
    assert [len(level) for level in heights] == [1, 1]


def test_a_program_that_stops_reporting_leaves_a_gap(cli, write, config, program):
    dut = program("bus.sendall(b'< send 310 2 c8 0 >')\nwhile True: bus.recv(9999)")
    cli("test", write("s.yaml", "steps: [wait_s: 2.5, expect: asked_a < 1]"), *config, "--report", "r.html", *dut)
    assert '<rect class="gap"' in Path("r.html").read_text()


@pytest.mark.parametrize(
    ("protocol", "shown", "hidden"),
    [
        ("pylontech", ['Name: Character = "PYLON"', "FaultHot = 1", "ChargeEnable = 0"], "FaultCold"),
        ("victron", ['Name: Character = "BMSNODE"', "FaultHot = active"], "FaultCold"),
        ("sma", ['Text = "BMSNODE"'], "FaultCold"),
    ],
)
def test_the_last_frames_show_text_as_text_and_only_the_active_alarms(protocol, shown, hidden):
    sim = Simulation({"protocol": protocol})
    sim.set({"sensor.1.temperature_c": 80})
    sim.run(12)
    lines = "\n".join(describe_last_frames(sim._network.nodes[0]))
    assert [text for text in shown if text not in lines] == []
    assert hidden not in lines


def test_the_table_gives_the_shortest_and_the_longest_time_of_the_whole_run():
    reaction = Measurement("reaction time", 0.2, 3, "device.react_s")
    timeout = Measurement("time-out", 5.04, 10, "device.lost_s")
    run = [
        results.TestResult("a", verdict=Verdict.PASSED, measurements=[timeout, reaction._replace(seconds=1.5)]),
        results.TestResult("b", verdict=Verdict.FAILED, measurements=[reaction, reaction._replace(seconds=0.7)]),
    ]
    assert measured_times.as_text(run).splitlines() == [
        "The DUT's times  shortest  longest  allowed  key",
        "reaction time       0.2 s    1.5 s      3 s  device.react_s",
        "time-out            5.0 s    5.0 s     10 s  device.lost_s",
        "A reaction that never came is not in this table.",
    ]
    assert measured_times.as_text([results.TestResult("c")]) == ""


def test_the_report_fits_a_phone(record, write):
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium")
    if not chromium:
        pytest.skip("install chromium")
    result, _ = record(IGNORES_SILENCE)
    report = write("r.html", page([result], "bmsnode test " + "x" * 200, None, strict=False))
    with sync_playwright() as playwright:
        phone = playwright.chromium.launch(executable_path=chromium).new_page(viewport={"width": 360, "height": 700})
        phone.goto(report.as_uri())
        assert phone.evaluate("document.documentElement.scrollWidth") == 360
        assert phone.locator(".chart text").first.bounding_box()["height"] > 11
        assert "the DUT's set-point" in phone.inner_text("body")
        assert "device.lost_s" in phone.inner_text("table")
