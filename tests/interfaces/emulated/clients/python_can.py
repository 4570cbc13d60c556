import time

import can
import pytest
from wire import TIMEOUT_S, raw, received, settle


def message(can_id, data=b"", **keys):
    return can.Message(arbitration_id=can_id, data=data, is_extended_id=can_id > 0x7FF, **keys)


@pytest.fixture
def sender():
    with can.Bus("vcan0", "socketcan", fd=True) as bus:
        yield bus


@pytest.fixture
def receiver():
    with can.Bus("vcan0", "socketcan", fd=True) as bus:
        yield bus


@pytest.mark.parametrize(
    "sent",
    [
        message(0x123, b"12345678"),
        message(0x1ABCDEF0),
        message(0x123, is_remote_frame=True, dlc=4),
        message(0x123, b"ab", is_fd=True),
        message(0x123, bytes(range(48)), is_fd=True, bitrate_switch=True),
    ],
)
def test_a_frame_arrives_as_it_was_sent(sender, receiver, sent):
    start_s = time.time()
    sender.send(sent)
    arrived = receiver.recv(TIMEOUT_S)
    assert arrived.equals(sent, timestamp_delta=None, check_channel=False, check_direction=False)
    assert arrived.channel == "vcan0"
    assert start_s - 1e-5 <= arrived.timestamp <= time.time()


def test_filters_and_own_messages():
    filters = [{"can_id": 2, "can_mask": 0x7FF, "extended": False}]
    with can.Bus("vcan0", "socketcan", can_filters=filters, receive_own_messages=True) as bus:
        bus.send(message(1))
        bus.send(message(2))
        assert bus.recv(TIMEOUT_S).arbitration_id == 2


def test_send_periodic_repeats_changes_and_stops(sender, receiver):
    task = sender.send_periodic(message(1, b"a"), 0.02)
    frames = [receiver.recv(TIMEOUT_S) for _ in range(4)]
    assert [frame.data for frame in frames] == [b"a"] * 4
    task.modify_data(message(1, b"b"))
    assert any(receiver.recv(TIMEOUT_S).data == b"b" for _ in range(500))
    task.stop()
    settle()
    with raw() as witness:
        time.sleep(0.06)
        assert received(witness) == []


def test_send_periodic_with_a_duration_sends_its_count(sender):
    with raw() as witness:
        sender.send_periodic(message(1), 1 / 64, duration=4 / 64)
        for _ in range(4):
            witness.recv(100)
        time.sleep(0.06)
        assert received(witness) == []
