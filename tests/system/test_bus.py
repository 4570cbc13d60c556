"""SocketCAN on a real kernel, and what goes wrong with it."""

import signal
import subprocess
import time
from itertools import pairwise

import can
import pytest

from tests.interfaces.contract import keeps_the_contract
from tests.support import BMSNODE, eventually, message, next_frame
from tests.system.shell import create, sh, shows


@pytest.fixture(autouse=True)
def vcan():
    create()
    yield
    sh("ip link delete vcan0", check=False)


@pytest.fixture
def bus():
    with can.Bus("vcan0", "socketcan") as bus:
        yield bus


def test_socketcan_keeps_the_contract_and_filters_in_the_kernel(run, bus):
    daemon = run("--iface", "vcan0", "--log", "frames.log")
    keeps_the_contract(bus)
    daemon.stop()
    assert [frame.arbitration_id for frame in can.LogReader("frames.log") if frame.is_rx] == [0x400, 0x400, 0x410]


def test_an_interface_that_will_not_do_gets_its_remedy(profile):
    fd = profile('BO_ 1 M: 64 BMS\n SG_ S : 0|8@1+ (1,0) [0|0] "" OTHER\n', "send: {M: {period_ms: 100}}")["protocol"]
    for change, said in (
        ("set vcan0 down", "sudo ip link set vcan0 up"),
        ("set vcan0 mtu 16 up", "needs CAN FD"),
        ("delete vcan0", "sudo ip link add dev vcan0 type vcan"),
    ):
        sh(f"ip link {change}")
        result = subprocess.run([*BMSNODE, "run", "--iface", "vcan0", "--protocol", fd], capture_output=True, text=True)
        assert result.returncode == 2 and said in result.stderr


def test_candump_sees_fd_with_a_29_bit_id(run, profile):
    dbc = f'BO_ {0x98FF50E5} M: 12 BMS\n SG_ S : 88|8@1+ (1,0) [0|0] "" OTHER\n'
    run("--iface", "vcan0", "--protocol", profile(dbc, "send: {M: {period_ms: 48, signals: {S: cells}}}")["protocol"])
    assert "18FF50E5##" in (line := sh("candump -L -n 1 vcan0")) and line.strip().endswith("00" * 11 + "18")


def test_the_kernels_iso_tp_reads_the_cells_and_reads_and_clears_a_fault(run, write):
    daemon = run("--iface", "vcan0", "--set", "current_a=-150", "--config", write("c.yaml", "pack: {noise: 0}"))
    shows("100", "08")
    daemon.call("set", {"current_a": 0, "cell.24.voltage_v": 3.456})

    def uds(request, flow=""):
        ends = "-s 500 -d 501 vcan0"
        return sh(f"timeout 20 isotprecv {flow} {ends} & sleep 1; echo {request} | isotpsend {ends}; wait").split()

    for flow in ("", "-b 1 -m 5"):
        reply = uds("22 02 00", flow)
        assert (len(reply), reply[:3], reply[-2:]) == (51, ["62", "02", "00"], ["0D", "80"])
    assert uds("19 02 FF") == ["59", "02", "09", "00", "00", "20", "09"]
    assert (uds("14 FF FF FF"), uds("19 02 FF")) == (["54"], ["59", "02", "09"])


def test_node_guarding_and_sixteen_tabos_switches(run, bus, write):
    nodes = ", ".join(f"{{tabos: {{switch: {n}}}}}" for n in range(16))
    run("--iface", "vcan0", "--config", write("c.yaml", f"protocol: tabos\npack: {{cells: 4}}\nnodes: [{nodes}]"))
    assert [next_frame(bus, 0x710 + n).data for n in range(16)] == [b"\0"] * 16
    sh("cansend vcan0 000#8000; cansend vcan0 71F#R")
    assert next_frame(bus, 0x71F, bool).data == b"\x7f"


