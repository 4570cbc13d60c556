import json
import subprocess

import pytest

from bmsnode.files import bundled, yaml
from bmsnode.sim.config import Config
from tests.support import BMSNODE


def test_the_shipped_configuration_is_the_defaults(cli):
    path = bundled.ROOT / "config" / "bmsnode.yaml"
    assert yaml.load(path).data == Config().model_dump()
    assert path.read_text() == cli("export", "config").stdout


def test_exports(cli):
    assert "cells: 15" in cli("export", "config", "--protocol", "pylontech").stdout
    assert "BO_ 256 BMS_Status" in cli("export", "dbc").stdout
    assert "Type=notify" in cli("export", "systemd").stdout
    assert "type vcan" in cli("export", "systemd", "--unit", "vcan").stdout
    for kind, key in (("config", "pack"), ("scenario", "steps"), ("profile", "send"), ("cell", "curve")):
        assert key in json.loads(cli("export", "schema", "--of", kind).stdout)["properties"]


def test_check_reports_every_file_and_the_bus_load(cli, write):
    result = cli("check", write("bad.yaml", "pak: {}"), "bms", "demo", "nca", "tabos")
    assert result.exit_code == 2 and "bad.yaml:1" in result.stderr
    assert result.stdout.count("a valid") == 4
    assert "45 frames a second" in result.stdout and "1.2 % of 500 kbit/s" in result.stdout  # 45 frames of 135 bits
    assert "87 % loaded" in cli("check", "bms", "--bitrate", 7000).stderr


def test_spi_prints_a_line_a_word(cli):
    lines = cli("spi", "01C2B6E2", "0x038716ca", "F800030A", "F800030A", "F800030A", "6F8002EC", "--chips", 2).stdout
    _, _, first, second, beyond, bad = lines.splitlines()
    assert "device 0, 0E (control_low) = 15" in first
    assert "device 1, 0E (control_low) = 15" in second
    assert beyond.startswith("F800030A 00000000") and "dropped" in bad


def test_the_spi_log_shows_the_words_behind_the_readings(cli):
    text = cli("simulate", "--duration", 0.2, "--set", "cell.9.voltage_v=3.4", "--spi-log", "-").stdout
    assert all(word in text for word in ("01D2B412 ", "01C2B6E2 ", "038716CA ", "device 1, 02 (cell_3) = code 245"))


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("simulate dmeo", "did you mean 'demo'"),
        ("simulate --config gone.yaml", "gone.yaml: No such file"),
        ("simulate --config .", "Is a directory"),
        ("simulate --set current_a", "INPUT=VALUE"),
        ("simulate --set current_a=3,7", "decimals with a point"),
        ("simulate --duration nan", "not a number"),
        ("simulate --log a.xyz", "unknown log format"),
        ("simulate --log gone/a.log", "cannot write"),
        ("simulate --plot a.xyz", "unknown picture format"),
        ("run --iface vcan0 --listen 1", "choose one"),
        ("run --listen 99999", "[HOST:]PORT"),
        ("export dbc --protocol tabos", "export eds"),
        ("export eds --protocol bms", "not CANopen"),
        ("check a.dbc", "profile new"),
        ("set current_a -20", "INPUT=VALUE"),
        ("spi xyz", "not a 32-bit word"),
        ("status", "no node is running"),
        ("set current_a=1 --control gone.sock", "no node answers"),
    ],
)
def test_a_mistake_gets_a_message_and_exit_code_2(cli, arguments, expected):
    result = cli(*arguments.split())
    assert result.exit_code == 2 and expected in result.stderr


def test_a_full_disk_or_a_closed_pipe_gets_a_message(tmp_path):
    (tmp_path / "full.log").symlink_to("/dev/full")
    for log, expected in (("full.log", "No space left"), ("-", "its reader has gone")):
        command = [*BMSNODE, "simulate", "--duration", "600", "--log", log]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as child:
            child.stdout.close()
            stderr = child.stderr.read()
        assert child.returncode == 1 and expected in stderr.splitlines()[-1] and "Traceback" not in stderr
