"""A CAN controller's troubles, on the kernel's own slcan driver with a pty for its serial line."""

import fcntl
import os
import struct
import termios
from pathlib import Path

import pytest

from tests.interfaces.serial_adapter import Adapter
from tests.support import eventually
from tests.system.shell import sh

N_SLCAN, GET_NAME = 17, 0x8910
pytestmark = pytest.mark.skipif(
    not os.environ.get("BMSNODE_GUEST"), reason="it loads a kernel module; set BMSNODE_GUEST=1"
)


@pytest.fixture
def adapter():
    sh("modprobe slcan")
    adapter = Adapter(Path("tty"), echoes=False)
    fcntl.ioctl(adapter.device, termios.TIOCSETD, struct.pack("i", N_SLCAN))
    adapter.name = fcntl.ioctl(adapter.device, GET_NAME, bytes(256)).partition(b"\0")[0].decode()
    sh(f"ip link set {adapter.name} type can bitrate 500000 && ip link set {adapter.name} up")
    yield adapter
    fcntl.ioctl(adapter.device, termios.TIOCSETD, struct.pack("i", 0))


def test_bus_off_is_an_outage_and_the_fault_is_announced_again(run, adapter):
    daemon = run("--iface", adapter.name)

    def bus():
        return daemon.call("node")["bus"]

    eventually(lambda: bus()["state"] == "error-active")
    os.write(adapter.fd, b"sp000130\r")
    eventually(lambda: bus()["state"] == "error-passive")
    assert bus()["trouble"] is None and "error-passive" in daemon.log

    os.write(adapter.fd, b"sb256256\r")
    eventually(lambda: "bus-off" in (bus()["trouble"] or ""))
    before = daemon.call("node")
    daemon.call("set", {"cell.7.voltage_v": 3.75})
    eventually(lambda: bus()["frames_dropped"] > before["bus"]["frames_dropped"] + 100, 60)
    assert daemon.call("node")["counters"]["frames_sent"] == before["counters"]["frames_sent"]

    sh(f"ip link set {adapter.name} down && ip link set {adapter.name} up")
    eventually(lambda: any(line.startswith(b"t1018010007") for line in adapter.lines), 60)
    eventually(lambda: bus()["trouble"] is None)
    assert bus()["outages"] == 1


def test_a_lost_carrier_is_an_outage_and_its_reason_stays_true(run):
    daemon = run("--iface", "vx0", "--wait", "--protocol", "tabos")
    try:
        for change, trouble in (
            ("add vx0 type vxcan peer name vx1", "the interface is down"),
            ("set vx0 up", "the interface has no carrier"),
            ("set vx1 up", None),
        ):
            sh(f"ip link {change}")
            eventually(lambda: daemon.call("node")["bus"]["trouble"] == trouble, 60)  # noqa: B023
    finally:
        sh("ip link delete vx0")
