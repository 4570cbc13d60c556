"""Processes to measure, and a bare socketcand peer to measure them from."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

BMSNODE = [sys.executable, "-m", "bmsnode"]


class Row(NamedTuple):
    figure: str
    measured: str
    baseline: str
    target: str
    met: bool
    ratio: float | None = None  # of the figure to its baseline


def ratio_row(figure, measured, baseline, form, *, least=None, most=None):
    """A row whose target is one bound on the ratio. `form` writes either number."""
    ratio = measured / baseline
    target, met = (f"{most:.3g} or less", ratio <= most) if most else (f"{least:.3g} or more", ratio >= least)
    return Row(figure, form.format(measured), form.format(baseline), target, met, ratio)


def percentile(values, share):
    return sorted(values)[min(len(values) - 1, int(len(values) * share))]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def process(*command):
    with subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL) as child:
        try:
            yield child
        finally:
            child.terminate()


def connect(port):
    deadline_s = time.monotonic() + 60
    while True:
        try:
            peer = socket.create_connection(("127.0.0.1", port))
        except ConnectionRefusedError:
            if time.monotonic() > deadline_s:
                raise
            time.sleep(0.002)
        else:
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return peer


def join_bus(port):
    peer = connect(port)
    # The frame at the end tells the server that the handshake is over, so that it holds nothing back.
    for words in (b"< open vcan0 >", b"< rawmode >", b"< send 7FF 0 >"):
        peer.recv(256)
        peer.sendall(words)
    return peer


def cpu_s(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def peak_mib(pid):
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def run_to_end(*command):
    """Wall seconds and peak MiB."""
    start_s = time.perf_counter()
    child = subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    assert child.returncode == 0, command
    return time.perf_counter() - start_s, usage.ru_maxrss / 1024


def write_config(path, **keys):
    path.write_text(json.dumps(keys))
    return path


def wide_profile(folder):
    """The `bms` protocol on 29-bit IDs, where many nodes fit on one bus."""
    script = """
import cantools, sys
database = cantools.database.load_string(sys.stdin.read(), "dbc")
for message in database.messages:
    message.is_extended_frame = True
print(database.as_dbc_string())"""
    dbc, profile = (subprocess.check_output([*BMSNODE, "export", what]) for what in ("dbc", "profile"))
    (folder / "bms.dbc").write_bytes(subprocess.check_output([sys.executable, "-c", script], input=dbc))
    (folder / "wide.yaml").write_bytes(profile.partition(b"services:")[0])
    return str(folder / "wide.yaml")
