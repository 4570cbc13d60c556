"""Builds the seccomp filter, and installs it in the process that is about to become the user's program.

This module imports nothing from bmsnode, because the supervisor of `bmsnode test` loads it by its path.
"""

import ctypes
import errno
import os
import socket
import struct
from collections.abc import Collection
from typing import NamedTuple

AF_CAN = 29
SOL_CAN_RAW = 101
SOCKADDR_CAN_BYTES = 24

SIOCGSTAMP = 0x8906
SIOCGSTAMPNS = 0x8907
SIOCGIFNAME = 0x8910
SIOCGIFFLAGS = 0x8913
SIOCGIFMTU = 0x8921
SIOCGIFHWADDR = 0x8927
SIOCGIFINDEX = 0x8933

# The sockets of the broadcast manager get these descriptors. They are the highest that select() can take.
BCM_DESCRIPTORS = range(992, 1024)


class Architecture(NamedTuple):
    """The numbers that differ between processors."""

    audit_code: int  # The kernel gives this code to the filter with each call of a native program.
    calls: dict[str, int]


ARCHITECTURES = {
    "x86_64": Architecture(
        audit_code=0xC000003E,
        calls={
            "write": 1,
            "ioctl": 16,
            "socket": 41,
            "connect": 42,
            "sendto": 44,
            "bind": 49,
            "getsockname": 51,
            "setsockopt": 54,
            "getsockopt": 55,
            "seccomp": 317,
        },
    ),
    "aarch64": Architecture(
        audit_code=0xC00000B7,
        calls={
            "write": 64,
            "ioctl": 29,
            "socket": 198,
            "connect": 203,
            "sendto": 206,
            "bind": 200,
            "getsockname": 204,
            "setsockopt": 208,
            "getsockopt": 209,
            "seccomp": 277,
        },
    ),
}


class _Trap(NamedTuple):
    """The filter traps this call if each of the listed arguments has one of its listed values."""

    call: str
    values_by_argument: dict[int, Collection[int]]


_TRAPS = (
    _Trap("write", {0: BCM_DESCRIPTORS}),
    _Trap("sendto", {0: BCM_DESCRIPTORS}),
    _Trap("connect", {0: BCM_DESCRIPTORS}),
    _Trap("sendto", {5: [SOCKADDR_CAN_BYTES]}),
    _Trap("socket", {0: [AF_CAN]}),
    _Trap("bind", {}),
    _Trap("getsockname", {}),
    _Trap("setsockopt", {1: [SOL_CAN_RAW]}),
    _Trap("getsockopt", {1: [SOL_CAN_RAW]}),
    _Trap("getsockopt", {1: [socket.SOL_SOCKET], 2: [socket.SO_TYPE, socket.SO_DOMAIN]}),
    _Trap("ioctl", {1: [SIOCGSTAMP, SIOCGSTAMPNS, SIOCGIFNAME, SIOCGIFFLAGS, SIOCGIFMTU, SIOCGIFHWADDR, SIOCGIFINDEX]}),
)

# The filter is a program in classic BPF, which reads a `struct seccomp_data`.
_INSTRUCTION = struct.Struct("HBBI")  # the operation, the instructions to skip if true and if false, and the operand
_LOAD = 0x20
_JUMP_IF_EQUAL = 0x15
_RETURN = 0x06
_ALLOW = 0x7FFF0000
_NOTIFY = 0x7FC00000
_CALL_OFFSET = 0
_ARCHITECTURE_OFFSET = 4
_ARGUMENTS_OFFSET = 16
_ARGUMENT_BYTES = 8

_PR_SET_NO_NEW_PRIVS = 38
_SET_MODE_FILTER = 1
_NEW_LISTENER = 1 << 3
_WAIT_KILLABLE_RECV = 1 << 5  # A signal does not interrupt a call that is being answered. Linux 5.19 has added this.
_REFUSED_EXIT_CODE = 126


def install(handover_descriptor: int) -> None:
    """Install the filter in this process, and send its listener through a Unix socket.

    Call this between fork and exec. If the kernel refuses the filter, the errno is sent instead, and the process ends.
    """
    # This comes first, because making a socket object takes calls that the filter traps.
    with socket.socket(fileno=os.dup(handover_descriptor)) as handover:
        try:
            listener = _install_filter()
        except OSError as error:
            handover.send(b"%d" % (error.errno or 0))
            os._exit(_REFUSED_EXIT_CODE)
        socket.send_fds(handover, [b"0"], [listener])
        os.close(listener)


def filter_program(architecture: Architecture) -> bytes:
    """Return the instructions of the filter."""
    instructions = [
        _INSTRUCTION.pack(_LOAD, 0, 0, _ARCHITECTURE_OFFSET),
        _INSTRUCTION.pack(_JUMP_IF_EQUAL, 1, 0, architecture.audit_code),
        _INSTRUCTION.pack(_RETURN, 0, 0, _ALLOW),
    ]
    for trap in _TRAPS:
        # Each block is built from its end, because a failed comparison must know how far to jump.
        block = [_INSTRUCTION.pack(_RETURN, 0, 0, _NOTIFY)]
        for argument, values in trap.values_by_argument.items():
            block = _only_if(_ARGUMENTS_OFFSET + argument * _ARGUMENT_BYTES, values, block)
        instructions += _only_if(_CALL_OFFSET, [architecture.calls[trap.call]], block)
    instructions.append(_INSTRUCTION.pack(_RETURN, 0, 0, _ALLOW))
    return b"".join(instructions)


def _only_if(offset: int, values: Collection[int], block: list[bytes]) -> list[bytes]:
    """Return instructions that run the block if the word at the offset has one of the values, and else skip it."""
    instructions = [_INSTRUCTION.pack(_LOAD, 0, 0, offset)]
    for number, value in enumerate(values, start=1):
        comparisons_left = len(values) - number
        skip_if_different = 0
        if not comparisons_left:
            skip_if_different = len(block)
        instructions.append(_INSTRUCTION.pack(_JUMP_IF_EQUAL, comparisons_left, skip_if_different, value))
    return instructions + block


def _install_filter() -> int:
    """Install the filter, and return the descriptor of its listener. Raise OSError if the kernel refuses."""
    architecture = ARCHITECTURES[os.uname().machine]
    program = filter_program(architecture)
    instructions = ctypes.create_string_buffer(program)
    sock_fprog = struct.pack("HP", len(program) // _INSTRUCTION.size, ctypes.addressof(instructions))

    libc = ctypes.CDLL(None, use_errno=True)
    libc.prctl.argtypes = [ctypes.c_int, *[ctypes.c_ulong] * 4]
    libc.syscall.argtypes = [ctypes.c_long, ctypes.c_long, ctypes.c_long, ctypes.c_char_p]
    if libc.prctl(_PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0:
        for flags in (_NEW_LISTENER | _WAIT_KILLABLE_RECV, _NEW_LISTENER):
            listener: int = libc.syscall(architecture.calls["seccomp"], _SET_MODE_FILTER, flags, sock_fprog)
            if listener >= 0:
                return listener
            flag_is_unknown = ctypes.get_errno() == errno.EINVAL
            if not flag_is_unknown:
                break
    raise OSError(ctypes.get_errno(), "")
