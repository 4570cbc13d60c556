"""How `bmsnode test` reports a warning, a skipped test case, and a test case that does not involve the DUT."""

import os
import pty
import re
import subprocess
from contextlib import suppress
from pathlib import Path
from unittest import SkipTest
from xml.etree import ElementTree

import pytest

from bmsnode import Simulation
from tests.support import BMSNODE

ADVISORY = "steps: [{expect_frame: '123#', within_s: 0.1, severity: advisory}]"
BATTERY_ONLY = "steps: [wait_s: 1, expect: not faulted]"


def test_a_warning_is_shown_everywhere_and_passes(cli, write):
    write("a.yaml", ADVISORY)
    write("b.yaml", "steps: [wait_s: 0.1]")
    result = cli("test", "a.yaml", "b.yaml", "--junit", "j.xml", "--report", "r.html")
    assert result.exit_code == 0
    assert result.stdout.startswith("WARNING    a\n    a.yaml:1: expected the frame 123#")
    assert result.stdout.endswith("2 scenarios: 0 passed, 1 warning, 1 skipped\n")
    case = ElementTree.parse("j.xml").find(".//testcase")
    assert [child.tag for child in case] == ["system-out"]
    assert case[0].text.startswith("warning: a.yaml:1: expected the frame 123#")
    assert '<h1 class="warning">' in Path("r.html").read_text()
    assert '<b class="warning">Warning</b>' in Path("r.html").read_text()


def test_a_warning_fails_a_strict_run(cli, write):
    result = cli("test", write("a.yaml", ADVISORY), "--strict", "--junit", "j.xml", "--report", "r.html")
    assert result.exit_code == 1
    assert "expected the frame 123#" in ElementTree.parse("j.xml").find(".//failure").get("message")
    assert '<h1 class="failed">' in Path("r.html").read_text()


@pytest.mark.parametrize("command", ["simulate a.yaml --junit j.xml", "run --scenario a.yaml --listen 0 --duration 1"])
def test_simulate_and_run_print_a_warning_and_succeed(finished, write, command):
    write("a.yaml", ADVISORY)
    result = finished(*command.split())
    assert result.returncode == 0
    assert "warning: a.yaml:1: expected the frame 123#" in result.stderr
    if "--junit" in command:
        assert [child.tag for child in ElementTree.parse("j.xml").find(".//testcase")] == ["system-out"]


def test_device_skip_gives_the_users_reason_and_warns_only_of_an_unknown_pattern(cli, write):
    write("c.yaml", "device: {skip: {'manual-*': It has a button, resume-*: By design, stop-silense: Later}}")
    write("all/manual-reset.yaml", "steps: [expect: heard.Unknown.Signal]")
    write("all/other.yaml", BATTERY_ONLY)
    result = cli("test", "all", "--config", "c.yaml")
    assert result.exit_code == 0
    assert "skipped    all/manual-reset: by device.skip: It has a button\n" in result.stdout
    assert [line for line in result.stderr.splitlines() if "warning" in line] == [
        "warning: device.skip: unknown scenario 'stop-silense'; did you mean 'stop-silence'?"
    ]


def test_play_honours_device_skip(write):
    sim = Simulation({"device": {"skip": {"resume-*": "It has a button", "own": "Later"}}})
    with pytest.raises(SkipTest, match=r"by device\.skip: It has a button"):
        sim.play("charger/resume-fault")
    with pytest.raises(SkipTest, match="Later"):
        sim.play(write("own.yaml", BATTERY_ONLY))
    sim.play(write("other.yaml", BATTERY_ONLY))
    assert sim.time_s == 1


def test_list_describes_each_case_and_runs_nothing(cli, write):
    write("c.yaml", "device: {skip: {b: It has a button}}")
    write("all/a.yaml", "{description: It must wait., steps: [wait_s: 999]}")
    write("all/b.yaml", BATTERY_ONLY)
    write("all/cc.yaml", "steps: [until_sent: charge_limit_a]")
    report = write("j.xml", "<testsuites/>")
    result = cli("test", "all", "--list", "--config", "c.yaml", "--junit", "j.xml", "--", "touch", "ran")
    assert result.exit_code == 0
    assert result.stdout.splitlines() == [
        "all/a   It must wait.",
        "all/b",
        "        skipped: by device.skip: It has a button",
        "all/cc",
        "        skipped: all/cc.yaml:1: steps.1.until_sent: protocol bms does not carry charge_limit_a",
    ]
    assert report.exists()
    assert not Path("ran").exists()


def test_a_dut_that_does_nothing_is_told_that_only_the_battery_was_tested(cli, write, program):
    idle = program("bus.sendall(b'< send 123 0 >'); time.sleep(99)")
    result = cli("test", write("s.yaml", BATTERY_ONLY), "--junit", "j.xml", "--report", "r.html", *idle)
    assert result.exit_code == 0
    assert result.stdout.count("only the battery was tested") == 2
    assert "only the battery was tested" in ElementTree.parse("j.xml").find(".//system-out").text
    assert "Note: only the battery was tested" in Path("r.html").read_text()


@pytest.mark.parametrize(
    ("expectation", "note"),
    [("charging", "; every expectation is about the battery, on which the DUT acted"), ("asked_a > 1", "")],
)
def test_a_dut_that_drives_the_battery_is_not_told_so(cli, write, config, program, expectation, note):
    scenario = write("s.yaml", f"steps: [{{expect: {expectation}, within_s: 9}}]")
    charger = program("while True: bus.sendall(b'< send 310 2 64 0 >'); time.sleep(0.1)")
    result_line, tally = cli("test", scenario, *config, *charger).stdout.splitlines()
    assert result_line.endswith(f" s{note}")
    assert tally == "1 scenario: 1 passed"


def test_without_a_command_the_bus_and_the_control_socket_are_named_once(cli, write):
    result = cli("test", write("a.yaml", ADVISORY), write("b.yaml", ADVISORY))
    assert re.fullmatch(r"bus: socketcand 127\.0\.0\.1:[1-9]\d*\ncontrol socket: /\S+\n", result.stderr)


def test_a_terminal_shows_the_progress(write):
    write("[b]a.yaml", BATTERY_ONLY)
    write("b.yaml", BATTERY_ONLY)
    screen, terminal = pty.openpty()
    shown = b""
    command = [*BMSNODE, "test", "[b]a.yaml", "b.yaml"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as run:
        os.close(terminal)
        with suppress(OSError):  # Reading fails once the command has closed the terminal.
            while data := os.read(screen, 4096):
                shown += data
        piped = run.stdout.read()
    os.close(screen)
    assert b"1 of 2: [b]a" in shown
    assert b"2 of 2: b" in shown
    assert b"0:00:0" in shown
    assert [line.split()[0] for line in piped.splitlines()] == [b"passed", b"passed", b"2"]
