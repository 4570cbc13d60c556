"""The wheel, installed by `make install` and started by the shipped units. These run in order."""

import json
import os
import re
import sys
import time
from itertools import pairwise
from pathlib import Path
from statistics import median

import pytest

from tests.support import eventually
from tests.system.shell import sh, shows

pytestmark = pytest.mark.skipif(not os.environ.get("BMSNODE_GUEST"), reason="installs a service; set BMSNODE_GUEST=1")
PROJECT = Path(__file__).parents[2]


def unit(name):
    return sh(f"systemctl show bmsnode@vcan0 -P {name}").strip()


def status():
    return json.loads(sh("bmsnode status --json"))


@pytest.fixture(scope="module", autouse=True)
def service():
    sh("systemctl enable --now bmsnode-vcan@vcan0 bmsnode@vcan0 || { journalctl -u 'bmsnode*' -n 40; false; }")
    shows("100", "01")


def test_it_is_unprivileged_and_sandboxed():
    assert sh(f"ps -o user= -p {unit('MainPID')}").strip() == "bmsnode"
    exposure = re.search(r"exposure level for \S+ ([\d.]+)", sh("systemd-analyze security bmsnode@vcan0"))[1]
    print("exposure", exposure)
    assert float(exposure) <= 2.0
    assert sh("systemd-analyze verify bmsnode@vcan0.service bmsnode-vcan@vcan0.service 2>&1") == ""


def test_can_utils_and_cantools_read_it():
    lines = sh("candump -L -n 450 vcan0 | tee frames.log").splitlines()
    statuses_s = [float(line.split()[0][1:-1]) for line in lines if " 100#" in line]
    assert len(statuses_s) == 100  # so 45 frames for every ten of these, which come 0.1 s apart
    assert median(later - earlier for earlier, later in pairwise(statuses_s)) == pytest.approx(0.1, abs=0.01)
    decoded = sh(f"{sys.executable} -m cantools decode --single-line {PROJECT}/dbc/bms.dbc < frames.log")
    assert decoded.count("State: IDLE") == 100 and "Unknown" not in decoded
    sniffed = sh("script -qc 'timeout --foreground 4 cansniffer vcan0' /dev/null", check=False)
    assert all(re.search(rf"\| {can_id} \|", sniffed) for can_id in ("100", "205", "230"))


def test_every_command_has_its_effect():
    for command, start in (
        ("02", "01003C640001"),
        ("04", "01003C640000"),
        ("01", "01003C640100"),
        ("03", "01003C640101"),
    ):
        sh(f"cansend vcan0 400#{command}; cansend vcan0 400#00")
        shows("100", start)
    sh("bmsnode set cell.1.voltage_v=3.5")
    for command, start in (("11", "0100"), ("10", "0404")):
        sh(f"cansend vcan0 400#{command}")
        shows("100", start)
    sh("bmsnode set cell.1.voltage_v=null current_a=-150")
    shows("100", "08")
    sh("bmsnode set current_a=0; cansend vcan0 400#20; cansend vcan0 400#02")
    shows("100", "01003C640001")
    sh("cansend vcan0 400#FF")
    shows("100", "01003C640101")


def test_only_the_group_may_control_it():
    other = "setpriv --reuid nobody --regid nogroup {} bmsnode command none 2>&1"
    assert "permission denied" in sh(other.format("--clear-groups"), check=False)
    assert sh(other.format("--groups bmsnode")) == ""


def test_waiting_for_an_interface_does_not_make_the_kernel_run_modprobe(run, write, tmp_path):
    daemon = run("--iface", "vcan9", "--wait")
    hook, witness = Path("/proc/sys/kernel/modprobe"), write("modprobe", f"#!/bin/sh\ntouch {tmp_path}/ran\n")
    witness.chmod(0o755)
    usual = hook.read_text()
    hook.write_text(str(witness))
    try:
        before_s = daemon.call("node")["time_s"]
        eventually(lambda: time.sleep(0.2) or daemon.call("node")["time_s"] > before_s + 1, 60)
    finally:
        hook.write_text(usual)
    assert not (tmp_path / "ran").exists()


