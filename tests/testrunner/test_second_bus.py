"""`device.forwards` gives a gateway a second bus, in every way of running it."""

import sys
import threading
from pathlib import Path

import can
import pytest

from bmsnode import ExpectationError, InputError, Simulation

EXAMPLES = Path(__file__).parents[2] / "examples"
CONFIG = {"protocol": "pylontech", "device": {"start_s": 2, "forwards": {"protocol": "pylontech", "channel": "can1"}}}
# The battery's SOC is 50 %. The program answers the inverter's frame with 33 %, under the battery's own ID.
SCENARIO = """
config: {pack: {soc_percent: 50}}
steps:
  - {inject: "305#21", channel: can1, every_ms: 100}
  - {expect: output.soc_percent == 33 and sent.soc_percent == 50, within_s: 15}
"""
PROGRAM = """
import can, os, sys
assert sys.argv[1] == os.environ["BMSNODE_SECOND_CHANNEL"]
battery = can.Bus()
second = can.Bus(channel=sys.argv[1])
assert battery.recv().arbitration_id != 0x305
for frame in second:
    assert frame.arbitration_id == 0x305
    second.send(can.Message(arbitration_id=0x355, is_extended_id=False, data=frame.data + bytes(int(sys.argv[2]))))
"""


def frame(can_id, data):
    return can.Message(arbitration_id=can_id, is_extended_id=False, data=data)


def with_forwards(**keys):
    return {"protocol": "pylontech", "device": {"start_s": 2, "forwards": {"protocol": "sma", **keys}}}


def run_program(cli, write, *flags, padding=3):
    scenarios = [write(f"{name}.yaml", SCENARIO) for name in "ab"[: 1 + ("--jobs" in flags)]]
    config = write("c.yaml", "{protocol: pylontech, device: {forwards: {protocol: pylontech}}}")
    command = [sys.executable, write("program.py", PROGRAM), "{second_channel}", padding]
    return cli("test", *scenarios, "--config", config, *flags, "--", *command)


@pytest.mark.parametrize(
    "flags",
    [
        ["--virtual-time"],
        ["--iface", "emulated:can0"],
        [],
        pytest.param(["--jobs", "2"], marks=pytest.mark.long),
        pytest.param(["--jobs", "2", "--iface", "emulated:can0"], marks=pytest.mark.long),
    ],
    ids=" ".join,
)
def test_the_buses_are_separate_and_the_second_is_decoded(cli, write, flags):
    result = run_program(cli, write, *flags)
    assert result.exit_code == 0, result.output


@pytest.mark.long
@pytest.mark.parametrize("flags", [["--virtual-time"], ["--iface", "emulated:can0"]], ids=" ".join)
def test_an_illegal_frame_on_the_second_bus_fails_the_program(cli, write, flags):
    result = run_program(cli, write, *flags, padding=8)
    assert result.exit_code == 1
    assert "illegal frame 355#21" in result.stdout


def test_a_simulation_keeps_the_buses_apart_and_notices_an_illegal_frame(write):
    sim = Simulation(CONFIG)
    with sim.virtual_time():
        battery = can.Bus(channel="can0", can_filters=[{"can_id": 0x355, "can_mask": 0x7FF}])
        second = can.Bus(channel="can1")
        second.send(frame(0x355, bytes([33, 0, 99, 0])))
        assert battery.recv(2).data[0] != 33
        assert second.recv(2) is None
        assert sim.run_until("output.soh_percent == 99", within_s=0) == 0
        with pytest.raises(can.CanOperationError):
            second.send(frame(0x35E, bytes(9)))
        with pytest.raises(ExpectationError, match="illegal frame 35E"):
            sim.play(write("s.yaml", "steps: [{expect: soc_percent > 0}]"))


