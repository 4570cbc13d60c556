"""A virtual bus treats an illegal frame as SocketCAN does, and the frame fails the scenario."""

import errno
import struct
import threading
import time
from contextlib import nullcontext, suppress

import can
import pytest
from can.interfaces.socketcan.socketcan import build_can_frame

from bmsnode import ExpectationError, Simulation
from tests.support import message, spelt

NINE_BYTES = "400#020000000000000000"


def frame(can_id=0x400, **keys):
    return can.Message(arbitration_id=can_id, **{"is_extended_id": False, **keys})


@pytest.fixture
def scenario(write):
    return write("s.yaml", "steps: [wait_s: 1, expect: charge_enabled]")


@pytest.mark.parametrize(
    ("illegal", "exception", "reason"),
    [
        (message(NINE_BYTES), can.CanOperationError, f"{NINE_BYTES}: a classic frame has at most 8 bytes"),
        (frame(data=b"\2" * 12), can.CanOperationError, "this one has 12"),
        (frame(is_remote_frame=True, dlc=9), can.CanOperationError, "400#R9: a classic frame"),
        (frame(data=b"\2" * 65, is_fd=True), ValueError, "this one has 65"),
        (frame(1 << 32, is_extended_id=True), struct.error, "100000000#: its ID does not fit into the 29 bits"),
        (frame(0xC00, data=b"\2"), None, "C00#02: its ID does not fit into the 11 bits"),
        (frame(0x20000000, is_extended_id=True), None, "20000000#: its ID does not fit into the 29 bits"),
        (frame(is_remote_frame=True, is_fd=True), None, "CAN FD has no remote frames"),
    ],
)
def test_an_illegal_frame_reaches_nobody_and_fails_one_scenario(scenario, illegal, exception, reason):
    sim = Simulation()
    other_client = sim.bus()
    with pytest.raises(exception) if exception else nullcontext():
        sim.bus().send(illegal)
    assert other_client.recv(0) is None
    with pytest.raises(ExpectationError, match=f"the DUT sent the illegal frame .*{reason}"):
        sim.play(scenario)
    sim.play(scenario)

    # These two exceptions come from python-can itself, so its own code can confirm them.
    with pytest.raises(exception) if exception in (ValueError, struct.error) else nullcontext():
        build_can_frame(illegal)


def test_the_error_is_that_of_socketcan():
    with pytest.raises(can.CanOperationError, match="Failed to transmit: Invalid argument") as caught:
        Simulation().bus().send(message(NINE_BYTES))
    assert caught.value.error_code == errno.EINVAL


@pytest.mark.parametrize(
    ("sent", "received"),
    [
        (frame(0x123, data=b"\1" * 10, is_fd=True), "123#010101010101010101010000"),
        (frame(0x98FF50E5, is_extended_id=True, data=b"\1"), "18FF50E5#01"),
        (frame(0x7FF, data=b"\1" * 8), "7FF#0101010101010101"),
    ],
)
def test_what_socketcan_corrects_is_legal(scenario, sent, received):
    sim = Simulation()
    other_client = sim.bus()
    sim.bus().send(sent)
    assert spelt([other_client.recv(0)]) == [received]
    sim.play(scenario)


def test_a_dut_that_swallows_the_exception_still_fails(scenario):
    def dut():
        bus = can.Bus()
        while True:
            time.sleep(0.3)
            with suppress(can.CanError):
                bus.send(message(NINE_BYTES))

    sim = Simulation()
    with sim.virtual_time():
        threading.Thread(target=dut).start()
        with pytest.raises(ExpectationError, match=f"illegal frame {NINE_BYTES}"):
            sim.play(scenario)


def test_a_periodic_task_refuses_an_illegal_frame_and_fails_with_one_that_it_gets_later(scenario):
    with pytest.raises(can.CanOperationError):
        Simulation().bus().send_periodic(message(NINE_BYTES), 0.1)
    sim = Simulation()
    sim.bus().send_periodic(message("400#00"), 0.1).modify_data(message(NINE_BYTES))
    with pytest.raises(ExpectationError, match=f"illegal frame {NINE_BYTES}"):
        sim.play(scenario)
