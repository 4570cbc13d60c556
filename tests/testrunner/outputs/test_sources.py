"""`bmsnode test` reads each kind of source from a running program."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from bmsnode.testrunner import supervisor
from bmsnode.testrunner.outputs import broker
from tests.support import BMSNODE, eventually

SHOWS_53 = "steps: [{expect: output.soc_percent == 53, within_s: 5}]"
PRINTED_SOC = {"soc_percent": {"stdout": r"SOC=(\d+)"}}
PUBLISHED_SOC = {"soc_percent": {"mqtt": "bms/+/state", "json": "soc"}}
PRINTS = "while True: print('SOC=53'); time.sleep(0.05)"
PUBLISHES = """
broker = socket.create_connection(("127.0.0.1", int(os.environ["BMSNODE_MQTT_PORT"])))
broker.sendall(b"\\x10\\x0c\\0\\4MQTT\\4\\2\\0\\0\\0\\0")
body = b'\\0\\x0bbms/1/state{"soc": 53}'
broker.sendall(bytes([0x31, len(body)]) + body)
time.sleep(99)
"""
SERVES = """
server = socket.create_server(("127.0.0.1", PORT))
while True:
    client, _ = server.accept()
    client.recv(9999)
    client.sendall(b'HTTP/1.0 200 OK\\r\\n\\r\\n{"battery": {"soc": 53}}')
    client.close()
