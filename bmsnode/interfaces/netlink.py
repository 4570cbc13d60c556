"""A CAN controller's health, from the kernel. A socket tells nothing of it: in bus-off, every send succeeds."""

import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

_HEADER, _LINK, _ATTRIBUTE = struct.Struct("IHHII"), struct.Struct("BxHiII"), struct.Struct("HH")
_NEW_LINK, _GET_LINK, _REQUEST = 16, 18, 1
_LINK_INFO, _CARRIER_CHANGES = 18, 35
_KIND, _DATA, _CAN_STATE = 1, 2, 4
_TYPE_BITS = 0x3FFF
_UP, _LOWER_UP = 1, 1 << 16
_STATES = ("error-active", "error-warning", "error-passive", "bus-off", "stopped", "sleeping")


class Health(NamedTuple):
    virtual: bool  # a vcan, which has nothing that can go wrong
    lost_carrier: bool
    carrier_changes: int
    state: str | None


def health(index: int) -> Health | None:
    """Of the interface with this index; None if the kernel will not say."""
    request = _HEADER.pack(_HEADER.size + _LINK.size, _GET_LINK, _REQUEST, 0, 0) + _LINK.pack(0, 0, index, 0, 0)
    try:
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as route:
            route.send(request)
            reply = route.recv(32768, socket.MSG_DONTWAIT)
    except OSError:
        return None
    if _HEADER.unpack_from(reply)[1] != _NEW_LINK:
        return None
    flags = _LINK.unpack_from(reply, _HEADER.size)[3]
    link = dict(_attributes(reply[_HEADER.size + _LINK.size :]))
    info = dict(_attributes(link.get(_LINK_INFO, b"")))
    kind = info.get(_KIND, b"").rstrip(b"\0")
    state = dict(_attributes(info.get(_DATA, b""))).get(_CAN_STATE) if kind == b"can" else None
    return Health(
        virtual=kind == b"vcan",
        lost_carrier=flags & (_UP | _LOWER_UP) == _UP,
        carrier_changes=_number(link.get(_CARRIER_CHANGES, bytes(4))),
        state=dict(enumerate(_STATES)).get(_number(state)) if state else None,
    )


def _number(value: bytes) -> int:
    return int(struct.unpack("I", value)[0])


def _attributes(data: bytes) -> Iterator[tuple[int, bytes]]:
    start = 0
    while start + _ATTRIBUTE.size <= len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, start)
        yield kind & _TYPE_BITS, data[start + _ATTRIBUTE.size : start + length]
        start += max(_ATTRIBUTE.size, -(-length // 4) * 4)
