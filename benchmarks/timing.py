"""Period error and reply time. The receiver takes every arrival time, over TCP on loopback."""

import select
import socket
import sys
import time
from itertools import pairwise
from statistics import median

from benchmarks.harness import BMSNODE, Row, connect, free_port, join_bus, percentile, process

PERIODIC = """
import can, sys, time
bus = can.Bus("vcan0", "socketcand", host="127.0.0.1", port=int(sys.argv[1]), tcp_tune=True)
bus.send_periodic(can.Message(arbitration_id=0x100, is_extended_id=False, data=bytes(8)), 0.1)
time.sleep(1e6)"""
ECHO = """
import socket, sys
peer, _ = socket.create_server(("127.0.0.1", int(sys.argv[1]))).accept()
peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
while data := peer.recv(256):
    peer.sendall(data)"""
REQUESTS = {
    "Settings": ("bms", b"< send 410 2 0 1 >", b"frame 411"),
    "SDO": ("tabos", b"< send 610 8 40 0 60 0 0 0 0 0 >", b"frame 590"),
    "Polled": ("daly", b"< send 18900140 8 0 0 0 0 0 0 0 0 >", b"frame 18904001"),
}


def period(folder, scale):
    port, seconds = free_port(), 600 * scale
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        process(*BMSNODE, "run", "--listen", port),
        process(sys.executable, "-c", PERIODIC, server.getsockname()[1]),
    ):
        ours, theirs = join_bus(port), server.accept()[0]
        theirs.sendall(b"< hi >")
        for _ in range(2):
            theirs.recv(256)
            theirs.sendall(b"< ok >")
        arrivals_s = {ours: [], theirs: []}
        start_s = time.perf_counter() + 1
        while time.perf_counter() < start_s + seconds:
            ready = select.select(arrivals_s, [], [])[0]
            now_s = time.perf_counter()
            for peer in ready:
                data = peer.recv(4096)
                arrivals_s[peer] += [now_s] * (data.count(b"frame 100 ") + data.count(b"send 100 ")) * (now_s > start_s)
    (mid, tail, drift), (base_mid, base_tail, base_drift) = map(_errors_ms, arrivals_s.values())
    yield Row("Period error, median", f"{mid:.3f} ms", f"{base_mid:.3f} ms", "0.1 ms more", mid <= base_mid + 0.1)
    met = tail <= max(1.5 * base_tail, base_tail + 0.5)
    yield Row("Period error, 99th percentile", f"{tail:.3f} ms", f"{base_tail:.3f} ms", "half, or 0.5 ms, more", met)
    yield Row(f"Drift in {seconds:g} s", f"{drift:.3f} ms", f"{base_drift:.3f} ms", "under 1 ms", drift < 1)


def _errors_ms(arrivals_s):
    errors_ms = [abs(later - earlier - 0.1) * 1000 for earlier, later in pairwise(arrivals_s)]
    phases_ms = [(time_s - 0.1 * number) * 1000 for number, time_s in enumerate(arrivals_s)]
    return median(errors_ms), percentile(errors_ms, 0.99), abs(median(phases_ms[-50:]) - median(phases_ms[:50]))


def reply(folder, scale):
    for name, (protocol, request, answer) in REQUESTS.items():
        port, echo_port = free_port(), free_port()
        with (
            process(*BMSNODE, "run", "--listen", port, "--protocol", protocol),
            process(sys.executable, "-c", ECHO, echo_port),
        ):
            peers = {join_bus(port): answer, connect(echo_port): request}
            times_ms = {peer: [] for peer in peers}
            for _ in range(max(300, int(3000 * scale))):
                for peer, expected in peers.items():
                    time.sleep(0.0031)  # so that requests fall all over the tick
                    start_s = time.perf_counter()
                    peer.sendall(request)
                    while expected not in peer.recv(65536):
                        pass
                    times_ms[peer].append((time.perf_counter() - start_s) * 1000)
        ours, echo = (percentile(times, 0.99) for times in times_ms.values())
        yield Row(f"{name} reply, 99th percentile", f"{ours:.3f} ms", f"{echo:.3f} ms", "1 ms more", ours <= echo + 1)
