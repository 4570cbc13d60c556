"""The fork server is the `spawner` of a Python program. It runs in the user's interpreter, and forks for each attempt.

The server has no thread while it forks. The child never returns into the server's loop: it ends with SystemExit, so
that Python closes the program's files as usual.
"""

import faulthandler
import gc
import io
import os
import select
import signal
import socket
import sys
import tempfile
import threading
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from bmsnode.testrunner import supervisor
from bmsnode.testrunner.virtual_time import spawner
from bmsnode.testrunner.virtual_time.link import Kind, Record
from bmsnode.testrunner.virtual_time.python.main_module import MainModule
from bmsnode.testrunner.virtual_time.python.program import ProgramScheduler, install_patches

# This signal makes the program print the stack of each thread, and then ends it. Programs do not use the signal.
STACK_SIGNAL = signal.SIGVTALRM
_CONTROL_REFUSAL = (
    "--virtual-time: the program uses the control socket, BMSNODE_CONTROL, which cannot follow the battery's clock; "
    "report the current in a CAN frame that `device.receive` maps, or leave out --virtual-time"
)
_STDIN = 0
_STDOUT = 1
_STDERR = 2


def serve(program: list[str], modules_at_start: set[str]) -> None:
    """Serve bmsnode's requests. `modules_at_start` are the modules that Python has imported before any script."""
    install_patches()
    # A collection in the child would touch every object of the server, and so copy all its memory.
    gc.freeze()
    server_pid = os.getpid()
    control_path = Path(tempfile.mkdtemp(prefix="bmsnode-"), "control")
    # Without this variable, `bmsnode set` would look for a running node, and change that one.
    os.environ["BMSNODE_CONTROL"] = str(control_path)
    try:
        with socket.socket(socket.AF_UNIX) as control:
            control.bind(str(control_path))
            control.listen()
            spawner.serve(partial(_fork, MainModule(program), modules_at_start, control))
    finally:
        if os.getpid() == server_pid:
            control_path.unlink(missing_ok=True)
            control_path.parent.rmdir()


def _fork(
    main_module: MainModule, modules_at_start: set[str], control: socket.socket, link: int, terminal: int
) -> "_ForkedProgram":
    """Start the program in a child. Raise OSError if it cannot start."""
    shadowed = main_module.shadowed_modules(set(sys.modules) - modules_at_start)
    if "can" in shadowed:
        raise OSError(0, "a module named can in the program's folder hides python-can; put that folder in PYTHONPATH")
    pid = os.fork()
    is_child = pid == 0
    if is_child:
        control.close()
        for name in shadowed:
            del sys.modules[name]
        _become_program(main_module, link, terminal)
    return _ForkedProgram(pid, link, control)


def _become_program(main_module: MainModule, link: int, terminal: int) -> NoReturn:
    """Make the child look like a process that has just started on the terminal, and run the program."""
    os.setsid()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    os.set_inheritable(link, False)
    os.set_inheritable(terminal, False)
    with Path(os.devnull).open("rb") as empty:
        os.dup2(empty.fileno(), _STDIN)
    os.dup2(terminal, _STDOUT)
    os.dup2(terminal, _STDERR)
    for name in ("stdout", "stderr"):
        stream = _reopened(getattr(sys, name))
        setattr(sys, name, stream)
        setattr(sys, f"__{name}__", stream)
    faulthandler.register(STACK_SIGNAL, file=terminal, chain=True)
    ProgramScheduler(link).run_program(main_module)


def _reopened(stream: Any) -> io.TextIOWrapper:
    """Return a new stream for the same descriptor, because a stream remembers what kind of file it was opened on."""
    binary: Any = io.FileIO(stream.fileno(), "w", closefd=False)
    binary.name = stream.name
    if not stream.write_through:  # Python's option -u sets this attribute.
        binary = io.BufferedWriter(binary)
    text = io.TextIOWrapper(
        binary, stream.encoding, stream.errors, line_buffering=True, write_through=stream.write_through
    )
    vars(text)["mode"] = "w"
    return text


class _ForkedProgram:
    """The server's view of one run of the program."""

    def __init__(self, pid: int, link: int, control: socket.socket) -> None:
        self.pid = pid
        self._link = socket.socket(fileno=os.dup(link))
        self._has_exited = threading.Event()
        # Closing the second socket stops the thread.
        self._stop_receiver, self._stop_sender = socket.socketpair()
        self._control_watcher = threading.Thread(target=self._refuse_use_of, args=[control])
        self._control_watcher.start()

    def wait(self) -> int:
        """Wait until the process has ended, and return its exit code or the negated number of a signal."""
        _, status = os.waitpid(self.pid, 0)
        self._has_exited.set()
        return os.waitstatus_to_exitcode(status)

    def ask_to_exit(self) -> None:
        """Close the link, which makes the program send SIGTERM to itself, and give it a moment to clean up."""
        self._stop_sender.close()
        self._control_watcher.join()
        self._stop_receiver.close()
        with self._link, suppress(OSError):
            self._link.shutdown(socket.SHUT_RDWR)
        if not self._has_exited.wait(supervisor.KILL_AFTER_S):
            with suppress(OSError):
                os.kill(self.pid, signal.SIGKILL)

    def _refuse_use_of(self, control: socket.socket) -> None:
        """Send a refusal if the program or one of its children connects to the control socket."""
        readable, _, _ = select.select([control, self._stop_receiver], [], [])
        if control in readable:
            with suppress(OSError):
                self._link.sendall(Record(Kind.REFUSAL, data=_CONTROL_REFUSAL.encode()).encode())
