"""`bmsnode test` on SocketCAN. BMSNODE_WHOLE_SUITE=1 runs every check, which takes a guest over ten minutes."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.support import BMSNODE
from tests.system.shell import create, sh

EXAMPLES = Path(__file__).parents[2] / "examples"
TEST = [*BMSNODE, "test", "--config", EXAMPLES / "charger.yaml", "--iface", "vcan0"]


@pytest.fixture
def charger():
    sh("ip link delete vcan0", check=False)  # the service may have made one
    create()
    built = EXAMPLES / "charger"
    if not built.exists():
        built = Path("charger").resolve()
        subprocess.run(["cc", "-o", built, EXAMPLES / "charger.c"], check=True)
    yield built
    sh("ip link delete vcan0", check=False)


def judged(*arguments):
    result = subprocess.run([*TEST, *arguments], capture_output=True, text=True, timeout=2000)
    print(result.stdout, result.stderr)
    return result


def test_the_c_example_passes(charger):
    checks = ["charger"] if os.environ.get("BMSNODE_WHOLE_SUITE") else ["charger/limit-cold", "charger/stop-silence"]
    assert judged(*checks, "--", charger, "{channel}").returncode == 0


def test_a_device_that_is_already_running_is_heard_though_no_node_listens_to_it(charger, write):
    scenario = write("s.yaml", "steps: [{expect_frame: '123#AB', within_s: 20}]")
    with subprocess.Popen(["cangen", "vcan0", "-g", "500", "-I", "123", "-L", "1", "-D", "AB"]) as device:
        try:
            assert judged(scenario).returncode == 0
        finally:
            device.terminate()


def test_a_program_that_never_opens_the_interface_fails(charger, write):
    scenario = write("s.yaml", "config: {device: {start_s: 2}}\nsteps: [{expect: state == IDLE, within_s: 1}]")
    with subprocess.Popen(["sh", "-c", "while :; do timeout 0.5 candump vcan0; sleep 0.5; done"]) as bystander:
        try:
            result = judged(scenario, "--", "sleep", "999")
        finally:
            bystander.terminate()
    assert result.returncode == 1 and "never joined" in result.stdout
