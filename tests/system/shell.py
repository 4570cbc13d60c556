import subprocess

from tests.support import eventually


def sh(command, check=True):
    result = subprocess.run(command, shell=True, capture_output=True, text=True, timeout=300)
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def create(name="vcan0"):
    sh(f"ip link add dev {name} type vcan && ip link set {name} up")


def shows(can_id, start, name="vcan0"):
    """Waits until candump sees a frame with this ID and these first bytes."""
    eventually(lambda: f"{can_id}#{start}" in sh(f"candump -L -n 1 -T 3000 {name},{can_id}:7FF"), 60)
