import fcntl
import os
import select
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from wire import (
    ERR_FILTER,
    ERROR,
    EXTENDED,
    INVERTED,
    REMOTE,
    classic,
    fails_with,
    fd_frame,
    id_of,
    raw,
    received,
    set_filters,
    settle,
)

SIOCGSTAMP = 0x8906
SIOCGIFMTU = 0x8921
SO_TIMESTAMP = 29
SO_RXQ_OVFL = 40
IDS = [0x123, 0x124, 0x200, 0x123 | EXTENDED, 0x1ABCD123 | EXTENDED, 0x123 | REMOTE]


def test_frames_reach_the_other_sockets_of_their_interface_alone():
    frames = [classic(0x123, b"12345678"), classic(0x1FFFFFFF | EXTENDED), classic(0x100 | REMOTE, bytes(3))]
    with raw() as sender, raw() as first, raw() as second, raw("vcan1") as elsewhere:
        for frame in frames:
            assert sender.send(frame) == 16
        assert [first.recv(100) for _ in frames] == frames
        assert received(second) == frames
        assert received(elsewhere, "vcan1") == []
        assert sender.recv(100) == classic(0x7FF)


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        ([], []),
        ([(0x123, 0x7FF)], [0x123, 0x123 | EXTENDED, 0x1ABCD123 | EXTENDED, 0x123 | REMOTE]),
        ([(0x123, 0x7FF | EXTENDED | REMOTE)], [0x123]),
        ([(0x1123, 0x1FFFFFFF | EXTENDED)], [0x123, 0x123 | REMOTE]),
        ([(0x123 | EXTENDED, 0x1FFFFFFF | EXTENDED)], [0x123 | EXTENDED]),
        ([(REMOTE, REMOTE)], [0x123 | REMOTE]),
        ([(0x123 | INVERTED, 0x7FF)], [0x124, 0x200]),
        ([(0x124, 0x7FF), (0x124, 0x7FC), (0x200, 0x7FF)], [0x124, 0x200]),
        ([(0, 0xFFFFFFFF)], []),
    ],
)
def test_filters(filters, expected):
    with raw() as sender, raw() as receiver:
        set_filters(receiver, *filters)
        for can_id in IDS:
            sender.send(classic(can_id))
        assert list(map(id_of, received(receiver))) == expected


def test_joined_filters_must_all_match():
    with raw() as sender, raw("vcan0", socket.CAN_RAW_JOIN_FILTERS) as receiver:
        set_filters(receiver, (0x123 | INVERTED, 0x7FF), (0x200 | INVERTED, 0x7FF))
        for can_id in IDS:
            sender.send(classic(can_id))
        assert list(map(id_of, received(receiver))) == [0x124]


def test_error_frames_need_the_error_filter():
    with raw() as sender, raw() as plain, raw() as watcher:
        watcher.setsockopt(socket.SOL_CAN_RAW, ERR_FILTER, 0x40)
        sender.send(classic(ERROR | 0x04, bytes(8)))
        sender.send(classic(ERROR | 0x40, bytes(8)))
        assert received(watcher) == [classic(ERROR | 0x40, bytes(8))]
        assert plain.recv(100) == classic(0x7FF)


def test_own_frames_come_back_on_request():
    with raw("vcan0", socket.CAN_RAW_RECV_OWN_MSGS) as sender:
        sender.send(classic(1))
        assert received(sender) == [classic(1)]


def test_without_loopback_no_socket_of_the_host_receives():
    with raw("vcan0", socket.CAN_RAW_RECV_OWN_MSGS) as sender, raw() as receiver:
        sender.setsockopt(socket.SOL_CAN_RAW, socket.CAN_RAW_LOOPBACK, 0)
        sender.send(classic(1))
        assert received(receiver) == []
        assert sender.recv(100) == classic(0x7FF)


def test_can_fd_reaches_only_the_sockets_that_ask_for_it():
    fd = socket.CAN_RAW_FD_FRAMES
    with raw("vcan0", fd) as sender, raw("vcan0", fd) as modern, raw() as old:
        sender.send(fd_frame(1, bytes(range(64)), flags=0x05))
        sender.send(classic(2))
        assert received(modern) == [fd_frame(1, bytes(range(64)), flags=0x05), classic(2)]
        assert old.recv(100) == classic(2)
        assert struct.unpack("16si", fcntl.ioctl(sender, SIOCGIFMTU, struct.pack("16s24x", b"vcan0"))[:20])[1] == 72


def test_a_new_socket_does_not_get_earlier_frames():
    with raw() as sender:
        for _ in range(100):
            sender.send(classic(1))
        kernel_has_can = Path("/proc/net/can").exists()
        if kernel_has_can:
            settle()
        with raw() as late:
            assert received(late) == []


def test_frames_survive_the_close_of_their_sender():
    with raw() as receiver:
        with raw() as sender:
            receiver.send(classic(1))
            assert select.select([sender], [], [], 30)[0]  # The sender closes with this frame unread.
            for number in range(50):
                sender.send(classic(number))
        assert list(map(id_of, received(receiver))) == list(range(50))


