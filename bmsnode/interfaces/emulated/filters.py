"""The receive filters of a raw CAN socket, with the rules of Linux's af_can.c."""

import struct
from typing import NamedTuple

from bmsnode.interfaces.emulated.packets import ERROR_FLAG, EXTENDED_FLAG, ID_MASK, REMOTE_FLAG
from bmsnode.protocols.address import LAST_STANDARD_ID

CAN_FILTER = struct.Struct("II")  # struct can_filter: the ID and the mask
_INVERTED_FLAG = 0x20000000


class ReceiveFilter(NamedTuple):
    """One entry of the socket option CAN_RAW_FILTER."""

    can_id: int
    mask: int
    is_inverted: bool
    is_for_errors: bool  # The filter matches only error frames, and its mask selects their classes.

    def matches(self, id_and_flags: int) -> bool:
        is_error_frame = bool(id_and_flags & ERROR_FLAG)
        if is_error_frame or self.is_for_errors:
            return is_error_frame and self.is_for_errors and bool(id_and_flags & self.mask)
        is_equal = id_and_flags & self.mask == self.can_id
        return is_equal != self.is_inverted


def parse_filters(option_value: bytes) -> list[ReceiveFilter]:
    """Return the filters in an array of `struct can_filter`."""
    filters = []
    for can_id, mask in CAN_FILTER.iter_unpack(option_value):
        is_for_errors = bool(mask & ERROR_FLAG)
        wants_standard_frames = mask & EXTENDED_FLAG and not can_id & EXTENDED_FLAG
        if is_for_errors:
            mask &= ID_MASK
        elif wants_standard_frames:
            mask &= LAST_STANDARD_ID | EXTENDED_FLAG | REMOTE_FLAG
        filters.append(ReceiveFilter(can_id & mask, mask, bool(can_id & _INVERTED_FLAG), is_for_errors))
    return filters
