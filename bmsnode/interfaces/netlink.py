"""This module asks the kernel for the state of a CAN controller, over netlink.

A CAN socket does not show the state: while the controller is bus-off, every send succeeds.

The request is RTM_GETLINK, as `ip -details link show` sends it. The reply has a message header, a link header and a
list of attributes. Each attribute has a length, a type and a value, and the value may be another list of attributes.
The constants have their names from <linux/rtnetlink.h>, <linux/if_link.h> and <linux/can/netlink.h>.
"""

import socket
import struct
from typing import NamedTuple

_MESSAGE_HEADER = struct.Struct("IHHII")  # nlmsghdr: length, type, flags, sequence number, port
_LINK_HEADER = struct.Struct("BxHiII")  # ifinfomsg: family, device type, index, flags, change mask
_ATTRIBUTE_HEADER = struct.Struct("HH")  # rtattr: length, type
_ATTRIBUTE_ALIGNMENT = 4
_MAX_REPLY_BYTES = 32768

_RTM_NEWLINK = 16
_RTM_GETLINK = 18
_NLM_F_REQUEST = 1
_NLA_TYPE_MASK = 0x3FFF
_IFLA_LINKINFO = 18
_IFLA_CARRIER_CHANGES = 35
_IFLA_INFO_KIND = 1
_IFLA_INFO_DATA = 2
_IFLA_CAN_STATE = 4
_IFF_UP = 1
_IFF_LOWER_UP = 1 << 16
_CAN_STATES = {0: "error-active", 1: "error-warning", 2: "error-passive", 3: "bus-off", 4: "stopped", 5: "sleeping"}


class Health(NamedTuple):
    """The kernel's view of one CAN interface."""

    virtual: bool  # The interface is a vcan, which has no controller that can fail.
    lost_carrier: bool  # The interface is up, but its controller is not on the bus.
    carrier_changes: int  # This counter also shows a bus-off that began and ended between two requests.
    state: str | None  # This is the controller's state, such as "error-passive", if the driver reports a state.


def health(index: int) -> Health | None:
    """Return the health of the interface with this index, or None if the kernel does not answer."""
    reply = _get_link(index)
    if reply is None:
        return None
    _, _, _, flags, _ = _LINK_HEADER.unpack_from(reply, _MESSAGE_HEADER.size)
    link = _attributes(reply[_MESSAGE_HEADER.size + _LINK_HEADER.size :])
    link_info = _attributes(link.get(_IFLA_LINKINFO, b""))
    kind = link_info.get(_IFLA_INFO_KIND, b"").rstrip(b"\0")

    state = None
    if kind == b"can":
        raw_state = _attributes(link_info.get(_IFLA_INFO_DATA, b"")).get(_IFLA_CAN_STATE)
        if raw_state:
            state = _CAN_STATES.get(_uint32(raw_state))
    return Health(
        virtual=kind == b"vcan",
        lost_carrier=flags & (_IFF_UP | _IFF_LOWER_UP) == _IFF_UP,
        carrier_changes=_uint32(link.get(_IFLA_CARRIER_CHANGES, bytes(4))),
        state=state,
    )


def _get_link(index: int) -> bytes | None:
    """Return the kernel's description of an interface, or None if the request fails."""
    request_bytes = _MESSAGE_HEADER.size + _LINK_HEADER.size
    request = _MESSAGE_HEADER.pack(request_bytes, _RTM_GETLINK, _NLM_F_REQUEST, 0, 0)
    request += _LINK_HEADER.pack(0, 0, index, 0, 0)
    try:
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as route:
            route.send(request)
            reply = route.recv(_MAX_REPLY_BYTES, socket.MSG_DONTWAIT)
    except OSError:
        return None
    _, message_type, _, _, _ = _MESSAGE_HEADER.unpack_from(reply)
    if message_type != _RTM_NEWLINK:
        return None
    return reply


def _uint32(value: bytes) -> int:
    return int(struct.unpack("I", value)[0])


def _attributes(data: bytes) -> dict[int, bytes]:
    """Parse a list of attributes, and return the values by type."""
    values = {}
    start = 0
    while start + _ATTRIBUTE_HEADER.size <= len(data):
        length, type_and_flags = _ATTRIBUTE_HEADER.unpack_from(data, start)
        values[type_and_flags & _NLA_TYPE_MASK] = data[start + _ATTRIBUTE_HEADER.size : start + length]
        padding = -length % _ATTRIBUTE_ALIGNMENT
        start += max(_ATTRIBUTE_HEADER.size, length + padding)
    return values