def test_timestamps_give_the_arrival_and_not_the_reading():
    with raw() as sender, raw() as by_message, raw() as by_ioctl:
        by_message.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMP, 1)
        by_message.setsockopt(socket.SOL_SOCKET, SO_RXQ_OVFL, 1)
        with fails_with("ENOENT"):
            fcntl.ioctl(by_ioctl, SIOCGSTAMP, bytes(16))
        time.sleep(0.1)  # The kernel switches its timestamps on in the background.
        times_s = [time.time()]
        for _ in range(2):
            with raw() as witness:
                sender.send(classic(1))
                witness.recv(100)
            time.sleep(0.01)
            times_s.append(time.time())
        for earliest_s, latest_s in (times_s[:2], times_s[1:]):
            _, [(_, _, from_message)], _, _ = by_message.recvmsg(100, 100)
            by_ioctl.recv(100)
            for stamp in (from_message, fcntl.ioctl(by_ioctl, SIOCGSTAMP, bytes(16))):
                seconds, microseconds = struct.unpack("qq", stamp)
                assert earliest_s - 1e-5 <= seconds + microseconds / 1e6 <= latest_s


def test_a_socket_describes_itself():
    with raw("vcan1", socket.CAN_RAW_FD_FRAMES) as original, socket.socket(fileno=os.dup(original.fileno())) as copy:
        assert (copy.family, copy.type, copy.proto) == (socket.AF_CAN, socket.SOCK_RAW, 0)
        assert copy.getsockname() == ("vcan1",)
        assert [copy.getsockopt(socket.SOL_CAN_RAW, option) for option in range(2, 7)] == [0, 1, 0, 1, 0]
        set_filters(original, (1, 2), (3, 4))
        assert copy.getsockopt(socket.SOL_CAN_RAW, socket.CAN_RAW_FILTER, 100) == struct.pack("4I", 1, 2, 3, 4)
    assert socket.if_indextoname(socket.if_nametoindex("vcan1")) == "vcan1"


def test_the_flags_of_a_new_socket_hold():
    with socket.socket(socket.AF_CAN, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.CAN_RAW) as can_socket:
        assert not can_socket.get_inheritable()
        with fails_with("EAGAIN"):
            os.read(can_socket.fileno(), 16)


def test_sendto_chooses_the_interface():
    with raw("vcan0") as sender, raw("vcan1") as receiver:
        sender.sendto(classic(1), ("vcan1",))
        with fails_with("EINVAL"):
            sender.sendto(classic(2)[:15], ("vcan1",))
        assert received(receiver, "vcan1") == [classic(1)]


@pytest.mark.parametrize(
    ("socket_type", "protocol", "code"),
    [
        (socket.SOCK_RAW, 0, "EPROTONOSUPPORT"),
        (socket.SOCK_DGRAM, 5, "EPROTONOSUPPORT"),
        (socket.SOCK_RAW, 8, "EINVAL"),
        (socket.SOCK_DGRAM, socket.CAN_RAW, "EPROTOTYPE"),
        (socket.SOCK_RAW, socket.CAN_BCM, "EPROTOTYPE"),
    ],
)
def test_other_protocols_are_refused(socket_type, protocol, code):
    with fails_with(code):
        socket.socket(socket.AF_CAN, socket_type, protocol)


def test_mistakes_get_their_errno():
    with raw() as can_socket:
        with fails_with("ENODEV"):
            can_socket.bind(("vcan9",))
        with fails_with("ENOPROTOOPT"):
            can_socket.setsockopt(socket.SOL_CAN_RAW, 99, 1)
        with fails_with("EINVAL"):
            can_socket.setsockopt(socket.SOL_CAN_RAW, socket.CAN_RAW_FILTER, bytes(7))
        with fails_with("EINVAL"):
            set_filters(can_socket, *[(0, 0)] * 513)
        with fails_with("EINVAL"):
            can_socket.setsockopt(socket.SOL_CAN_RAW, socket.CAN_RAW_LOOPBACK, b"\1")
        with fails_with("EFAULT"):
            can_socket.setsockopt(socket.SOL_CAN_RAW, socket.CAN_RAW_LOOPBACK, None, 4)


def test_threads_and_children_open_and_inherit_sockets():
    def send(can_id):
        with raw() as sender:
            sender.send(classic(can_id))

    with raw() as receiver, raw() as inherited:
        child = os.fork()
        if not child:
            try:
                inherited.send(classic(20))
                send(21)
            finally:
                os._exit(0)
        with ThreadPoolExecutor(8) as threads:
            list(threads.map(send, range(20)))
        os.waitpid(child, 0)
        assert sorted(map(id_of, received(receiver))) == list(range(22))


def test_other_sockets_and_files_work_as_ever():
    with socket.create_server(("127.0.0.1", 0)) as server, socket.create_connection(server.getsockname()) as client:
        assert client.getsockopt(socket.SOL_SOCKET, socket.SO_DOMAIN) == socket.AF_INET
        with socket.socket() as rival, fails_with("EADDRINUSE"):
            rival.bind(server.getsockname())
    assert socket.if_nametoindex("lo") == 1
    reading_end, writing_end = os.pipe()
    os.write(os.dup2(writing_end, 1023), b"through a descriptor of the reserved range")
    assert os.read(reading_end, 100) == b"through a descriptor of the reserved range"


def test_the_user_is_not_root():
    is_in_user_namespace = Path("/proc/self/uid_map").read_text().split()[2] == "1"
    assert os.geteuid() != 0 or is_in_user_namespace
