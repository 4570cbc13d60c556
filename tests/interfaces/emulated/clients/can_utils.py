import select
import socket
import subprocess
from contextlib import contextmanager

from wire import EXTENDED, REMOTE, TIMEOUT_S, classic, id_of, raw, received


def run(*command, **keys):
    return subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT_S, **keys)


@contextmanager
def listening(*command, name="vcan0"):
    """Start a program, and send it the frame 001#N until it prints."""
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as program:
        try:
            with raw(name) as sender:
                for number in range(TIMEOUT_S * 50):
                    sender.send(classic(1, bytes([number % 256])))
                    if select.select([program.stdout], [], [], 0.02)[0]:
                        break
            yield program
        finally:
            program.kill()


def next_frames(candump, count):
    lines = (line.split(maxsplit=1)[1].strip() for line in candump.stdout if " 001#" not in line)
    return [next(lines) for _ in range(count)]


def test_cansend():
    with raw("vcan0", socket.CAN_RAW_FD_FRAMES) as receiver:
        for frame in ("123#1122", "1F334455#", "123#R", "123##1AABB"):
            assert run("cansend", "vcan0", frame).returncode == 0
        *classic_frames, fd = received(receiver)
    assert classic_frames == [classic(0x123, b"\x11\x22"), classic(0x1F334455 | EXTENDED), classic(0x123 | REMOTE)]
    assert len(fd) == 72 and fd[4] == 2 and fd[5] & 1 and fd[8:10] == b"\xaa\xbb"
    assert run("cansend", "vcan9", "123#").returncode == 1


def test_candump_filters_and_names_each_interface():
    with listening("candump", "-L", "vcan0,100:700", "vcan1", name="vcan1") as candump:
        for name, frame in (("vcan0", "200#00"), ("vcan0", "123#11"), ("vcan1", "200#22"), ("vcan0", "124#R")):
            run("cansend", name, frame, check=True)
        assert sorted(next_frames(candump, 3)) == ["vcan0 123#11", "vcan0 124#R", "vcan1 200#22"]


def test_cansniffer():
    with listening("stdbuf", "-o0", "cansniffer", "-l", "1", "vcan0") as cansniffer, raw() as sender:
        for number in range(TIMEOUT_S * 50):
            sender.send(classic(0x321, b"HELLO" + bytes([number % 256])))
            has_printed = select.select([cansniffer.stdout], [], [], 0.02)[0]
            if has_printed and b"48 45 4C 4C 4F" in cansniffer.stdout.buffer.read1():
                return
    raise AssertionError("cansniffer did not show the frame")


def test_cangen():
    with raw() as receiver:
        run("cangen", "vcan0", "-g", "0", "-I", "i", "-n", "100", check=True)
        assert list(map(id_of, received(receiver))) == list(range(100))


def test_canplayer_sends_each_frame_to_its_interface():
    with raw("vcan0") as first, raw("vcan1") as second:
        run("canplayer", "-t", input="(1.000000) vcan0 001#\n(1.000000) vcan1 002#\n", check=True)
        assert received(first) == [classic(1)]
        assert received(second, "vcan1") == [classic(2)]
