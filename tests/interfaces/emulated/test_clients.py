import pytest

from tests.interfaces.emulated.comparison import GROUPS, run_clients


@pytest.mark.parametrize("group", GROUPS)
def test_the_clients_pass_under_emulation(group):
    run_clients(group, emulated=True)