def test_it_outlives_an_interface_that_is_late_goes_down_and_is_made_again(run):
    sh("ip link delete vcan0")
    daemon = run("--iface", "vcan0", "--wait", "--set", "soc_percent=33")
    outages = (
        ("sleep 10", create),
        ("ip link set vcan0 down; sleep 2", lambda: sh("ip link set vcan0 up")),
        ("ip link delete vcan0; sleep 2", create),
    )
    for number, (outage, repair) in enumerate(outages, 1):
        before_s = daemon.call("node")["time_s"]
        sh(outage)
        eventually(lambda: time.sleep(0.2) or daemon.call("node")["time_s"] > before_s + 2, 60)  # noqa: B023
        repair()
        repaired_s = daemon.call("node")["time_s"]
        with can.Bus("vcan0", "socketcan") as bus:
            assert next_frame(bus, 0x100).data[2] == 33
            assert daemon.call("node")["time_s"] - repaired_s < 1  # on the node's clock, which an emulator cannot rush
            bus.send(message(f"400#0{1 + number % 2}"))
            next_frame(bus, 0x100, lambda data: data[4] == 1 - number % 2)  # noqa: B023
        eventually(lambda: daemon.log.count("flowing again") == number)  # noqa: B023
        assert daemon.call("node")["bus"]["outages"] == daemon.log.count("carries on") == number


def test_a_full_queue_blocks_nothing_and_leaves_no_backlog(run):
    daemon = run("--iface", "vcan0")
    sh("tc qdisc add dev vcan0 root tbf rate 1kbit burst 64 limit 160")
    eventually(lambda: daemon.call("node")["bus"]["trouble"])
    daemon.call("set", {"cell.7.voltage_v": 3.75})
    eventually(lambda: time.sleep(2) or daemon.call("node")["time_s"] > 60, 180)
    with can.Bus("vcan0", "socketcan") as bus:
        sh("tc qdisc delete dev vcan0 root")
        frames = [bus.recv(20) for _ in range(150)]
    assert any(frame.arbitration_id == 0x101 and frame.data[:3] == b"\1\0\7" for frame in frames)
    assert frames[-1].timestamp - frames[0].timestamp > 2.5  # 45 a second, as ever
    assert daemon.log.count("queue is full") == 1 and daemon.call("node")["bus"]["frames_dropped"] > 1500


def test_a_flood_does_not_stop_the_tick(run):
    daemon = run("--iface", "vcan0")
    floods = [
        subprocess.Popen(["cangen", "vcan0", "-i", "-g", "0.2", *options])
        for options in (["-e"], ["-I", "400", "-L", "1", "-D", "02"])
    ]
    try:
        before_s = daemon.call("node")["time_s"]
        eventually(lambda: time.sleep(1) or daemon.call("node")["time_s"] > before_s + 5, 120)
        shows("100", "01003C6400")
    finally:
        for flood in floods:
            flood.terminate()
            flood.wait()
    assert daemon.call("node")["counters"]["frames_received"] > 500 and daemon.log.count("command charge-disable") == 1


def test_no_burst_follows_a_stop_of_five_seconds(run, bus):
    daemon = run("--iface", "vcan0")
    next_frame(bus, 0x100)
    daemon.process.send_signal(signal.SIGSTOP)
    time.sleep(5)
    daemon.process.send_signal(signal.SIGCONT)
    stamps_s = [next_frame(bus, 0x100).timestamp for _ in range(40)]
    gaps_s = [later - earlier for earlier, later in pairwise(stamps_s)]
    assert sum(gap_s < 0.02 for gap_s in gaps_s) < 10  # catching up would make all 39 so short
    assert daemon.call("status")["counters"]["missed_ticks"] >= 49


def test_two_nmea_2000_processes_settle_one_address(run, bus, write):
    for name in ("port", "starboard"):
        run("--iface", "vcan0", "--config", write(f"{name}.yaml", f"{{name: {name}, protocol: nmea2000}}"))
    assert next_frame(bus, 0x19F21424, seconds=60) and next_frame(bus, 0x19F21423, seconds=60)
