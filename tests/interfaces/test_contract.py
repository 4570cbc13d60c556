"""A node behaves the same on every interface that needs no CAN in the kernel. tests/system covers SocketCAN."""

import os
import threading

import can
import pytest

from tests.interfaces.contract import keeps_the_contract
from tests.interfaces.serial_adapter import Adapter
from tests.support import eventually, message, next_frame


@pytest.mark.parametrize(
    "_", [pytest.param(0, marks=pytest.mark.bms(iface=iface), id=str(iface)) for iface in (None, "virtual:a")]
)
def test_in_process(live_bms, _):
    keeps_the_contract(live_bms.bus())


@pytest.mark.bms(iface="virtual:a")
def test_closing_ends_the_threads_of_a_virtual_bus(live_bms):
    threads = [thread for thread in threading.enumerate() if thread.name.endswith(("(_run_reader)", "(_run_writer)"))]
    assert threads
    live_bms.close()
    eventually(lambda: not any(thread.is_alive() for thread in threads))


def test_virtual_time(bms):
    keeps_the_contract(bms.bus())


def test_a_serial_adapter_that_comes_late_echoes_and_is_unplugged(run, tmp_path):
    daemon = run("--iface", f"slcan:{tmp_path}/tty", "--wait", "--log", "frames.log")
    for command, status in ((b"t400102\r", b"3C6400010000"), (b"t400101\r", b"3C6401010000")):
        adapter = Adapter(tmp_path / "tty")
        eventually(lambda: "flowing again" in daemon.log.rpartition("carries on")[2] and adapter.lines)  # noqa: B023
        os.write(adapter.fd, command)
        eventually(lambda: any(line.endswith(status) for line in adapter.lines[-10:]))  # noqa: B023
        adapter.unplug()
        eventually(lambda: daemon.call("node")["bus"]["trouble"])
    node = daemon.call("node")
    assert (node["counters"]["frames_received"], node["bus"]["outages"]) == (2, 3)
    assert daemon.stop() == 0
    with can.LogReader("frames.log") as log:
        assert [frame.arbitration_id for frame in log if frame.is_rx] == [0x400, 0x400]


def test_nodes_on_two_buses_keep_apart(run, write):
    daemon = run(
        "--config", write("c.yaml", "nodes: [name: a, {name: b, id_offset: 8}, {name: c, iface: 'virtual:x'}]")
    )
    bus = daemon.bus()
    bus.send(message("400#02"))
    next_frame(bus, 0x100, lambda data: data[4:6] == b"\0\1")
    next_frame(bus, 0x108, lambda data: data[4:6] == b"\1\1")
    eventually(lambda: daemon.call("node?node=c")["readings"]["charge_enabled"])


def test_the_live_fixture_has_the_members_of_a_simulation(live_bms, write):
    bus = live_bms.bus()
    reader = can.BufferedReader()
    notifier = can.Notifier(bus, [reader], timeout=0.1)
    assert len([frame for frame in live_bms.run(1) if frame.arbitration_id == 0x100]) >= 10 and live_bms.time_s >= 1
    live_bms.send("400#02")
    assert not live_bms.readings.charge_enabled
    eventually(lambda: reader.get_message(20).arbitration_id == 0x400)
    bus.send_periodic(message("305#00"), 0.1)
    live_bms.play(
        write("s.yaml", "steps: [{expect_frame: '305#00', within_s: 20}, expect: heard.BMS_Command.Command == 2]")
    )
    with pytest.raises(ValueError, match="put these keys in the marker"):
        live_bms.play("cold-morning")
    live_bms.close()
    assert notifier.stopped and notifier.exception is None
