"""Reads and writes CAN frames in the notation of cansend from can-utils.

400#02          an 11-bit ID and one byte of data
18FF0001#01.02  a 29-bit ID; dots between the bytes are optional
400#R2          a remote frame, with an optional DLC
400##10102      a CAN FD frame; the digit after ## holds its flags
"""

import re

import can

from bmsnode.errors import InputError
from bmsnode.protocols.address import address_of, format_id
from bmsnode.protocols.frame_rules import why_illegal

_EXTENDED_ID_DIGITS = 8
_MAX_QUOTED_LENGTH = 40

_FRAME_SYNTAX = re.compile(
    r"""
    (?P<id> [0-9A-F]{3} | [0-9A-F]{8} ) \#
    (?:
        (?P<remote> R[0-8]? )
        | (?P<fd> \#[0-9A-F] )? (?P<data> (?: \.? [0-9A-F]{2} )* )
    )
    """,
    re.VERBOSE,
)
_PATTERN_SYNTAX = re.compile(
    r"""
    (?P<id> [0-9A-F?]{3} | [0-9A-F?]{8} ) \#
    (?: \#[0-9A-F?] )?                  # The flags of a CAN FD frame are ignored.
    (?P<data>
        R                               # a remote frame
        | (?: [0-9A-F?]{2} ){0,64}      # whole bytes
        | [0-9A-F?]{0,128} \*           # the first digits, followed by anything
    )
    """,
    re.VERBOSE,
)


def format_frame(frame: can.Message) -> str:
    """Return the frame's ID and data, as in `400#02`. The flags of a CAN FD frame are left out."""
    can_id = format_id(address_of(frame))
    if frame.is_remote_frame:
        return f"{can_id}#R"
    return f"{can_id}#{frame.data.hex().upper()}"


def frame_pattern(text: str) -> re.Pattern[str]:
    """Compile the pattern of an `expect_frame` step into a regular expression for the output of `format_frame`.

    In the pattern, `?` stands for any digit, and `*` at the end stands for any further data.
    """
    match = _PATTERN_SYNTAX.fullmatch(text.strip().upper().replace(".", ""))
    if not match:
        raise InputError(
            f"{text[:_MAX_QUOTED_LENGTH]!r} is not a frame's pattern; write 3 or 8 hex digits, #, and whole bytes, "
            "with ? for any digit and * for any rest, as in 305#00??*"
        )
    pattern = f"{match['id']}#{match['data']}"
    return re.compile(pattern.replace("?", "[0-9A-F]").replace("*", "[0-9A-F]*"))


def parse_frame(text: object) -> can.Message:
    """Return the frame that the text describes, or raise InputError."""
    match = _FRAME_SYNTAX.fullmatch(str(text).strip().upper())
    if not match:
        raise _not_a_frame(text)

    data = bytes.fromhex((match["data"] or "").replace(".", ""))
    dlc = len(data)
    if match["remote"]:
        dlc = int(match["remote"].removeprefix("R") or 0)
    frame = can.Message(
        arbitration_id=int(match["id"], 16),
        is_extended_id=len(match["id"]) == _EXTENDED_ID_DIGITS,
        is_remote_frame=bool(match["remote"]),
        is_fd=bool(match["fd"]),
        dlc=dlc,
        data=data,
    )
    if why_illegal(frame):
        raise _not_a_frame(text)
    return frame


def _not_a_frame(text: object) -> InputError:
    quoted = repr(str(text)[:_MAX_QUOTED_LENGTH])
    return InputError(f"{quoted} is not a frame; write 3 or 8 hex digits, #, and up to 8 bytes in hex, as in 400#02")