def test_the_sandboxed_service_rejoins_an_interface_that_is_made_again():
    sh("systemctl restart bmsnode-vcan@vcan0")
    shows("100", "01")
    assert status()["bus"]["outages"] == 1


def test_a_jump_of_the_wall_clock_has_no_effect():
    for jump in ("+1 hour", "-2 hours"):
        before_s, start_s = status()["time_s"], time.monotonic()
        sh(f"date -s '{jump}'")
        shows("100", "01")
        assert 0 < status()["time_s"] - before_s < time.monotonic() - start_s + 5


def test_the_watchdog_restarts_a_hung_tick_and_the_state_survives():
    assert unit("NRestarts") == "0"
    sh("bmsnode set soc_percent=33; cansend vcan0 410#01090000F4010000; cansend vcan0 410#02")
    eventually(lambda: "50.0" in sh("cat /var/lib/bmsnode/vcan0/bms.json", check=False))
    sh(f"kill -STOP {unit('MainPID')}")
    eventually(lambda: time.sleep(1) or (unit("NRestarts"), unit("ActiveState")) == ("1", "active"), 240)
    shows("100", "010021")
    assert status()["protection"]["over_current"]["limit_a"] == 50
    assert "Watchdog timeout" in sh("journalctl -u bmsnode@vcan0")


def test_configuration_comes_from_etc_and_a_bad_one_is_not_retried():
    sh("echo 'OPTIONS=--protocol victron --web 8080' > /etc/bmsnode/vcan0.env; systemctl restart bmsnode@vcan0")
    shows("35E", "424D53")
    assert "dashboard: http://127.0.0.1:8080/" in sh("journalctl -u bmsnode@vcan0")
    sh("systemctl stop bmsnode@vcan0")
    assert unit("Result") == "success"
    sh("echo 'pak: 1' >> /etc/bmsnode/bmsnode.yaml; ! systemctl start bmsnode@vcan0")
    sh("sed -i '/^pak: 1$/d' /etc/bmsnode/bmsnode.yaml")  # every instance reads that file
    assert (unit("ActiveState"), unit("ExecMainStatus")) == ("failed", "2")


def test_the_documented_drop_in_lets_a_serial_adapter_in():
    """The guest's console stands in for the adapter."""
    page = (PROJECT / "docs" / "systemd.md").read_text().partition("## A serial adapter")[2]
    drop_in = page.split("```")[1].removeprefix("ini").replace("ttyACM", "ttyS")
    path = Path("/etc/systemd/system/bmsnode@usb.service.d/override.conf")
    path.parent.mkdir(exist_ok=True)
    sh("chgrp dialout /dev/ttyS0 && chmod 660 /dev/ttyS0")
    try:
        for text, opens in ((drop_in.replace("PrivateDevices=no", ""), False), (drop_in, True)):
            path.write_text(text)
            sh("systemctl daemon-reload && systemctl restart bmsnode@usb")
            status = json.loads(sh("bmsnode status --json --control /run/bmsnode/usb/control.sock"))
            assert ("could not open port" in str(status["bus"]["trouble"])) != opens
    finally:
        sh(f"systemctl stop bmsnode@usb; rm -r '{path.parent}'; systemctl daemon-reload")


def test_uninstall_leaves_only_the_users_files():
    # From a copy, as pytest itself is running from the installation.
    sh("cp -a /usr/local/lib/bmsnode /tmp/kept")
    sh(f"make -C {PROJECT} uninstall")
    left = sh("find /etc /usr/local -name 'bmsnode*'").split()
    sh("mv /tmp/kept /usr/local/lib/bmsnode")
    assert left == ["/etc/bmsnode", "/etc/bmsnode/bmsnode.yaml"]
    assert "vcan0" not in sh("ip link")
