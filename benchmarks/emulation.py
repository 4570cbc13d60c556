"""These benchmarks measure emulated SocketCAN, with programs under `bmsnode exec`."""

import subprocess
import sys
from statistics import median

from benchmarks.harness import BMSNODE, Row, connect, free_port, process

FRAMES_PER_S = 8000  # This is a full bus at 1 Mbit/s.
OFFERED_PER_S = 8400  # The sender offers a little more, so that the measured rate can reach the target.
FLOOD_S = 60
MIN_FLOOD_S = 3
REQUEST_COUNT = 3000
MIN_REQUEST_COUNT = 300
MAX_ADDED_MS = 0.2

PRELUDE = """
import socket, struct, sys, time
frame = struct.Struct("IB3xQ")
bus = socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW)
bus.setsockopt(socket.SOL_CAN_RAW, socket.CAN_RAW_FILTER, struct.pack("II", 0x7A0, 0x7FF))
bus.bind(("can0",))
"""
# This script sends numbered frames at a given rate.
SENDER_SCRIPT = """
count, rate = map(int, sys.argv[1:])
start_s = time.perf_counter()
for number in range(count):
    if number % 8 == 0:
        time.sleep(max(0, start_s + number / rate - time.perf_counter()))
    bus.send(frame.pack(0x7A0, 8, number))
"""
# This script prints how many frames have arrived in order, and the time from the first frame to the last.
RECEIVER_SCRIPT = """
print(flush=True)
bus.settimeout(10)
in_order = 0
expected = 0
try:
    while expected < int(sys.argv[1]):
        _, _, number = frame.unpack(bus.recv(16))
        last_s = time.perf_counter()
        if not in_order:
            first_s = last_s
        in_order += number >= expected
        expected = number + 1
finally:
    print(in_order, last_s - first_s)
"""
# This script has two connections to the bus by TCP, and an emulated socket. It prints the delays, in seconds, of a
# frame from TCP to TCP, from the emulated socket to TCP, and from TCP to the emulated socket.
DELAY_SCRIPT = """
def join():
    peer = socket.create_connection(("127.0.0.1", int(sys.argv[1])))
    peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for command in (b"< open vcan0 >", b"< rawmode >", b"< send 7FF 0 >"):
        peer.recv(256)
        peer.sendall(command)
    return peer

def delay_s(sender, message, receiver, expected):
    time.sleep(0.003)
    for peer in (first, second):
        try:
            peer.recv(65536, socket.MSG_DONTWAIT)
        except BlockingIOError:
            pass
    start_s = time.perf_counter()
    sender.send(message)
    while expected not in receiver.recv(65536):
        pass
    return time.perf_counter() - start_s

first, second = join(), join()
for _ in range(int(sys.argv[2])):
    print(
        delay_s(first, b"< send 7A1 0 >", second, b"frame 7A1"),
        delay_s(bus, frame.pack(0x7A2, 0, 0), second, b"frame 7A2"),
        delay_s(first, b"< send 7A0 0 >", bus, b""),
    )
"""


def emulation(folder, scale):
    """Measure the throughput of an emulated socket, and the delay that it adds to the built-in bus."""
    port = free_port()
    with process(*BMSNODE, "run", "--listen", port, "--control", folder / "emulation.sock"):
        connect(port).close()
        yield _throughput(port, scale)
        yield from _delays(port, scale)


def _throughput(port, scale):
    """Send frames from one emulated socket, through the built-in bus, to an emulated socket of another program."""
    count = OFFERED_PER_S * max(MIN_FLOOD_S, round(FLOOD_S * scale))
    with subprocess.Popen(_under_exec(port, RECEIVER_SCRIPT, count), stdout=subprocess.PIPE) as receiver:
        receiver.stdout.readline()
        subprocess.run(_under_exec(port, SENDER_SCRIPT, count, OFFERED_PER_S), check=True)
        in_order, duration_s = receiver.stdout.readline().split()
    lost = count - int(in_order)
    rate = int(in_order) / float(duration_s)
    return Row(
        "Emulated socket, frames a second",
        measured=f"{rate:.0f}, {lost} lost",
        baseline="",
        target=f"Value: {FRAMES_PER_S} or more, none lost",
        met=rate >= FRAMES_PER_S and lost == 0,
    )


def _delays(port, scale):
    count = max(MIN_REQUEST_COUNT, int(REQUEST_COUNT * scale))
    lines = subprocess.check_output(_under_exec(port, DELAY_SCRIPT, port, count)).splitlines()
    columns = zip(*(map(float, line.split()) for line in lines), strict=True)
    builtin_ms, sending_ms, receiving_ms = (1000 * median(column) for column in columns)
    for direction, measured_ms in (("sending", sending_ms), ("receiving", receiving_ms)):
        yield Row(
            f"Emulated socket, median delay in {direction}",
            measured=f"{measured_ms:.3f} ms",
            baseline=f"{builtin_ms:.3f} ms",
            target=f"Difference: {MAX_ADDED_MS} ms or less",
            met=measured_ms <= builtin_ms + MAX_ADDED_MS,
        )


def _under_exec(port, script, *arguments):
    return [
        *BMSNODE,
        "exec",
        "--connect",
        str(port),
        "--",
        sys.executable,
        "-c",
        PRELUDE + script,
        *map(str, arguments),
    ]
