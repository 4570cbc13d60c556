"""The test bench: everything that consecutive attempts in real time share."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from bmsnode.errors import InputError
from bmsnode.interfaces.emulated import emulated_name
from bmsnode.interfaces.pool import BusOptions, InterfacePool
from bmsnode.sim.network import Network
from bmsnode.testrunner.real_time import faketime
from bmsnode.testrunner.real_time.start_gate import StartGate


@dataclass(frozen=True)
class RealTimeBench:
    """The way to the DUT. A bench serves one attempt at a time."""

    # The interfaces stay open between attempts, so that a DUT that is already running keeps its connection.
    interfaces: InterfacePool
    control_socket: Path
    # This command starts the DUT's program. It is empty if the DUT is hardware or is already running.
    command: Sequence[str]
    log_line: Callable[[str], None]
    start_gate: StartGate | None  # The benches of several jobs share this gate. A single job has none.
    _announced: set[str] = field(default_factory=set)

    def announce(self, network: Network) -> None:
        """Tell the user, once, where a DUT without a command finds the network's buses and the control socket."""
        if self.command:
            return
        lines = [f"bus: {self.interfaces.of(bus).name}" for bus in network.all_buses]
        lines.append(f"control socket: {self.control_socket}")
        for line in lines:
            if line not in self._announced:
                self._announced.add(line)
                self.log_line(line)


@contextmanager
def open_bench(
    command: Sequence[str], bus_options: BusOptions, log_line: Callable[[str], None], start_gate: StartGate | None
) -> Iterator[RealTimeBench]:
    """Provide a bench, and close its interfaces afterwards."""
    with (
        closing(InterfacePool(bus_options, log_line, can_emulate=bool(command))) as interfaces,
        tempfile.TemporaryDirectory(prefix="bmsnode-") as folder,
    ):
        yield RealTimeBench(interfaces, Path(folder) / "control.sock", command, log_line, start_gate)


def check_jobs(command: Sequence[str], bus_options: BusOptions, networks: Sequence[Network]) -> None:
    """Raise InputError unless each of several jobs can have a DUT and a bus of its own."""
    if not command:
        raise InputError(
            "--jobs needs a COMMAND, to start one DUT for each job; give one after --, or leave out --jobs"
        )
    if bus_options.listen.port:
        raise InputError("--jobs needs a port for each job, but --listen names one port; leave out one of the two")
    for network in networks:
        for iface in (bus.iface for bus in network.all_buses):
            if iface and not emulated_name(iface):
                raise InputError(
                    f"--jobs needs a bus for each job, but they would all share {iface}; "
                    "use the built-in bus or --iface emulated:can0, or leave out --jobs"
                )


def check_speed(speed: float, command: Sequence[str], bus_options: BusOptions, networks: Sequence[Network]) -> None:
    """Raise InputError if the DUT's clock cannot be made to run at this speed."""
    if speed == 1:
        return
    if command:
        faketime.find_library()
        return
    # Without a command, a DUT can only reach the battery through an interface or a port that the user has chosen.
    for network in networks:
        uses_an_interface = any(bus.iface for bus in network.all_buses)
        if uses_an_interface or bus_options.listen.port:
            raise InputError("--speed cannot change the clock of a device that `test` did not start; give a COMMAND")
