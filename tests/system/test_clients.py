"""The client tests of emulated SocketCAN give the same results on a real vcan."""

import pytest

from tests.interfaces.emulated.comparison import GROUPS, run_clients
from tests.system.shell import create, sh


@pytest.fixture
def two_vcans():
    sh("modprobe can-bcm", check=False)
    for name in ("vcan0", "vcan1"):
        sh(f"ip link delete {name}", check=False)
        create(name)
    yield
    for name in ("vcan0", "vcan1"):
        sh(f"ip link delete {name}")


@pytest.mark.parametrize("group", GROUPS)
def test_the_clients_pass_on_a_real_vcan(two_vcans, group):
    run_clients(group, emulated=False)


def test_the_emulation_works_on_this_kernel_and_leaves_its_vcan_alone(two_vcans):
    run_clients("raw_sockets", emulated=True)
    assert sh("grep vcan0: /proc/net/dev").split()[1:3] == ["0", "0"]
