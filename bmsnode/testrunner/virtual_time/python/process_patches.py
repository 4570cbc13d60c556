"""These patches cover what a program does with its whole process: signals, further processes and raw CAN sockets.

Most of that cannot follow the battery's clock. It ends the run with a refusal, because any verdict could be wrong.
"""

import os
import signal
import socket
from contextlib import ExitStack
from functools import partial
from multiprocessing.process import BaseProcess
from typing import Any, NoReturn

from bmsnode.api.virtual_time.patching import function_patch, patch_method
from bmsnode.api.virtual_time.references import Replacement
from bmsnode.api.virtual_time.scheduler import Scheduler
from bmsnode.testrunner.virtual_time.python.program_bus import EMULATION_REMEDY, ProgramBus

_AF_CAN = getattr(socket, "AF_CAN", None)
_ONE_PROCESS_REMEDY = "keep the program in one process, or leave out --virtual-time"


def function_patches() -> list[Replacement]:
    """Return the patches for the functions of `signal` and `os`."""
    return [
        function_patch(signal.pause, lambda scheduler: scheduler.wait_seconds(None)),
        function_patch(signal.alarm, _alarm),
        function_patch(signal.setitimer, _setitimer),
        *(function_patch(real, partial(_refuse_process, f"os.{real.__name__}")) for real in _process_functions()),
    ]


def patch_methods(undo: ExitStack) -> None:
    """Patch the methods of sockets and of `multiprocessing`, until `undo` is closed."""
    patch_method(undo, socket.socket, "__init__", _make_socket)
    patch_method(undo, BaseProcess, "start", partial(_refuse_process, "multiprocessing"))


def _process_functions() -> list[Any]:
    """Return the functions that copy or replace the process. `subprocess` uses none of them."""
    return [os.fork, os.forkpty, os.execv, os.execve]


def _refuse(scheduler: Scheduler, problem: str, remedy: str) -> NoReturn:
    ProgramBus.channels.network.refuse(f"{problem} ({scheduler.running})", remedy)


def _refuse_process(name: str, scheduler: Scheduler, *_: object, **__: object) -> NoReturn:
    _refuse(scheduler, f"uses {name}, and only its first process follows the battery's clock", _ONE_PROCESS_REMEDY)


def _alarm(scheduler: Scheduler, seconds: float) -> int:
    """Refuse to start the system's timer. Cancelling the timer does no harm."""
    if seconds:
        remedy = "use threading.Timer, or leave out --virtual-time"
        _refuse(scheduler, "starts a timer of the module signal, which keeps real time", remedy)
    return 0


def _setitimer(scheduler: Scheduler, _: int, seconds: float, interval: float = 0.0) -> tuple[float, float]:
    _alarm(scheduler, seconds)
    return 0.0, 0.0


def _make_socket(
    scheduler: Scheduler, real_init: Any, new_socket: socket.socket, family: int = -1, *arguments: Any, **keywords: Any
) -> None:
    if family == _AF_CAN:
        _refuse(scheduler, "opens a raw CAN socket instead of a python-can bus", EMULATION_REMEDY)
    real_init(new_socket, family, *arguments, **keywords)
