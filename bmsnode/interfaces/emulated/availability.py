"""Explains why SocketCAN cannot be emulated on a machine, and what the user can do instead."""

import errno
import os
import re
import sys

from bmsnode.errors import InputError

_OLDEST_KERNEL = (5, 9)  # This kernel is the first in which a listener can give a descriptor to the program.
_ALTERNATIVES = (
    "Use a vcan interface with --iface vcan0, or connect the program to the built-in bus, which is a socketcand server"
)


def check_platform() -> None:
    """Raise InputError unless this system, its processor and its kernel can emulate SocketCAN."""
    if sys.platform != "linux":
        raise _unavailable("it needs Linux")
    from bmsnode.interfaces.emulated.seccomp import ARCHITECTURES  # That module uses names that only Linux has.

    system = os.uname()
    is_64_bit_python = sys.maxsize > 2**32
    if system.machine not in ARCHITECTURES or not is_64_bit_python:
        raise _unavailable("it needs a 64-bit system on x86-64 or aarch64")
    version = tuple(int(number) for number in re.findall(r"\d+", system.release)[:2])
    if version < _OLDEST_KERNEL:
        raise _unavailable(f"it needs Linux 5.9 or newer, and this is {system.release}")


def filter_refused(code: int) -> InputError:
    """Return the error for a kernel that has refused the seccomp filter with this errno."""
    reason = f"the kernel refused the seccomp filter ({os.strerror(code)})"
    if code == errno.EBUSY:
        reason += (
            ", as another program already handles this process's system calls. That is so inside `bmsnode exec`, "
            "in some containers, and under WSL2 with mirrored networking"
        )
    return _unavailable(reason)


def _unavailable(reason: str) -> InputError:
    return InputError(f"SocketCAN cannot be emulated here: {reason}. {_ALTERNATIVES}")