"""
IDLES = "time.sleep(99)"


def has_mosquitto():
    try:
        return bool(broker.find_mosquitto())
    except ValueError:
        return False


needs_mosquitto = pytest.mark.skipif(not has_mosquitto(), reason="Mosquitto is not installed")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture
def arguments(write):
    def arguments(outputs, scenario=SHOWS_53, **device):
        config = write("c.yaml", json.dumps({"device": {"outputs": outputs, **device}}))
        return "test", write("s.yaml", scenario), "--config", config

    return arguments


def test_a_pipeline_does_not_hold_its_lines_back(cli, arguments, program):
    _, *command = program(PRINTS)
    result = cli(*arguments(PRINTED_SOC), "--", "sh", "-c", '"$@" | grep SOC | tr -d x >&2', "sh", *command)
    assert result.exit_code == 0, result.output


def test_a_printed_line_has_the_exact_time_in_virtual_time(cli, arguments, write):
    dut = write("dut.py", "import can, time\ncan.Bus()\ntime.sleep(7.25)\nprint('SOC=53')\ntime.sleep(99)")
    scenario = "steps: [wait_s: 10, expect: output.soc_percent == 53 and output_age_s.soc_percent == 2.75]"
    result = cli(*arguments(PRINTED_SOC, scenario), "--virtual-time", "--", sys.executable, dut)
    assert result.exit_code == 0, result.output


@needs_mosquitto
def test_each_job_has_its_own_broker(cli, arguments, program, write):
    result = cli(*arguments(PUBLISHED_SOC), write("t.yaml", SHOWS_53), "--jobs", 2, *program(PUBLISHES))
    assert result.stdout.endswith("2 scenarios: 2 passed\n"), result.output


@needs_mosquitto
def test_a_running_broker_is_used_without_the_retained_messages_of_an_earlier_run(cli, arguments, program, write):
    port = free_port()
    settings = write("mosquitto.conf", f"listener {port} 127.0.0.1\nallow_anonymous true\nlog_dest stderr\n")
    with subprocess.Popen([broker.find_mosquitto(), "-c", settings], stderr=subprocess.PIPE) as running:
        try:
            assert any(line.endswith(b" running\n") for line in running.stderr)
            shared = {"host": "127.0.0.1", "port": port}
            assert cli(*arguments(PUBLISHED_SOC, mqtt=shared), *program(PUBLISHES)).exit_code == 0
            second = cli(*arguments(PUBLISHED_SOC, SHOWS_53.replace("s: 5", "s: 0.3"), mqtt=shared), *program(IDLES))
            assert "Nothing was published" in second.stderr
            private = cli(*arguments(PUBLISHED_SOC, mqtt={"port": port}), *program(IDLES))
            assert "if a broker already runs there" in private.stderr
        finally:
            running.kill()


def test_http_is_polled(cli, arguments, program):
    port = free_port()
    outputs = {"soc_percent": {"http": f"http://127.0.0.1:{port}/status", "json": "battery.soc"}}
    assert cli(*arguments(outputs), *program(SERVES.replace("PORT", str(port)))).exit_code == 0


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ({"command": "cat amps", "scale": 0.1}, "open('amps', 'w').write('100'); time.sleep(1); os.remove('amps')"),
        ({"stdout": "I=(.*)"}, "for _ in range(8): print('I=10'); time.sleep(0.1)"),
    ],
)
def test_an_output_is_the_current_and_goes_stale(cli, arguments, program, keys, text):
    scenario = "steps: [{expect: current_a > 9, within_s: 3}, {expect: asked_a >= 0, for_s: 9}]"
    result = cli(*arguments({"amps": keys}, scenario, set={"current_a": "output.amps"}), *program(f"{text}\n{IDLES}"))
    assert "The DUT has not reported its current since" in result.stdout
    assert result.stdout.endswith("1 undecided\n")


def test_a_slow_poll_does_not_blame_the_dut(cli, arguments, program):
    outputs = {"soc_percent": {"command": "test -e asked && sleep 9; touch asked; echo 52"}}
    result = cli(*arguments(outputs, SHOWS_53.replace("s: 5", "s: 1.5"), react_s=1), *program(IDLES))
    assert "too long for device.react_s" in result.stdout
    assert result.stdout.endswith("1 undecided\n")


@pytest.mark.parametrize(
    ("keys", "text", "evidence"),
    [
        ({"stdout": "soc (.*)"}, PRINTS, "    SOC=53\n"),
        ({"stdout": "(SOC)"}, PRINTS, "'SOC' is not a number"),
        ({"command": "echo no such bus >&2; exit 3"}, IDLES, "exited with code 3: no such bus"),
        pytest.param({"mqtt": "bms/soc"}, PUBLISHES, 'bms/1/state {"soc": 53}', marks=needs_mosquitto),
    ],
)
def test_an_output_that_never_matches_is_a_configuration_error(cli, arguments, program, write, keys, text, evidence):
    outputs = {"soc_percent": keys, "fault.over_temperature": {"stdout": "hot=(.*)"}, "cell_v[99]": {"stdout": "(x)"}}
    scenario = SHOWS_53.replace("s: 5", "s: 0.6")
    result = cli(*arguments(outputs, scenario), write("t.yaml", scenario), *program(text))
    assert result.exit_code == 2
    assert result.stdout.endswith("0 passed, 2 undecided\n")
    assert evidence in result.stderr
    assert "fault.over_temperature" not in result.stderr


@pytest.mark.parametrize(("current_a", "exit_code"), [(0, 0), (-20, 2)])
def test_an_output_may_stay_unseen_while_its_reading_is_not_available(cli, arguments, write, current_a, exit_code):
    dut = write("dut.py", "import can, time\ncan.Bus()\nprint('SOC=53')\ntime.sleep(99)")
    outputs = {**PRINTED_SOC, "time_to_empty_min": {"stdout": r"left=(\d+)"}}
    scenario = f"steps: [set: {{current_a: {current_a}}}, wait_s: 25, expect: output.soc_percent == 53]"
    options = ["--protocol", "nmea2000", "--virtual-time"]
    result = cli(*arguments(outputs, scenario), *options, "--", sys.executable, dut)
    assert result.exit_code == exit_code, result.output


@pytest.mark.parametrize(
    ("outputs", "device", "options", "message"),
    [
        (PUBLISHED_SOC, {}, ["--virtual-time", "--", sys.executable, __file__], "`mqtt` works only in real time"),
        (PUBLISHED_SOC, {"mqtt": {"port": 1}}, ["--jobs", 2, "--", "true"], "--jobs needs a broker for each job"),
        (PUBLISHED_SOC, {}, [], "cannot learn the broker's port"),
        ({"soc_percent": {"command": "true"}}, {}, ["--jobs", 2, "--", "true"], "all jobs would ask the same DUT"),
        (PRINTED_SOC, {}, [], "give a COMMAND"),
    ],
)
def test_a_source_that_cannot_work_is_refused(cli, arguments, outputs, device, options, message):
    result = cli(*arguments(outputs, **device), *options)
    assert result.exit_code == 2
    assert message in result.stderr


def test_a_missing_broker_or_client_gives_the_remedy(cli, arguments, monkeypatch):
    monkeypatch.setattr(broker.shutil, "which", lambda *_, **__: None)
    assert "apt install mosquitto" in cli(*arguments(PUBLISHED_SOC), "--", "true").stderr
    monkeypatch.delitem(sys.modules, "bmsnode.testrunner.outputs.mqtt")
    monkeypatch.setitem(sys.modules, "paho.mqtt.client", None)
    monkeypatch.setattr("importlib.metadata.requires", lambda _: ["paho-mqtt>=2; extra == 'mqtt'"])
    assert " 'paho-mqtt>=2'\n" in cli(*arguments(PUBLISHED_SOC), "--", "true").stderr


def test_simulate_refuses_a_source_that_it_cannot_read(cli, arguments):
    _, *others = arguments(PRINTED_SOC)
    result = cli("simulate", *others)
    assert result.exit_code == 2
    assert "only `bmsnode test` reads `stdout`" in result.stderr


def test_an_output_that_nothing_uses_gets_a_warning(cli, arguments):
    result = cli(*arguments({"level": {"stdout": "(.)"}, **PRINTED_SOC}), "--list")
    assert "device.outputs.level is not tested" in result.output


@needs_mosquitto
@pytest.mark.skipif(sys.platform != "linux", reason="the processes are found in /proc")
def test_no_broker_or_command_outlives_a_killed_run(arguments, program):
    outputs = {**PUBLISHED_SOC, "voltage_v": {"command": "touch asked; sleep 99 | cat"}}
    scenario = "steps: [wait_s: 60]"
    with subprocess.Popen([*BMSNODE, *map(str, arguments(outputs, scenario)), *program(IDLES)]) as running:
        try:
            eventually(Path("asked").exists)
            started = set(supervisor.descendants(running.pid))
        finally:
            running.kill()
    assert len(started) >= 6
    eventually(lambda: not started & set(supervisor.descendants(1)))
