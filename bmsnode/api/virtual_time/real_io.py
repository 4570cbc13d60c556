"""Stand-ins that wait for sockets, pipes and child processes, and let the other threads run meanwhile."""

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

from bmsnode.api.virtual_time.patching import pair, patch_method
from bmsnode.api.virtual_time.scheduler import Scheduler

_REAL_SELECT = select.select
_REAL_POLL = getattr(select, "poll", None)
_REAL_WAITPID = os.waitpid
_REAL_SELECTOR = selectors.DefaultSelector
_REAL_SELECTOR_SELECT = _REAL_SELECTOR.select
_DONT_WAIT = getattr(socket, "MSG_DONTWAIT", 0)
_SELECTORS = ("SelectSelector", "PollSelector", "EpollSelector", "KqueueSelector")
# The methods of a socket that wait for input, and the position of `flags` among the arguments of each.
_RECEIVERS = {"accept": 0, "recv": 1, "recvfrom": 1, "recv_into": 2, "recvfrom_into": 2, "recvmsg": 2}
_SENDERS = ("connect", "connect_ex", "send", "sendall", "sendto", "sendmsg")


def function_pairs() -> list[tuple[Any, Any]]:
    """Return each function that needs a stand-in, with that stand-in."""
    pairs = [pair(_REAL_SELECT, _select), pair(_REAL_WAITPID, _waitpid)]
    if _REAL_POLL:
        pairs.append(pair(_REAL_POLL, lambda _: _Poll()))
    return pairs


def patch_methods(undo: ExitStack) -> None:
    for name in _SELECTORS:
        if hasattr(selectors, name):
            patch_method(undo, getattr(selectors, name), "select", _selector_select)  # asyncio waits here
    for name, flags_position in _RECEIVERS.items():
        if hasattr(socket.socket, name):
            patch_method(undo, socket.socket, name, partial(_receive, flags_position))
    for name in _SENDERS:
        if hasattr(socket.socket, name):
            patch_method(undo, socket.socket, name, _use)
    for name in ("read", "send"):  # TLS goes round the methods of the plain socket
        patch_method(undo, ssl.SSLSocket, name, _use)


def _wait_for_files(
    scheduler: Scheduler, files: Iterable[Any], timeout_s: float | None, look: Callable[[], object]
) -> None:
    """Wait until `look` finds a file that is ready, or until the time-out."""
    # The traffic on a pipe or a serial port cannot be seen, so an answer may come at any moment.
    has_unseen_traffic = not all(map(_is_socket, files))

    def is_ready() -> object:
        if has_unseen_traffic:
            scheduler.outside.expect_answer()
        try:
            return look()
        except (OSError, TypeError, ValueError):
            return True  # the waiting thread looks again, and so gets the error itself

    scheduler.pause(timeout_s, is_ready)


def _is_socket(file: Any) -> bool:
    if isinstance(file, socket.socket):
        return True
    try:
        return stat.S_ISSOCK(os.fstat(_descriptor(file)).st_mode)
    except (AttributeError, OSError, ValueError):
        return False


def _descriptor(file: Any) -> int:
    return file if isinstance(file, int) else int(file.fileno())


def _select(scheduler: Scheduler, readers: Any, writers: Any, others: Any, timeout_s: float | None = None) -> Any:
    is_invalid = timeout_s is not None and not timeout_s >= 0
    if is_invalid or not scheduler.can_wait():
        return _REAL_SELECT(readers, writers, others, timeout_s)
    readers = list(readers)
    writers = list(writers)
    others = list(others)
    look = partial(_REAL_SELECT, readers, writers, others, 0)
    _wait_for_files(scheduler, readers + writers + others, timeout_s, lambda: any(look()))
    return look()


def _selector_select(scheduler: Scheduler, real: Any, selector: Any, timeout: float | None = None) -> Any:
    look = partial(real, selector, 0)
    files = [key.fileobj for key in (selector.get_map() or {}).values()]
    _wait_for_files(scheduler, files, timeout, look)
    return look()


class _Poll:
    """The result of `select.poll()`. It outlives virtual time."""

    def __init__(self) -> None:
        assert _REAL_POLL
        self._real = _REAL_POLL()
        self._descriptors: set[int] = set()
        self.modify = self._real.modify

    def register(self, file: Any, *events: int) -> None:
        self._real.register(file, *events)
        self._descriptors.add(_descriptor(file))

    def unregister(self, file: Any) -> None:
        self._real.unregister(file)
        self._descriptors.discard(_descriptor(file))

    def poll(self, timeout_ms: float | None = None) -> Any:
        scheduler = Scheduler.active
        if not (scheduler and scheduler.can_wait()):
            return self._real.poll(timeout_ms)
        timeout_s = None if timeout_ms is None or timeout_ms < 0 else timeout_ms / 1000
        look = partial(self._real.poll, 0)
        _wait_for_files(scheduler, self._descriptors, timeout_s, look)
        return look()


def _receive(
    flags_position: int, scheduler: Scheduler, real: Any, receiver: socket.socket, *arguments: Any, **keywords: Any
) -> Any:
    flags = arguments[flags_position] if len(arguments) > flags_position else keywords.get("flags", 0)
    timeout_s = receiver.gettimeout()
    may_block = timeout_s != 0 and not flags & _DONT_WAIT and receiver.fileno() >= 0

    def has_input() -> object:
        with _REAL_SELECTOR() as selector:  # `select` refuses a descriptor above 1023
            selector.register(receiver, selectors.EVENT_READ)
            return _REAL_SELECTOR_SELECT(selector, 0)

    if may_block and not has_input():
        scheduler.outside.note_use(receiver)
        _wait_for_files(scheduler, [receiver], timeout_s, has_input)
        if receiver.fileno() >= 0 and not has_input():
            raise TimeoutError("timed out")
    received = real(receiver, *arguments, **keywords)
    scheduler.outside.note_use(receiver)
    return received


def _use(scheduler: Scheduler, real: Any, used: socket.socket, *arguments: Any, **keywords: Any) -> Any:
    try:
        return real(used, *arguments, **keywords)
    finally:  # a server that refuses a connection may be about to start
        scheduler.outside.note_use(used)


def _waitpid(scheduler: Scheduler, pid: int, options: int) -> tuple[int, int]:
    """`Popen.poll`, and `Popen.wait` with a time-out, ask here whether the child has ended."""
    ended_pid, status = _REAL_WAITPID(pid, options)
    if not ended_pid:
        scheduler.outside.expect_answer()
    return ended_pid, status
