"""Frames as cansend spells them."""

import re

import can
from can.util import CAN_FD_DLC

from bmsnode.errors import InputError
from bmsnode.protocols.address import ID_BITS, LAST_STANDARD_ID, address_of, format_id

_SPELLING = re.compile(
    r"(?P<id>[0-9A-F]{3}|[0-9A-F]{8})#(?:(?P<remote>R[0-8]?)|(?P<fd>#[0-9A-F])?(?P<data>(?:\.?[0-9A-F]{2})*))"
)
_PATTERN = re.compile(r"([0-9A-F?]{3}|[0-9A-F?]{8})#(?:#[0-9A-F?])?(R|(?:[0-9A-F?]{2}){0,64}|[0-9A-F?]{0,128}\*)")


def format_frame(frame: can.Message) -> str:
    return f"{format_id(address_of(frame))}#{'R' if frame.is_remote_frame else frame.data.hex().upper()}"


def frame_pattern(text: str) -> re.Pattern[str]:
    """Matches what `format_frame` gives. ? is any digit, and * at the end any rest."""
    if match := _PATTERN.fullmatch(text.strip().upper().replace(".", "")):
        return re.compile(f"{match[1]}#{match[2]}".replace("?", "[0-9A-F]").replace("*", "[0-9A-F]*"))
    raise InputError(
        f"{text[:40]!r} is not a frame's pattern; write 3 or 8 hex digits, #, and whole bytes, "
        "with ? for any digit and * for any rest, as in 305#00??*"
    )


def parse_frame(text: object) -> can.Message:
    if match := _SPELLING.fullmatch(str(text).strip().upper()):
        number, extended = int(match["id"], 16), len(match["id"]) == 8
        data = bytes.fromhex((match["data"] or "").replace(".", ""))
        fits = len(data) in CAN_FD_DLC if match["fd"] else len(data) <= 8
        if fits and number <= (ID_BITS if extended else LAST_STANDARD_ID):
            return can.Message(
                arbitration_id=number,
                is_extended_id=extended,
                is_remote_frame=bool(match["remote"]),
                dlc=int(match["remote"][1:] or 0) if match["remote"] else len(data),
                is_fd=bool(match["fd"]),
                data=data,
            )
    raise InputError(
        f"{str(text)[:40]!r} is not a frame; write 3 or 8 hex digits, #, and up to 8 bytes in hex, as in 400#02"
    )
