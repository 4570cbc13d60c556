"""These patches let a thread in virtual time wait for real sockets, pipes and child processes.

A real blocking call would stop all threads, because only one thread runs at a time. So each patch waits in the
scheduler instead, and gives the scheduler a condition that polls the file without blocking. The patches also report
each contact with the outside, so that the other side has real time to answer (see `outside`).
"""

import os
import select
import selectors
import socket
import ssl
import stat
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

from bmsnode.api.virtual_time.patching import function_patch, patch_method
from bmsnode.api.virtual_time.references import Replacement
from bmsnode.api.virtual_time.scheduler import Scheduler

_REAL_SELECT = select.select
_REAL_POLL = getattr(select, "poll", None)
_REAL_WAITPID = os.waitpid
_REAL_SELECTOR = selectors.DefaultSelector
_REAL_SELECTOR_SELECT = _REAL_SELECTOR.select
_MSG_DONTWAIT = getattr(socket, "MSG_DONTWAIT", 0)

# asyncio waits in the `select` method of one of these classes. Each platform has only some of them.
_SELECTOR_CLASSES = ("SelectSelector", "PollSelector", "EpollSelector", "KqueueSelector")
# These methods of a socket wait for input. The number is the position of `flags` among the method's arguments.
_RECEIVE_METHODS = {"accept": 0, "recv": 1, "recvfrom": 1, "recv_into": 2, "recvfrom_into": 2, "recvmsg": 2}
_SEND_METHODS = ("connect", "connect_ex", "send", "sendall", "sendto", "sendmsg")
# A TLS socket bypasses the methods of the plain socket.
_TLS_METHODS = ("read", "send")


def function_patches() -> list[Replacement]:
    """Return the patches for `select.select`, `select.poll` and `os.waitpid`."""
    replacements = [
        function_patch(_REAL_SELECT, _select),
        function_patch(_REAL_WAITPID, _waitpid),
    ]
    if _REAL_POLL:
        replacements.append(function_patch(_REAL_POLL, lambda scheduler: _Poll()))
    return replacements


def patch_methods(undo: ExitStack) -> None:
    """Patch the methods of selectors and sockets, until `undo` is closed."""
    for name in _SELECTOR_CLASSES:
        if hasattr(selectors, name):
            patch_method(undo, getattr(selectors, name), "select", _selector_select)
    for name, flags_position in _RECEIVE_METHODS.items():
        if hasattr(socket.socket, name):
            patch_method(undo, socket.socket, name, partial(_receive, flags_position))
    for name in _SEND_METHODS:
        if hasattr(socket.socket, name):
            patch_method(undo, socket.socket, name, _call_and_note_use)
    for name in _TLS_METHODS:
        patch_method(undo, ssl.SSLSocket, name, _call_and_note_use)


def _wait_for_files(
    scheduler: Scheduler, files: Iterable[Any], timeout_s: float | None, poll: Callable[[], object]
) -> None:
    """Wait in virtual time until `poll` finds a file that is ready, or until the time-out expires."""
    # No patch sees what is written to a pipe or a serial port, so an answer may come at any moment.
    has_unseen_traffic = not all(map(_is_socket, files))

    def is_ready() -> object:
        if has_unseen_traffic:
            scheduler.outside.expect_answer()
        try:
            return poll()
        except (OSError, TypeError, ValueError):
            # Any thread may evaluate this condition. The waiting thread polls again, and so gets the error itself.
            return True

    scheduler.wait_seconds(timeout_s, is_ready)


def _is_socket(file: Any) -> bool:
    if isinstance(file, socket.socket):
        return True
    try:
        return stat.S_ISSOCK(os.fstat(_descriptor(file)).st_mode)
    except (AttributeError, OSError, ValueError):
        return False


def _descriptor(file: Any) -> int:
    """Return the descriptor of a file that is given as a number, or as an object with a `fileno` method."""
    if isinstance(file, int):
        return file
    return int(file.fileno())


