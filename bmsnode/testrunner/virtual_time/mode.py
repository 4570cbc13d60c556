"""Runs test cases in virtual time, with one launcher."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager

from bmsnode.errors import InputError
from bmsnode.sim.network import Network
from bmsnode.testrunner.case import PreparedCase
from bmsnode.testrunner.outputs.checks import check_virtual_time
from bmsnode.testrunner.second_channel import check_second_channel
from bmsnode.testrunner.time_mode import CaseRunner
from bmsnode.testrunner.virtual_time.attempt import run_case
from bmsnode.testrunner.virtual_time.launcher import Launcher


class VirtualTimeMode:
    """The battery and the DUT take turns, and neither follows the host's clock."""

    live = False

    def __init__(self, launcher: Launcher, command: Sequence[str]) -> None:
        self.dut_uses_c_header = launcher.uses_c_header
        self._launcher = launcher
        self._command = command

    def check(self, networks: Sequence[Network]) -> None:
        """Raise InputError if an output needs real time. No interface is opened, so `iface` only names a bus."""
        for network in networks:
            check_second_channel(network, self._command)
            check_virtual_time(network, self._command)
            if network.second_bus and self.dut_uses_c_header:
                raise InputError(
                    "device.forwards needs two buses, and the C header has one; build the program for SocketCAN, "
                    "and use --iface emulated:can0 instead of --virtual-time"
                )

    @contextmanager
    def open(self, log_line: Callable[[str], None]) -> Iterator[CaseRunner]:
        """Provide the runner of the test cases, and close the launcher afterwards."""
        with closing(self._launcher):
            yield self

    def run(self, case: PreparedCase) -> None:
        run_case(case, self._launcher)
