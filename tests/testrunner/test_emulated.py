"""`bmsnode test --iface emulated:can0`."""

import sys

import pytest

from bmsnode.errors import InputError
from bmsnode.testrunner.real_time import faketime

PRELUDE = """
import socket, struct, sys, time
def raw(name):
    bus = socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW)
    bus.bind((name,))
    return bus
def frame(can_id, data):
    return struct.pack("IB3x8s", can_id, len(data), data)
"""
EMULATED = ("--iface", "emulated:can0")


def python(text):
    return ["--", sys.executable, "-S", "-c", f"{PRELUDE}{text}\ntime.sleep(999)", "{channel}"]


def test_the_program_of_each_job_hears_the_first_frame_and_is_heard(cli, write):
    scenario = write("s.yaml", "steps: [{expect_frame: '123#0001', within_s: 10}]")
    program = python("time.sleep(0.2)\nbus = raw(sys.argv[1])\nbus.send(frame(0x123, bus.recv(16)[:2]))")
    result = cli("test", scenario, write("t.yaml", scenario.read_text()), "--jobs", 2, *EMULATED, *program)
    assert result.exit_code == 0 and "2 passed" in result.stdout, result.output


def test_two_interfaces_stay_separate(cli, write):
    config = write("c.yaml", "nodes: [{iface: 'emulated:can0'}, {iface: 'emulated:can1', protocol: pylontech}]")
    scenario = write("s.yaml", "steps: [{expect_frame: '123#010203', within_s: 20}]")
    program = """
buses = [raw("can0"), raw("can1")]
first = {buses[0].recv(16)[1] for _ in range(30)}
second = {buses[1].recv(16)[1] for _ in range(3)}
try:
    raw("")
except OSError:
    for bus in buses:
        bus.send(frame(0x123, bytes([*sorted(first - {3}), *second])))
"""
    result = cli("test", scenario, "--config", config, *python(program))
    assert result.exit_code == 0, result.output
    assert "cannot be bound to several emulated interfaces" in result.stderr


@pytest.mark.parametrize(
    ("packet", "reason"),
    [
        (
            "frame(0x123, b'a')[:13]",
            "123#61: a write to a CAN socket has 16 bytes, or 72 for CAN FD, and this one has 13",
        ),
        ("b''", "000#: a write to a CAN socket has 16 bytes, or 72 for CAN FD, and this one has 0"),
        ("struct.pack('IB11x', 0x123, 9)", "123#000000000000000000: a classic frame has at most 8 bytes"),
        ("frame(0x123, b'a') + bytes(56)", "123#61: a CAN FD frame needs the socket option CAN_RAW_FD_FRAMES"),
        ("frame(0x800, b'')", "800#: its ID does not fit into the 11 bits"),
    ],
)
def test_an_illegal_frame_fails_the_dut(cli, write, packet, reason):
    scenario = write("s.yaml", "steps: [{expect_frame: '001#', within_s: 10}]")
    program = python(f"bus = raw('can0')\nbus.send({packet})\nbus.recv(16)\nbus.send(frame(1, b''))")
    result = cli("test", scenario, *EMULATED, *program)
    assert result.exit_code == 1 and f"the DUT sent the illegal frame {reason}" in result.stdout


def test_the_broadcast_manager_follows_a_faster_clock(cli, write):
    try:
        faketime.find_library()
    except InputError:
        pytest.skip("libfaketime is not installed")
    # The second frame comes after 5 s on the faster clock, and would come after 50 s in real time.
    scenario = write("s.yaml", "steps: [wait_s: 3, {expect_frame: '123#02', within_s: 10}]")
    program = """
manager = socket.socket(socket.AF_CAN, socket.SOCK_DGRAM, socket.CAN_BCM)
manager.connect(("can0",))
manager.send(struct.pack("IIIqqqqII", 1, 3, 0, 0, 0, 5, 0, 0x123, 2) + frame(0x123, b"\\1") + frame(0x123, b"\\2"))
"""
    result = cli("test", scenario, *EMULATED, "--speed", 10, *python(program))
    assert result.exit_code == 0, result.output


def test_a_program_that_stops_reporting_and_reading_hangs(cli, write, config):
    scenario = write("s.yaml", "config: {device: {react_s: 0.3}}\nsteps: [wait_s: 1.5, expect: asked_a == 0]")
    program = python("bus = raw('can0')\nbus.recv(16)\nbus.send(frame(0x310, bytes([50, 0])))")
    result = cli("test", scenario, *config, *EMULATED, *program)
    assert result.exit_code == 1 and "the program hangs" in result.stdout


def test_a_program_that_opens_another_name_is_told_the_right_one(cli, write):
    result = cli("test", write("s.yaml", "steps: [expect: state == IDLE]"), *EMULATED, *python("raw('vcan0')"))
    assert result.exit_code == 1 and "before it joined the bus" in result.stdout
    assert "the program asked for vcan0, which is not emulated; it can use can0" in result.stderr
    assert "add --iface" not in result.stdout


@pytest.mark.parametrize("command", ["false", "sleep 99"])
def test_emulation_is_suggested_for_a_program_that_does_not_join_the_built_in_bus(cli, write, command):
    scenario = write("s.yaml", "config: {device: {start_s: 0.3}}\nsteps: [expect: state == IDLE]")
    result = cli("test", scenario, "--", *command.split())
    assert result.exit_code == 1 and "add --iface emulated:can0" in result.stdout


def test_an_emulated_interface_without_a_program_is_refused_with_the_remedy(cli, write, finished):
    result = cli("test", write("s.yaml", "steps: [expect: state == IDLE]"), *EMULATED)
    assert result.exit_code == 2 and "bmsnode exec -- COMMAND" in result.stderr
    result = finished("run", *EMULATED)
    assert result.returncode == 2 and "bmsnode exec -- COMMAND" in result.stderr
