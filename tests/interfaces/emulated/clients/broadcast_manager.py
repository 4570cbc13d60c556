import os
import socket
import struct
import time

import pytest
from wire import TIMEOUT_S, classic, fails_with, fd_frame, raw, received

TX_SETUP, TX_DELETE, TX_READ, TX_SEND = range(1, 5)
TX_STATUS = 8
TX_EXPIRED = 9
START = 0x003
TX_COUNTEVT = 0x004
TX_ANNOUNCE = 0x008
TX_CP_CAN_ID = 0x010
CAN_FD_FRAME = 0x800
HEAD = struct.Struct("IIIqqqqII")


def command(opcode, *frames, flags=0, count=0, first_us=0, second_us=0, can_id=1):
    return HEAD.pack(opcode, flags, count, 0, first_us, 0, second_us, can_id, len(frames)) + b"".join(frames)


@pytest.fixture
def manager():
    with socket.socket(socket.AF_CAN, socket.SOCK_DGRAM, socket.CAN_BCM) as manager:
        manager.settimeout(TIMEOUT_S)
        manager.connect(("vcan0",))
        yield manager


def test_a_counted_task_cycles_through_its_frames_and_reports_its_end(manager):
    frames = [classic(0, b"a"), classic(0, b"b")]
    with raw() as receiver:
        flags = START | TX_COUNTEVT | TX_CP_CAN_ID
        manager.send(command(TX_SETUP, *frames, flags=flags, count=5, first_us=2000, can_id=0x55))
        assert [receiver.recv(100) for _ in range(5)] == [classic(0x55, bytes([letter])) for letter in b"ababa"]
        opcode, _, count, *_, can_id, frame_count = HEAD.unpack(manager.recv(1000))
        assert (opcode, count, can_id, frame_count) == (TX_EXPIRED, 0, 0x55, 0)
        time.sleep(0.02)
        assert received(receiver) == []


def test_a_task_can_be_read_changed_and_deleted(manager):
    with raw() as receiver:
        manager.send(command(TX_SETUP, classic(1, b"a")))
        manager.send(command(TX_READ))
        assert manager.recv(1000) == command(TX_STATUS, classic(1, b"a"))
        os.write(manager.fileno(), command(TX_SETUP, classic(1, b"b"), flags=TX_ANNOUNCE))
        assert received(receiver) == [classic(1, b"b")]
        with fails_with("E2BIG"):
            manager.send(command(TX_SETUP, classic(1), classic(1)))
        manager.send(command(TX_DELETE))
        for opcode in (TX_READ, TX_DELETE):
            with fails_with("EINVAL"):
                manager.send(command(opcode))


def test_closing_the_socket_ends_its_tasks(manager):
    with raw() as receiver:
        manager.send(command(TX_SETUP, classic(1), flags=START, second_us=5000))
        assert [receiver.recv(100) for _ in range(3)] == [classic(1)] * 3
        manager.close()
        received(receiver)
        time.sleep(0.03)
        assert received(receiver) == []


def test_one_frame_is_sent_at_once(manager):
    with raw("vcan0", socket.CAN_RAW_FD_FRAMES) as receiver:
        manager.send(command(TX_SEND, fd_frame(1, bytes(12), flags=0x04), flags=CAN_FD_FRAME))
        assert received(receiver) == [fd_frame(1, bytes(12), flags=0x04)]


def test_mistakes_get_their_errno(manager):
    too_long = struct.pack("IB11x", 1, 9)
    bad_interval = command(TX_SETUP, classic(1), flags=START, second_us=1_000_000)
    for packet in (b"short", command(99), command(TX_SETUP), command(TX_SETUP, too_long), bad_interval):
        with fails_with("EINVAL"):
            manager.send(packet)
    with fails_with("EISCONN"):
        manager.connect(("vcan0",))
    with socket.socket(socket.AF_CAN, socket.SOCK_DGRAM, socket.CAN_BCM) as unconnected, fails_with("ENOTCONN"):
        unconnected.send(command(TX_SEND, classic(1)))
