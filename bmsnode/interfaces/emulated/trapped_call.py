"""Receives the system calls that the seccomp filter has trapped, and answers them. See seccomp_unotify(2)."""

import errno
import fcntl
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bmsnode.interfaces.emulated.seccomp import ARCHITECTURES

_NOTIFICATION = struct.Struct("QIIiIQ6Q")  # struct seccomp_notif
_RESPONSE = struct.Struct("QqiI")  # struct seccomp_notif_resp
_NEW_DESCRIPTOR = struct.Struct("QIIII")  # struct seccomp_notif_addfd
_IOCTL_RECEIVE = 0xC0502100
_IOCTL_SEND = 0xC0182101
_IOCTL_ID_VALID = 0x40082102
_IOCTL_ADD_DESCRIPTOR = 0x40182103
_FLAG_CONTINUE = 1
_FLAG_SET_NUMBER = 1

_CALL_NAMES = {number: name for name, number in ARCHITECTURES[os.uname().machine].calls.items()}
_INT_RANGE = 1 << 32


def failure(code: int) -> OSError:
    """Return the exception that makes a trapped call fail with this errno."""
    return OSError(code, os.strerror(code))


class TrappedCall:
    """One system call, whose thread sleeps until `succeed`, `fail` or `continue_in_kernel` is called."""

    def __init__(self, listener: int) -> None:
        """Take the next call from the listener. Raise OSError if a signal has ended the call meanwhile."""
        notification = bytearray(_NOTIFICATION.size)
        fcntl.ioctl(listener, _IOCTL_RECEIVE, notification)
        call_id, thread_id, _, number, _, _, *arguments = _NOTIFICATION.unpack(notification)
        self.name = _CALL_NAMES[number]
        self.arguments: list[int] = arguments
        self._listener = listener
        self._id = call_id
        self._thread_folder = Path(f"/proc/{thread_id}")

    def int_argument(self, position: int) -> int:
        """Return an argument of the C type `int`. The upper half of its register may hold anything."""
        value = self.arguments[position] % _INT_RANGE
        if value >= _INT_RANGE // 2:
            return value - _INT_RANGE
        return value

    def file_name(self, descriptor: int) -> str:
        """Return the kernel's name for one of the caller's open files, such as socket:[1234], or an empty string."""
        try:
            return str((self._thread_folder / "fd" / str(descriptor)).readlink())
        except OSError:
            return ""

    def can_be_inspected(self) -> bool:
        """Return whether the kernel lets this process see the caller's memory."""
        try:
            with self._memory():
                return True
        except OSError:
            return False

    def read(self, address: int, size: int) -> bytes:
        """Return bytes from the caller's memory. Raise OSError with EFAULT for a bad address."""
        with self._memory() as memory:
            data = os.pread(memory, size, address)
        if len(data) < size:
            raise failure(errno.EFAULT)
        return data

    def write(self, address: int, data: bytes) -> None:
        """Put bytes into the caller's memory. Raise OSError with EFAULT for a bad address."""
        with self._memory() as memory:
            written = os.pwrite(memory, data, address)
        if written < len(data):
            raise failure(errno.EFAULT)

    def give_descriptor(self, descriptor: int, *, number: int | None, close_on_exec: bool) -> int:
        """Copy a descriptor into the calling process, and return its number there. None takes the lowest number."""
        flags = 0
        if number is not None:
            flags = _FLAG_SET_NUMBER
        file_flags = 0
        if close_on_exec:
            file_flags = os.O_CLOEXEC
        request = bytearray(_NEW_DESCRIPTOR.pack(self._id, flags, descriptor, number or 0, file_flags))
        return int(fcntl.ioctl(self._listener, _IOCTL_ADD_DESCRIPTOR, request))

    def succeed(self, result: int) -> None:
        self._respond(_RESPONSE.pack(self._id, result, 0, 0))

    def fail(self, code: int) -> None:
        self._respond(_RESPONSE.pack(self._id, 0, -code, 0))

    def continue_in_kernel(self) -> None:
        self._respond(_RESPONSE.pack(self._id, 0, 0, _FLAG_CONTINUE))

    def _respond(self, response: bytes) -> None:
        with suppress(FileNotFoundError):  # A signal has ended the call meanwhile.
            fcntl.ioctl(self._listener, _IOCTL_SEND, response)

    @contextmanager
    def _memory(self) -> Iterator[int]:
        """Provide a descriptor of the caller's memory. Any failure inside the block becomes EFAULT."""
        try:
            memory = os.open(self._thread_folder / "mem", os.O_RDWR)
            try:
                # If the call is still waiting, then the thread's ID has not passed to another process.
                fcntl.ioctl(self._listener, _IOCTL_ID_VALID, struct.pack("Q", self._id))
                yield memory
            finally:
                os.close(memory)
        except (OSError, OverflowError):
            raise failure(errno.EFAULT) from None
