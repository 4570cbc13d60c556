"""Runs a command with emulated SocketCAN, connected to the built-in bus. This is `bmsnode exec`.

The command is a child in the same process group, with the same standard streams, so it has the terminal as if the shell
had started it. The terminal's own signals reach the command directly, and this process passes on the others.
"""

import asyncio
import ctypes
import os
import resource
import signal
import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import NoReturn

from bmsnode.daemon.clock import new_loop
from bmsnode.errors import InputError
from bmsnode.interfaces.emulated import seccomp
from bmsnode.interfaces.emulated.builtin_link import BuiltinLink
from bmsnode.interfaces.tcp_address import TcpAddress
from bmsnode.testrunner import supervisor

_KEYBOARD_SIGNALS = {signal.SIGINT, signal.SIGQUIT}
_PASSED_ON_SIGNALS = {*_KEYBOARD_SIGNALS, signal.SIGHUP, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM}
_AWAITED_SIGNALS = {*_PASSED_ON_SIGNALS, signal.SIGCHLD}
_SI_KERNEL = 0x80  # A signal with this code comes from the terminal, and not from kill().
_PR_SET_PDEATHSIG = 1
_SHELL_SIGNAL_BASE = 128


def execute(command: Sequence[str], address: TcpAddress, log_line: Callable[[str], None]) -> NoReturn:
    """Run the command, and end this process as the command has ended. Raise InputError if it cannot be started."""
    with asyncio.Runner(loop_factory=new_loop) as runner:
        status = runner.run(_run(command, address, log_line))
    if status >= 0:
        sys.exit(status)
    signal_number = -status
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # A core dump of this process would replace the command's.
    with suppress(OSError):  # The action of SIGKILL cannot be set.
        signal.signal(signal_number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal_number])
    signal.raise_signal(signal_number)
    sys.exit(_SHELL_SIGNAL_BASE + signal_number)  # The first process of a container survives its own signals.


async def _run(command: Sequence[str], address: TcpAddress, log_line: Callable[[str], None]) -> int:
    """Run the command, and return its exit code, or the negative number of the signal that has killed it."""
    loop = asyncio.get_running_loop()
    # A thread inherits the blocked signals. So they are blocked in the thread that looks up a host name too.
    original_mask = signal.pthread_sigmask(signal.SIG_BLOCK, _AWAITED_SIGNALS)
    link = BuiltinLink(address, log_line)
    try:
        await link.connect()
        program = _start(command, link.emulator.handover_descriptor, original_mask)
        link.emulator.start()
        reconnection = asyncio.create_task(link.stay_connected())
        status = await loop.run_in_executor(None, _supervise, program)
        reconnection.cancel()
        return status
    finally:
        await link.close()


def _start(command: Sequence[str], handover_descriptor: int, signal_mask: Iterable[int]) -> "subprocess.Popen[bytes]":
    """Start the command under the seccomp filter."""

    def prepare_child() -> None:
        # If this process is killed, nobody is left to answer the command's calls.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
        seccomp.install(handover_descriptor)
        signal.pthread_sigmask(signal.SIG_SETMASK, signal_mask)

    supervisor.adopt_orphans()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # If the signal were ignored, the exit code would be lost.
    try:
        return subprocess.Popen(command, close_fds=False, preexec_fn=prepare_child)
    except OSError as error:
        raise InputError(f"{command[0]}: cannot start: {error.strerror}; check the command after --") from None


def _supervise(program: "subprocess.Popen[bytes]") -> int:
    """Pass signals on to the program until it ends, end whatever it has left running, and return its status."""
    while program.returncode is None:
        received = signal.sigwaitinfo(_AWAITED_SIGNALS)
        has_reached_program = received.si_signo in _KEYBOARD_SIGNALS and received.si_code == _SI_KERNEL
        if received.si_signo == signal.SIGCHLD:
            _reap_children(program)
        elif not has_reached_program:
            os.kill(program.pid, received.si_signo)
    if supervisor.descendants(os.getpid()):
        supervisor.end_all(program)
    _reap_children(program)
    return program.returncode


def _reap_children(program: "subprocess.Popen[bytes]") -> None:
    """Collect the children that have ended, which include the program's orphans. Note the program's status."""
    with suppress(ChildProcessError):
        while True:
            pid, wait_status = os.waitpid(-1, os.WNOHANG)
            if not pid:
                return
            if pid == program.pid:
                program.returncode = os.waitstatus_to_exitcode(wait_status)
