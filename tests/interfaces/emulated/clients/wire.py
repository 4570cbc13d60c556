"""Raw sockets and frames for the client tests, from the standard library alone."""

import errno
import socket
import struct
from contextlib import contextmanager

import pytest

EXTENDED = 0x80000000
REMOTE = 0x40000000
ERROR = 0x20000000
INVERTED = 0x20000000
ERR_FILTER = 2
TIMEOUT_S = 30
MARKER_ID = 0x7FF
BARRIER_CLASS = 0x100


def classic(can_id, data=b""):
    return struct.pack("IB3x8s", can_id, len(data), data)


def fd_frame(can_id, data, flags=0):
    return struct.pack("IBB2x64s", can_id, len(data), flags, data)


def id_of(packet):
    return struct.unpack_from("I", packet)[0]


def raw(name="vcan0", *switches):
    """Return a bound socket, with the given options switched on."""
    can_socket = socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW)
    can_socket.settimeout(TIMEOUT_S)
    for option in switches:
        can_socket.setsockopt(socket.SOL_CAN_RAW, option, 1)
    can_socket.bind((name,))
    return can_socket


def set_filters(can_socket, *filters):
    value = b"".join(struct.pack("II", can_id, mask) for can_id, mask in filters)
    can_socket.setsockopt(socket.SOL_CAN_RAW, socket.CAN_RAW_FILTER, value)


def settle(name="vcan0"):
    """Wait until the earlier frames have been delivered, which a busy kernel does after `send` has returned.

    The barrier is an error frame, which other sockets do not receive by default.
    """
    barrier = classic(ERROR | BARRIER_CLASS)
    with raw(name, socket.CAN_RAW_RECV_OWN_MSGS) as witness:
        witness.setsockopt(socket.SOL_CAN_RAW, ERR_FILTER, BARRIER_CLASS)
        witness.send(barrier)
        while witness.recv(100) != barrier:
            pass


def received(can_socket, name="vcan0"):
    """Return all that a socket has received so far. A marker shows where that ends, so the filters are removed."""
    settle(name)
    set_filters(can_socket, (0, 0))
    with raw(name) as sender:
        sender.send(classic(MARKER_ID))
        packets = iter(lambda: can_socket.recv(100), classic(MARKER_ID))
        return [packet for packet in packets if id_of(packet) != ERROR | BARRIER_CLASS]


@contextmanager
def fails_with(name):
    with pytest.raises(OSError) as caught:
        yield
    assert caught.value.errno == getattr(errno, name)
