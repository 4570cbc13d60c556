import gc
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest
from click.testing import CliRunner

from bmsnode.cli import main
from bmsnode.daemon.control import discovery
from bmsnode.firmware.controller import Firmware
from tests.support import BMSNODE, DBC_HEAD, Running

gc.set_threshold(20_000)  # the heap of a test run is large, and walking it so often would take a tenth of the time


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    """Each test has its own folder, and sees only the nodes that it starts."""
    monkeypatch.chdir(tmp_path)
    with tempfile.TemporaryDirectory(dir="/tmp") as runtime:
        monkeypatch.setenv("XDG_RUNTIME_DIR", runtime)
        monkeypatch.setattr(discovery, "_user_folders", lambda: [Path(runtime) / "bmsnode"])
        monkeypatch.setattr(discovery, "SYSTEMD_FOLDER", Path(runtime) / "none")
        yield


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def profile(write):
    def profile(dbc, text):
        write("own.dbc", DBC_HEAD + dbc if isinstance(dbc, str) else dbc)
        return {"protocol": str(write("own.yaml", "dbc: own.dbc\n" + text))}

    return profile


@pytest.fixture
def cli():
    handler = signal.getsignal(signal.SIGTERM)
    yield lambda *arguments: CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    signal.signal(signal.SIGTERM, handler)


@pytest.fixture
def run(tmp_path):
    daemons = []

    def run(*options, **popen):
        daemons.append(Running(tmp_path, *options, **popen))
        return daemons[-1].ready()

    yield run
    for daemon in daemons:
        daemon.stop()
    assert not [daemon.log for daemon in daemons if "Traceback" in daemon.log]


@pytest.fixture
def finished():
    """bmsnode in a process of its own, run to its end."""

    def finished(*arguments, **options):
        return subprocess.run([*BMSNODE, *map(str, arguments)], capture_output=True, text=True, timeout=200, **options)

    return finished


@pytest.fixture
def publishing(monkeypatch):
    """Makes the firmware publish these readings, whatever it has measured."""
    publish = Firmware.publish

    def publishing(**readings):
        def publish_those(firmware):
            publish(firmware)
            firmware.readings = firmware.readings._replace(**readings)

        monkeypatch.setattr(Firmware, "publish", publish_those)

    return publishing
