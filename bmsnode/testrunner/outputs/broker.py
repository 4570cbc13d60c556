"""Runs a private Mosquitto on loopback, for the length of one attempt."""

import asyncio
import os
import shutil
import socket
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from bmsnode.errors import InputError
from bmsnode.testrunner.dut_process import DutProcess

LOOPBACK = "127.0.0.1"

# Packages put the broker into a folder that is not on an ordinary user's PATH.
_SYSTEM_FOLDERS = ("/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin")
_START_S = 10.0
_POLL_PERIOD_S = 0.01
_TRIES_FOR_A_FREE_PORT = 5
_CONFIGURATION = """\
listener {port} {host}
allow_anonymous true
persistence false
set_tcp_nodelay true
log_dest stderr
"""


def find_mosquitto() -> str:
    """Return the path of Mosquitto. Raise InputError if it is not installed."""
    path = shutil.which("mosquitto") or shutil.which("mosquitto", path=os.pathsep.join(_SYSTEM_FOLDERS))
    if path is None:
        raise InputError(
            "MQTT needs the broker Mosquitto; install it (Debian, Ubuntu: sudo apt install mosquitto; macOS: "
            "brew install mosquitto), or name a running broker in device.mqtt.host"
        )
    return path


@asynccontextmanager
async def running_broker(fixed_port: int | None) -> AsyncIterator[int]:
    """Provide the port of a fresh broker. A supervisor ends the broker afterwards, even if bmsnode is killed."""
    # Another job may take a free port before the broker has bound it.
    tries = 1 if fixed_port else _TRIES_FOR_A_FREE_PORT
    with tempfile.TemporaryDirectory(prefix="bmsnode-") as folder:
        configuration = Path(folder) / "mosquitto.conf"
        for _ in range(tries):
            port = fixed_port or _free_port()
            configuration.write_text(_CONFIGURATION.format(port=port, host=LOOPBACK))
            broker = DutProcess(time_s=lambda: 0.0)
            async with broker.running([find_mosquitto(), "-c", str(configuration)], os.environ):
                if await _has_started(broker):
                    yield port
                    return
    last_words = " ".join(line.text for line in broker.output()[-1:])
    raise InputError(
        f"Mosquitto cannot start on port {port}: {last_words}; if a broker already runs there, "
        f"set device.mqtt.host to {LOOPBACK}, or else choose another device.mqtt.port"
    )


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        port: int = probe.getsockname()[1]
        return port


async def _has_started(broker: DutProcess) -> bool:
    """Wait until the broker says that it runs. An open port would prove nothing, as it may be another broker's."""
    for _ in range(round(_START_S / _POLL_PERIOD_S)):
        if any(line.text.endswith(" running") for line in broker.output()):
            return True
        if broker.exit.done():
            break
        await asyncio.sleep(_POLL_PERIOD_S)
    return False