def test_a_wrong_limit_between_two_ticks_is_seen():
    sim = Simulation(CONFIG)

    def forward():
        battery = can.Bus(channel="can0")
        second = can.Bus(channel="can1")
        for received in battery:
            if received.arbitration_id == 0x351 and 4.5 < sim.time_s < 5.5:
                second.send(frame(0x351, received.data[:2] + bytes([0, 9]) + received.data[4:]))
            second.send(received)

    with sim.virtual_time():
        threading.Thread(target=forward, daemon=True).start()
        with pytest.raises(ExpectationError, match=r"showed 230\.4"):
            sim.play("gateway/values-rest")


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, []),
        ({"protocol": "solax"}, [0x1871] * 2),
        ({"protocol": "solax", "inverter_sends": []}, []),
        ({"inverter_sends": [{"inject": "305#00", "every_ms": 500}]}, [0x305] * 4),
    ],
)
def test_the_inverters_frames_come_from_the_profile_or_the_configuration(keys, expected):
    sim = Simulation(with_forwards(**keys))
    with sim.virtual_time():
        second = can.Bus(channel="can1")
        sim.run(2)
        assert [received.arbitration_id for received in iter(lambda: second.recv(0), None)] == expected


def test_a_second_bus_without_the_protocol_is_a_configuration_error(cli, write):
    config = write("c.yaml", "{protocol: pylontech, device: {start_s: 3, forwards: {protocol: growatt-hv}}}")
    command = [sys.executable, EXAMPLES / "gateway.py", "can1"]
    result = cli("test", "gateway/values-rest", "gateway/silence", "--config", config, "--virtual-time", "--", *command)
    assert result.exit_code == 2
    assert "It has sent these IDs there: 351 355 356 35A." in result.output


def test_play_refuses_a_second_bus_without_frames():
    with pytest.raises(InputError, match="no frame of protocol pylontech on can1"):
        Simulation(CONFIG).play("gateway/values-rest")


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (with_forwards(protocol="smaa"), "smaa"),
        (with_forwards(channel="vcan0"), "is the battery's bus"),
        (with_forwards(parameters={"sign": 1}), "parameter of sma"),
        (with_forwards(ignore=["soh"]), "reading of sma"),
        (with_forwards(inverter_sends=[{"inject": "305"}]), "is not a frame"),
        ({**with_forwards(), "nodes": [{}, {"id_offset": 256}]}, "one battery"),
    ],
)
def test_bad_keys_are_refused(config, message):
    with pytest.raises(InputError, match=message):
        Simulation(config)


def test_the_suite_needs_a_second_bus(cli):
    result = cli("test", "gateway")
    assert result.exit_code == 2
    assert "forwards" in result.output


@pytest.mark.parametrize(
    ("iface", "channel", "expected"),
    [
        ("can0", "can1", "can1"),
        ("pcan:PCAN_USBBUS1", "PCAN_USBBUS2", "pcan:PCAN_USBBUS2"),
        ("can0", "slcan:COM3", "slcan:COM3"),
    ],
)
def test_a_real_second_interface_is_of_the_first_ones_kind(iface, channel, expected):
    assert Simulation({**with_forwards(channel=channel), "iface": iface})._network.second_bus.iface == expected


@pytest.mark.long
def test_the_example_passes_the_whole_suite(cli):
    command = [sys.executable, EXAMPLES / "gateway.py", "can1"]
    result = cli("test", "gateway", "--strict", "--config", EXAMPLES / "gateway.yaml", "--virtual-time", "--", *command)
    assert result.exit_code == 0, result.output


def test_an_adapter_can_be_the_second_bus(cli, write):
    config = write("c.yaml", "{protocol: pylontech, device: {forwards: {protocol: pylontech}}}")
    with can.Bus("can1", interface="virtual") as second:
        notifier = can.Notifier(second, [lambda asked: second.send(frame(0x355, asked.data + bytes(3)))], timeout=0.05)
        try:
            result = cli("test", write("s.yaml", SCENARIO), "--config", config, "--iface", "virtual:can0")
        finally:
            notifier.stop()
    assert result.exit_code == 0, result.output


def test_the_c_header_is_refused(cli, write):
    program = write("firmware", "This program is built with bmsnode.h, and runs only in lock-step with a battery.")
    program.chmod(0o755)
    result = cli("test", "gateway/silence", "--config", EXAMPLES / "gateway.yaml", "--virtual-time", "--", program)
    assert result.exit_code == 2
    assert "the C header has one" in result.output
