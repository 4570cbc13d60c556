"""What tests in several rooms share."""

import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import can
import cantools
import pytest

from bmsnode import Simulation
from bmsnode.files import bundled

BMSNODE = [sys.executable, "-m", "bmsnode"]
DBC_HEAD = 'VERSION ""\nNS_ :\nBS_:\nBU_: BMS OTHER\n'


def started(config=None, **pack):
    """A battery with exact readings, one second after power-on."""
    sim = Simulation({**(config or {}), "pack": {"noise": 0, "spread": 0, **pack}})
    sim.run(1)
    return sim


def after(sim, inputs, seconds=0.1):
    sim.set(inputs)
    sim.run(seconds)
    return sim.readings


def spelt(frames, *ids):
    """As candump spells them."""
    return [
        f"{frame.arbitration_id:0{8 if frame.is_extended_id else 3}X}#{frame.data.hex().upper()}"
        for frame in frames
        if not ids or frame.arbitration_id in ids
    ]


def ask(sim, *requests):
    """The frames that come back with no time passing."""
    for request in requests:
        sim.send(request)
    return spelt(sim.run(0))


def decoded(frames, dbc):
    """The latest value of each signal, by cantools alone. `dbc` is a bundled name or a path."""
    path = bundled.ROOT / "dbc" / f"{dbc}.dbc" if isinstance(dbc, str) else dbc
    database = cantools.database.load_file(path, strict=False)
    messages = {(message.frame_id, message.is_extended_frame): message for message in database.messages}
    signals = {}
    for frame in frames:
        message = messages[frame.arbitration_id, frame.is_extended_id]
        signals |= message.decode(frame.data, decode_choices=False)
    return signals


def data_folder(name):
    folder = Path(os.environ.get("BMSNODE_DATA", "/nonexistent")) / name
    if not folder.is_dir():
        pytest.skip(f"set BMSNODE_DATA to a folder that holds the public {name}/ data")
    return folder


def eventually(condition, seconds=20):
    deadline_s = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "it never came true"
        time.sleep(0.02)
    return result


def next_frame(bus, can_id, accept=lambda data: True, seconds=20):
    deadline_s = time.monotonic() + seconds
    while time.monotonic() < deadline_s:
        frame = bus.recv(0.1)
        if frame and frame.arbitration_id == can_id and accept(frame.data):
            return frame
    raise AssertionError(f"no fitting frame {can_id:X} came")


def message(text):
    can_id, _, data = text.partition("#")
    return can.Message(arbitration_id=int(can_id, 16), is_extended_id=len(can_id) > 3, data=bytes.fromhex(data))


class Running:
    """`bmsnode run` in a process of its own."""

    def __init__(self, folder, *options, **popen):
        self.folder = folder
        self._stderr = folder / f"stderr-{time.monotonic_ns()}"
        self._buses = []
        bus = [] if "--iface" in options else ["--listen", "0"]
        with self._stderr.open("w") as stderr:
            self.process = subprocess.Popen([*BMSNODE, "run", *bus, *map(str, options)], stderr=stderr, **popen)

    def ready(self):
        eventually(lambda: "control socket" in self.log or self.process.poll() is not None, 120)
        assert "control socket" in self.log, self.log
        self.control = Path(re.search("control socket: (.*)", self.log)[1])
        return self

    @property
    def log(self):
        return self._stderr.read_text()

    @property
    def port(self):
        return int(re.search(r"socketcand 127.0.0.1:(\d+)", self.log)[1])

    @property
    def url(self):
        return eventually(lambda: re.search(r"dashboard: (http://[^/]+)", self.log))[1]

    def bus(self):
        self._buses.append(can.Bus("vcan0", "socketcand", host="127.0.0.1", port=self.port))
        return self._buses[-1]

    def raw(self):
        return socket.create_connection(("127.0.0.1", self.port), timeout=20)

    def call(self, route, body=None):
        from bmsnode.daemon.control.client import call

        return call(self.control, f"/api/{route}", body)

    def stop(self):
        for bus in self._buses:
            bus.shutdown()
        self.process.terminate()
        try:
            return self.process.wait(30)
        finally:
            self.process.kill()