def _select(scheduler: Scheduler, readers: Any, writers: Any, exceptional: Any, timeout_s: float | None = None) -> Any:
    """Do the job of `select.select` in virtual time. The real function raises the error for an invalid time-out."""
    is_timeout_invalid = timeout_s is not None and not timeout_s >= 0
    if is_timeout_invalid or not scheduler.can_wait():
        return _REAL_SELECT(readers, writers, exceptional, timeout_s)
    # The arguments may be iterators, and each poll reads them again.
    readers = list(readers)
    writers = list(writers)
    exceptional = list(exceptional)
    poll = partial(_REAL_SELECT, readers, writers, exceptional, 0)
    _wait_for_files(scheduler, readers + writers + exceptional, timeout_s, lambda: any(poll()))
    return poll()


def _selector_select(scheduler: Scheduler, real_select: Any, selector: Any, timeout: float | None = None) -> Any:
    """Do the job of a selector's `select` method in virtual time."""
    poll = partial(real_select, selector, 0)
    registered = selector.get_map() or {}  # A closed selector has no map.
    files = [key.fileobj for key in registered.values()]
    _wait_for_files(scheduler, files, timeout, poll)
    return poll()


class _Poll:
    """`select.poll()` returns this object in virtual time. The object still works after virtual time has ended."""

    def __init__(self) -> None:
        assert _REAL_POLL
        self._real = _REAL_POLL()
        self._descriptors: set[int] = set()  # The real object does not tell which files it watches.
        self.modify = self._real.modify

    def register(self, file: Any, *events: int) -> None:
        self._real.register(file, *events)
        self._descriptors.add(_descriptor(file))

    def unregister(self, file: Any) -> None:
        self._real.unregister(file)
        self._descriptors.discard(_descriptor(file))

    def poll(self, timeout_ms: float | None = None) -> Any:
        """Wait until a registered file is ready. A time-out that is None or negative waits without a limit."""
        scheduler = Scheduler.active
        if not (scheduler and scheduler.can_wait()):
            return self._real.poll(timeout_ms)
        timeout_s = None
        if timeout_ms is not None and not timeout_ms < 0:
            timeout_s = timeout_ms / 1000
        poll = partial(self._real.poll, 0)
        _wait_for_files(scheduler, self._descriptors, timeout_s, poll)
        return poll()


def _receive(
    flags_position: int,
    scheduler: Scheduler,
    real_method: Any,
    receiver: socket.socket,
    *arguments: Any,
    **keywords: Any,
) -> Any:
    """Wait in virtual time until a socket has input, and then call its real `recv` or a related method."""
    flags = keywords.get("flags", 0)
    if len(arguments) > flags_position:
        flags = arguments[flags_position]
    timeout_s = receiver.gettimeout()
    is_blocking = timeout_s != 0 and not flags & _MSG_DONTWAIT

    def has_input() -> object:
        with _REAL_SELECTOR() as selector:  # `select.select` refuses a descriptor above 1023.
            selector.register(receiver, selectors.EVENT_READ)
            return _REAL_SELECTOR_SELECT(selector, 0)

    # A closed socket goes straight to the real method, which raises the usual error.
    if is_blocking and _is_open(receiver) and not has_input():
        scheduler.outside.note_socket_use(receiver)
        _wait_for_files(scheduler, [receiver], timeout_s, has_input)
        if _is_open(receiver) and not has_input():
            raise TimeoutError("timed out")
    received = real_method(receiver, *arguments, **keywords)
    scheduler.outside.note_socket_use(receiver)
    return received


def _is_open(used_socket: socket.socket) -> bool:
    return used_socket.fileno() >= 0


def _call_and_note_use(
    scheduler: Scheduler, real_method: Any, used_socket: socket.socket, *arguments: Any, **keywords: Any
) -> Any:
    """Call the real method of a socket, and report the contact with the outside."""
    try:
        return real_method(used_socket, *arguments, **keywords)
    finally:
        # A failed call counts too, because a server that refuses a connection may be about to start.
        scheduler.outside.note_socket_use(used_socket)


def _waitpid(scheduler: Scheduler, pid: int, options: int) -> tuple[int, int]:
    """Call `os.waitpid`, and give real time to a child process that is still running.

    `Popen.poll` calls this function, and so does `Popen.wait` with a time-out.
    """
    ended_pid, status = _REAL_WAITPID(pid, options)
    if not ended_pid:
        scheduler.outside.expect_answer()
    return ended_pid, status
