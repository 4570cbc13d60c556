"""These benchmarks measure the period error and the reply time. The receiver takes the times, over TCP on loopback."""

import select
import socket
import sys
import time
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from benchmarks.harness import BMSNODE, Row, connect, free_port, join_bus, percentile, process

PERIOD_S = 0.1  # This is the period of frame 0x100.
PERIOD_DURATION_S = 600
SETTLE_S = 1
# The drift compares this many frames at the start with as many frames at the end.
DRIFT_FRAMES = 50

REQUEST_COUNT = 3000
MIN_REQUEST_COUNT = 300
# This pause does not divide the tick evenly, so the requests arrive at every phase of the tick.
REQUEST_PAUSE_S = 0.0031

# The baseline for the period is python-can, which sends frame 0x100 to a socketcand server.
PERIODIC_SENDER_SCRIPT = """
import can, sys, time
bus = can.Bus("vcan0", "socketcand", host="127.0.0.1", port=int(sys.argv[1]), tcp_tune=True)
bus.send_periodic(can.Message(arbitration_id=0x100, is_extended_id=False, data=bytes(8)), 0.1)
time.sleep(1e6)"""
# The baseline for the reply time is a server that only echoes.
ECHO_SERVER_SCRIPT = """
import socket, sys
peer, _ = socket.create_server(("127.0.0.1", int(sys.argv[1]))).accept()
peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
while data := peer.recv(256):
    peer.sendall(data)"""


class Exchange(NamedTuple):
    """An exchange is a request in socketcand's syntax, and the text by which the reply is recognised."""

    name: str
    protocol: str
    request: bytes
    reply: bytes


EXCHANGES = (
    Exchange("Settings", "bms", b"< send 410 2 0 1 >", b"frame 411"),
    Exchange("SDO", "tabos", b"< send 610 8 40 0 60 0 0 0 0 0 >", b"frame 590"),
    Exchange("Polled", "daly", b"< send 18900140 8 0 0 0 0 0 0 0 0 >", b"frame 18904001"),
)


class PeriodErrors(NamedTuple):
    """These figures say how far a sender's frames are from their period."""

    median_ms: float
    p99_ms: float
    drift_ms: float


def period(folder, scale):
    """Compare the period of a node's frames with that of python-can's `send_periodic`, both at the same time."""
    port = free_port()
    duration_s = PERIOD_DURATION_S * scale
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        process(*BMSNODE, "run", "--listen", port),
        process(sys.executable, "-c", PERIODIC_SENDER_SCRIPT, server.getsockname()[1]),
    ):
        node_peer = join_bus(port)
        baseline_peer = _accept_socketcand_client(server)
        arrivals_s = _record_arrivals([node_peer, baseline_peer], duration_s)
    node = _period_errors(arrivals_s[node_peer])
    baseline = _period_errors(arrivals_s[baseline_peer])

    met = node.median_ms <= baseline.median_ms + 0.1
    yield _row_in_ms("Period error, median", node.median_ms, baseline.median_ms, "Difference: 0.1 ms or less", met)
    met = node.p99_ms <= max(1.5 * baseline.p99_ms, baseline.p99_ms + 0.5)
    target = "Difference: at most 0.5 ms or half the baseline, whichever is larger"
    yield _row_in_ms("Period error, 99th percentile", node.p99_ms, baseline.p99_ms, target, met)
    met = node.drift_ms < 1
    yield _row_in_ms(f"Drift in {duration_s:g} s", node.drift_ms, baseline.drift_ms, "Value: under 1 ms", met)


def reply(folder, scale):
    """Compare the time that a node takes to reply with the time that an echo server takes."""
    request_count = max(MIN_REQUEST_COUNT, int(REQUEST_COUNT * scale))
    for exchange in EXCHANGES:
        port = free_port()
        echo_port = free_port()
        node_times_ms = []
        echo_times_ms = []
        with (
            process(*BMSNODE, "run", "--listen", port, "--protocol", exchange.protocol),
            process(sys.executable, "-c", ECHO_SERVER_SCRIPT, echo_port),
        ):
            node_peer = join_bus(port)
            echo_peer = connect(echo_port)
            for _ in range(request_count):
                node_times_ms.append(_round_trip_ms(node_peer, exchange.request, expected=exchange.reply))
                echo_times_ms.append(_round_trip_ms(echo_peer, exchange.request, expected=exchange.request))
        node_ms = percentile(node_times_ms, 0.99)
        echo_ms = percentile(echo_times_ms, 0.99)
        met = node_ms <= echo_ms + 1
        yield _row_in_ms(f"{exchange.name} reply, 99th percentile", node_ms, echo_ms, "Difference: 1 ms or less", met)


def _row_in_ms(figure, measured_ms, baseline_ms, target, met):
    return Row(figure, f"{measured_ms:.3f} ms", f"{baseline_ms:.3f} ms", target, met)


def _accept_socketcand_client(server):
    """Accept a client, and answer its `open` and `rawmode` commands as a socketcand server does."""
    peer, _ = server.accept()
    peer.sendall(b"< hi >")
    for _ in range(2):
        peer.recv(256)
        peer.sendall(b"< ok >")
    return peer


def _record_arrivals(peers, duration_s):
    """Return, for each peer, the times at which frame 0x100 arrived."""
    arrivals_s = {peer: [] for peer in peers}
    start_s = time.perf_counter() + SETTLE_S
    while time.perf_counter() < start_s + duration_s:
        readable, _, _ = select.select(peers, [], [])
        now_s = time.perf_counter()
        for peer in readable:
            data = peer.recv(4096)
            # In socketcand's syntax, a server writes "frame" and a client writes "send".
            frame_count = data.count(b"frame 100 ") + data.count(b"send 100 ")
            if now_s > start_s:
                arrivals_s[peer] += [now_s] * frame_count
    return arrivals_s


def _period_errors(arrivals_s):
    errors_ms = [abs(later - earlier - PERIOD_S) * 1000 for earlier, later in pairwise(arrivals_s)]
    phases_ms = [(time_s - PERIOD_S * number) * 1000 for number, time_s in enumerate(arrivals_s)]
    drift_ms = abs(median(phases_ms[-DRIFT_FRAMES:]) - median(phases_ms[:DRIFT_FRAMES]))
    return PeriodErrors(median(errors_ms), percentile(errors_ms, 0.99), drift_ms)


def _round_trip_ms(peer, request, expected):
    """Pause, send a request, and return the time until the expected text arrives."""
    time.sleep(REQUEST_PAUSE_S)
    start_s = time.perf_counter()
    peer.sendall(request)
    while expected not in peer.recv(65536):
        pass
    return (time.perf_counter() - start_s) * 1000
