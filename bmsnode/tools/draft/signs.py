"""This module gives a current, a power or a limit the sign that its signal expects.

In bmsnode, a positive current charges the pack, and both current limits are positive. A DBC may count in another way.
"""

import re

from bmsnode.tools.draft import words
from bmsnode.tools.draft.evidence import Evidence
from bmsnode.tools.draft.guess import Guess, format_number
from bmsnode.tools.draft.sign_comments import StatedSign, mentions_negative, stated_sign

_GBT_PDU_FORMATS = (0x06, 0x10, 0x11)  # These are the messages BCP, BCL and BCS.
_GBT_OFFSET_A = -400
_GBT_NOTE = "in GB/T 27930 a charge is negative"
_UNCLEAR_NOTE = "its comment about the sign is not understood"
_MIN_WRAPPING_BITS = 12  # A narrower unsigned current is taken as a magnitude.

_ENCODING_IN_COMMENT = re.compile(r"offset|0x80+\b|(?:2|two)\W?s.comp|\bsigned", re.IGNORECASE)
_CLAUSE_ABOUT_CURRENT = re.compile(r"[^.;]*\bcurrent\b[^.;]*", re.IGNORECASE)


def sign_current(evidence: Evidence, guess: Guess) -> None:
    """Give a current or a power the sign that its name, its comment or its protocol states."""
    if {"abs", "absolute"}.intersection(words.split(evidence.signal.name)):
        guess.source = f"abs({guess.source})"
        return

    comment = evidence.signal.comment or ""
    about_current = _CLAUSE_ABOUT_CURRENT.search(evidence.message.comment or "")
    if not comment and about_current and guess.role == "current_a":
        comment = about_current[0]

    sign = stated_sign(comment)
    if sign is StatedSign.DISCHARGES:
        _negate(guess, "its comment says that positive discharges")
    elif sign is StatedSign.UNCLEAR:
        guess.doubt(_UNCLEAR_NOTE)
    elif sign is StatedSign.NOTHING and _follows_gbt_27930(evidence):
        _negate(guess, _GBT_NOTE)
    elif sign is StatedSign.NOTHING and evidence.bit_range.low < 0:
        guess.add_note("the DBC does not say that positive charges")
    _handle_negative_current(evidence, guess)


def sign_limit(evidence: Evidence, guess: Guess) -> None:
    """Negate a limit of the current or the power if the signal counts the limit's direction as negative."""
    if evidence.valid_range.high <= 0:
        _negate(guess, "its range has no positive values")
        return
    # An unsigned signal carries only the size of the limit, whatever its comment says.
    if evidence.bit_range.low >= 0:
        return

    comment = evidence.signal.comment or ""
    sign = stated_sign(comment)
    is_charge_limit = guess.role.startswith("charge_")
    if sign in (StatedSign.CHARGES, StatedSign.DISCHARGES):
        positive_charges = sign is StatedSign.CHARGES
        if positive_charges != is_charge_limit:
            _negate(guess, "its comment says that this direction is negative")
    elif is_charge_limit and _follows_gbt_27930(evidence):
        _negate(guess, _GBT_NOTE)
    elif mentions_negative(comment):
        guess.doubt(_UNCLEAR_NOTE)
    elif evidence.valid_range.low < 0 and sign is StatedSign.NOTHING:
        guess.add_note("the DBC does not say that this limit is positive")


def _negate(guess: Guess, reason: str) -> None:
    guess.source = f"-{guess.source}"
    guess.add_note(reason)


def _follows_gbt_27930(evidence: Evidence) -> bool:
    """Return whether a current has the PGN and the offset of GB/T 27930. Many DBCs leave the addresses open."""
    pdu_format = evidence.message.frame_id >> 16 & 0xFF
    return pdu_format in _GBT_PDU_FORMATS and evidence.signal.offset == _GBT_OFFSET_A


def _handle_negative_current(evidence: Evidence, guess: Guess) -> None:
    """Change the guess for a current or a power so that a negative value is not clipped to 0."""
    signal = evidence.signal
    if evidence.bit_range.low < 0:
        if evidence.valid_range.low >= 0:
            guess.ignore_range = True
        return

    if _ENCODING_IN_COMMENT.search(signal.comment or "") and not signal.offset:
        guess.doubt("its comment gives an offset or a sign that the DBC lacks")
        return

    is_declared_positive = evidence.is_bounded and (signal.minimum or 0) >= 0
    if signal.length < _MIN_WRAPPING_BITS or signal.offset or is_declared_positive:
        guess.source = f"abs({guess.source})"
        guess.add_note("unsigned, so its size alone")
        return

    if guess.role == "power_w":
        guess.doubt("it is unsigned, so it may be a limit or the power of one direction")
        return

    # A wide unsigned current is usually a two's complement number that the DBC declares wrongly.
    scale = format_number(signal.scale)
    modulus = 1 << signal.length
    wrapped = f"round({guess.source} / {scale}) % {modulus} * {scale}"
    guess.source = wrapped.replace(" / 1)", ")").removesuffix(" * 1")
    guess.ignore_range = signal.maximum is not None
    guess.wraps = True
    guess.add_note("unsigned, so it wraps below 0 as if it were signed")
