"""Runs the tests in clients/, which know only SocketCAN, on the interfaces vcan0 and vcan1.

test_clients.py runs them under emulation, and tests/system/test_clients.py runs them on a real kernel's vcan too.
As a program, this module compiles the clients into the given folder, for a guest that has no compilers.
"""

import os
import shutil
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import bmsnode

HERE = Path(__file__).parent
CLIENTS = HERE / "clients"
GROUPS = ("raw_sockets", "broadcast_manager", "python_can", "can_utils", "static_c", "go")
TOOLS = {"can_utils": "candump", "static_c": "cc", "go": "go"}
BUILD_COMMANDS = {
    "static_c": lambda output: ["cc", "-Wall", "-Wextra", "-Werror", "-static", "-o", output, CLIENTS / "responder.c"],
    "go": lambda output: ["go", "build", "-o", output, CLIENTS / "responder.go"],
}
NOBODY = 65534


def build(group, folder):
    environment = os.environ | {"CGO_ENABLED": "0", "GOTOOLCHAIN": "local"}
    subprocess.run(BUILD_COMMANDS[group](folder / group), check=True, env=environment)


def as_ordinary_user():
    """Return the words that make a command run as a user who is not root."""
    is_in_user_namespace = Path("/proc/self/uid_map").read_text().split()[2] == "1"
    if os.geteuid() != 0 or is_in_user_namespace:
        return []
    words = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
    folders = [*Path(sys.executable).resolve().parents, *Path(bmsnode.__file__).parents]
    if not all(folder.stat().st_mode & stat.S_IXOTH for folder in folders):
        # Python or bmsnode is in root's home, so the user keeps the right to read files, and no other right.
        words += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    return words


def run_clients(group, *, emulated):
    """Run one group of the client tests, and fail unless they all pass. Skip if the group's tool is missing."""
    is_prebuilt = (CLIENTS / group).exists()
    if group in TOOLS and not is_prebuilt and not shutil.which(TOOLS[group]):
        pytest.skip(f"{TOOLS[group]} is not installed")
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        folder = Path(name)
        shutil.copytree(CLIENTS, folder, dirs_exist_ok=True)
        shutil.copy(HERE / "two_buses.py", folder)
        folder.chmod(0o755)
        environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "HOME": name}
        module = group
        if group in BUILD_COMMANDS:
            module = "responder"
            environment["RESPONDER"] = str(folder / group)
            if not is_prebuilt:
                build(group, folder)
        command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", f"{module}.py"]
        if emulated:
            command = [sys.executable, "two_buses.py", *command]
        command = [*as_ordinary_user(), *command]
        result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600)
    print(result.stdout, result.stderr)
    assert result.returncode == 0 and "Traceback" not in result.stderr


if __name__ == "__main__":
    for compiled_group in BUILD_COMMANDS:
        if shutil.which(TOOLS[compiled_group]):
            build(compiled_group, Path(sys.argv[1]))
